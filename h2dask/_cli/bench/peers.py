"""What a Python user would otherwise run, on the same problems as in `jobs`."""

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

import h2dask
from h2dask._batch.blocks import Array
from h2dask._cli.bench import jobs
from h2dask._cli.bench.harness import Job, sampled_residual
from h2dask._structure.tree import kd_tree

_ROWS_AT_ONCE = 64
_CHUNK = 1 << 28  # entries that PyTorch evaluates at a time
_RANK = 100  # of GPyTorch's preconditioner, as its authors advise for large problems


def dense_cholesky(name: str, n: int) -> Job:
    """SciPy's, with only the triangle evaluated that it reads."""

    def work() -> Array:
        dense = np.zeros((n, n))
        for stop in range(_ROWS_AT_ONCE, n + _ROWS_AT_ONCE, _ROWS_AT_ONCE):
            rows = slice(stop - _ROWS_AT_ONCE, stop)
            dense[rows, :stop] = kernel(points[rows], points[:stop])
        dense.flat[:: n + 1] += nugget
        factors = scipy.linalg.cho_factor(dense.T, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factors, jobs.normal(n), check_finite=False)

    points, kernel, nugget, _ = matrix = jobs.Matrix.named(name, n)
    return Job(work, matrix.residual)


def dense_lu(wavelengths: float, n: int) -> Job:
    """SciPy's. Making the matrix is not counted."""

    def work() -> Array:
        factors = scipy.linalg.lu_factor(dense, overwrite_a=True, check_finite=False)
        return scipy.linalg.lu_solve(factors, problem.b, check_finite=False)

    problem = jobs.Scattering(wavelengths, n)
    dense = problem.source.block(np.arange(n), np.arange(n))
    np.fill_diagonal(dense, problem.diagonal)
    return Job(work, problem.residual)


def george_hodlr(name: str, n: int) -> Job:
    import george

    def work() -> Array:
        solver.compute(points[order], np.full(n, nugget**0.5))
        return solver.apply_inverse(jobs.normal(n)[order]).ravel()[np.argsort(order)]

    points, kernel, nugget, _ = matrix = jobs.Matrix.named(name, n)
    order = kd_tree(points, 64)[0].order  # george halves the points in the order it is given
    own = george.kernels.ExpKernel(kernel.length**2, ndim=points.shape[1])
    solver = george.HODLRSolver(own, tol=1e-6)
    return Job(work, matrix.residual)


def ferreus(is_noise: bool, n: int) -> Job:
    """ferreus_rbf's fit of -r to 1e-4, with the constant trend that it requires."""
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as config

    def judge(fit: Any) -> str:
        x, trend = fit.coefficients.point_coefficients.ravel(), fit.coefficients.poly_coefficients
        detrended = y - np.asarray(trend).item(0)
        return f"residual {sampled_residual(X, h2dask.kernels.Power(1), 0.0, x, detrended):.1e}"

    X, y = (jobs.uniform(n, 3), jobs.normal(n)) if is_noise else jobs.noisy_sines(n)
    accuracy = config.FittingAccuracy(1e-4, config.FittingAccuracyType.Relative)
    settings = config.InterpolantSettings(config.RBFKernelType.Linear, fitting_accuracy=accuracy)
    return Job(partial(RBFInterpolator, X, y[:, None], settings), judge)


def gpboost_fit(folder: Path, n: int) -> Job:
    """From its default start. Its optimum is judged by the true likelihood."""
    from gpboost import GPModel

    def judge(_: Any) -> str:
        nugget, variance, length = np.ravel(model.get_cov_pars())[:3].tolist()
        gp = h2dask.gp.GaussianProcess(h2dask.kernels.Exponential(length, variance), nugget, None)
        return jobs.described(gp.fit(X, y))

    (X, y), how = jobs.heaton(folder, n=n), {"cov_function": "exponential", "gp_approx": "vecchia"}
    model = GPModel(gp_coords=X, num_neighbors=30, num_parallel_threads=1, **how)
    return Job(partial(model.fit, y), judge)


