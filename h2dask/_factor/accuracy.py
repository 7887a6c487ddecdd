"""Measuring a factorization's error, and tightening it until the default's promise holds."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array, real_dtype
from h2dask._factor.data import FactorData
from h2dask._factor.solve import solve
from h2dask._matrix.data import FACTOR_SHARE, H2Data, felt_norms
from h2dask._matrix.exact import build_error, noise, product_with
from h2dask._matrix.orient import oriented
from h2dask._matrix.vectors import Operator, norms
from h2dask._runtime.engine import Engine
from h2dask._runtime.records import Run

PROMISE = 1e-4  # one sweep's residual for a random b, when no tolerance is given
_ACCEPTED = 0.7 * PROMISE  # against the H² matrix, which has an error of its own
_MOST_ATTEMPTS = 3
_ROUNDING_MATTERS, _WIDE_PROBE, _SPREAD_MARGIN = PROMISE, 16, 1.5
_HUGE_NUGGET = 1e6  # times the median one


def sweep_with(
    factor: FactorData, engine: Engine, trans: str = "N", note: Callable[[Run], None] | None = None
) -> Operator:
    """`note` is told of each run."""

    def once(block: Array, side: int) -> Array:
        x, run = solve(factor, block, engine, side)
        if note is not None:
            note(run)
        return x

    return oriented(
        once,
        dtype=factor.dtype,
        sides=factor.sides,
        scaling=factor.scaling,
        is_solve=True,
        trans=trans,
    )


class Probe(NamedTuple):
    """One sweep on random right-hand sides of norm 1."""

    x: Array
    product: Array
    residual: float  # against the H² matrix
    worst: float  # of any column
    best: float

    @classmethod
    def of(cls, matrix: H2Data, factor: FactorData, engine: Engine, columns: int = 1) -> "Probe":
        b = noise(factor.tree.size, columns)
        b /= norms(b)
        x = sweep_with(factor, engine)(b)
        product = product_with(matrix, engine)(x)
        residuals = norms(b - product)
        return cls(x, product, _mean(residuals), float(residuals.max()), float(residuals.min()))

    @property
    def unlucky(self) -> float:
        """What one b in a hundred may get. If the columns differ much, one direction holds the
        error, and a residual is the size of one normal number."""
        return self.residual * (2.6 if self.worst > 1.5 * self.best else 1)

    def true_residual(self, matrix: H2Data, engine: Engine) -> float:
        return math.hypot(self.residual, _mean(build_error(matrix, self.x, self.product, engine)))


def _mean(errors: Array) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))


def negative_pivots(factor: FactorData) -> int:
    return factor.tree.size - sum(level.positive for level in factor.levels)


def is_definite(factor: FactorData) -> bool:
    """Positive or negative, so that conjugate gradients apply."""
    return factor.is_real_symmetric and negative_pivots(factor) in (0, factor.tree.size)


def lost_definiteness(matrix: H2Data, factor: FactorData) -> str | None:
    """What to tell the user, if negative pivots may be the approximation's doing."""
    count, scales = negative_pivots(factor), matrix.scales
    threshold = max(matrix.threshold, factor.threshold)
    suspect = scales.definite is None and threshold > 0.01 * scales.smallest
    if not count or not (scales.definite or suspect):
        return None
    return (
        f"the matrix {'is' if scales.definite else 'looks'} positive definite, but truncation or "
        f"rounding has made it indefinite, with {count:,} negative eigenvalues; "
        f"{remedy(matrix, factor)}"
    )


