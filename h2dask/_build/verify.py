"""Checking a finished matrix against the true one, and building it again if sampling missed
something.

Each cluster tests its own skeleton, but on a sample. That misses the few columns that no other
speaks for: a small body beside a flat one, or the edge of a compact support. A sample of rows would
miss them too. But a few exact columns cross every row, so they screen all rows at once, and the
worst are then measured exactly. Those that fail are landmarks in the next build.
"""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._entries.source import EntrySource
from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import (
    exact_columns,
    exact_rows,
    noise,
    noise_vectors,
    product_with,
    stratified,
)
from h2dask._policy.costs import SECONDS_PER_FLOP
from h2dask._policy.sampling import CHECK_VECTORS, MOST_LANDMARKS, RESAMPLING_STEP, SUSPECTS
from h2dask._policy.thresholds import (
    BUILD_TOLERATED,
    LANDMARKS,
    NOISY,
    RESAMPLING,
    ROW_SLACK,
    Remedy,
    tighten,
)
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import in_order_of
from h2dask._vectors.partitioned import Partitioned, Span, Vectors

_GRACE = 1.0  # seconds that a check of every entry may add to any job


def _scattered(span: slice, cols: Array, values: Array) -> Array:
    out = np.zeros((span.stop - span.start, values.shape[1]))
    is_own = (span.start <= cols) & (cols < span.stop)
    out[cols[is_own] - span.start] = values[is_own]
    return out


def _row_norms(n: int, *errors: Array) -> Array:
    """From each side's errors in products with vectors of norm 1, the worse for each row."""
    squares = np.max([np.einsum("ij,ij->i", e, e.conj()).real for e in errors], axis=0)
    return np.sqrt(squares * (n / errors[0].shape[1]))[:, None]


def _largest(errors: Array, count: int) -> Array:
    return np.sort(np.argpartition(-errors, min(count, len(errors)) - 1)[:count])


def _worst_in(span: slice, errors: Array) -> tuple[Array, Array]:
    chosen = _largest(errors[:, 0], MOST_LANDMARKS)
    return span.start + chosen, errors[chosen, 0]


class Screening(NamedTuple):
    """Rough estimates of the rows' errors."""

    typical: float  # their root mean square, which is the error for a random vector of norm 1
    rows: Array  # the worst, in ascending order
    errors: Array  # of those

    @property
    def suspects(self) -> Array:
        return self.rows[_largest(self.errors, SUSPECTS)]


class Screen(NamedTuple):
    """Random vectors of norm 1 that are 0 but at `cols`. They are scaled, in the tree's order."""

    cols: Array
    values: Array

    @classmethod
    def of(cls, n: int, count: int, columns: int = CHECK_VECTORS) -> "Screen":
        cols = stratified(n, count, seed=count)
        return cls(cols, np.sign(noise(len(cols), columns)) / math.sqrt(len(cols)))

    def vectors(self, like: Partitioned) -> Partitioned:
        return like.map(_scattered, Span, *self)

    def apply(self, matrix: H2Data, products: list[Partitioned], engine: Engine) -> Screening:
        """Estimate the rows' errors, from each side's products with the vectors."""
        x, n = self.vectors(products[0]), len(products[0])
        exact = exact_columns(matrix, *self, x, engine, len(products))
        every = x.map(_row_norms, n, *map(operator.sub, exact, products))
        rows, errors = map(np.concatenate, zip(*x.summaries(_worst_in, Span, every), strict=True))
        worst = _largest(errors, MOST_LANDMARKS)
        return Screening(every.norms[0] / math.sqrt(n), rows[worst], errors[worst])


def unscaled(matrix: H2Data, x: Partitioned, side: int = 0) -> Vectors:
    """What to multiply A by, for the scaled matrix's product with x."""
    return x if matrix.scaling is None else x * in_order_of(x, matrix.scaling[1 - side, :, None])


def scaled(matrix: H2Data, y: Vectors, side: int = 0) -> Partitioned:
    """A product with A as one with the scaled matrix."""
    return y if matrix.scaling is None else y * in_order_of(y, matrix.scaling[side, :, None])


def with_suspects(matrix: H2Data, screening: Screening) -> H2Data:
    """The matrix, with a note of its worst rows."""
    assert matrix.exact is not None
    return replace(matrix, exact=matrix.exact._replace(suspects=screening.suspects))


