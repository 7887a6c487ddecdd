"""Factoring the redundant block of a complex or nonsymmetric matrix.

Each side gets a transform, U₀ = [Q_S, Q_R L⁻ᵀ] and U₁ = [Q_S, Q_R U⁻¹], so that U₀ᵀ D U₁ has the
identity as its redundant block. A complex symmetric matrix has D_RR = L Lᵀ, and one side.
This is done on the host, even if the rest of the cluster's work is on a GPU.
"""

import math

from h2dask._batch.jit import inner
from h2dask._batch.linalg import divide_by_lu, divide_right, gemm_nt, lu
from h2dask._batch.mat import (
    Mat,
    add,
    column,
    columns,
    copy,
    on_host,
    put_back,
    rows_of,
    scale,
    scratch,
    window,
)
from h2dask._batch.native import Pointer
from h2dask._batch.parts import side_of
from h2dask._batch.workspace import Work, host, take
from h2dask._factor.pivot import Pivots, redundant_block, rounding_of
from h2dask._policy.stability import LEAST_PIVOT


@inner
def _swap(a: Mat, p: int, q: int) -> None:
    """Columns p and q."""
    first, second = column(a, p), column(a, q)
    for i in range(a.rows):
        first[i], second[i] = second[i], first[i]


@inner
def _by_lu(work: Work, block: Mat, left: Mat, right: Mat, least: float, pivots: Pointer) -> int:
    """Returns the number of swaps."""
    swaps, count = take(work, work.state, block.rows), 0
    lu(work, block, swaps)
    for p in range(block.rows):
        pivots[p] = column(block, p)[p]
        if not abs(pivots[p]) > least:
            column(block, p)[p] = least
        if swaps[p] != p:
            _swap(left, p, swaps[p])
            count += 1
    divide_by_lu(work, left, right, block)
    for p in range(block.rows):  # each side takes half of the pivot
        root = math.sqrt(abs(column(block, p)[p]))
        scale(work, columns(left, p, 1), 1 / root)
        scale(work, columns(right, p, 1), root)
    return count


@inner
def _largest(values: Pointer, first: int, stop: int) -> int:
    best = first
    for p in range(first + 1, stop):
        if abs(values[p]) > abs(values[best]):
            best = p
    return best


@inner
def _updated_column(work: Work, block: Mat, p: int, out: Mat) -> None:
    """Column p of what the first p steps leave, where L stands in the first p columns."""
    copy(work, columns(block, p, 1), out)
    below = window(block, p, 0, block.rows - p, p)
    gemm_nt(work, -1.0, below, rows_of(below, 0, 1), 1.0, rows_of(out, p, below.rows))


@inner
def _by_congruence(work: Work, block: Mat, directions: Mat, least: float, pivots: Pointer) -> None:
    """Cholesky's method without conjugates. Where the whole diagonal is small, adding one
    direction to another makes a large pivot, which spares the 2 by 2 blocks of LAPACK's method."""
    r, current = block.rows, scratch(work, block.rows, 1)
    for p in range(r):
        pivots[p] = column(block, p)[p]
    for p in range(r):
        q = _largest(pivots, p, r)
        pivots[p], pivots[q] = pivots[q], pivots[p]
        _swap(directions, p, q)
        _swap(block, p, q)
        for j in range(r):
            entries = column(block, j)
            entries[p], entries[q] = entries[q], entries[p]
        _updated_column(work, block, p, current)
        q = _largest(current.start, p, r)
        if abs(current.start[p]) < LEAST_PIVOT * abs(current.start[q]):
            add(work, columns(directions, q, 1), columns(directions, p, 1))
            add(work, columns(block, q, 1), columns(block, p, 1))
            for j in range(r):
                column(block, j)[p] += column(block, j)[q]
            _updated_column(work, block, p, current)
        pivots[p] = current.start[p]
        root, lower = (pivots[p] if abs(pivots[p]) > least else least) ** 0.5, column(block, p)
        lower[p] = root
        for i in range(p + 1, r):
            lower[i] = current.start[i] / root
            pivots[i] -= lower[i] * lower[i]
    divide_right(work, directions, block, True)


@inner
def general_pivots(
    work: Work, diagonal: Mat, q: Mat, k: int, sides: int, transforms: Mat, lost: Pointer
) -> Pivots:
    """Write each side's transform, and mark as `lost` the pivots that are only rounding."""
    r, least = q.cols - k, max(rounding_of(work, diagonal), 1e-30)
    block, pivots = redundant_block(work, diagonal, columns(q, k, r)), take(work, work.real, r)
    for side in range(sides):
        copy(work, q, side_of(transforms, side, sides))
    block, both, here = on_host(work, block), on_host(work, transforms), host(work)
    left, right = side_of(both, 0, sides), side_of(both, sides - 1, sides)
    log_abs_det = det_phase = 0.0
    if sides == 1:
        _by_congruence(here, block, columns(left, k, r), least, pivots)
    else:
        swaps = _by_lu(here, block, columns(left, k, r), columns(right, k, r), least, pivots)
        det_phase = swaps / 2
    put_back(work, both, transforms)
    for p in range(r):
        lost[p] = not abs(pivots[p]) > least
        log_abs_det += math.log(max(1.0 * abs(pivots[p]), least))
        det_phase += math.atan2(1.0 * pivots[p].imag, 1.0 * pivots[p].real) / math.tau
    return Pivots(k, r, log_abs_det, det_phase % 1)
