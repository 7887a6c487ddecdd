"""Revealing rank: pivoted QR that stops early, sparse sketches, and seeded random bits."""

import numpy as np

from h2dask._batch import device
from h2dask._batch.device import on_device
from h2dask._batch.linalg import gram, pivoted_cholesky
from h2dask._batch.mat import (
    Mat,
    clear,
    column,
    columns,
    copy,
    epsilon,
    scratch,
    sum_of_squares,
    take_rows,
    touch,
    window,
)
from h2dask._batch.products import fetch_ahead
from h2dask._batch.table import ABSENT
from h2dask._batch.workspace import Work, count_flops, is_scratch, mark, release, take
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner
from h2dask._native.loops import axpy_each, axpy_squares, dot

SKETCH_COPIES = 4
GRAM_MARGIN = 64.0  # how far what may be left must be above the Gram matrix's rounding


@inner
def random_bits(seed: int, counter: int) -> int:
    """63 bits that depend on the arguments alone, so that sharding cannot change them."""
    # Unsigned throughout: the compiler assumes that signed products do not overflow.
    z = np.uint64(seed) * np.uint64(0x2545F4914F6CDD1D) + np.uint64(0x632BE59BD9B4E019)
    z += np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@inner
def landing(bits: int, part: int, quarter: int) -> int:
    """Where a column with these random bits lands, within one quarter of a sketch."""
    return (bits >> 14 * part & 0x3FFF) * quarter >> 14


@inner
def landing_sign(bits: int, part: int) -> int:
    return (bits >> 55 + part & 2) - 1


@inner
def _scatter(source: Pointer, count: int, half: float, bits: int, sketch: Mat) -> None:
    """Add ±half of a column to one column in each quarter of the sketch."""
    quarter = sketch.cols // SKETCH_COPIES
    signed = (
        half * landing_sign(bits, 0),
        half * landing_sign(bits, 1),
        half * landing_sign(bits, 2),
        half * landing_sign(bits, 3),
    )
    targets = (
        column(sketch, landing(bits, 0, quarter)),
        column(sketch, landing(bits, 1, quarter) + quarter),
        column(sketch, landing(bits, 2, quarter) + 2 * quarter),
        column(sketch, landing(bits, 3, quarter) + 3 * quarter),
    )
    axpy_each(count, signed, source, targets)


@inner
def fold(work: Work, a: Mat, weights: Mat, first: int, seed: int, sketch: Mat) -> None:
    """sketch += a diag(weights) Ω, for a sparse sign matrix Ω with E[Ω Ωᵀ] = I.

    Each column of a lands once in each quarter of the sketch, so that a few large columns
    cannot hide each other. The sketch's width is a multiple of 4. The weights are on the host,
    and 1 if they are absent. a holds the columns of a wider block from `first` on.
    """
    if on_device(sketch.start):
        device.fold(work, a, weights, first, seed, sketch)
        return
    is_cached = is_scratch(work, a.start)
    for j in range(a.cols):
        half = 0.5 if weights.rows == ABSENT else 0.5 * weights.start[j].real
        if not is_cached:
            fetch_ahead(column(a, j), a.rows)
        _scatter(column(a, j), a.rows, half, random_bits(seed, first + j), sketch)
    count_flops(work, 2 * SKETCH_COPIES * a.rows * a.cols)
    touch(work, a)


@inner
def _finish_by_gram(
    work: Work, a: Mat, leftover: float, order: Pointer, lower: Mat, rank: int
) -> int:
    """The remaining steps of `pivoted_gram_schmidt` at once. Returns the final rank."""
    count = a.cols - rank
    rest, inner_order = scratch(work, a.rows, count), take(work, work.state, count)
    for p in range(count):
        copy(work, columns(a, order[rank + p], 1), columns(rest, p, 1))
    root = pivoted_cholesky(work, gram(work, rest), leftover / 4, inner_order)
    for j in range(rank):
        entries = column(lower, j)
        for p in range(count):
            rest.start[p] = entries[rank + inner_order[p]]
        for p in range(count):
            entries[rank + p] = rest.start[p]
    for p in range(count):
        inner_order[p] = order[rank + inner_order[p]]
    for p in range(count):
        order[rank + p] = inner_order[p]
    found = min(root.cols, lower.cols - rank)
    clear(work, window(lower, 0, rank, rank, found))
    copy(work, columns(root, 0, found), window(lower, rank, rank, count, found))
    return rank + found


@inner
def pivoted_gram_schmidt(work: Work, a: Mat, leftover: float, order: Pointer) -> Mat:
    """A lower trapezoidal L, in scratch, with a[:, order] ≈ Q Lᵀ. Overwrites a.

    It stops once the squares of what is left add up to about `leftover`, which LAPACK's pivoted
    QR cannot do. Modified Gram-Schmidt gives as good an L as Householder's method. After a few
    steps, what is left is usually small enough for its Gram matrix, which is far faster.
    """
    n, most = a.cols, min(a.rows, a.cols)
    lower = scratch(work, n, most)
    if on_device(a.start):
        rank = device.gram_schmidt(work, a, leftover, GRAM_MARGIN, order, lower)
        return columns(lower, 0, rank)
    marked = mark(work)
    squares = take(work, work.real, n)
    for j in range(n):
        order[j], squares[j] = j, sum_of_squares(work, columns(a, j, 1))
    rank = 0
    while rank < most:
        best, total = rank, 0.0
        for j in range(rank, n):
            total += squares[j]
            if squares[j] > squares[best]:
                best = j
        if not total > leftover:
            break
        if total * GRAM_MARGIN * epsilon(work) < leftover:
            rank = _finish_by_gram(work, a, leftover, order, lower, rank)
            break
        order[rank], order[best] = order[best], order[rank]
        squares[rank], squares[best] = squares[best], squares[rank]
        for j in range(rank):
            entries = column(lower, j)
            entries[rank], entries[best] = entries[best], entries[rank]
        pivot, entries = column(a, order[rank]), column(lower, rank)
        norm = squares[rank] ** 0.5
        clear(work, window(lower, 0, rank, rank, 1))
        entries[rank] = norm
        for j in range(rank + 1, n):
            entries[j] = dot(a.rows, pivot, column(a, order[j])) / norm
        for j in range(rank + 1, n):
            squares[j] = axpy_squares(a.rows, -entries[j] / norm, pivot, column(a, order[j]))
        count_flops(work, 6 * a.rows * (n - rank))
        rank += 1
    release(work, marked)
    return columns(lower, 0, rank)


@inner
def unpermuted(work: Work, a: Mat, order: Pointer) -> Mat:
    """A scratch copy in which row p of a is row order[p]."""
    out, places = scratch(work, a.rows, a.cols), take(work, work.state, a.rows)
    for p in range(a.rows):
        places[order[p]] = p
    take_rows(work, a, places, out)
    return out
