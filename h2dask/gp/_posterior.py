"""The process given its observations: means, exact variances, and checks of both."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, build_kernel_matrix
from h2dask._build.geometry import Geometry
from h2dask._errors import warn_inaccurate
from h2dask._factor.augment import Augment
from h2dask._factor.factorization import Factorization, judged_factorization
from h2dask._factor.solve import solve_forward
from h2dask._matrix.data import BUILD_SHARE
from h2dask._runtime.engine import Engine
from h2dask.gp._cross import MOST_DIRECT, cross_product, exact_product, union_source
from h2dask.gp._trend import Regression, Trend
from h2dask.kernels import Kernel

# So few sites are cheap at any accuracy, and their likelihood gets compared with a dense one.
FEW_SITES, _SMALL_SHARE = 8192, 2e-6
_CHECKED_ROWS = 256
_DOUBTFUL, _USELESS = 1e-3, 0.5  # errors, relative to the detrended values
BLOCK_ENTRIES = 1 << 23  # of the right-hand sides that are solved at once


def factor_covariance(
    geometry: Geometry, kernel: KernelFunction, nugget: Array, tol: float | None, engine: Engine
) -> Factorization:
    """Raises `LinAlgError` unless the matrix is positive definite."""
    small = tol is None and len(nugget) <= FEW_SITES
    share = _SMALL_SHARE if small else BUILD_SHARE
    matrix = build_kernel_matrix(geometry, kernel, nugget, tol, np.dtype(float), engine, share)
    if small:
        tol = matrix._data.threshold / matrix._data.scales.norm
    # The process judges its own fit, and a trial that fails is no cause for a warning.
    factors, _ = judged_factorization(matrix, tol, Augment.AUTO, matrix.dtype, engine)
    if factors.inertia[1]:
        remedy = "raise `nugget`" if small or tol is None else "lower `tol`, or raise `nugget`"
        raise LinAlgError(
            f"the covariance matrix has {factors.inertia[1]:,} negative eigenvalues: the kernel "
            f"is not a covariance, or is too smooth for sites this close; {remedy}"
        )
    return factors


def prior_variance(kernel: KernelFunction, points: Array) -> Array:
    """kernel(x, x) at each point."""
    if isinstance(kernel, Kernel):
        return np.full(len(points), kernel(points[:1], points[:1])[0, 0])
    source = union_source(kernel, points, points[:0])
    chunks = np.array_split(np.arange(len(points)), -(-len(points) // 128))
    return np.concatenate([source.block(chunk, chunk).diagonal().copy() for chunk in chunks])


def some_rows(count: int, most: int = _CHECKED_ROWS) -> Array:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Values are (n, k) throughout. K is the sites' covariance, with the nugget."""

    sites: Array
    kernel: KernelFunction
    nugget: Array
    trend: Trend
    factors: Factorization
    regression: Regression

    def _relative(self, errors: Array) -> float:
        """The worst output's root mean square, over that of its detrended values."""
        size = (self.regression.detrended**2).mean(axis=0)
        return float(np.sqrt((errors**2).mean(axis=0) / np.where(size, size, 1)).max())

    def _report(self, what: str, error: float) -> None:
        message = (
            f"{what} a relative error of {error:.1e} against the true kernel; raise `nugget`, or "
            "lower `tol` if it was given"
        )
        if not error <= _USELESS:
            raise LinAlgError(message)
        if error > _DOUBTFUL:
            warn_inaccurate(message)

    def checked_residual(self, engine: Engine) -> float:
        """‖K weights - detrended‖ / ‖detrended‖, from exact rows of the true matrix."""
        rows, weights = some_rows(len(self.sites)), self.regression.weights
        fitted = exact_product(self.kernel, self.sites[rows], self.sites, weights, engine)
        fitted += self.nugget[rows, None] * weights[rows]
        residual = self._relative(fitted - self.regression.detrended[rows])
        self._report("the fit has", residual)
        return residual

    def mean(self, targets: Array, engine: Engine) -> Array:
        weights, threshold = self.regression.weights, self.factors._matrix._data.threshold
        field = cross_product(self.kernel, targets, self.sites, weights, threshold, engine)
        if min(len(targets), len(self.sites)) > MOST_DIRECT:
            rows = some_rows(len(targets))
            exact = exact_product(self.kernel, targets[rows], self.sites, weights, engine)
            self._report("the means have", self._relative(field[rows] - exact))
        return field + self.trend(targets) @ self.regression.beta

    def variance(self, targets: Array, engine: Engine) -> Array:
        """k(x, x) - ‖G⁻¹ k‖² with K = G Gᵀ, and the trend's uncertainty. O(n m)."""
        n, fit = len(self.sites), self.regression
        source, step = union_source(self.kernel, self.sites, targets), max(BLOCK_ENTRIES // n, 16)
        variance = prior_variance(self.kernel, targets)
        for first in range(0, len(targets), step):
            part = slice(first, min(first + step, len(targets)))
            k = source.block(n + np.arange(part.start, part.stop), np.arange(n)).T
            whitened = solve_forward(self.factors._data, k, engine)
            missed = self.trend(targets[part]).T - fit.solved_trend.T @ k
            variance[part] -= np.einsum("ij,ij->j", whitened, whitened)
            variance[part] += (missed * np.linalg.solve(fit.information, missed)).sum(axis=0)
        return np.maximum(variance, 0)
