"""The partial LU of one cluster: its transform U, its panel P = L⁻¹ D_R,*, and the layout."""

import math
from typing import NamedTuple

from numpy.linalg import LinAlgError

from h2dask._batch.linalg import gemm
from h2dask._batch.mat import (
    Mat,
    column_norms,
    columns,
    copy,
    dense,
    epsilon,
    identity,
    promoted,
    real_columns,
    real_work,
    scale,
    scratch,
    side_of,
    sum_of_squares,
    transposed,
)
from h2dask._batch.table import ABSENT, HostNumbers, Integers, Numbers, emit, shrink
from h2dask._batch.workspace import Phase, Work, lap, take
from h2dask._factor.augment import complement, leading
from h2dask._factor.gather import Row, diagonal_block, gather_rows, neighbor_width, neighbors_width
from h2dask._factor.layout import cluster_of, cluster_size, set_part, stored_block
from h2dask._factor.pivot import (
    SINGULAR,
    Pivots,
    definite_pivots,
    eigenvectors,
    general_pivots,
    row_norms,
    spectral_pivots,
)
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner
from h2dask._policy.thresholds import MOST_DEFERRALS, MOST_DIGITS_LOST, MOST_GROWTH


class ColorOutputs(NamedTuple):
    """What a color stage writes. The first three are the factor; the next are for the merge."""

    layouts: Integers
    transforms: Numbers
    panels: Numbers
    projected: Numbers  # (i, c) is P_ci Q_S, for each earlier neighbor c
    maps: Numbers  # Q_Sᵀ V
    weighted_maps: Numbers  # Q_Sᵀ V R, if the couplings are evaluated on demand
    stats: HostNumbers  # in double precision, whatever the task's type


@inner
def _panel(work: Work, row: Row, diagonal: Mat, skeleton: Mat, redundant: Mat, out: Mat) -> None:
    """out = redundantᵀ [D_ii skeleton, D_i*]."""
    if not out.cols:
        return
    left, half = transposed(work, redundant), scratch(work, diagonal.rows, skeleton.cols)
    gemm(work, 1.0, diagonal, skeleton, 0.0, half)
    gemm(work, 1.0, left, half, 0.0, columns(out, 0, skeleton.cols))
    lap(work, Phase.ELIMINATE.value)
    gather_rows(work, row, left, columns(out, skeleton.cols, out.cols - skeleton.cols))
    lap(work, Phase.GATHER.value)