def capytaine_masses(as_triangles: bool, n: int) -> Job:
    import capytaine

    def work() -> Array:
        vertices, faces = jobs.panels(n, is_round=True, as_triangles=as_triangles)
        mesh = capytaine.Mesh(vertices, faces.tolist(), auto_clean=False, auto_check=False)
        body = capytaine.FloatingBody(mesh, capytaine.rigid_body_dofs(rotation_center=(0, 0, 0)))
        solver, masses = capytaine.BEMSolver(method="direct"), []
        for motion in "Surge", "Sway", "Heave":  # it keeps its matrices and their factors
            problem = capytaine.RadiationProblem(
                body=body, radiating_dof=motion, free_surface=np.inf, omega=1, rho=1
            )
            masses.append(solver.solve(problem, keep_details=False).added_mass[motion])
        return np.array(masses)

    return Job(work, lambda masses: f"masses {masses.round(4)}")


def _clock(x: Any) -> float:
    x.sum().item()  # which waits for the card
    return time.perf_counter()


def _dense(kernel: Any, x: Any, nugget: float, b: Any) -> tuple[str, int]:
    """In place, on as many of the points as fit."""
    import torch

    room = torch.cuda.mem_get_info(x.device)[0] - 64 * _CHUNK // 2
    n = min(math.isqrt(room // 8) // 256 * 256, len(x))
    torch.linalg.cholesky(torch.eye(2048).to(x))
    start, matrix, step = _clock(b), x.new_empty((n, n)), _CHUNK // 2 // n
    for first in range(0, n, step):
        matrix[first : first + step] = kernel(x[:n][first : first + step], x[:n]).to_dense()
    matrix.diagonal().add_(nugget)
    lower = matrix.T  # in columns, so that PyTorch makes no copy
    torch.linalg.cholesky_ex(lower, out=(lower, x.new_empty((), dtype=torch.int32)))
    half = torch.linalg.solve_triangular(lower, b[:n], upper=False)
    found = torch.linalg.solve_triangular(lower.T, half, upper=True)
    seconds, some = _clock(found) - start, slice(0, 256)
    left = kernel(x[some], x[:n]).to_dense() @ found + nugget * found[some] - b[some]
    return (
        f"Dense Cholesky on {n:,} of the points, which is all that fit: {seconds:.1f} s, with a "
        f"residual of {(left.norm() / b[some].norm()).item():.0e}.",
        n,
    )


def _pivoted_cholesky(kernel: Any, x: Any) -> Any:
    """GPyTorch's own would evaluate the whole matrix first."""
    root, left = x.new_zeros((len(x), _RANK)), x.new_ones(len(x))
    for k in range(_RANK):
        pivot = int(left.argmax())
        column = kernel(x, x[pivot : pivot + 1]).to_dense()[:, 0] - root @ root[pivot]
        root[:, k] = column / left[pivot].sqrt()
        left -= root[:, k] ** 2
    return root


def _conjugate_gradients(kernel: Any, x: Any, nugget: float, b: Any, patience: float) -> str:
    """The matrix does not fit, so each product evaluates it again."""
    import torch
    from linear_operator.utils import linear_cg

    def product(v: Any) -> Any:
        rows = x.split(max(_CHUNK // len(x), 1))
        return torch.cat([kernel(some, x).to_dense() @ v for some in rows]) + nugget * v

    start = _clock(b)
    each = _clock(product(b)) - start
    steps, start = max(round(patience / each), 4), _clock(b)
    root = _pivoted_cholesky(kernel, x)
    core = torch.linalg.inv(root.T @ root + nugget * torch.eye(root.shape[1]).to(x))
    options = {"tolerance": 1e-4, "max_iter": steps, "max_tridiag_iter": 0}
    found = linear_cg(
        product, b, preconditioner=lambda r: (r - root @ (core @ (root.T @ r))) / nugget, **options
    )
    seconds, left = _clock(found) - start, ((product(found) - b).norm() / b.norm()).item()
    return (
        f"GPyTorch's conjugate gradients, at {each:.2f} s a product and at most {steps} steps: "
        f"{seconds:.1f} s, with a residual of {left:.1e}."
    )


def on_a_card(
    points: Array, length: float, nugget: float, b: Array, device: str, patience: float
) -> tuple[list[str], int]:
    """A line for each method, and the n of the dense one. Call it in a process of its own."""
    import gpytorch
    import torch

    x, right = (torch.as_tensor(each, device=device) for each in (points, b[:, None]))
    kernel = gpytorch.kernels.MaternKernel(0.5).to(x)
    kernel.lengthscale = length
    with torch.no_grad():
        dense, n = _dense(kernel, x, nugget, right)
        torch.cuda.empty_cache()
        return [_conjugate_gradients(kernel, x, nugget, right, patience), dense], n
