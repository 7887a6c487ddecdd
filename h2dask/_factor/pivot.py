"""Factoring the redundant block: D_RR = L J Lᵀ with J = ±1, or by LU.

Both ways write the transform U = [Q_S, Q_R L⁻ᵀ], for which Uᵀ D U has J as its redundant block.

Each side gets a transform, U₀ = [Q_S, Q_R L⁻ᵀ] and U₁ = [Q_S, Q_R U⁻¹], so that U₀ᵀ D U₁ has the
identity as its redundant block. A complex symmetric matrix has D_RR = L Lᵀ, and one side.
This is done on the host, even if the rest of the cluster's work is on a GPU.
"""

import math
from typing import NamedTuple

from numpy.linalg import LinAlgError

from h2dask._batch.linalg import (
    cholesky,
    divide_by_lu,
    divide_right,
    eigh,
    gemm,
    gemm_nt,
    gemm_tn,
    lu,
)
from h2dask._batch.mat import (
    Mat,
    add,
    column,
    column_norms,
    columns,
    copy,
    diagonal_of,
    doubles,
    epsilon,
    on_host,
    put_back,
    real_work,
    rows_of,
    scale,
    scratch,
    side_of,
    sum_of_squares,
    take_columns,
    transposed,
    window,
)
from h2dask._batch.workspace import Work, host, take
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner
from h2dask._policy.thresholds import LEAST_PIVOT

SINGULAR = (
    "the matrix is singular to working precision. Repeated or very close points, or a very "
    "smooth kernel, do this; add a nugget or make it larger, or merge the repeated points"
)
_DEFERRED, _POSITIVE, _NEGATIVE = range(3)


class Spectrum(NamedTuple):
    """The eigenvectors of D_RR, in the cluster's own coordinates, and its eigenvalues."""

    directions: Mat
    values: Pointer


class Pivots(NamedTuple):
    skeleton: int  # columns of U that stay; -1 if the factorization failed
    positive: int
    log_abs_det: float
    det_phase: float  # the determinant's phase over 2π, beyond the signs in J


@inner
def redundant_block(work: Work, diagonal: Mat, redundant: Mat) -> Mat:
    half = scratch(work, diagonal.rows, redundant.cols)
    block = scratch(work, redundant.cols, redundant.cols)
    gemm(work, 1.0, diagonal, redundant, 0.0, half)
    gemm_tn(work, 1.0, redundant, half, 0.0, block)
    return block


@inner
def rounding_of(work: Work, diagonal: Mat) -> float:
    return 2 * epsilon(work) * math.sqrt(sum_of_squares(work, diagonal))


@inner
def row_norms(work: Work, a: Mat) -> Pointer:
    norms = scratch(real_work(work), 1, a.rows)
    column_norms(work, transposed(work, a), norms)
    return on_host(work, norms).start


@inner
def definite_pivots(work: Work, diagonal: Mat, q: Mat, k: int, transform: Mat) -> Pivots:
    """Factor D_RR by Cholesky, if it or its negative is safely positive definite."""
    r = q.cols - k
    block = redundant_block(work, diagonal, columns(q, k, r))
    negative = r > 0 and on_host(work, window(block, 0, 0, 1, 1)).start[0] < 0
    if negative:
        scale(work, block, -1.0)
    if not cholesky(work, block):
        return Pivots(-1, 0, 0.0, 0.0)
    doubtful, log_abs_det = 16 * rounding_of(work, diagonal), 0.0
    roots = on_host(work, diagonal_of(block))
    for p in range(r):
        pivot = (1.0 * column(roots, p)[0]) ** 2
        if not pivot > doubtful:
            return Pivots(-1, 0, 0.0, 0.0)
        log_abs_det += math.log(pivot)
    copy(work, q, transform)
    divide_right(work, columns(transform, k, r), block, True)
    return Pivots(k, 0 if negative else r, log_abs_det, 0.0)


@inner
def eigenvectors(work: Work, diagonal: Mat, redundant: Mat) -> Spectrum:
    block = redundant_block(work, diagonal, redundant)
    values = take(work, work.real, block.rows)
    directions = scratch(work, redundant.rows, block.cols)
    eigh(work, block, values)
    gemm(work, 1.0, redundant, block, 0.0, directions)
    return Spectrum(directions, values)


@inner
def spectral_pivots(
    work: Work,
    diagonal: Mat,
    spectrum: Spectrum,
    rows: Mat,
    skeleton: Mat,
    growth_limit: float,
    transform: Mat,
) -> Pivots:
    """Factor D_RR by its eigenvectors, whose `rows` are given. A direction whose Schur term would
    pass `growth_limit` joins the skeleton, and is left to the next level."""
    directions, values, k, r = spectrum.directions, spectrum.values, skeleton.cols, rows.rows
    rounding, fates = rounding_of(work, diagonal), take(work, work.state, r)
    norms = row_norms(work, rows)
    for p in range(r):
        squares, size = (1.0 * norms[p]) ** 2, abs(1.0 * values[p])
        if size <= rounding and squares <= 16 * rounding**2:
            raise LinAlgError(SINGULAR)
        if size <= rounding or squares > growth_limit * size:
            fates[p] = _DEFERRED
        else:
            fates[p] = _POSITIVE if values[p] > 0 else _NEGATIVE

    chosen, factors = take(work, work.state, r), doubles(work, r)
    end, positive, log_abs_det = 0, 0, 0.0
    for fate in range(3):
        for p in range(r):
            if fates[p] == fate:
                size = 1.0 if fate == _DEFERRED else abs(1.0 * values[p])
                chosen[end], factors[end] = p, 1 / math.sqrt(size)
                end, k, positive = end + 1, k + (fate == _DEFERRED), positive + (fate == _POSITIVE)
                log_abs_det += math.log(size)
    copy(work, skeleton, transform)
    take_columns(work, directions, chosen, factors, columns(transform, skeleton.cols, r))
    return Pivots(k, positive, log_abs_det, 0.0)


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
