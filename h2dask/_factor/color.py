"""Algorithm 2: skeletonize the clusters of one color."""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import gemm, gemm_tn
from h2dask._batch.mat import Mat, clone, columns, epsilon, sum_of_squares
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.table import Writer, emit, integers, table, vacant
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release
from h2dask._factor.augment import complete, fill_directions
from h2dask._factor.gather import Row, Tables, cluster_size, gather, near_width, padded_basis
from h2dask._factor.panel import cluster_of, set_part, signed_part
from h2dask._factor.pivot import Pivots, definite_pivots, spectral_pivots

SIZE, SKELETON, POSITIVE, LOG_ABS_DET = range(4)  # the entries of a cluster's "stats"


class Settings(NamedTuple):
    """What all clusters of a level share."""

    clusters: int  # of the level
    span: int
    threshold: float
    norm: float
    augment: int


class _Outputs(NamedTuple):
    layouts: Pointer
    transforms: Pointer
    panels: Pointer
    kept: Pointer


@inner
def _reduced(row: Row, k: int, stop: int) -> Mat:
    """The row up to column `stop`, once the last k columns of its diagonal block hold D Q_S."""
    return columns(row.entries, row.entries.rows - k, stop - row.entries.rows + k)


@inner
def _eliminate(work: Work, i: int, row: Row, q: Mat, k: int, norm: float, out: _Outputs) -> Pivots:
    """Write the transform U, and the panel P = L⁻¹ D_R,* where the next panel will lie."""
    m, stop = q.rows, near_width(row)
    transform = emit(work.real, out.transforms, i, 0, m, m)
    diagonal, neighbors = clone(work, columns(row.entries, 0, m)), columns(row.entries, m, stop - m)
    # A definite matrix never passes its norm; an indefinite one may lose a quarter of its digits.
    local = math.sqrt(sum_of_squares(columns(row.entries, 0, stop)))
    growth_limit = min(10 * max(norm, local), local * epsilon(work) ** -0.25)
    pivots = definite_pivots(work, diagonal, q, k, transform)
    for careful in (False, True):
        if careful:
            pivots = spectral_pivots(work, diagonal, neighbors, q, k, growth_limit, transform)
        s = pivots.skeleton
        if s >= 0:
            gemm(work, 1.0, diagonal, columns(transform, 0, s), 0.0, _reduced(row, s, m))
            panel = vacant(work.real, out.panels, m - s, stop - m + s)
            gemm_tn(work, 1.0, columns(transform, s, m - s), _reduced(row, s, stop), 0.0, panel)
            if sum_of_squares(panel) <= growth_limit * panel.rows:
                break
    return pivots


@inner
def _keep(work: Work, i: int, row: Row, transform: Mat, pivots: Pivots, out: _Outputs) -> None:
    """Write the layout and the kept blocks: Q_Sᵀ times the row, less the panel's Schur term."""
    m, k = transform.rows, pivots.skeleton
    panel = emit(work.real, out.panels, i, 0, m - k, near_width(row) - m + k)
    layout = emit(work.state, out.layouts, i, 0, 2, row.near_parts + 1)
    for p in range(row.near_parts):
        set_part(layout, p, row.turns[p], row.starts[cluster_of(row.turns[p])] - m + k if p else 0)
    set_part(layout, row.near_parts, pivots.positive, panel.cols)

    reduced = _reduced(row, k, row.entries.cols)
    kept = vacant(work.real, out.kept, k, reduced.cols)
    gemm_tn(work, 1.0, columns(transform, 0, k), reduced, 0.0, kept)
    lap(work, Phase.PROJECT.value)
    gemm_tn(
        work, -1.0, signed_part(work, panel, layout, 0), panel, 1.0, columns(kept, 0, panel.cols)
    )
    for p in range(row.parts):
        j = cluster_of(row.turns[p])
        emit(work.real, out.kept, i, j, k, row.widths[j] if p else k)


