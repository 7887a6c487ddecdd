"""Measuring a factorization's error, and tightening it until the default's promise holds."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array, real_dtype
from h2dask._build.problem import finer_matrix
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data, judged_scaling, scaled_norms
from h2dask._matrix.exact import build_error, exact_rows, noise_vectors, product_with
from h2dask._policy import thresholds
from h2dask._policy.sampling import DEFINITE_PROBES, PROBES, ROUNDING_PROBES
from h2dask._policy.thresholds import (
    FACTOR_RATIO,
    FACTORIZATION,
    NOISY,
    PROMISE,
    REBUILD,
    Remedy,
    tighten,
)
from h2dask._runtime.engine import Engine
from h2dask._solve.sweep import solve
from h2dask._vectors.columns import Operator, norms, oriented
from h2dask._vectors.partitioned import Partitioned, Vectors, summaries
from h2dask.kernels import Kernel
from h2dask.kernels._terms import oscillates

_HUGE_NUGGET = 1e6  # times the median one


def sweep_with(factor: FactorData, engine: Engine, trans: str = "N") -> Operator:
    """One sweep with the factor, as an operator."""
    return oriented(
        lambda block, side: solve(factor, block, engine, side),
        dtype=factor.dtype,
        sides=factor.sides,
        scaling=factor.scaling,
        is_solve=True,
        trans=trans,
    )


class Probe(NamedTuple):
    """One sweep on random right-hand sides of norm 1."""

    matrix: H2Data  # as it is judged
    x: Vectors
    product: Vectors
    residual: float  # against the H² matrix
    worst: float  # of any column
    best: float

    @classmethod
    def of(cls, matrix: H2Data, factor: FactorData, engine: Engine, columns: int = 1) -> "Probe":
        if matrix.scales.has_units:
            scaling = judged_scaling(matrix.scaling, True)
            matrix, factor = replace(matrix, scaling=scaling), replace(factor, scaling=scaling)
        b = noise_vectors(factor.tree.order, engine, columns)
        b /= norms(b)
        x = sweep_with(factor, engine)(b)
        product = product_with(matrix, engine)(x)
        residuals = norms(b - product)
        worst, best = float(residuals.max()), float(residuals.min())
        return cls(matrix, x, product, _mean(residuals), worst, best)

    @property
    def size(self) -> float:
        """How far an error of norm 1 in the scaled matrix would move the residual."""
        return _mean(scaled_norms(self.matrix.scaling, self.x))

    @property
    def luck(self) -> float:
        """By how much one b in a hundred may do worse than these."""
        return thresholds.LUCK if self.worst > thresholds.UNEVEN * self.best else 1

    def build_error(self, engine: Engine) -> float:
        """What the H² matrix's own error adds to the residual."""
        return _mean(build_error(self.matrix, self.x, self.product, engine))


def _mean(errors: Array) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))


def is_definite(factor: FactorData) -> bool:
    """Whether the factor is positive or negative definite, so that conjugate gradients apply."""
    return factor.is_real_symmetric and factor.negative_pivots in (0, factor.tree.size)


def lost_definiteness(matrix: H2Data, factor: FactorData) -> str | None:
    """What to tell the user, if negative pivots may be the approximation's doing."""
    count, scales = factor.negative_pivots, matrix.scales
    threshold = max(matrix.threshold, factor.threshold)
    suspect = scales.definite is None and threshold > 0.01 * scales.smallest
    if isinstance(kernel := getattr(matrix.exact and matrix.exact.source, "kernel", None), Kernel):
        suspect &= not oscillates(kernel._terms())  # then no leaf is wide enough to show the signs
    if not count or not (scales.definite or suspect):
        return None
    return (
        f"the matrix {'is' if scales.definite else 'looks'} positive definite, but truncation or "
        f"rounding has made it indefinite, with {count:,} negative eigenvalues; "
        f"{remedy(matrix, factor)}"
    )


def _largest_and_median(nugget: Array) -> tuple[float, float]:
    """The largest nugget, and the median of the subdomains' medians."""
    largest, medians = np.transpose(summaries(_own_largest_and_median, nugget))
    return largest.max(), float(np.median(medians))


def _own_largest_and_median(_: slice, nugget: Array) -> Array:
    return np.quantile(abs(nugget), [1, 0.5])


