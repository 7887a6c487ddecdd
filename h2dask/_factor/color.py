"""Algorithm 2: skeletonize the clusters of one color."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, Array, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import gemm, gemm_tn
from h2dask._batch.mat import Mat, columns, copy, rows_of, scratch
from h2dask._batch.parts import promoted, real_columns, real_work, side_of
from h2dask._batch.records import finished, pointers, states, tables
from h2dask._batch.table import ABSENT, emit, find, get, integers, vacant
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._factor.augment import complement, truncated_svd
from h2dask._factor.bounds import color_writers
from h2dask._factor.eliminate import ColorOutputs, partial_lu
from h2dask._factor.gather import ColorInputs, Row, close_row, open_row, sketch_fill
from h2dask._factor.panel import cluster_of, panel_part, part_of
from h2dask._factor.pivot import Pivots
from h2dask._factor.start import Start
from h2dask._matrix.outlook import LEAST_GAIN

SIZE, SKELETON, POSITIVE, LOG_ABS_DET, TURNS, STATS = range(
    6
)  # a cluster's "stats", and their number


class Settings(NamedTuple):
    """What all clusters of a level share."""

    clusters: int  # of the level
    span: int
    sides: int
    threshold: float
    norm: float


@inner
def _skeletonize(
    work: Work,
    row: Row,
    mirror: Row,
    waits: bool,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
    out: ColorOutputs,
) -> Pivots:
    """Algorithm 2 for one cluster. `mirror` is its row of Aᵀ, which may be the same."""
    i, m, real = cluster_of(row.turn), row.size, real_work(work)
    basis = _far_basis(work, row)  # V
    q, k = basis, m
    if not waits:
        fill = sketch_fill(work, row, mirror)  # F_i*
        lap(work, Phase.GATHER.value)
        augmented = truncated_svd(  # Ṽ = [V, V̄]
            real,
            real_columns(work, basis, 1),
            real_columns(work, find(work, row.inputs.strengths, i, 0), 1),
            real_columns(work, fill, 2),
            settings.threshold,
            method,
            i,
        )
        if m - augmented.cols >= LEAST_GAIN * m:
            q, k = promoted(work, complement(real, augmented)), augmented.cols  # Q̃ = [Ṽ, Ṽ⊥]
        lap(work, Phase.AUGMENT.value)
    transform = vacant(work.real, out.transforms, m, m)
    pivots = partial_lu(work, row, mirror, q, k, settings.norm, real_symmetric, general, out)
    _project(work, row, basis, columns(transform, 0, pivots.skeleton), out)  # for Q̃ᵀ F Q̃
    return pivots


@compiled
def _skeletonize_color(
    state: Array,
    like: Array,
    inputs: ColorInputs,
    outputs: ColorOutputs,
    turns: Array,
    waits: Array,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
    stats: Array,
) -> None:
    work, known, out = begin(state, like), pointers(inputs), pointers(outputs)
    places, span, sides = take(work, work.state, settings.clusters), settings.span, settings.sides
    for j in range(settings.clusters):
        places[j] = ABSENT
    for p in range(len(turns)):
        marked = mark(work)
        row = mirror = open_row(
            work, known, Start(known.start, known.sizes, span, 0, sides), turns[p], places
        )
        for side in range(1, sides):
            mirror = open_row(
                work, known, Start(known.start, known.sizes, span, side, sides), turns[p], places
            )
        pivots = _skeletonize(
            work, row, mirror, waits[p], settings, method, real_symmetric, general, out
        )
        stats[p, SIZE], stats[p, SKELETON] = row.size, pivots.skeleton
        stats[p, POSITIVE], stats[p, LOG_ABS_DET] = pivots.positive, pivots.log_abs_det
        stats[p, TURNS] = pivots.turns
        close_row(row)
        release(work, marked)


@inner
def _far_basis(work: Work, row: Row) -> Mat:
    """The matrix's basis, in terms of the members' skeletons."""
    i, span = cluster_of(row.turn), row.start.span
    basis = find(work, row.inputs.bases, i, 0)
    if basis.rows == ABSENT:
        return scratch(work, row.size, 0)
    if span == 1:
        return basis
    out, source, top = scratch(work, row.size, basis.cols), 0, 0
    for member in range(span * i, span * (i + 1)):
        into = get(work, row.inputs.maps, member, 0)
        transfer = rows_of(basis, source, into.cols)
        gemm(work, 1.0, into, transfer, 0.0, rows_of(out, top, into.rows))
        source, top = source + into.cols, top + into.rows
    return out


@inner
def _project(work: Work, row: Row, basis: Mat, skeleton: Mat, out: ColorOutputs) -> None:
    """Bring to the skeleton what the merge will need: the basis, and earlier panels' parts."""
    i, k, inputs, sides = cluster_of(row.turn), skeleton.cols, row.inputs, row.start.sides
    into = emit(work.real, out.maps, i, 0, k, basis.cols)
    if k == row.size:
        copy(work, basis, into)
    else:
        gemm_tn(work, 1.0, skeleton, basis, 0.0, into)
    weights = find(work, inputs.weights, i, 0)
    if weights.rows != ABSENT:
        gemm(work, 1.0, into, weights, 0.0, emit(work.real, out.weighted_maps, i, 0, k, into.cols))
    for q in range(row.earlier if k < row.size else 0):
        c = cluster_of(row.near.start[q])
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        projected = emit(work.real, out.projected, i, c, panel.rows, sides * k)
        for side in range(sides):
            part = panel_part(side_of(panel, side, sides), layout, part_of(layout, row.turn))
            gemm(work, 1.0, part, skeleton, 0.0, side_of(projected, side, sides))
    lap(work, Phase.PROJECT.value)


def skeletonize_color(
    workspace: Workspace,
    *,
    inputs: ColorInputs,
    turns: Array,
    waits: Array,
    settings: Settings,
    method: int | None,
    dtype: np.dtype,
) -> Bundle:
    """One shard's clusters of one color."""
    found, turns, stats = tables(inputs, dtype), native(turns), np.empty((len(turns), STATS))
    writers = color_writers(inputs, turns & COLUMN_MASK, settings.span, settings.sides, dtype)
    is_general = settings.sides == 2 or dtype.kind == "c"
    workspace.call(
        _skeletonize_color,
        dtype,
        inputs=found,
        outputs=states(writers),
        turns=turns,
        waits=native(waits),
        settings=settings,
        method=method,
        real_symmetric=None if is_general else True,
        general=True if is_general else None,
        stats=stats,
    )
    summary = Blocks.over(stats.ravel(), block_ids(turns & COLUMN_MASK), STATS, 1)
    return Bundle(stats=summary, **finished(writers))
