"""All that a fit leaves behind, and how it is made."""

import logging
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction
from h2dask._errors import warn_inaccurate
from h2dask._runtime.engine import Engine
from h2dask.gp import _inputs
from h2dask.gp._covariance import Covariance, definite_kernel
from h2dask.gp._optimize import Search
from h2dask.gp._parameters import Model, Parameters
from h2dask.gp._pilot import Observations
from h2dask.gp._posterior import STD_ERROR, Posterior
from h2dask.gp._simulate import Simulator
from h2dask.gp._trend import Places, Regression, Trend
from h2dask.kernels import Kernel

_log = logging.getLogger("h2dask.gp")

MOST_EXACT = 4096  # sites or targets, for which exact variances are about as cheap
_TOLERATED = 0.02  # the error of leave-one-out deviations


class Problem(NamedTuple):
    """The checked arguments of a fit. `values` are (n, k)."""

    sites: Places
    values: Array
    trend: Trend
    kernel: KernelFunction
    nugget: Array  # a number, or one for each site
    restricted: bool
    tol: float | None

    def search(self, free: Collection[str]) -> Search:
        assert isinstance(self.kernel, Kernel)
        H = self.trend(self.sites)
        data = Observations(self.sites.points, H, self.values, self.restricted)
        return Search(Parameters(Model(self.kernel, self.nugget), free), data)

    def covariance(self) -> Covariance:
        points = self.sites.points
        noise = np.broadcast_to(self.nugget, len(points))
        return Covariance(points, definite_kernel(self.kernel, points), noise, self.tol)

    def posterior(self, covariance: Covariance, regression: Regression) -> Posterior:
        return Posterior(self.sites, self.values, self.kernel, covariance, self.trend, regression)


class Deviations(NamedTuple):
    std: Array
    error: float  # relative, as a root mean square; 0 if they are exact


@dataclass(eq=False)
class Fitted:
    """`labels` are the user's names for things, which a store keeps and nothing computes with."""

    problem: Problem
    posterior: Posterior
    residual: float
    parameter_errors: dict[str, Any]
    likelihood: float | None = None  # until it is asked for, since solves do not need it
    labels: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, free: Collection[str], engine: Engine) -> "Fitted":
        errors: dict[str, Any] = {}
        if free:
            (kernel, nugget), errors = problem.search(free).optimum(problem.tol, engine)
            problem = problem._replace(kernel=kernel, nugget=nugget)
        _log.info("factoring the covariance of %s sites", f"{len(problem.values):,}")
        K = problem.covariance()
        solve, H = partial(K.solve, engine=engine), problem.trend(problem.sites)
        posterior = problem.posterior(K, Regression.of(solve, H, problem.values))
        return cls(problem, posterior, posterior.checked_residual(engine), errors)

    def coefficients(self) -> tuple[Array, Array]:
        """The intercept, slopes and covariates' coefficients, a column for each output, and their
        standard errors. A variogram without a sill leaves those that it needs undetermined."""
        post, plain = self.posterior, self.problem.trend.plain
        values, errors = plain @ post.regression.beta, np.sqrt(post.regression.uncertainty(plain))
        if (degree := _inputs.degree(post.kernel)) >= 0:
            points = post.sites.points
            lift = post.covariance.kernel(points[:1], points) - post.kernel(points[:1], points)
            values[0] += (lift @ post.regression.weights)[0]
            errors[: 1 + degree * points.shape[1]] = np.inf
        return values, errors

    def log_likelihood(self, engine: Engine) -> float:
        """All from the tight factors, since n terms add up what a solve may leave."""
        if self.likelihood is None:
            problem, K = self.problem, self.posterior.covariance
            fit = Regression.of(K.sweep(engine), problem.trend(problem.sites), problem.values)
            self.likelihood = fit.log_likelihood(K.factors(engine).logdet(), problem.restricted)
        return self.likelihood

    def deviations(
        self, targets: Places, simulations: int | None, rng: np.random.Generator, engine: Engine
    ) -> Deviations:
        post, m = self.posterior, len(targets.points)
        _log.info("standard deviations")
        if simulations:
            variance = Simulator(post, targets, engine).variance(simulations, rng)
            return Deviations(np.sqrt(variance), (2 * simulations) ** -0.5)
        if simulations == 0 or min(len(post.values), m) <= MOST_EXACT:
            return Deviations(np.sqrt(post.variance(targets, engine)), 0.0)
        estimate = post.local_variance(targets, rng, engine)
        _log.info("their estimated error is %.2g%%", 100 * estimate.error)
        if estimate.error > STD_ERROR:
            warn_inaccurate(
                f"the {m:,} standard deviations have an estimated error of {estimate.error:.1%}, "
                f"above {STD_ERROR:.1%}, since each depends on thousands of sites; pass "
                "`n_simulations=0` for exact ones"
            )
        return Deviations(np.sqrt(estimate.values), estimate.error)

    def leave_one_out(self, engine: Engine) -> tuple[Array, Array]:
        """The (n, k) means and (n,) deviations."""
        post = self.posterior
        _log.info("leaving each observation out")
        estimate = post.precisions(engine, exact=len(post.values) <= MOST_EXACT)
        if estimate.error > _TOLERATED:
            warn_inaccurate(
                f"the leave-one-out deviations have an estimated error of {estimate.error:.1%}, "
                f"above {_TOLERATED:.0%}; check the model on held-out sites instead"
            )
        needed = estimate.values == 0
        if needed.any():
            warnings.warn(
                f"the trend cannot be fitted without row {needed.argmax()}, so that row has no "
                f"leave-one-out prediction ({needed.sum():,} such in all); use a simpler trend",
                stacklevel=3,
            )
        variances = 1 / np.where(needed, np.nan, estimate.values)
        means = post.values - post.regression.weights * variances[:, None]
        return means, np.where(needed, np.inf, np.sqrt(variances))