def remedy(matrix: H2Data, factor: FactorData) -> str:
    """Advice for a warning, on whatever most stands in the way of a better answer."""
    scales = matrix.scales
    if NOISY * scales.noise.per_row > matrix.threshold:
        return scales.noise.advice
    if factor.threshold > 2 * scales.threshold(None, FACTOR_RATIO, factor.dtype):
        return (
            "lower `tol` or leave it out, both in the build and in `factorize`, or raise the nugget"
        )
    if matrix.threshold > 2 * scales.threshold(None, FACTOR_RATIO, matrix.dtype):
        return "build the matrix with a lower `tol`, or with none, or raise the nugget"
    if np.float32 in (real_dtype(matrix.dtype), real_dtype(factor.dtype)):
        return "use float64, or raise the nugget"
    largest, median = (0.0, 0.0) if matrix.exact is None else _largest_and_median(matrix.nugget)
    if largest > 0.5 * scales.norm > _HUGE_NUGGET * median:
        return (
            f"nuggets of up to {largest:.0e} drown their neighbors in rounding, "
            "so drop those points, or pass `rtol` to `solve`"
        )
    if not factor.is_real_symmetric:
        return (
            "the matrix is nearly singular; refine with `rtol`, or use a better-posed formulation"
        )
    return "add a nugget, or raise it"


class Verdict(NamedTuple):
    matrix: H2Data  # which may have been built again
    factor: FactorData
    complaint: str | None  # the text of a warning


Attempt = Callable[[H2Data, float], FactorData]  # factors a matrix at a threshold


def _magnification(matrix: H2Data, factor: FactorData, engine: Engine) -> tuple[float, float]:
    """For b = A x with a random x of norm 1, in the scaled matrix: one sweep's residual at its
    worst, and the norm of b."""
    product = product_with(replace(matrix, scaling=None), engine)
    x = noise_vectors(factor.tree.order, engine, PROBES)
    b = product(x / norms(x))
    left = b - product(sweep_with(replace(factor, scaling=None), engine)(b))
    return float(norms(left).max()), _mean(norms(b))


def factor_within(matrix: H2Data, attempt: Attempt, threshold: float, engine: Engine) -> Verdict:
    """Factor at a threshold that the user chose. For b = A x it allows a residual of about
    threshold ‖x‖, but eigenvalues near zero magnify that. So an indefinite matrix is factored more
    finely where the threshold nears them, and once more if a probe shows the need."""
    scales = matrix.scales
    is_indefinite = scales.definite is False and matrix.sides == 1 and matrix.dtype.kind != "c"
    used = scales.spared(threshold) if is_indefinite else threshold
    factor = attempt(matrix, used)
    complaint = lost_definiteness(matrix, factor)
    if complaint or is_definite(factor) or threshold * scales.margin <= scales.safe:
        return Verdict(matrix, factor, complaint)
    left, size = _magnification(matrix, factor, engine)
    floor = scales.floor(factor.dtype)
    if left > threshold and is_indefinite and used > 2 * floor:
        del factor  # two at once may not fit
        factor = attempt(matrix, max(used / thresholds.MOST_SPARED, floor))
        left, size = _magnification(matrix, factor, engine)
    rounding = np.finfo(factor.dtype).eps * scales.norm
    if left > max(threshold, 10 * rounding):
        complaint = (
            f"a solve has a backward error of {left / size:.1e}, where `tol` allows "
            f"{threshold / size:.1e}, because the matrix has eigenvalues nearer to zero than the "
            "threshold; lower `tol`, or leave it out"
        )
    return Verdict(matrix, factor, complaint)


def accurate_factor(matrix: H2Data, attempt: Attempt, dtype: np.dtype, engine: Engine) -> Verdict:
    """Factor at ever lower thresholds until a probe passes. If the probe shows that the matrix
    itself is too coarse, as near a resonance, build that again first."""
    columns = DEFINITE_PROBES if matrix.scales.definite else PROBES
    factor = attempt(matrix, matrix.scales.threshold(None, FACTOR_RATIO, dtype))
    probe = Probe.of(matrix, factor, engine, columns)
    missed, is_stuck = _missed(probe, engine), False

    def lower() -> float:
        ratio = FACTORIZATION.ratio(probe.residual * probe.luck, PROMISE)
        return max(factor.threshold * ratio, matrix.scales.floor(dtype))

    def factor_again() -> None:
        nonlocal factor, probe, missed
        threshold = lower()
        del factor, probe  # two at once may not fit
        factor = attempt(matrix, threshold)
        probe = Probe.of(matrix, factor, engine, columns)
        missed = _missed(probe, engine)

    def rebuild(ratio: float) -> bool:
        nonlocal matrix
        if finer := finer_matrix(matrix, ratio, engine, to_factor=True):
            matrix = finer
            factor_again()
        return finer is not None

    def refactor(_: float) -> bool:
        nonlocal is_stuck
        if is_stuck or 2 * lower() > factor.threshold:
            return False
        before = probe.residual
        factor_again()
        is_stuck = before / 2 < probe.residual < 0.1  # something else limits it
        return True

    tighten(
        Remedy(REBUILD, lambda: (missed * probe.luck, PROMISE), rebuild),
        Remedy(FACTORIZATION, lambda: (probe.residual * probe.luck, PROMISE), refactor),
    )
    factor = replace(factor, gain=float(probe.size))
    return Verdict(matrix, factor, _complaint(matrix, factor, probe, missed, engine))


