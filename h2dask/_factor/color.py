"""Algorithm 2: skeletonize the clusters of one color."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Bundle, native
from h2dask._batch.closures import bound, for_each
from h2dask._batch.linalg import gemm, gemm_tn
from h2dask._batch.mat import (
    Mat,
    copy,
    promoted,
    real_columns,
    real_work,
    rows_of,
    scratch,
    side_of,
)
from h2dask._batch.table import (
    ABSENT,
    Writer,
    emit,
    find,
    finished,
    get,
    integers,
    pointers,
    row_block,
    row_length,
    states,
    tables,
)
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap
from h2dask._factor.augment import complement, truncated
from h2dask._factor.eliminate import ColorOutputs, partial_lu
from h2dask._factor.gather import ColorInputs, Row, open_rows, sketch_fill
from h2dask._factor.layout import Start, cluster_of, cluster_size, panel_part, part_of
from h2dask._factor.pivot import Pivots
from h2dask._native.intrinsics import Pointer, as_doubles, pointer
from h2dask._native.jit import brief, compiled, inner
from h2dask._policy.costs import LEAST_GAIN

# A cluster's "stats", and their number.
SIZE, SKELETON, POSITIVE, LOG_ABS_DET, DET_PHASE, STATS = range(6)


class Settings(NamedTuple):
    """What all clusters of a level share."""

    span: int
    sides: int
    threshold: float
    norm: float


@inner
def _skeletonize(
    work: Work,
    row: Row,
    mirror: Row,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
    out: ColorOutputs,
) -> Pivots:
    """Algorithm 2 for one cluster. `mirror` is its row of Aᵀ, which may be the same."""
    basis = far_basis(work, row)  # V
    fill = sketch_fill(work, row, mirror)  # F_i*
    augmented = augment_basis(work, row, basis, fill, settings.threshold, method)  # Ṽ = [V, V̄]
    q, k = orthogonal_complement(work, augmented)  # Q̃ = [Ṽ, Ṽ⊥]; the paper has Ṽ⊥ first
    # Of Q̃ᵀ D Q̃ only the redundant rows are formed. The new fill, Fᵃ, stays inside their panel.
    pivots, q_s = partial_lu(work, row, mirror, q, k, settings.norm, real_symmetric, general, out)
    _project_basis(work, row, basis, q_s, out)  # these two for Q̃ᵀ F Q̃, which the merge forms
    project_panels(work, row.inputs, row.ordinal, row.start.sides, q_s, out.projected)
    return pivots


@inner
def _take_cluster(
    p: int,
    work: Work,
    known: ColorInputs,
    out: ColorOutputs,
    ordinals: Pointer,
    deferred: Pointer,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
) -> None:
    i = cluster_of(ordinals[p])
    row, mirror = open_rows(work, known, settings.span, settings.sides, ordinals[p], ordinals[p])
    if deferred[p] or row_length(known.directions, i):
        pivots = _finish(work, row, mirror, settings.norm, real_symmetric, general, out)
    else:
        pivots = _skeletonize(work, row, mirror, settings, method, real_symmetric, general, out)
    stats = emit(as_doubles(work.state), out.stats, i, 0, STATS, 1).start
    stats[SIZE], stats[SKELETON], stats[POSITIVE] = row.size, pivots.skeleton, pivots.positive
    stats[LOG_ABS_DET], stats[DET_PHASE] = pivots.log_abs_det, pivots.det_phase


@compiled
def _skeletonize_color(
    state: Array,
    like: Array,
    inputs: ColorInputs,
    outputs: ColorOutputs,
    ordinals: Array,
    deferred: Array,
    settings: Settings,
    method: int | None,
    real_symmetric: bool | None,
    general: bool | None,
) -> None:
    work = begin(state, like)
    blocks = work, pointers(inputs), pointers(outputs), pointer(ordinals), pointer(deferred)
    how = settings, method, real_symmetric, general
    for_each(work, len(ordinals), bound(_take_cluster, blocks + how))


@inner
def _finish(
    work: Work,
    row: Row,
    mirror: Row,
    norm: float,
    real_symmetric: bool | None,
    general: bool | None,
    out: ColorOutputs,
) -> Pivots:
    """The end of Algorithm 2, where Q̃ is known: from `divided`, or else as the identity."""
    i, k, q = cluster_of(row.ordinal), row.size, scratch(work, row.size, 0)
    if row_length(row.inputs.directions, i):
        k, q = row_block(work.real, row.inputs.directions, i, 0)
    pivots, q_s = partial_lu(work, row, mirror, q, k, norm, real_symmetric, general, out)
    _project_basis(work, row, far_basis(work, row), q_s, out)
    return pivots


@inner
def far_basis(work: Work, row: Row) -> Mat:
    """The matrix's basis, in terms of the members' skeletons."""
    i, span = cluster_of(row.ordinal), row.start.span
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
def augment_basis(
    work: Work, row: Row, basis: Mat, fill: Mat, threshold: float, method: int | None
) -> Mat:
    """Real columns that span the basis and the fill to the threshold, even for a complex matrix."""
    i = cluster_of(row.ordinal)
    strengths = real_columns(work, find(work, row.inputs.strengths, i, 0), 1)
    basis, fill = real_columns(work, basis, 1), real_columns(work, fill, 2)
    return truncated(real_work(work), basis, strengths, fill, threshold, method, i)


@inner
def orthogonal_complement(work: Work, augmented: Mat) -> tuple[Mat, int]:
    """Q̃ and the size of the skeleton, which is the whole cluster if too little would go."""
    m, k = augmented.rows, augmented.cols
    if m - k >= LEAST_GAIN * m:
        q = promoted(work, complement(real_work(work), augmented))
    else:
        q, k = scratch(work, m, 0), m
    lap(work, Phase.AUGMENT.value)
    return q, k


@inner
def _project_basis(work: Work, row: Row, basis: Mat, skeleton: Mat, out: ColorOutputs) -> None:
    i, k = cluster_of(row.ordinal), skeleton.cols
    into = emit(work.real, out.maps, i, 0, k, basis.cols)
    if k == row.size:
        copy(work, basis, into)
    else:
        gemm_tn(work, 1.0, skeleton, basis, 0.0, into)
    weights = find(work, row.inputs.weights, i, 0)
    if weights.rows != ABSENT:
        gemm(work, 1.0, into, weights, 0.0, emit(work.real, out.weighted_maps, i, 0, k, into.cols))
    lap(work, Phase.PROJECT.value)


@inner
def project_panels(
    work: Work, inputs: ColorInputs, ordinal: int, sides: int, skeleton: Mat, out: Pointer
) -> None:
    """Bring a cluster's parts of earlier panels to its skeleton."""
    i, k = cluster_of(ordinal), skeleton.cols
    near = integers(inputs.near, i)
    for q in range(near.rows if k < skeleton.rows else 0):
        if near.start[q] < ordinal:
            c = cluster_of(near.start[q])
            panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
            projected = emit(work.real, out, i, c, panel.rows, sides * k)
            for side in range(sides):
                part = panel_part(side_of(panel, side, sides), layout, part_of(layout, ordinal))
                gemm(work, 1.0, part, skeleton, 0.0, side_of(projected, side, sides))
    lap(work, Phase.PROJECT.value)


