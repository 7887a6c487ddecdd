"""What a Python user would otherwise run: seconds from points to factorization, on one thread."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from h2dask._batch.blocks import Array
from h2dask._bench.single import Case, Setup, timed
from h2dask._runtime.task import one_blas_thread
from h2dask._structure.tree import kd_tree

_ROWS_AT_ONCE = 64


def _residual(setup: Setup, solve: Callable[[Array], Array]) -> float:
    b = setup.true_rows(np.random.default_rng(1).standard_normal(setup.case.n))
    return float(np.linalg.norm(setup.true_rows(solve(b)) - b) / np.linalg.norm(b))


def dense_cholesky(case: Case) -> tuple[float, float]:
    """Seconds and true residual of SciPy's Cholesky, evaluating only the triangle it reads."""
    setup = Setup(case)

    def factor() -> tuple[Array, bool]:
        matrix, points = np.zeros((case.n, case.n)), setup.points
        for stop in range(_ROWS_AT_ONCE, case.n + _ROWS_AT_ONCE, _ROWS_AT_ONCE):
            rows = slice(stop - _ROWS_AT_ONCE, stop)
            matrix[rows, :stop] = setup.kernel(points[rows], points[:stop])
        matrix.flat[:: case.n + 1] += setup.nugget
        return cho_factor(matrix.T, overwrite_a=True, check_finite=False)

    with one_blas_thread:
        factors, seconds = timed(factor)
    return seconds, _residual(setup, lambda b: cho_solve(factors, b, check_finite=False))


def george_hodlr(case: Case, tol: float) -> tuple[float, float] | None:
    """The same for george's HODLR solver, or None if it is not installed."""
    try:
        import george
    except ImportError:
        return None
    setup = Setup(case)
    points, length = setup.points, setup.kernel._terms()[0][0].length
    order = kd_tree(points, 64)[0].order  # george halves the points in the order it is given
    kernel = george.kernels.ExpKernel(np.square(length), ndim=points.shape[1])
    solver = george.HODLRSolver(kernel, tol=tol)
    with one_blas_thread:
        _, seconds = timed(
            lambda: solver.compute(points[order], np.full(case.n, setup.nugget**0.5))
        )
    return seconds, _residual(
        setup, lambda b: solver.apply_inverse(b[order]).ravel()[np.argsort(order)]
    )