def _missed(probe: Probe, engine: Engine) -> float:
    """What the H² matrix's own error adds to the residual, or 0 if it cannot matter. Without exact
    rows, it is what a sound build leaves at the least."""
    matrix = probe.matrix
    at_most = max(matrix.threshold, np.finfo(matrix.dtype).eps * matrix.scales.norm) * probe.size
    if matrix.exact is None:
        return thresholds.LEAST_BUILD_ERROR * matrix.threshold * probe.size
    return probe.build_error(engine) if math.hypot(probe.residual, 2 * at_most) > PROMISE else 0.0


def _complaint(
    matrix: H2Data, factor: FactorData, probe: Probe, missed: float, engine: Engine
) -> str | None:
    residual, advice, norm = probe.residual, remedy(matrix, factor), matrix.scales.norm
    if math.hypot(residual, missed) > PROMISE and (cause := equal_rows(matrix, probe.x, engine)):
        raise LinAlgError(cause)
    if residual > 0.1 and np.finfo(factor.dtype).eps * norm * probe.size > 0.01:
        raise LinAlgError(
            f"the matrix is singular to working precision: a solve leaves a relative residual of "
            f"{residual:.1e}. Very close points or a very smooth kernel do this; {advice}"
        )
    rounding = np.finfo(matrix.dtype).eps * norm
    if rounding * probe.size > PROMISE and residual <= PROMISE:
        # Rounding's errors can gather at a few points, and then differ widely between solves.
        spread = Probe.of(matrix, factor, engine, ROUNDING_PROBES)
        residual = max(residual, thresholds.ROUNDING_MARGIN * spread.worst)
    factor_suffices = residual <= PROMISE
    residual = max(residual, math.hypot(probe.residual, missed))
    is_coarse = matrix.threshold > max(0.1 * rounding, NOISY * matrix.scales.noise.per_row)
    if factor_suffices and is_coarse:
        tol = matrix.threshold / norm * 0.1 * PROMISE / max(residual, PROMISE)
        advice = f"the H² matrix itself is too coarse, so build it with tol={tol:.0e}"
        advice += " and no `order`" * (not matrix.has_strengths)
    if lost := lost_definiteness(matrix, factor):
        return f"{lost}. A solve leaves a relative residual of about {residual:.1e}"
    if residual <= PROMISE:
        return None
    return (
        f"a solve leaves a relative residual of about {residual:.1e}, above the {PROMISE:.0e} "
        f"that `factorize` aims at when it is given no `tol`; {advice}"
    )


def _two_largest(x: Array) -> Array:
    """Their sizes in the first column, and under those their rows."""
    rows = np.argsort(-abs(x[:, 0]))[:2]
    return np.array([abs(x[rows, 0]), rows])


def equal_rows(matrix: H2Data, x: Partitioned, engine: Engine) -> str | None:
    """What to tell the user, if the true matrix has the same row at the two largest entries of x.

    The pivot of such a pair is rounding, so the residual that it leaves is a matter of chance.
    """
    if matrix.exact is None or len(x) < 2:
        return None
    found = zip(x.summaries(_two_largest, x), x.bounds[:-1], strict=True)
    sizes, places = np.hstack([own + [[0], [start]] for own, start in found])
    rows = np.sort(places[np.argsort(-sizes)[:2]].astype(np.int64))
    order = matrix.partition.tree.order
    first, second = exact_rows(matrix, rows, noise_vectors(order, engine, PROBES), engine)[0]
    if not np.linalg.norm(first - second) <= 8 * np.finfo(float).eps * np.linalg.norm(first):
        return None
    i, j = sorted(order[rows])
    return (
        f"the matrix is singular: rows {i} and {j} are equal. Repeated points do this; add a "
        "nugget, or merge them"
    )