def remedy(matrix: H2Data, factor: FactorData) -> str:
    """What stands most in the way of a better answer."""
    scales = matrix.scales
    if 30 * scales.noise.per_row > matrix.threshold:
        return scales.noise.advice
    if factor.threshold > 2 * scales.threshold(None, FACTOR_SHARE, factor.dtype):
        return (
            "lower `tol` or leave it out, both in the build and in `factorize`, or raise the nugget"
        )
    if matrix.threshold > 2 * scales.threshold(None, FACTOR_SHARE, matrix.dtype):
        return "build the matrix with a lower `tol`, or with none, or raise the nugget"
    if np.float32 in (real_dtype(matrix.dtype), real_dtype(factor.dtype)):
        return "use float64, or raise the nugget"
    if matrix.truth is not None and abs(
        matrix.nugget
    ).max() > 0.5 * scales.norm > _HUGE_NUGGET * np.median(abs(matrix.nugget)):
        return (
            f"nuggets of up to {abs(matrix.nugget).max():.0e} drown their neighbors in rounding, "
            "so drop those points, or pass `rtol` to `solve`"
        )
    if not factor.is_real_symmetric:
        return (
            "the matrix is nearly singular; refine with `rtol`, or use a better-posed formulation"
        )
    return "add a nugget, or raise it"


def accurate_factor(
    matrix: H2Data, attempt: Callable[[float], FactorData], dtype: np.dtype, engine: Engine
) -> tuple[FactorData, str | None]:
    """Call `attempt` with ever lower thresholds until a probe passes. If none does, also give
    the text of a warning."""
    floor = matrix.scales.threshold(0.0, 0.0, dtype)
    factor = attempt(matrix.scales.threshold(None, FACTOR_SHARE, dtype))
    # Near a resonance one direction holds most of the error, and one column may all but miss it.
    columns = 1 if matrix.scales.definite else 4
    probe = Probe.of(matrix, factor, engine, columns)
    for _ in range(_MOST_ATTEMPTS - 1):
        if probe.unlucky <= _ACCEPTED or factor.threshold < 2 * floor:
            break
        threshold = max(factor.threshold * 0.2 * _ACCEPTED / probe.unlucky, floor)
        runs, before = factor.runs, probe.residual
        del factor  # two at once may not fit
        factor = attempt(threshold)
        factor = replace(factor, runs=runs + factor.runs)
        probe = Probe.of(matrix, factor, engine, columns)
        if before / 2 < probe.residual < 0.1:
            break

    residual, advice = probe.residual, remedy(matrix, factor)
    size = _mean(felt_norms(matrix.scaling, probe.x))
    if residual > 0.1 and np.finfo(dtype).eps * matrix.scales.norm * size > 0.01:
        raise LinAlgError(
            f"the matrix is singular to working precision: a solve leaves a relative residual of "
            f"{residual:.1e}. Very close points or a very smooth kernel do this; {advice}"
        )
    rounding = np.finfo(matrix.dtype).eps * matrix.scales.norm
    if rounding * size > _ROUNDING_MATTERS and residual <= PROMISE:
        # Rounding's errors can gather at a few points, and then differ widely between solves.
        spread = Probe.of(matrix, factor, engine, _WIDE_PROBE)
        residual = max(residual, _SPREAD_MARGIN * spread.worst)
    at_most = max(matrix.threshold, rounding) * size
    if matrix.truth is not None and math.hypot(residual, 2 * at_most) > PROMISE:
        factor_suffices, residual = (
            residual <= PROMISE,
            max(residual, probe.true_residual(matrix, engine)),
        )
        if factor_suffices and matrix.threshold > max(
            0.1 * rounding, 30 * matrix.scales.noise.per_row
        ):
            tol = matrix.threshold / matrix.scales.norm * 0.1 * PROMISE / max(residual, PROMISE)
            advice = f"the H² matrix itself is too coarse, so build it with tol={tol:.0e}"
            advice += " and no `order`" * (not matrix.has_strengths)
    if lost := lost_definiteness(matrix, factor):
        return factor, f"{lost}. A solve leaves a relative residual of about {residual:.1e}"
    if residual <= PROMISE:
        return factor, None
    return factor, (
        f"a solve leaves a relative residual of about {residual:.1e}, above the {PROMISE:.0e} "
        f"that `factorize` aims at when it is given no `tol`; {advice}"
    )
