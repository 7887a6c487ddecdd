"""The process given its observations: means, slopes and variances, and checks of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction
from h2dask._errors import warn_inaccurate
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._covariance import Covariance
from h2dask.gp._cross import exact_product, union_source
from h2dask.gp._local import Estimate, Neighborhoods, explained, precision
from h2dask.gp._proxies import field_at
from h2dask.gp._trend import Places, Regression, Trend
from h2dask.kernels import Kernel
from h2dask.kernels._derived import radius_of, slope_terms

BLOCK_ENTRIES = 1 << 23  # of the right-hand sides that are solved at once
_SLAB = 1 << 19  # targets whose draws are held at once
_MOST_REDONE = 256  # values that the draws leave in doubt, and that solves then give exactly


def prior_variance(kernel: KernelFunction, points: Array) -> Array:
    """kernel(x, x) at each point."""
    if isinstance(kernel, Kernel):
        return np.full(len(points), kernel(points[:1], points[:1])[0, 0])
    source = union_source(kernel, points, points[:0])
    chunks = np.array_split(np.arange(len(points)), -(-len(points) // 128))
    return np.concatenate([source.block(chunk, chunk).diagonal().copy() for chunk in chunks])


def some_rows(count: int, most: int = kriging.CHECKED_ROWS) -> Array:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _report(what: str, errors: Array, values: Array) -> float:
    """Return the worst output's relative error, and warn or raise if it is large."""
    size = (values**2).mean(axis=0)
    error = float(np.sqrt((errors**2).mean(axis=0) / np.where(size, size, 1)).max())
    message = (
        f"{what} a relative error of {error:.1e} against the true kernel; raise `nugget`, or "
        "lower `tol` if it was given"
    )
    if not error <= kriging.USELESS_ERROR:
        raise LinAlgError(message)
    if error > kriging.DOUBTFUL_ERROR:
        warn_inaccurate(message)
    return error


