"""Where the Gram matrix loses accuracy and QR does not."""

import numpy as np

from h2dask import gallery
from h2dask._bench.running import relative
from h2dask._factor.api import factorize
from h2dask._matrix.h2matrix import H2Matrix

METHODS = ("qr", "gram", "randomized", "auto")
_PROBLEMS = ("covariance-2d", "laplace-2d")
_SETTINGS = (
    *(("float64", tol) for tol in (1e-6, 1e-10, 1e-12, 1e-14)),
    *(("float32", tol) for tol in (1e-5, 1e-7)),
)
# Fine bases hold nearly all of the fill already, which leaves the Gram matrix little to lose.
BUILD_TOL = 1e-4


def backward_errors(A: H2Matrix, tol: float, dtype: str) -> dict[str, float]:
    """The paper's measure for each method."""
    b, errors = A @ np.random.default_rng(0).standard_normal(A.shape[0]), {}
    for method in METHODS:
        x = factorize(A, tol, augment=method, dtype=dtype).solve(b)
        errors[method] = relative(A @ x, b)
    return errors


def compare(n: int) -> dict[tuple[str, str, float], dict[str, float]]:
    """Backward errors by problem, precision and tolerance."""
    results = {}
    for name in _PROBLEMS:
        A = gallery.problem(name, n).build().compress(BUILD_TOL)
        for dtype, tol in _SETTINGS:
            results[name, dtype, tol] = backward_errors(A, tol, dtype)
    return results
