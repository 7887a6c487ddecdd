"""A loose factor joined to a tight product by Krylov steps.

The factor is tightened only if the steps stall. The product alone carries the accuracy, and
evaluates its blocks on demand. `_policy/thresholds.py` says how both thresholds are chosen.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.problem import Problem
from h2dask._build.verify import Screen, scaled, unscaled, with_suspects
from h2dask._factor.accuracy import is_definite, sweep_with
from h2dask._factor.data import FactorData
from h2dask._factor.factorization import Factorization
from h2dask._factor.graph import factor
from h2dask._factor.krylov import descend
from h2dask._jobs.pairwise import pairwise_matrix
from h2dask._matrix.data import H2Data, scaled_norms
from h2dask._matrix.exact import build_error, product_with
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.limits import check_range
from h2dask._matrix.memory import free_memory, freeing_on_failure
from h2dask._matrix.shuffle import as_numpy, in_tree_order
from h2dask._policy import plans, thresholds
from h2dask._policy.sampling import SMOOTH_COLUMNS
from h2dask._policy.thresholds import AFTER_STALL, DRIFT, KRYLOV_GOAL, PRODUCT, STALLED, Attempts
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import Operator, norms
from h2dask._vectors.partitioned import Vectors

_DOUBLE = np.dtype(np.float64)
_EPSILON = float(np.finfo(float).eps)


class Solution(NamedTuple):
    x: Vectors
    residuals: Array  # each column's norm, against the true matrix


class Solver:
    """Solves with one matrix, and keeps its factor and product from call to call."""

    def __init__(self, problem: Problem, engine: Engine, columns: int = 1) -> None:
        """`columns` is how many right-hand sides are to come in all."""
        if problem.singular is not None:
            raise LinAlgError(problem.singular)
        check_range(problem.scales, _DOUBLE)
        self.problem, self.engine, self._columns = problem, engine, columns
        self._tight: H2Data | None = None
        self._is_unscreened = False
        self._factor_at(plans.first_preconditioner(problem, columns, free_memory(engine)))

    @property
    def _floor(self) -> float:
        return self.problem.scales.floor(_DOUBLE)

    @property
    def _can_tighten(self) -> bool:
        return self._factor.threshold >= 2 * self._floor

    @property
    def factors(self) -> Factorization:
        """The loose factorization, with the loose matrix that it was made from."""
        return Factorization(H2Matrix(self._loose), self._factor)

    @property
    def product(self) -> Operator:
        """The product with the tight matrix of the latest solve."""
        assert self._tight is not None, "nothing has been solved yet"
        return product_with(self._tight, self.engine)

    def rounding(self, x: Array) -> Array:
        """For each column, the residual that rounding leaves in a product."""
        return _EPSILON * self.problem.scales.norm * scaled_norms(self._loose.scaling, x)

    @freeing_on_failure
    def _factor_at(self, threshold: float, is_first: bool = True) -> None:
        self.__dict__.pop("_factor", None)  # two at once may not fit
        problem, engine = self.problem, self.engine
        self._loose = problem.carry_out(plans.plan_preconditioner_build(problem, threshold), engine)
        ranks = self._loose.mean_ranks
        plan = plans.plan_preconditioner(problem, threshold, ranks, is_first=is_first)
        self._factor: FactorData = factor(self._loose, plan, engine)

    def tighten(self) -> bool:
        """Make the factor tighter, unless it is at rounding already."""
        if not self._can_tighten:
            return False
        self._factor_at(max(AFTER_STALL * self._factor.threshold, self._floor), is_first=False)
        return True

    def _product_at(self, threshold: float) -> H2Data:
        threshold, engine = max(threshold, self._floor), self.engine
        if self._tight is None or threshold < thresholds.WORTH_BUILDING * self._tight.threshold:
            is_first, self._tight = self._tight is None, None
            problem, build = plans.plan_product(
                self.problem, threshold, self._columns, free_memory(engine), is_first=is_first
            )
            self._is_unscreened = build is not None and not build.exact_columns
            if build is None:
                self._tight = pairwise_matrix(problem, threshold, engine)
            else:
                self._tight = problem.carry_out(build, engine)
        return self._tight

    def _screening_product(self, matrix: H2Data) -> Operator:
        """The product. Its first call with an unchecked matrix carries one more vector, which finds
        the rows that the check of a solution must not miss."""
        product = product_with(matrix, self.engine)

        def screening(x: Vectors) -> Vectors:
            if not self._is_unscreened:
                return product(x)
            screen, self._is_unscreened = Screen.of(len(x), SMOOTH_COLUMNS // 2, 1), False
            both = product(np.hstack([x, unscaled(matrix, screen.vectors(x))]))
            found = screen.apply(matrix, [scaled(matrix, both[:, -1:])], self.engine)
            self._tight = with_suspects(matrix, found)
            return both[:, :-1]

        return screening

    @freeing_on_failure
    def solve(self, b: Vectors, allowed: Array) -> Solution:
        """For (n, k) vectors in double precision, and the norm that each column's residual may
        have. If that is out of reach, it gives the best solution found."""
        if type(b) is np.ndarray:
            found = self.solve(in_tree_order(b, self.problem.source.order, self.engine), allowed)
            return found._replace(x=as_numpy(found.x))
        best = Solution(np.zeros_like(b), norms(b))
        if (best.residuals <= allowed).all():
            return best
        x, r = np.zeros_like(b), b
        first = sweep_with(self._factor, self.engine)(b)
        size = scaled_norms(self._factor.scaling, first)
        threshold = thresholds.product_threshold(allowed, size)
        at_rounding, attempts = False, Attempts(PRODUCT)
        while True:
            matrix = self._product_at(threshold)
            product = self._screening_product(matrix)
            r = b - product(x) if x.any() else r
            goal = np.maximum(KRYLOV_GOAL * allowed, 0.1 * self.rounding(x))
            step, r, stalled = descend(
                product,
                sweep_with(self._factor, self.engine),
                r,
                goal,
                definite=is_definite(self._factor),
                impatient=self._can_tighten and not at_rounding,
                swept=first if attempts.made == 1 else None,
            )
            x = x + step
            rounding = self.rounding(x)
            if (DRIFT * rounding > allowed).any():
                r = b - product(x)
            left, missed = norms(r), build_error(self._tight or matrix, x, b - r, self.engine)
            reached = np.hypot(left, missed)
            better = reached < best.residuals
            progress = (reached < STALLED * best.residuals).any()
            best = Solution(np.where(better, x, best.x), np.where(better, reached, best.residuals))
            unmet = np.hypot(left, 2 * missed) > allowed  # the second is only sampled
            if not (unmet & (reached > 0.1 * rounding)).any():
                break
            at_rounding = not (unmet & (reached > rounding)).any()
            ratio = matrix.threshold > 2 * self._floor and attempts.next_ratio(missed, allowed)
            threshold = ratio * min(threshold, matrix.threshold) if ratio else threshold
            del matrix, product
            if not (ratio or attempts.another()):
                break
            if stalled and not at_rounding and self.tighten():
                x = best.x
                r = r if x.any() else b
            elif not (progress or ratio):
                break
        return best