def _doubtful(estimate: Estimate, goal: float) -> Array:
    """The rows whose errors are far above the goal, worst first."""
    worst = np.argsort(-estimate.errors, kind="stable")[:_MOST_REDONE]
    return worst[estimate.errors[worst] > 10 * goal]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Values are (n, k) throughout. K is the sites' covariance, with the nugget."""

    sites: Places
    values: Array
    kernel: KernelFunction  # as the user knows it; that of `covariance` is definite
    covariance: Covariance
    trend: Trend
    regression: Regression

    @property
    def _varying(self) -> Array:
        """The size of the detrended values, which are only rounding if the trend fits them."""
        return np.hypot(self.regression.detrended, 1e-11 * self.values)

    def _field(self, points: Array, weights: Array, engine: Engine) -> Array:
        K = self.covariance
        return field_at(K.kernel, points, K.sites, weights, K.threshold, engine)

    def checked_residual(self, engine: Engine) -> float:
        """‖K weights - detrended‖ / ‖detrended‖, from exact rows of the true matrix."""
        K, fit, rows = self.covariance, self.regression, some_rows(len(self.values))
        fitted = exact_product(K.kernel, K.sites[rows], K.sites, fit.weights, engine)
        fitted += K.nugget[rows, None] * fit.weights[rows]
        return _report("the fit has", fitted - fit.detrended[rows], self._varying)

    def mean(self, targets: Places, engine: Engine) -> Array:
        K, fit, rows = self.covariance, self.regression, some_rows(len(targets.points))
        field = self._field(targets.points, fit.weights, engine)
        if len(rows) < len(field):
            exact = exact_product(K.kernel, targets.points[rows], K.sites, fit.weights, engine)
            _report("the means have", field[rows] - exact, self._varying)
        return field + self.trend(targets) @ fit.beta

    def slopes(self, targets: Array, engine: Engine) -> Array:
        """The mean's (m, k, d) gradient, with the covariates held fixed."""
        K, weights, rows = self.covariance, self.regression.weights, some_rows(len(targets))
        (n, d), center, radius = K.sites.shape, K.sites.mean(axis=0), radius_of(K.sites)
        moments = weights[..., None] * np.column_stack([np.ones(n), K.sites - center])[:, None]

        def gradient(points: Array, sums: Array) -> Array:
            sums = sums.reshape(len(points), -1, d + 1)
            return (points - center)[:, None] * sums[..., :1] - sums[..., 1:]

        slopes, exact = np.zeros((len(targets), weights.shape[1], d)), 0.0
        for kernel, metric in slope_terms(self.kernel, d):
            # An error like that of the means, over the distance between sites.
            threshold = K.threshold * n ** (1 / d) / (np.linalg.norm(metric, 2) * radius**2)
            columns = moments.reshape(n, -1)
            sums = field_at(kernel, targets, K.sites, columns, threshold, engine)
            slopes += gradient(targets, sums) @ metric
            sums = exact_product(kernel, targets[rows], K.sites, columns, engine)
            exact = exact + gradient(targets[rows], sums) @ metric
        # Where the surface is flat, errors are judged by the slope of the values across the sites.
        usual = np.hypot(np.linalg.norm(exact, axis=2), self._varying.mean(axis=0) / radius)
        _report("the slopes have", np.linalg.norm(slopes[rows] - exact, axis=2), usual)
        return slopes + (self.trend.plain[1 : 1 + d] @ self.regression.beta).T

    def _cross_blocks(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """kernel(sites, points), a block of columns at a time."""
        K, n = self.covariance, len(self.values)
        source, step = union_source(K.kernel, K.sites, points), max(BLOCK_ENTRIES // n, 16)
        columns = n + np.arange(len(points))
        for first in range(0, len(points), step):
            part = slice(first, first + step)
            yield part, source.block(columns[part], np.arange(n)).T

    def variance(self, targets: Places, engine: Engine) -> Array:
        """k(x, x) - ‖G⁻¹ k‖² with K = G Gᵀ, and the trend's uncertainty. O(n m)."""
        K, fit = self.covariance, self.regression
        variance = prior_variance(K.kernel, targets.points)
        for part, k in self._cross_blocks(targets.points):
            whitened = K.whiten(k, engine)
            missed = self.trend(targets.take(part)) - k.T @ fit.solved_trend
            variance[part] -= np.einsum("ij,ij->j", whitened, whitened)
            variance[part] += fit.uncertainty(missed)
        return np.maximum(variance, 0)

    def joint_covariance(self, targets: Places, engine: Engine) -> Array:
        """The (m, m) covariance whose diagonal is `variance`. O(n m²)."""
        K, fit, missed = self.covariance, self.regression, self.trend(targets)
        rows = len(K.sites) + np.arange(len(targets.points))
        covariance = union_source(K.kernel, K.sites, targets.points).block(rows, rows)
        for part, k in self._cross_blocks(targets.points):
            solved = K.sweep(engine)(k)
            covariance[:, part] -= exact_product(K.kernel, targets.points, K.sites, solved, engine)
            missed[part] -= k.T @ fit.solved_trend
        covariance += missed @ np.linalg.solve(fit.information, missed.T)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return (covariance + covariance.T) / 2

    def affordable_variance(
        self, targets: Places, rng: np.random.Generator, engine: Engine, remedy: str
    ) -> tuple[Array, float]:
        """The variances and their error: exact for few sites or targets, and else estimated."""
        if min(len(self.values), m := len(targets.points)) <= kriging.MOST_EXACT:
            return self.variance(targets, engine), 0.0
        estimate = self.local_variance(targets, rng, engine)
        if estimate.error > kriging.STD_ERROR:
            warn_inaccurate(
                f"the {m:,} standard deviations have an estimated error of {estimate.error:.1%}, "
                f"above {kriging.STD_ERROR:.1%}, since each depends on thousands of sites; {remedy}"
            )
        return estimate.values, estimate.error

    def local_variance(self, targets: Places, rng: np.random.Generator, engine: Engine) -> Estimate:
        """Estimate `variance` in O(n + m), and the estimate's error."""
        K, fit, goal, slabs = self.covariance, self.regression, kriging.STD_ERROR, []
        draws, solved = K.draw(kriging.DRAWS, rng, engine)
        around, columns = Neighborhoods(K, draws, engine), np.hstack([solved, fit.solved_trend])
        for first in range(0, len(targets.points), _SLAB):
            slab = targets.take(slice(first, first + _SLAB))
            drawn, kriged = np.hsplit(self._field(slab.points, columns, engine), [kriging.DRAWS])
            prior = prior_variance(K.kernel, slab.points)
            base = prior + fit.uncertainty(self.trend(slab) - kriged)
            floor = 1e-3 * K.scales.smallest + 1e-12 * prior.max()  # as at a site without noise
            slabs.append(around.estimate(explained, slab.points, drawn, base, floor, goal))
        estimate = Estimate(*map(np.concatenate, zip(*slabs, strict=True)))
        if len(rows := _doubtful(estimate, goal)):
            estimate.values[rows] = self.variance(targets.take(rows), engine)
            estimate.errors[rows] = 0
        return estimate

    def _precisions(self, rows: Array, engine: Engine) -> Array:
        """These entries of diag(K⁻¹)."""
        n, found = len(self.values), []
        for some in np.array_split(rows, -(-len(rows) * n // BLOCK_ENTRIES)):
            whitened = self.covariance.whiten(1.0 * (np.arange(n)[:, None] == some), engine)
            found.append(np.einsum("ij,ij->j", whitened, whitened))
        return np.concatenate(found)

    def precisions(self, engine: Engine, *, exact: bool) -> Estimate:
        """One over the variance of each observation given the others. It is 0 for one that the
        trend cannot do without."""
        K, n = self.covariance, len(self.values)
        trend = self.regression.uncertainty(self.regression.solved_trend)
        if exact:
            estimate, rows = Estimate(np.zeros(n), np.zeros(n)), np.arange(n)
        else:
            draws, solved = K.draw(kriging.DRAWS, np.random.default_rng(0), engine)
            around, goal = Neighborhoods(K, draws, engine), kriging.LEAVE_ONE_OUT_ERROR
            estimate = around.estimate(precision, K.sites, solved, trend, 1e-300, goal)
            rows = _doubtful(estimate, goal)
        if len(rows):
            estimate.values[rows] = self._precisions(rows, engine) - trend[rows]
            estimate.errors[rows] = 0
        leverages = (self.trend(self.sites) ** 2).sum(axis=1) / n
        estimate.values[(leverages > 1 - 1e-9) | (estimate.values < 0)] = 0
        return estimate