@compiled
def _skeletonize_color(
    state: Array,
    like: Array,
    inputs: tuple[Array, ...],
    turns: Array,
    waits: Array,
    settings: Settings,
    writers: tuple[Array, ...],
    stats: Array,
) -> None:
    work = begin(state, like)
    a, b, c, d, e, f, g, h, z = inputs
    tables = Tables(
        pointer(a),
        pointer(b),
        pointer(c),
        pointer(d),
        pointer(e),
        pointer(f),
        pointer(g),
        pointer(h),
        pointer(z),
    )
    a, b, c, d = writers
    out, span = _Outputs(pointer(a), pointer(b), pointer(c), pointer(d)), settings.span
    for p in range(len(turns)):
        i, marked = cluster_of(turns[p]), mark(work)
        row = gather(work, tables, turns[p], span, settings.clusters)
        m, stop = row.entries.rows, near_width(row)
        lap(work, Phase.GATHER.value)

        basis = padded_basis(work, tables, i, span, m)
        fill = columns(row.entries, stop, 0 if waits[p] else row.entries.cols - stop)
        extra = fill_directions(work, basis, fill, settings.threshold, settings.augment, i)
        q, k = complete(work, basis, extra), m if waits[p] else basis.cols + extra.cols
        lap(work, Phase.AUGMENT.value)

        transform = vacant(work.real, out.transforms, m, m)
        pivots = _eliminate(work, i, row, q, k, settings.norm, out)
        lap(work, Phase.ELIMINATE.value)
        _keep(work, i, row, transform, pivots, out)

        stats[p, SIZE], stats[p, SKELETON] = m, pivots.skeleton
        stats[p, POSITIVE], stats[p, LOG_ABS_DET] = pivots.positive, pivots.log_abs_det
        release(work, marked)
        lap(work, Phase.ELIMINATE.value)


@compiled
def _bounds(near: Array, fill: Array, sizes: Array, turns: Array, span: int) -> tuple[int, ...]:
    """The most near parts, all parts, transform entries, panel entries and kept entries."""
    near_parts = all_parts = transforms = panels = kept = 0
    for turn in turns:
        i = cluster_of(turn)
        m, width = cluster_size(pointer(sizes), i, span), 0
        neighbors, others = integers(pointer(near), i), integers(pointer(fill), i)
        for p in range(neighbors.rows + others.rows):
            other = neighbors.start[p] if p < neighbors.rows else others.start[p - neighbors.rows]
            size = cluster_size(pointer(sizes), cluster_of(other), span)
            width, panels = width + size, panels + (m * size if p < neighbors.rows else 0)
        near_parts, all_parts = (
            near_parts + neighbors.rows,
            all_parts + neighbors.rows + others.rows,
        )
        transforms, kept = transforms + m * m, kept + m * width
    return near_parts, all_parts, transforms, panels, kept


def skeletonize_color(
    workspace: Workspace,
    turns: Array,
    waits: Array,
    settings: Settings,
    dtype: np.dtype,
    lists: Bundle,
    sizes: Batches,
    layouts: Batches,
    *reals: Batches,
) -> Bundle:
    """One shard's clusters of one color. The inputs are those of `Tables`, in its order."""
    near, fill, member_sizes, earlier = (
        table(batches, np.int64) for batches in (lists["near"], lists["fill"], sizes, layouts)
    )
    inputs = near, fill, member_sizes, earlier, *(table(batches, dtype) for batches in reals)
    turns, count = native(turns), len(turns)
    near_parts, parts, transforms, panels, kept = _bounds(
        near, fill, member_sizes, turns, settings.span
    )
    writers = {
        "layouts": Writer(count, 2 * (near_parts + count), np.int64),
        "transforms": Writer(count, transforms, dtype),
        "panels": Writer(count, panels, dtype),
        "kept": Writer(parts, kept, dtype),
    }
    stats, outputs = np.empty((count, 4)), tuple(writer.state for writer in writers.values())
    workspace.call(
        _skeletonize_color, dtype, inputs, turns, native(waits), settings, outputs, stats
    )
    return Bundle(
        stats=Blocks.over(stats.ravel(), block_ids(turns & COLUMN_MASK), 4, 1),
        **{name: writer.finish() for name, writer in writers.items()},
    )
