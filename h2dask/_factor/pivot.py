"""Factoring the redundant block: D_RR = L J Lᵀ, with J = ±1.

Both ways write the transform U = [Q_S, Q_R L⁻ᵀ], for which Uᵀ D U has J as its redundant block.
"""

import math
from typing import NamedTuple

from numpy.linalg import LinAlgError

from h2dask._batch.jit import inner
from h2dask._batch.linalg import cholesky, divide_right, eigh, gemm, gemm_tn
from h2dask._batch.mat import (
    Mat,
    column,
    column_norms,
    columns,
    copy,
    diagonal_of,
    doubles,
    epsilon,
    on_host,
    scale,
    scratch,
    sum_of_squares,
    take_columns,
    transposed,
    window,
)
from h2dask._batch.native import Pointer
from h2dask._batch.parts import real_work
from h2dask._batch.workspace import Work, take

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
