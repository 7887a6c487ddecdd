"""`F.solve` beyond one sweep: Krylov steps against the H² matrix, or against a finer one.

The default build suits a random b and the promise. Its error grows with the solution, and is too
large for a tight `rtol`.
"""

import math
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, like_kind
from h2dask._build.rebuild import finer_matrix, had_no_tol, may_refine
from h2dask._errors import warn_inaccurate
from h2dask._factor import accuracy, krylov
from h2dask._factor.data import FactorData
from h2dask._factor.doubts import doubtful, is_concentrated, solution_norms
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import build_error, product_with
from h2dask._policy import thresholds
from h2dask._policy.thresholds import KRYLOV_GOAL, PROMISE, REFINEMENT, WORST_CASE, Remedy, tighten
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import Operator, from_columns, in_double, norms, worst_ratio

_STEP, _KEPT = 8.0, 2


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
