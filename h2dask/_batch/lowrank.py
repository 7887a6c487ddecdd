"""Revealing rank: pivoted QR that stops early, sparse sketches, and seeded random bits."""

import numpy as np

from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, clear, column, columns, scratch, sum_of_squares, touch, window
from h2dask._batch.native import Pointer, advance
from h2dask._batch.workspace import Work, count_flops, mark, release, take

SKETCH_COPIES = 4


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
def fold(work: Work, a: Mat, weights: Pointer, seed: int, sketch: Mat) -> None:
    """sketch += a diag(weights) Ω, for a sparse sign matrix Ω with E[Ω Ωᵀ] = I.

    Each column of a lands once in each quarter of the sketch, so that a few large columns
    cannot hide each other. The sketch's width is a multiple of 4.
    """
    quarter = sketch.cols // SKETCH_COPIES
    for j in range(a.cols):
        bits, source, half = random_bits(seed, j), column(a, j), 0.5 * weights[j]
        t0 = column(sketch, (bits & 0x3FFF) * quarter >> 14)
        t1 = column(sketch, quarter + ((bits >> 14 & 0x3FFF) * quarter >> 14))
        t2 = column(sketch, 2 * quarter + ((bits >> 28 & 0x3FFF) * quarter >> 14))
        t3 = column(sketch, 3 * quarter + ((bits >> 42 & 0x3FFF) * quarter >> 14))
        _axpy(a.rows, half * ((bits >> 55 & 2) - 1), source, t0)
        _axpy(a.rows, half * ((bits >> 56 & 2) - 1), source, t1)
        _axpy(a.rows, half * ((bits >> 57 & 2) - 1), source, t2)
        _axpy(a.rows, half * ((bits >> 58 & 2) - 1), source, t3)
    count_flops(work, 2 * SKETCH_COPIES * a.rows * a.cols)
    touch(work, a)


@inner
def _axpy(count: int, factor: float, x: Pointer, y: Pointer) -> None:
    for i in range(count):
        y[i] += factor * x[i]


@inner
def _dot(count: int, x: Pointer, y: Pointer) -> float:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total


@inner
def pivoted_gram_schmidt(work: Work, a: Mat, leftover: float, order: Pointer) -> Mat:
    """A lower trapezoidal L, in scratch, with a[:, order] ≈ Q Lᵀ. Overwrites a.

    It stops once the squares of what is left add up to `leftover`, which LAPACK's pivoted QR
    cannot do. Modified Gram-Schmidt gives as good an L as Householder's method.
    """
    n, most = a.cols, min(a.rows, a.cols)
    lower = scratch(work, n, most)
    marked = mark(work)
    squares = take(work, work.real, n)
    for j in range(n):
        order[j], squares[j] = j, sum_of_squares(columns(a, j, 1))
    rank = 0
    while rank < most:
        best, total = rank, 0.0
        for j in range(rank, n):
            total += squares[j]
            if squares[j] > squares[best]:
                best = j
        if not total > leftover:
            break
        order[rank], order[best] = order[best], order[rank]
        squares[rank], squares[best] = squares[best], squares[rank]
        for j in range(rank):
            entries = column(lower, j)
            entries[rank], entries[best] = entries[best], entries[rank]
        pivot, entries = column(a, order[rank]), column(lower, rank)
        norm = squares[rank] ** 0.5
        clear(window(lower, 0, rank, rank, 1))
        entries[rank] = norm
        for j in range(rank + 1, n):
            other = column(a, order[j])
            entries[j] = _dot(a.rows, pivot, other) / norm
            factor, square = entries[j] / norm, 0.0
            for i in range(a.rows):
                value = other[i] - factor * pivot[i]
                other[i] = value
                square += value * value
            squares[j] = square
        count_flops(work, 6 * a.rows * (n - rank))
        rank += 1
    release(work, marked)
    return columns(lower, 0, rank)


@inner
def unpermuted(work: Work, a: Mat, order: Pointer) -> Mat:
    """A scratch copy in which row p of a is row order[p]."""
    out = scratch(work, a.rows, a.cols)
    for j in range(a.cols):
        source, target = column(a, j), advance(out.start, j * out.stride)
        for p in range(a.rows):
            target[order[p]] = source[p]
    return out
