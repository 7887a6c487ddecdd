"""The process given its observations: means, slopes and variances, and checks of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._entries.source import KernelFunction, is_plain
from h2dask._errors import warn_inaccurate
from h2dask._policy import kriging
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask.gp._matrix import Covariance, definite_kernel
from h2dask.gp._model import Model, Observations, Regression, some_rows
from h2dask.gp.predict.interpolation import field_at
from h2dask.gp.predict.local import Estimate, Neighborhoods, explained, precision
from h2dask.gp.predict.sums import exact_block, exact_product
from h2dask.gp.predict.targets import Targets
from h2dask.kernels._derived import radius_of, slope_terms

BLOCK_ENTRIES = 1 << 23  # of the right-hand sides that are solved at once
_SLAB = 1 << 19  # nodes whose draws are held at once
_MOST_REDONE = 256  # values that the draws leave in doubt, and that solves then give exactly
_checked_rows = partial(some_rows, most=kriging.CHECKED_ROWS)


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
    """Values are (n, k) throughout. K is the sites' covariance, with the nugget. Its kernel is the
    model's, made definite."""

    data: Observations
    model: Model
    covariance: Covariance
    regression: Regression

    @classmethod
    def of(cls, data: Observations, model: Model, tol: float | None, engine: Engine) -> "Posterior":
        kernel = definite_kernel(model.covariance, data.sites)
        K = Covariance(data.sites, kernel, data.errors(model), tol)
        return cls(data, model, K, Regression.of(partial(K.solve, engine=engine), data.H, data.y))

    @property
    def has_sill(self) -> bool:
        return self.covariance.kernel == self.model.covariance

    @property
    def _varying(self) -> Array:
        """The size of the detrended values, which are only rounding if the trend fits them."""
        return np.hypot(self.regression.detrended, 1e-11 * self.data.y)

    def _sums(
        self,
        kernel: KernelFunction,
        points: Array,
        weights: Array,
        engine: Engine,
        slack: float = 1,
    ) -> Array:
        """kernel(points, sites) @ weights, with `slack` times the error of the fit."""
        K, n = self.covariance, len(weights)
        if is_plain(kernel, n, n * len(points)):
            return exact_product(kernel, points, K.sites, weights, engine)
        return field_at(kernel, points, K.sites, weights, slack * K.threshold, engine)

    def checked_residual(self, engine: Engine) -> float:
        """‖K weights - detrended‖ / ‖detrended‖, from exact rows of the true matrix."""
        K, fit, rows = self.covariance, self.regression, _checked_rows(len(self.data.y))
        fitted = exact_product(K.kernel, K.sites[rows], K.sites, fit.weights, engine)
        fitted += K.nugget[rows, None] * fit.weights[rows]
        return _report("the fit has", fitted - fit.detrended[rows], self._varying)

    def mean(self, targets: Targets, engine: Engine) -> Array:
        K, fit, (q, m, _) = self.covariance, self.regression, targets.nodes.shape
        means, step = targets.H @ fit.beta, max(32 * _SLAB // q, 1)
        for some in (slice(first, first + step) for first in range(0, m, step)):
            points = np.concatenate(targets.nodes[:, some])
            field, rows = (
                self._sums(K.kernel, points, fit.weights, engine),
                _checked_rows(len(points)),
            )
            if len(rows) < len(field):
                exact = exact_product(K.kernel, points[rows], K.sites, fit.weights, engine)
                _report("the means have", field[rows] - exact, self._varying)
            means[some] += np.tensordot(targets.weights, field.reshape(q, -1, field.shape[1]), 1)
        return means

    def slopes(self, points: Array, engine: Engine) -> Array:
        """The (m, k, d) gradient of the mean less its trend."""
        sites, weights, rows = self.data.sites, self.regression.weights, _checked_rows(len(points))
        (n, d), center, radius = sites.shape, sites.mean(axis=0), radius_of(sites)
        moments = weights[..., None] * np.column_stack([np.ones(n), sites - center])[:, None]

        def gradient(points: Array, sums: Array) -> Array:
            sums = sums.reshape(len(points), -1, d + 1)
            return (points - center)[:, None] * sums[..., :1] - sums[..., 1:]

        slopes, exact = np.zeros((len(points), weights.shape[1], d)), 0.0
        for kernel, metric in slope_terms(self.model.covariance, d):
            # An error like that of the means, over the distance between sites.
            slack, columns = (
                n ** (1 / d) / (np.linalg.norm(metric, 2) * radius**2),
                moments.reshape(n, -1),
            )
            slopes += gradient(points, self._sums(kernel, points, columns, engine, slack)) @ metric
            sums = exact_product(kernel, points[rows], sites, columns, engine)
            exact = exact + gradient(points[rows], sums) @ metric
        # Where the surface is flat, errors are judged by the slope of the values across the sites.
        usual = np.hypot(np.linalg.norm(exact, axis=2), self._varying.mean(axis=0) / radius)
        _report("the slopes have", np.linalg.norm(slopes[rows] - exact, axis=2), usual)
        return slopes

    def _cross_blocks(self, targets: Targets) -> Iterator[tuple[slice, Array]]:
        """The covariance of the sites with the targets, a block of columns at a time."""
        K, (q, m, _), n = self.covariance, targets.nodes.shape, len(self.data.y)
        step = max(BLOCK_ENTRIES // n // (16 if K.is_dense else 1), 16)
        block = partial(exact_block, K.kernel, y=K.sites, plain=is_plain(K.kernel, n, n * m * q))
        for part in (slice(first, first + step) for first in range(0, m, step)):
            yield part, targets.take(part).summed(block).T

    def variance(self, targets: Targets, engine: Engine) -> Array:
        """k(x, x) - ‖G⁻¹ k‖² with K = G Gᵀ, and the trend's uncertainty. O(n m)."""
        K, fit = self.covariance, self.regression
        variance = targets.prior_variance(K.kernel)
        for part, k in self._cross_blocks(targets):
            whitened = K.whiten(k, engine)
            variance[part] -= np.einsum("ij,ij->j", whitened, whitened)
            variance[part] += fit.uncertainty(targets.H[part] - k.T @ fit.solved_trend)
        return np.maximum(variance, 0)

    def joint_covariance(self, targets: Targets, engine: Engine) -> Array:
        """The (m, m) covariance whose diagonal is `variance`. O(n m²)."""
        K, fit, missed = self.covariance, self.regression, targets.H.copy()
        plain = is_plain(K.kernel, len(K.sites), targets.nodes[..., 0].size ** 2)
        block = partial(exact_block, K.kernel, plain=plain)
        covariance = targets.summed(lambda x: targets.summed(partial(block, x)))
        for part, k in self._cross_blocks(targets):
            solved = K.sweep(engine)(k)
            product = partial(exact_product, K.kernel, sites=K.sites, weights=solved, engine=engine)
            covariance[:, part] -= targets.summed(product)
            missed[part] -= k.T @ fit.solved_trend
        covariance += missed @ np.linalg.solve(fit.information, missed.T)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return (covariance + covariance.T) / 2

    def affordable_variance(
        self, targets: Targets, rng: np.random.Generator, engine: Engine, remedy: str, noise: float
    ) -> tuple[Array, float]:
        """The variances and their error: exact for few sites or targets, and else estimated. The
        error is judged beside the `noise` that the caller will add."""
        if min(len(self.data.y), m := len(targets.H)) <= tuning().exact_variances:
            return self.variance(targets, engine), 0.0
        estimate = self.local_variance(targets, rng, engine, noise)
        if estimate.error > kriging.STD_ERROR:
            warn_inaccurate(
                f"the {m:,} standard deviations have an estimated error of {estimate.error:.1%}, "
                f"above {kriging.STD_ERROR:.1%}, since each depends on thousands of sites; {remedy}"
            )
        return estimate.values, estimate.error

    def local_variance(
        self, targets: Targets, rng: np.random.Generator, engine: Engine, noise: float
    ) -> Estimate:
        """Estimate `variance` in O(n + m), and the estimate's error."""
        K, fit, goal, slabs = self.covariance, self.regression, kriging.STD_ERROR, []
        draws, solved = K.draw(kriging.DRAWS, rng, engine)
        around, columns = Neighborhoods(K, draws, engine), np.hstack([solved, fit.solved_trend])
        step = max(_SLAB // (q := len(targets.weights)), 1)
        for first in range(0, len(targets.H), step):
            slab = targets.take(slice(first, first + step))
            sums = self._sums(
                K.kernel, np.concatenate(slab.nodes), columns, engine, kriging.DRAWS_SLACK
            )
            sums = np.tensordot(slab.weights, sums.reshape(q, -1, columns.shape[1]), 1)
            (drawn, kriged), prior = np.hsplit(sums, [kriging.DRAWS]), slab.prior_variance(K.kernel)
            base = prior + fit.uncertainty(slab.H - kriged)
            floor = 1e-3 * K.scales.smallest + 1e-12 * prior.max()  # as at a site without noise
            slabs.append(around.estimate(explained, slab, drawn, base, floor + noise, goal))
        estimate = Estimate(*map(np.concatenate, zip(*slabs, strict=True)))
        if len(rows := _doubtful(estimate, goal)):
            estimate.values[rows] = self.variance(targets.take(rows), engine)
            estimate.errors[rows] = 0
        return estimate

    def _precisions(self, rows: Array, engine: Engine) -> Array:
        """These entries of diag(K⁻¹)."""
        n, found = len(self.data.y), []
        for some in np.array_split(rows, -(-len(rows) * n // BLOCK_ENTRIES)):
            whitened = self.covariance.whiten(1.0 * (np.arange(n)[:, None] == some), engine)
            found.append(np.einsum("ij,ij->j", whitened, whitened))
        return np.concatenate(found)

    def precisions(self, engine: Engine) -> Estimate:
        """One over the variance of each observation given the others. It is 0 for one that the
        trend cannot do without."""
        K, n, H = self.covariance, len(self.data.y), self.data.H
        trend = self.regression.uncertainty(self.regression.solved_trend)
        if n <= tuning().exact_variances:
            estimate, rows = Estimate(np.zeros(n), np.zeros(n)), np.arange(n)
        else:
            draws, solved = K.draw(kriging.DRAWS, np.random.default_rng(0), engine)
            around, goal = Neighborhoods(K, draws, engine), kriging.LEAVE_ONE_OUT_ERROR
            estimate = around.estimate(
                precision, Targets.at(K.sites, H), solved, trend, 1e-300, goal
            )
            rows = _doubtful(estimate, goal)
        if len(rows):
            estimate.values[rows] = self._precisions(rows, engine) - trend[rows]
            estimate.errors[rows] = 0
        leverages = (H**2 / (H**2).sum(axis=0)).sum(axis=1)
        estimate.values[(leverages > 1 - 1e-9) | (estimate.values < 0)] = 0
        return estimate