class _Finding(NamedTuple):
    """A check's result. Errors are norms of rows of the scaled matrix, less their rounding."""

    typical: float
    worst: float  # of the suspects
    screening: Screening
    per_column: float  # the seconds that each exact one took

    @property
    def error(self) -> float:
        return max(self.typical, self.worst / ROW_SLACK)

    @classmethod
    def of(cls, matrix: H2Data, count: int, engine: Engine) -> "_Finding":
        tree, sides = matrix.partition.tree, matrix.sides
        screen = Screen.of(n := tree.size, count)
        dense = noise_vectors(tree.order, engine, CHECK_VECTORS) / math.sqrt(n)
        x: Vectors = np.hstack([screen.vectors(dense), dense])
        times = [product_with(matrix, engine, trans) for trans in "NT"[:sides]]
        products = [scaled(matrix, times[s](unscaled(matrix, x, s)), s) for s in range(sides)]
        start = time.perf_counter()
        found, worst = screen.apply(matrix, [y[:, :CHECK_VECTORS] for y in products], engine), 0.0
        per_column = (time.perf_counter() - start) / len(screen.cols)
        rounding = (np.finfo(matrix.dtype).eps + 8 * np.finfo(float).eps) * matrix.scales.norm
        if found.errors.max() > ROW_SLACK * matrix.threshold:
            exact = exact_rows(matrix, found.suspects, dense, engine, sides)
            worst = _row_norms(
                n, *(exact - [y[found.suspects][:, CHECK_VECTORS:] for y in products])
            ).max()
        errors = float(found.typical - rounding), float(worst - ROW_SLACK * rounding)
        return cls(*errors, found, per_column)


def with_true_threshold(matrix: H2Data, count: int, engine: Engine) -> H2Data:
    """The matrix with its measured error as its threshold, if that is larger, so that `factorize`
    knows of errors besides truncation."""
    found = _Finding.of(matrix, count, engine)
    if found.typical > RESAMPLING.accepted * matrix.threshold:
        matrix = matrix.with_error(found.typical)
    return with_suspects(matrix, found.screening)


def _may_check_all(matrix: H2Data, built: float, per_column: float, engine: Engine) -> bool:
    """Whether a check of every entry at most doubles the seconds of the build and a factorization.
    A user's routine may give any entry between distant points, which no sample would see."""
    if not isinstance(matrix.exact and matrix.exact.source, EntrySource):
        return False
    costs = matrix.partition.costs(matrix.sides)
    flops = costs.factor_flops(costs.skeletons(matrix.mean_ranks))
    return per_column * costs.size < _GRACE + built + flops * SECONDS_PER_FLOP / engine.threads


def verified(build: Callable[[int, Array], H2Data], count: int, engine: Engine) -> H2Data:
    """Call `build` with ever more samples and landmarks until its error is in line with its
    threshold. The first check has `count` exact columns."""
    landmarks, oversampling = np.zeros(0, np.int64), 1
    matrix: Any = None
    found: Any = None

    def attempt(columns: int) -> None:
        nonlocal matrix, found, count, landmarks
        matrix = found = None  # two at once may not fit
        start, matrix = time.perf_counter(), build(oversampling, landmarks)
        if not matrix.bases:
            return
        found, n = _Finding.of(matrix, count * columns, engine), matrix.partition.tree.size
        matrix, passes = with_suspects(matrix, found.screening), RESAMPLING.accepts(*measure())
        if passes and count * columns < n:
            if not _may_check_all(matrix, time.perf_counter() - start, found.per_column, engine):
                return
            count, found = n, _Finding.of(matrix, n, engine)
        if not RESAMPLING.accepts(*measure()):  # a pass leaves no trace of the clock
            matrix, (_, rows, errors) = with_suspects(matrix, found.screening), found.screening
            landmarks = np.union1d(landmarks, rows[errors > ROW_SLACK * matrix.threshold])

    def measure() -> tuple[float, float]:
        return found.error if found else 0.0, matrix.threshold

    def is_noise() -> bool:
        """If so, more samples would find only more of it."""
        return found.error <= NOISY * matrix.scales.noise.per_row

    def with_landmarks(_: float) -> bool:
        if is_worth := oversampling == 1 and bool(len(landmarks)) and not is_noise():
            attempt(RESAMPLING_STEP)
        return is_worth

    def with_more_samples(_: float) -> bool:
        nonlocal oversampling
        if is_worth := not is_noise():
            attempt(oversampling := RESAMPLING_STEP * oversampling)
        return is_worth

    attempt(1)
    tighten(
        Remedy(LANDMARKS, measure, with_landmarks), Remedy(RESAMPLING, measure, with_more_samples)
    )
    if RESAMPLING.accepts(error := measure()[0], matrix.threshold):
        return matrix
    if is_noise():
        return matrix.with_error(max(found.typical, matrix.threshold))
    if error > BUILD_TOLERATED * matrix.threshold:
        warn_inaccurate(
            f"the H² matrix is off by {error / matrix.scales.norm:.1e} of its norm, where "
            f"{matrix.threshold / matrix.scales.norm:.1e} was asked for; the kernel is not smooth, "
            "not symmetric, or gives a pair of points different values in different blocks. Fix "
            "that (a diagonal term belongs in `nugget`), or raise `tol`"
        )
    return matrix.with_error(error)
