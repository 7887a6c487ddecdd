"""Checking a finished matrix against the true one, and building it again if sampling missed
something.

Each cluster tests its own skeleton, but on a sample. That misses the few columns that no other
speaks for: a small body beside a flat one, or the edge of a compact support. A sample of rows would
miss them too. But a few exact columns cross every row, so they screen all rows at once, and the
worst are then measured exactly. Those that fail are landmarks in the next build.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import exact_rows, noise, product_with, spread
from h2dask._runtime.engine import Engine

# Multiples of the usual numbers of samples and of exact columns. Landmarks alone are tried first,
# and what is missed after that is rarer, and takes more columns to find.
_ATTEMPTS = (1, 1), (1, 8), (8, 8), (64, 64), (512, 512)
_ACCEPTED, _TOLERATED = 1.5, 5.0  # thresholds; a sound build measures 0.1 to 1
ROW_SLACK = 8  # how much worse than that one row may be
_NOISY = 30  # times a row's noise, which each level's interpolation adds to
_VECTORS = 2  # of each kind, so that an error seldom cancels in all
_SUSPECTS, _MOST_LANDMARKS = 32, 256


class Screen(NamedTuple):
    """Random vectors of norm 1 that are 0 but at `cols`. They are scaled, in the tree's order."""

    cols: Array
    vectors: Array

    @classmethod
    def of(cls, n: int, count: int, columns: int = _VECTORS) -> "Screen":
        cols, vectors = spread(n, count, seed=count), np.zeros((n, columns))
        vectors[cols] = np.sign(noise(len(cols), columns)) / math.sqrt(len(cols))
        return cls(cols, vectors)

    def errors(self, matrix: H2Data, products: Array, engine: Engine) -> Array:
        """A rough estimate of each row's error, from each side's products with the vectors."""
        rows = np.arange(len(self.vectors))
        exact = exact_rows(matrix, rows, self.vectors, engine, len(products), self.cols)
        return _row_norms(exact - products, len(rows))


def _row_norms(errors: Array, n: int) -> Array:
    """From each side's errors in products with vectors of norm 1, the worse for each row."""
    squares = np.einsum("sij,sij->si", errors, errors.conj()).real.max(0)
    return np.sqrt(squares * (n / errors.shape[2]))


def _worst(errors: Array, count: int) -> Array:
    return np.sort(np.argpartition(-errors, min(count, len(errors)) - 1)[:count])


def for_caller(matrix: H2Data, x: Array, side: int = 0) -> Array:
    """What to multiply A by, for the scaled matrix's product with x in the tree's order."""
    out = np.empty_like(x)
    out[matrix.partition.tree.order] = x
    return out if matrix.scaling is None else out * matrix.scaling[1 - side, :, None]


def from_caller(matrix: H2Data, product: Array, side: int = 0) -> Array:
    """A product with A as one with the scaled matrix, in the tree's order."""
    scaled = product if matrix.scaling is None else product * matrix.scaling[side, :, None]
    return scaled.take(matrix.partition.tree.order, 0)


def with_suspects(matrix: H2Data, errors: Array) -> H2Data:
    """The matrix, with a note of its worst rows."""
    assert matrix.truth is not None
    return replace(matrix, truth=matrix.truth._replace(suspects=_worst(errors, _SUSPECTS)))


class _Finding(NamedTuple):
    """Errors are norms of rows of the scaled matrix, less what rounding accounts for."""

    typical: float  # their root mean square, which is the error for a random vector of norm 1
    worst: float  # of the suspects
    rows: Array  # roughly, for all

    @classmethod
    def of(cls, matrix: H2Data, count: int, engine: Engine) -> "_Finding":
        n, sides = matrix.partition.tree.size, matrix.sides
        screen, dense = Screen.of(n, count), noise(n, _VECTORS) / math.sqrt(n)
        x, products = np.hstack([screen.vectors, dense]), []
        for side in range(sides):
            product = product_with(matrix, engine, "NT"[side])(for_caller(matrix, x, side))
            products.append(from_caller(matrix, product, side))
        of_screen, of_dense = np.split(np.array(products), 2, axis=2)
        rows = screen.errors(matrix, of_screen, engine)
        rounding = (np.finfo(matrix.dtype).eps + 8 * np.finfo(float).eps) * matrix.scales.norm
        typical, worst = math.sqrt((rows**2).mean()), 0.0
        if rows.max() > ROW_SLACK * matrix.threshold:
            suspects = _worst(rows, _SUSPECTS)
            exact = exact_rows(matrix, suspects, dense, engine, sides)
            worst = _row_norms(exact - of_dense[:, suspects], n).max()
        return cls(float(typical - rounding), float(worst - ROW_SLACK * rounding), rows)


def with_true_threshold(matrix: H2Data, count: int, engine: Engine) -> H2Data:
    """For a construction with errors besides truncation, so that `factorize` knows of them."""
    found = _Finding.of(matrix, count, engine)
    if found.typical > _ACCEPTED * matrix.threshold:
        matrix = replace(matrix, threshold=found.typical)
    return with_suspects(matrix, found.rows)


def verified(build: Callable[[int, Array], H2Data], count: int, engine: Engine) -> H2Data:
    """Call `build` with ever more effort and landmarks until its error is in line with its
    threshold. The first check has `count` exact columns."""
    landmarks = np.zeros(0, np.int64)
    for effort, columns in _ATTEMPTS:
        if effort < columns and not len(landmarks):
            continue
        matrix: Any = None  # two at once may not fit
        matrix = build(effort, landmarks)
        if not matrix.bases:
            return matrix
        found = _Finding.of(matrix, count * columns, engine)
        matrix = with_suspects(matrix, found.rows)
        error = max(found.typical, found.worst / ROW_SLACK)
        if error <= _ACCEPTED * matrix.threshold:
            return matrix
        if error <= _NOISY * matrix.scales.noise.per_row:  # more samples would find only more noise
            return replace(matrix, threshold=max(found.typical, matrix.threshold))
        worst = _worst(found.rows, _MOST_LANDMARKS)
        landmarks = np.union1d(landmarks, worst[found.rows[worst] > ROW_SLACK * matrix.threshold])
    if error > _TOLERATED * matrix.threshold:
        warn_inaccurate(
            f"the H² matrix is off by {error / matrix.scales.norm:.1e} of its norm, where "
            f"{matrix.threshold / matrix.scales.norm:.1e} was asked for; the kernel is not smooth, "
            "not symmetric, or gives a pair of points different values in different blocks. Fix "
            "that (a diagonal term belongs in `nugget`), or raise `tol`"
        )
    return replace(matrix, threshold=error)
