"""Beyond one sweep: which b need Krylov steps, those steps, and the condition number by them.

`factorize` has tested a random b. Another does worse if its solution is larger, as near a
resonance; if that is smooth, so that the errors of many clusters add up; or if b is concentrated,
and so can meet a place where truncation dropped most.

The default build suits a random b and the promise. Its error grows with the solution, and is too
large for a tight `rtol`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, like_kind
from h2dask._build.problem import default_threshold, finer_matrix, had_no_tol, may_refine
from h2dask._errors import warn_inaccurate
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data, judged_scaling, scaled_norms
from h2dask._matrix.exact import build_error, noise, product_with
from h2dask._policy import thresholds
from h2dask._policy.thresholds import (
    FACTOR_RATIO,
    KRYLOV_GOAL,
    PROMISE,
    REFINEMENT,
    WORST_CASE,
    Remedy,
    tighten,
)
from h2dask._runtime.engine import Engine
from h2dask._solve import accuracy, krylov
from h2dask._solve.accuracy import is_definite, sweep_with
from h2dask._vectors.columns import (
    Operator,
    dots,
    from_columns,
    in_double,
    norms,
    ratios,
    worst_ratio,
)
from h2dask._vectors.partitioned import Partitioned, Vectors

_CACHED = 1 << 15  # entries
_RUNS, _RUN = 512, 8  # of neighbors in the tree's order
_CHANCE = 1.25  # the squared sums of runs over the squares, which is about 1 for noise
_STEP, _KEPT = 8.0, 2
_LANCZOS_STEPS, _SETTLED = 16, 1.003  # at most; a growth in two steps that ends them


def _fourth_powers(b: Array, factors: Array) -> Array:
    total, step = np.zeros(b.shape[1]), max(_CACHED // b.shape[1], 1)
    for first in range(0, len(b), step):
        some = b[first : first + step] * factors
        some *= some.conj()
        total += np.einsum("ij,ij->j", some.real, some.real)
    return total


def is_concentrated(b: Vectors, sizes: Array) -> Array:
    """For each column, with its norm in `sizes`."""
    factors: Any = ratios(np.ones(len(sizes)), sizes)
    is_cut = isinstance(b, Partitioned)
    parts = b.summaries(_fourth_powers, b, factors) if is_cut else [_fourth_powers(b, factors)]
    return len(b) * np.sum(parts, axis=0) > thresholds.MOST_KURTOSIS


def _smooth_part(x: Vectors, order: Array) -> Array:
    """For each column, the share of its norm that neighbors have in common, from sampled runs."""
    if not (count := min(_RUNS, len(x) // _RUN)):
        return np.ones(x.shape[1])
    rows = (np.arange(count)[:, None] * (len(x) // count) + np.arange(_RUN)).ravel()
    sample = x[rows if isinstance(x, Partitioned) else order[rows]]
    shared = ratios(norms(sample.reshape(count, _RUN, -1).sum(1)), norms(sample)) ** 2
    return np.sqrt(np.maximum(shared - _CHANCE, 0) / (_RUN - _CHANCE))


def solution_norms(matrix: H2Data, x: Vectors, trans: str) -> Array:
    scaling = matrix.scaling
    return scaled_norms(scaling if scaling is None or trans == "N" else scaling[::-1], x)


def usual_gain(matrix: H2Data, factor: FactorData) -> float:
    """‖x‖ / ‖b‖ for a random b, or 0 if this factor makes no promise for other b: it is loose by
    the user's wish, or its rows are in units of their own."""
    scales = matrix.scales
    if judged_scaling(matrix.scaling, scales.has_units) is not matrix.scaling:
        return 0.0
    if factor.gain is not None:
        return factor.gain
    is_tight = factor.threshold <= scales.threshold(None, FACTOR_RATIO, factor.dtype)
    return 1 / scales.smallest if is_tight and scales.smallest else 0.0


