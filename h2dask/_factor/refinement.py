"""`solve` with an `rtol`: Krylov steps against the H² matrix, or against a finer one.

The default build suits a random b. A b along a direction that A shrinks has a far larger solution,
and the build's error grows with it.
"""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.rebuild import finer_matrix, may_rebuild
from h2dask._errors import warn_inaccurate
from h2dask._factor import accuracy, krylov
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data, scaled_norms
from h2dask._matrix.exact import build_error, product_with
from h2dask._matrix.vectors import Operator, norms, worst_ratio
from h2dask._policy.thresholds import PROMISE, REFINEMENT, Attempts
from h2dask._runtime.engine import Engine


class Refinement:
    """Solves with an `rtol`, and keeps the finest matrix that a right-hand side has needed."""

    def __init__(self, matrix: H2Data, factor: FactorData) -> None:
        self._matrix, self._factor, self._finest = matrix, factor, matrix

    def solve(self, b: Array, rtol: float, sweep: Operator, trans: str, engine: Engine) -> Array:
        """Solve to `rtol` for an (n, k) array in double precision, or warn."""
        matrix, definite = self._matrix, accuracy.is_definite(self._factor)

        def refined(goal: float) -> tuple[Array, Array]:
            product = product_with(matrix, engine, trans)
            return krylov.refine(product, sweep, b, goal, definite=definite)

        def missed(allowed: float) -> float:
            """What the matrix's own error adds to the relative residual, if that could matter."""
            at_most = worst_ratio(2 * matrix.threshold * _scaled_norms(matrix, x, trans), b)
            if REFINEMENT.accepts(at_most, allowed):
                return 0.0
            return worst_ratio(build_error(matrix, x, b - r, engine, trans), b)

        (x, r), allowed, attempts = refined(rtol), max(rtol, PROMISE), Attempts(REFINEMENT)
        error = missed(allowed) if may_rebuild(matrix) else 0.0
        goal = allowed if REFINEMENT.accepts(error, allowed) else rtol
        while (ratio := attempts.next_ratio(error, goal)) and (
            finer := self._finer(matrix, ratio, engine)
        ):
            matrix = finer
            x, r = refined(rtol / 2)
            error = missed(rtol)
        reached = worst_ratio(norms(r), b)
        rounding = np.finfo(matrix.dtype).eps * matrix.scales.norm * _scaled_norms(matrix, x, trans)
        if not reached <= rtol:
            advice = f"rounding in {matrix.dtype} allows no better, so raise `rtol` or the nugget"
            if reached > 10 * worst_ratio(rounding, b):
                advice = accuracy.remedy(self._matrix, self._factor)
            warn_inaccurate(
                f"refinement stalled at a relative residual of {reached:.1e}, above "
                f"rtol={rtol:.1e}; {advice}"
            )
        elif error > allowed:
            advice = accuracy.remedy(matrix, self._factor)
            warn_inaccurate(
                f"the H² matrix's own error leaves this b a relative residual of {error:.1e}, and "
                f"memory, noise or rounding allow no finer one; {advice}"
            )
        return x

    def _finer(self, matrix: H2Data, ratio: float, engine: Engine) -> H2Data | None:
        finest = self._finest  # once, since another thread may replace it
        if finest.threshold <= 1.5 * ratio * matrix.threshold and finest is not matrix:
            return finest
        finer = finer_matrix(matrix, ratio, engine)
        self._finest = finer or finest
        return finer


def _scaled_norms(matrix: H2Data, x: Array, trans: str) -> Array:
    scaling = matrix.scaling
    return scaled_norms(scaling if scaling is None or trans == "N" else scaling[::-1], x)