@inner
def _row_squares(work: Work, row: Row) -> float:
    """‖·‖²_F of the blocks that the cluster started with between itself and its neighbors."""
    i, span, width = cluster_of(row.ordinal), row.start.span, 0
    for p in range(row.near.rows):
        width += row.size + cluster_size(row.start, cluster_of(row.near.start[p]))
    norms, end = scratch(real_work(work), 1, span * width), 0  # so that a GPU is awaited once
    for p in range(row.near.rows):
        j = cluster_of(row.near.start[p])
        for pair in range(span * span):
            block = stored_block(work, row.start, span * i + pair // span, span * j + pair % span)
            if block.rows != ABSENT:
                column_norms(work, block, columns(norms, end, block.cols))
                end += block.cols
    return sum_of_squares(work, columns(norms, 0, end))


@inner
def _growth_limit(work: Work, squares: float, norm: float) -> float:
    """The most for a panel row's squares, in a block row that started with these."""
    local = math.sqrt(squares)
    return min(MOST_GROWTH * max(norm, local), local * epsilon(work) ** -MOST_DIGITS_LOST)


@inner
def _stable_pivots(
    work: Work, row: Row, q: Mat, k: int, norm: float, transform: Mat, room: Pointer
) -> Pivots:
    """Fill in the transform, and the panel, which starts at `room`."""
    m, width, diagonal = row.size, neighbors_width(row), diagonal_block(work, row)
    lap(work, Phase.GATHER.value)
    pivots, squares = (
        definite_pivots(work, diagonal, q, k, transform),
        sum_of_squares(work, diagonal),
    )
    panel = dense(room, m - k, k + width)
    if pivots.skeleton == k:
        _panel(work, row, diagonal, columns(q, 0, k), columns(transform, k, m - k), panel)
        if sum_of_squares(work, panel) <= _growth_limit(work, squares, norm) * panel.rows:
            return pivots
    limit = _growth_limit(work, squares + _row_squares(work, row), norm)
    if pivots.skeleton == k and sum_of_squares(work, panel) <= limit * panel.rows:
        return pivots

    spectrum = eigenvectors(work, diagonal, columns(q, k, m - k))
    _panel(work, row, diagonal, columns(q, 0, k), spectrum.directions, panel)
    pivots = spectral_pivots(work, diagonal, spectrum, panel, columns(q, 0, k), limit, transform)
    s = pivots.skeleton
    panel = dense(room, m - s, s + width)
    _panel(work, row, diagonal, columns(transform, 0, s), columns(transform, s, m - s), panel)
    return pivots


@inner
def _with_deferred(work: Work, q: Mat, k: int, transforms: Mat, bad: Pointer) -> Mat:
    """Real columns that span the skeleton and each side's bad directions."""
    m, real = q.rows, real_work(work)
    chosen, count = scratch(work, m, transforms.cols), 0
    for j in range(transforms.cols):
        if j % m >= k and bad[j % m - k]:
            direction = columns(chosen, count, 1)
            copy(work, columns(transforms, j, 1), direction)
            scale(work, direction, 1 / math.sqrt(sum_of_squares(work, direction)))
            count += 1
    extra = leading(real, transposed(real, real_columns(work, columns(chosen, 0, count), 2)), 1e-2)
    out = scratch(real, m, min(k + extra.cols, m))
    copy(real, real_columns(work, columns(q, 0, k), 1), out)
    copy(real, columns(extra, 0, out.cols - k), columns(out, k, out.cols - k))
    return out


@inner
def _stable_general_pivots(
    work: Work,
    row: Row,
    mirror: Row,
    q: Mat,
    k: int,
    norm: float,
    transforms: Mat,
    room: Pointer,
) -> Pivots:
    """As `_stable_pivots`. Directions whose Schur terms grow too much join the skeleton, from both
    sides, and the rest are factored again."""
    m, sides, width = row.size, row.start.sides, neighbors_width(row)
    diagonal, bad = diagonal_block(work, row), take(work, work.state, m)
    squares = sum_of_squares(work, diagonal) + _row_squares(work, row)
    limit = _growth_limit(work, squares, norm)
    lap(work, Phase.GATHER.value)
    for _ in range(MOST_DEFERRALS):
        pivots = general_pivots(work, diagonal, q, k, sides, transforms, bad)
        panels = dense(room, m - k, sides * (k + width))
        for side in range(sides):
            own, block = (mirror, transposed(work, diagonal)) if side else (row, diagonal)
            redundant = columns(side_of(transforms, side, sides), k, m - k)
            _panel(work, own, block, columns(q, 0, k), redundant, side_of(panels, side, sides))
        left = row_norms(work, side_of(panels, 0, sides))
        right, count = row_norms(work, side_of(panels, sides - 1, sides)), 0
        for p in range(m - k):
            bad[p] |= not left[p] * right[p] <= limit
            count += bad[p]
        if not count:
            return pivots
        if not panels.cols:  # nothing is left to defer them to
            raise LinAlgError(SINGULAR)
        wider = _with_deferred(work, q, k, transforms, bad)
        q, k = promoted(work, complement(real_work(work), wider)), wider.cols
        if k == m:
            break
    return Pivots(m, 0, 0.0, 0.0)


@inner
def partial_lu(
    work: Work,
    row: Row,
    mirror: Row,
    q: Mat,
    k: int,
    norm: float,
    real_symmetric: bool | None,
    general: bool | None,
    out: ColorOutputs,
) -> tuple[Pivots, Mat]:
    """Eliminate what is stable of q's columns from k on, and return the skeleton's columns Q_S
    with the pivots. If nothing is stable, U is the identity.

    One of `real_symmetric` and `general` is None, and Numba then leaves its branch uncompiled.
    """
    i, m, sides = cluster_of(row.ordinal), row.size, row.start.sides
    transforms, pivots = emit(work.real, out.transforms, i, 0, m, sides * m), Pivots(m, 0, 0.0, 0.0)
    room = emit(work.real, out.panels, i, 0, m - k, sides * (m + neighbors_width(row))).start
    if real_symmetric is not None and k < m:
        pivots = _stable_pivots(work, row, q, k, norm, transforms, room)
    if general is not None and k < m:
        pivots = _stable_general_pivots(work, row, mirror, q, k, norm, transforms, room)
    for side in range(sides if pivots.skeleton == m else 0):
        identity(work, side_of(transforms, side, sides))
    layout = emit(work.state, out.layouts, i, 0, 2, row.near.rows + 1)
    set_part(layout, 0, row.ordinal, 0)
    width, part = pivots.skeleton, 1
    for p in range(row.near.rows):
        if p != row.earlier:
            set_part(layout, part, row.near.start[p], width)
            width, part = width + neighbor_width(row, p), part + 1
    set_part(layout, part, pivots.positive, width)
    shrink(out.panels, i, m - pivots.skeleton, sides * width)
    lap(work, Phase.ELIMINATE.value)
    return pivots, columns(transforms, 0, pivots.skeleton)
