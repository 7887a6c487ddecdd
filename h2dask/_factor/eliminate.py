"""The partial LU of one cluster: its transform U, its panel P = L⁻¹ D_R,*, and the layout."""

import math
from typing import NamedTuple

from h2dask._batch.jit import inner
from h2dask._batch.linalg import gemm
from h2dask._batch.mat import (
    Mat,
    columns,
    epsilon,
    identity,
    scratch,
    sum_of_squares,
    transposed,
)
from h2dask._batch.records import Integers, Numbers
from h2dask._batch.table import ABSENT, emit, vacant
from h2dask._batch.workspace import Phase, Work, lap
from h2dask._factor.gather import Row, diagonal_block, gather_rows, neighbor_width, neighbors_width
from h2dask._factor.panel import cluster_of, set_part
from h2dask._factor.pivot import Pivots, definite_pivots, eigenvectors, spectral_pivots
from h2dask._factor.start import stored_block


class ColorOutputs(NamedTuple):
    """What a color stage writes. The first three are the factor; the rest is for the merge."""

    layouts: Integers
    transforms: Numbers
    panels: Numbers
    projected: Numbers  # (i, c) is P_ci Q_S, for each earlier neighbor c
    maps: Numbers  # Q_Sᵀ V
    weighted_maps: Numbers  # Q_Sᵀ V R, if the couplings are evaluated on demand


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
    i, span, total = cluster_of(row.turn), row.start.span, 0.0
    for p in range(row.near.rows):
        j = cluster_of(row.near.start[p])
        for pair in range(span * span):
            block = stored_block(work, row.start, span * i + pair // span, span * j + pair % span)
            total += sum_of_squares(block) if block.rows != ABSENT else 0.0
    return total


@inner
def _growth_limit(work: Work, squares: float, norm: float) -> float:
    """A definite matrix never passes its norm; another may lose a quarter of its digits."""
    local = math.sqrt(squares)
    return min(10 * max(norm, local), local * epsilon(work) ** -0.25)


@inner
def _stable_pivots(
    work: Work, row: Row, q: Mat, k: int, norm: float, transform: Mat, out: ColorOutputs
) -> Pivots:
    """Fill in the transform, and the panel where the next one will lie."""
    m, width, diagonal = row.size, neighbors_width(row), diagonal_block(work, row)
    lap(work, Phase.GATHER.value)
    pivots, squares = definite_pivots(work, diagonal, q, k, transform), sum_of_squares(diagonal)
    panel = vacant(work.real, out.panels, m - k, k + width)
    if pivots.skeleton == k:
        _panel(work, row, diagonal, columns(q, 0, k), columns(transform, k, m - k), panel)
        if sum_of_squares(panel) <= _growth_limit(work, squares, norm) * panel.rows:
            return pivots
    limit = _growth_limit(work, squares + _row_squares(work, row), norm)
    if pivots.skeleton == k and sum_of_squares(panel) <= limit * panel.rows:
        return pivots

    spectrum = eigenvectors(work, diagonal, columns(q, k, m - k))
    _panel(work, row, diagonal, columns(q, 0, k), spectrum.directions, panel)
    pivots = spectral_pivots(work, diagonal, spectrum, panel, columns(q, 0, k), limit, transform)
    s = pivots.skeleton
    panel = vacant(work.real, out.panels, m - s, s + width)
    _panel(work, row, diagonal, columns(transform, 0, s), columns(transform, s, m - s), panel)
    return pivots


@inner
def partial_lu(work: Work, row: Row, q: Mat, k: int, norm: float, out: ColorOutputs) -> Pivots:
    """Eliminate what is stable of q's columns from k on. If that is nothing, U is the identity."""
    i, m = cluster_of(row.turn), row.size
    transform, pivots = vacant(work.real, out.transforms, m, m), Pivots(m, 0, 0.0)
    if k < m:
        pivots = _stable_pivots(work, row, q, k, norm, transform, out)
    if pivots.skeleton == m:
        identity(transform)
    layout = emit(work.state, out.layouts, i, 0, 2, row.near.rows + 1)
    set_part(layout, 0, row.turn, 0)
    width, part = pivots.skeleton, 1
    for p in range(row.near.rows):
        if p != row.earlier:
            set_part(layout, part, row.near.start[p], width)
            width, part = width + neighbor_width(row, p), part + 1
    set_part(layout, part, pivots.positive, width)
    emit(work.real, out.transforms, i, 0, m, m)
    emit(work.real, out.panels, i, 0, m - pivots.skeleton, width)
    lap(work, Phase.ELIMINATE.value)
    return pivots