def doubtful(matrix: H2Data, factor: FactorData, b: Vectors, x: Vectors, trans: str) -> Array:
    """For each column, whether the sweep's x may miss the promise."""
    if not (usual := usual_gain(matrix, factor)) or not matrix.bases:
        return np.zeros(b.shape[1], bool)
    gains = ratios(solution_norms(matrix, x, trans), sizes := norms(b))
    built = min(matrix.threshold, default_threshold(matrix))
    typical = math.hypot(built, thresholds.FACTOR_ERROR * factor.threshold) * gains
    worst = thresholds.WORST_CASE * typical / PROMISE
    if not (is_open := worst > 1).any():
        return is_open
    is_smooth = worst * _smooth_part(x, factor.tree.order) > thresholds.SMOOTH_PART
    is_large = gains > thresholds.USUAL_GAINS * usual
    return is_open & (is_large | is_smooth | is_concentrated(b, sizes))


class Refinement:
    """Solves with an `rtol`, and keeps the latest finer matrices that it has needed."""

    def __init__(self, matrix: H2Data, factor: FactorData) -> None:
        self._matrix, self._factor = matrix, factor
        # Thresholds go in fixed steps, so that no answer depends on the solves before it.
        self._finer_by: dict[int, H2Data] = {}

    def solve(
        self, b: Array, rtol: float | None, sweep: Operator, trans: str, engine: Engine
    ) -> Array:
        """x for a checked b. Without `rtol`, only columns that are in doubt are refined."""
        matrix, shape, b = self._matrix, b.shape, b.reshape(len(b), b.size // len(b))
        x = sweep(b if rtol is None else b.astype(like_kind(np.float64, b.dtype), copy=False))
        if not b.size:
            return x.reshape(shape)
        chosen: Any = np.s_[:] if rtol is not None else doubtful(matrix, self._factor, b, x, trans)
        if (some := b[:, chosen]).size:
            both = in_double(some, matrix.dtype), in_double(x[:, chosen], matrix.dtype)
            found = self._refined(*both, PROMISE if rtol is None else rtol, sweep, trans, engine)
            x[:, chosen] = from_columns(found, some)
        if rtol is not None:
            x = x.astype(np.result_type(matrix.dtype, b), copy=False)
        return x.reshape(shape)

    def _refined(
        self, b: Array, swept: Array, rtol: float, sweep: Operator, trans: str, engine: Engine
    ) -> Array:
        """Solve to `rtol` for an (n, k) array in double precision, from its sweep, or warn."""
        matrix, definite = self._matrix, accuracy.is_definite(self._factor)
        # A `tol` of the user's says which matrix is meant, unless it is tight and yet too coarse.
        allowed = rtol if had_no_tol(matrix) else max(rtol, PROMISE)
        is_judged = bool(matrix.bases) and (had_no_tol(matrix) or may_refine(matrix))
        # Sampled rows can miss the error of a concentrated b, so the threshold must rule it out.
        worst = np.where(is_concentrated(b, norms(b)), WORST_CASE, 0.0)

        def error_for(x: Array, thresholds_off: float | Array) -> float:
            errors = thresholds_off * matrix.threshold * solution_norms(matrix, x, trans)
            return worst_ratio(errors, b)

        def refined(start: Array) -> tuple[Array, Array, float]:
            """x, its residual, and what the matrix's own error adds to that, if it could matter."""
            is_slight = REFINEMENT.accepts(error_for(start, WORST_CASE), allowed)
            goal = KRYLOV_GOAL * rtol if is_judged and allowed == rtol else rtol
            product = product_with(matrix, engine, trans)
            x, r = krylov.refine(product, sweep, b, start, goal, definite=definite)
            if is_slight or not is_judged:
                return x, r, 0.0
            if matrix.exact is None:
                return x, r, error_for(x, thresholds.LEAST_BUILD_ERROR)
            return x, r, worst_ratio(build_error(matrix, x, b - r, engine, trans), b)

        expected = error_for(swept, np.maximum(worst, thresholds.LEAST_BUILD_ERROR))
        if is_judged and not REFINEMENT.accepts(expected, allowed):
            ratio = REFINEMENT.ratio(error_for(swept, np.maximum(worst, 1.0)), allowed)
            matrix = self._finer(matrix, ratio, engine) or matrix
        x, r, error = refined(swept)

        def rebuild(ratio: float) -> bool:
            nonlocal matrix, x, r, error
            if finer := self._finer(matrix, ratio, engine):
                matrix = finer
                x, r, error = refined(x)
            return finer is not None

        tighten(Remedy(REFINEMENT, lambda: (error, allowed), rebuild))
        reached = worst_ratio(norms(r), b)
        rounding = np.finfo(matrix.dtype).eps * matrix.scales.norm
        if not reached <= rtol:
            advice = f"rounding in {matrix.dtype} allows no better, so raise `rtol` or the nugget"
            if reached > 10 * worst_ratio(rounding * solution_norms(matrix, x, trans), b):
                advice = accuracy.remedy(self._matrix, self._factor)
            warn_inaccurate(
                f"refinement stalled at a relative residual of {reached:.1e}, above "
                f"rtol={rtol:.1e}; {advice}"
            )
        elif error > allowed:
            self._warn_of_matrix(matrix, error)
        return x

    def _warn_of_matrix(self, matrix: H2Data, error: float) -> None:
        cause = "it cannot be built again once it is saved or derived; build it with a low `tol`"
        if may_refine(matrix):
            cause = "memory, noise or rounding allow no finer one; "
            cause += accuracy.remedy(matrix, self._factor)
        warn_inaccurate(
            f"the H² matrix's own error leaves this b a relative residual of {error:.1e}, and "
            + cause
        )

    def _finer(self, matrix: H2Data, ratio: float, engine: Engine) -> H2Data | None:
        wanted = max(ratio * matrix.threshold / self._matrix.threshold, np.finfo(float).eps)
        steps, kept = math.ceil(-math.log(wanted, _STEP)), self._finer_by
        finer = kept.get(steps) or finer_matrix(self._matrix, _STEP**-steps, engine)
        if finer is None or 2 * finer.threshold > matrix.threshold:
            return None
        self._finer_by = dict([*(kept | {steps: finer}).items()][-_KEPT:])  # threads may share it
        return finer


def _spectral_radius(operator: Operator, start: Array) -> float:
    """A Hermitian operator's spectral radius, from below, by Lanczos from an (n, 1) array."""
    v, previous, beta = start / norms(start), np.zeros_like(start), 0.0
    alphas, betas, radii = [], [], [0.0, 0.0]
    for _ in range(min(_LANCZOS_STEPS, len(start))):
        w = operator(v) - beta * previous
        alphas.append(dots(v, w)[0].real)
        w = w - alphas[-1] * v
        betas.append(beta := norms(w)[0])
        radii.append(np.abs(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[:-1], -1))).max())
        if beta <= 1e-10 * radii[-1] or (len(alphas) > 4 and radii[-1] < _SETTLED * radii[-3]):
            break
        v, previous = w / beta, v
    return float(radii[-1])


def condition(matrix: H2Data, factor: FactorData, engine: Engine) -> float:
    start = in_double(noise(factor.tree.size), factor.dtype)

    def norm(operator: Callable[[str], Operator]) -> float:
        if factor.is_real_symmetric:
            return _spectral_radius(operator("N"), start)
        size = norms(operator("N")(start))[0] / norms(start)[0]  # its square may overflow
        squared = _spectral_radius(lambda x: operator("H")(operator("N")(x) / size) / size, start)
        return size * math.sqrt(squared)

    product = partial(product_with, matrix, engine)

    def inverse(trans: str) -> Operator:
        """Refined, since a loose factor has small singular values of its own."""
        sweep, definite = sweep_with(factor, engine, trans), is_definite(factor)
        refine = partial(krylov.refine, product(trans), sweep, rtol=0.02, definite=definite)
        return lambda b: refine(b, sweep(b))[0]

    return norm(product) * norm(inverse)
