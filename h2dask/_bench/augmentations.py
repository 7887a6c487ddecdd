"""Where the Gram matrix loses accuracy and QR does not."""

import numpy as np

from h2dask import gallery, kernels
from h2dask._build.api import from_kernel
from h2dask._factor.factorization import factorize

METHODS = ("qr", "gram", "randomized", "auto")
TOLERANCES = {"float64": (1e-6, 1e-9, 1e-11, 1e-13), "float32": (1e-4, 1e-5, 1e-6, 1e-7)}


def compare(n: int) -> dict[tuple[str, float], dict[str, tuple[float, int]]]:
    """For each precision and tolerance, each method's backward error and factor bytes.

    The matrix is the 2D covariance, built at each tolerance in double precision.
    """
    points, x = gallery.problem("covariance-2d", n).points, np.random.default_rng(0).normal(size=n)
    results: dict[tuple[str, float], dict[str, tuple[float, int]]] = {}
    for dtype, tolerances in TOLERANCES.items():
        for tol in tolerances:
            A = from_kernel(points, kernels.Exponential(0.1), nugget=1e-2, tol=tol)
            b, results[dtype, tol] = A @ x, {}
            for method in METHODS:
                F = factorize(A, tol, augment=method, dtype=dtype)
                error = np.linalg.norm(A @ F.solve(b) - b) / np.linalg.norm(b)
                results[dtype, tol][method] = float(error), F.nbytes
    return results
