"""Other methods for an exponential covariance on the same card, through PyTorch; and real sites."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._bench.running import sampled_residual, timed
from h2dask._build.api import from_kernel
from h2dask._factor.api import factorize
from h2dask._jobs.solve import solve
from h2dask.kernels import Exponential

_CHUNK = 1 << 28  # entries that are evaluated at a time
_RANK = 100  # of GPyTorch's preconditioner, as its authors advise for large problems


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


def both(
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


def heaton(folder: Path, device: str) -> Iterator[str]:
    """The README's first example, on the training sites and under their true model."""
    data = np.load(folder / "heaton_simulated.npz")
    points, b = data["lonlat"][data["train"]], data["temp"][data["train"]] - 44.49105
    kernel, options = 16.40771 * Exponential(1 / 0.75), dict[str, Any](nugget=0.05, device=device)
    for _ in range(2):
        x, solving = timed(lambda: solve(points, kernel, b, **options))
        F, factoring = timed(lambda: factorize(from_kernel(points, kernel, **options)))
    residual = sampled_residual(points, kernel, 0.05, x, b)
    yield (
        f"Heaton's {len(b):,} sites: `solve` in {solving:.2f} s, with a residual of {residual:.1e} "
        f"and a quadratic form of {b @ x:,.2f}; built and factored in {factoring:.2f} s, with a "
        f"log-determinant of {F.logdet():,.2f} and an error of {F.estimate_error():.1e}."
    )