def kinds(settings: Settings, dtype: np.dtype) -> dict[str, bool | None]:
    """The two flags of `partial_lu`."""
    is_general = settings.sides == 2 or dtype.kind == "c"
    return {"real_symmetric": None if is_general else True, "general": is_general or None}


def skeletonize_color(
    workspace: Workspace,
    *,
    inputs: ColorInputs,
    ordinals: Array,
    deferred: Array,
    settings: Settings,
    method: int | None,
    dtype: np.dtype,
) -> Bundle:
    """Run Algorithm 2 on one shard's clusters of one color."""
    found, ordinals = tables(inputs, dtype, workspace.device), native(ordinals)
    writers = color_writers(workspace, found, ordinals, settings.span, settings.sides, STATS, dtype)
    workspace.run(
        _skeletonize_color,
        dtype,
        inputs=found,
        outputs=states(writers),
        ordinals=ordinals,
        deferred=native(deferred, np.int8),
        settings=settings,
        method=method,
        **kinds(settings, dtype),
    )
    return Bundle(**finished(writers))


class Rows(NamedTuple):
    """Sums over the block rows of some clusters."""

    height: int
    diagonal: int  # entries of the diagonal blocks
    blocks: int
    entries: int
    maps: int  # entries, of a map from the basis to each cluster
    weighted_maps: int


@inner
def _sizes_only(sizes: Array, span: int) -> Start:
    return Start(pointer(sizes), pointer(sizes), span, 0, 1)


@inner
def _rank(bases: Array, i: int) -> int:
    return integers(pointer(bases), i).cols if row_length(pointer(bases), i) else 0  # only a shape


@brief
def _sums(
    near: Array, sizes: Array, bases: Array, weights: Array, ordinals: Array, span: int
) -> tuple[int, ...]:
    start = _sizes_only(sizes, span)
    height = diagonal = blocks = entries = maps = weighted = 0
    for ordinal in ordinals:
        i = cluster_of(ordinal)
        size, neighbors = cluster_size(start, i), integers(pointer(near), i)
        height, diagonal, blocks = height + size, diagonal + size * size, blocks + neighbors.rows
        maps, weighted = maps + size * _rank(bases, i), weighted + size * _rank(weights, i)
        for p in range(neighbors.rows):
            entries += size * cluster_size(start, cluster_of(neighbors.start[p]))
    return height, diagonal, blocks, entries, maps, weighted


@brief
def pair_entries(sizes: Array, ordinals: Array, others: Array, span: int) -> int:
    """The entries of one side of the blocks between these pairs of clusters."""
    start, entries = _sizes_only(sizes, span), 0
    for p in range(len(ordinals)):
        entries += cluster_size(start, cluster_of(ordinals[p])) * cluster_size(
            start, cluster_of(others[p])
        )
    return entries


def block_rows(tables: ColorInputs, ordinals: Array, span: int) -> Rows:
    """The sizes of one side of these clusters' rows, from the `tables` of a task's inputs."""
    return Rows(*_sums(tables.near, tables.sizes, tables.bases, tables.weights, ordinals, span))


def color_writers(
    workspace: Workspace,
    tables: ColorInputs,
    ordinals: Array,
    span: int,
    sides: int,
    stats: int,
    dtype: np.dtype,
) -> ColorOutputs:
    """Room for what these clusters leave, with so many `stats` for each."""
    rows, count = block_rows(tables, ordinals, span), len(ordinals)
    return ColorOutputs(
        layouts=Writer(count, 2 * (rows.blocks + count), np.int64, workspace, on_host=True),
        transforms=Writer(count, sides * rows.diagonal, dtype, workspace),
        panels=Writer(count, sides * rows.entries, dtype, workspace),
        projected=Writer(rows.blocks, sides * rows.entries, dtype, workspace),
        maps=Writer(count, rows.maps, dtype, workspace),
        weighted_maps=Writer(count, rows.weighted_maps, dtype, workspace),
        stats=Writer(count, stats * count, np.float64, workspace, on_host=True),
    )
