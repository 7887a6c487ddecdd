"""What a Python user would otherwise run, on one thread."""

import os
from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from h2dask import gallery
from h2dask._batch.blocks import Array
from h2dask._bench.running import Outcome, peak_bytes, relative, sampled_residual, timed
from h2dask._bench.single import Case
from h2dask._runtime.task import one_blas_thread
from h2dask._structure.tree import kd_tree
from h2dask.kernels import Power

_ROWS_AT_ONCE = 64


def _residual(problem: gallery.Problem, solve: Callable[[Array], Array]) -> float:
    b = problem.matvec(np.random.default_rng(1).standard_normal(len(problem.points)))
    return relative(problem.matvec(solve(b)), b)


def dense_cholesky(case: Case) -> tuple[float, float]:
    """Seconds and true residual of SciPy's Cholesky, evaluating only the triangle it reads."""
    problem, recipe = gallery.problem(case.problem, case.n), gallery.RECIPES[case.problem]

    def factor() -> tuple[Array, bool]:
        matrix, points = np.zeros((case.n, case.n)), problem.points
        for stop in range(_ROWS_AT_ONCE, case.n + _ROWS_AT_ONCE, _ROWS_AT_ONCE):
            rows = slice(stop - _ROWS_AT_ONCE, stop)
            matrix[rows, :stop] = recipe.kernel(points[rows], points[:stop])
        matrix.flat[:: case.n + 1] += recipe.nugget
        return cho_factor(matrix.T, overwrite_a=True, check_finite=False)

    with one_blas_thread:
        factors, seconds = timed(factor)
    return seconds, _residual(problem, lambda b: cho_solve(factors, b, check_finite=False))


def george_hodlr(case: Case, tol: float) -> tuple[float, float] | None:
    """Seconds and true residual of george's HODLR solver, or None if it is not installed."""
    try:
        import george
    except ImportError:
        return None
    problem, recipe = gallery.problem(case.problem, case.n), gallery.RECIPES[case.problem]
    points, length = problem.points, recipe.kernel._terms()[0][0].length
    order = kd_tree(points, 64)[0].order  # george halves the points in the order it is given
    kernel = george.kernels.ExpKernel(np.square(length), ndim=points.shape[1])
    solver = george.HODLRSolver(kernel, tol=tol)
    with one_blas_thread:
        _, seconds = timed(
            lambda: solver.compute(points[order], np.full(case.n, recipe.nugget**0.5))
        )
    return seconds, _residual(
        problem, lambda b: solver.apply_inverse(b[order]).ravel()[np.argsort(order)]
    )


def ferreus(points: Array, values: Array, rtol: float) -> Outcome | None:
    """ferreus_rbf's fit of -r with the constant trend that it requires, if it is installed."""
    os.environ["RAYON_NUM_THREADS"] = "1"
    try:
        from ferreus_rbf import RBFInterpolator
        from ferreus_rbf import interpolant_config as config
    except ImportError:
        return None
    accuracy = config.FittingAccuracy(rtol, config.FittingAccuracyType.Relative)
    settings = config.InterpolantSettings(config.RBFKernelType.Linear, fitting_accuracy=accuracy)
    fit, seconds = timed(lambda: RBFInterpolator(points, values[:, None], settings))
    x, trend = fit.coefficients.point_coefficients.ravel(), fit.coefficients.poly_coefficients
    residual = sampled_residual(points, Power(1), 0.0, x, values - np.asarray(trend).item(0))
    return Outcome(seconds, peak_bytes(), residual)
