"""All that a fit leaves behind, and how it is made."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._errors import warn, warn_inaccurate
from h2dask._native.process import one_blas_thread
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp import _inputs
from h2dask.gp._optimize import Search
from h2dask.gp._posterior import Posterior
from h2dask.gp._problem import Problem
from h2dask.gp._repeats import originals
from h2dask.gp._simulate import Simulator
from h2dask.gp._trend import Places, Regression
from h2dask.gp._validation import leave_groups_out
from h2dask.kernels import Power, ThinPlate
from h2dask.kernels._kernels import fields_of

_log = logging.getLogger("h2dask.gp")

_UNLIKE = 3.0  # a ratio of two outputs' deviations that one variance cannot serve


class Axes(Enum):
    """What to do if a length for each axis is clearly more likely than the one for all."""

    WARN = auto()
    ADOPT = auto()
    IGNORE = auto()


class Plan(NamedTuple):
    """Which parameters to fit, and how."""

    free: Collection[str]
    quick: bool = False  # by Vecchia's likelihood alone
    axes: Axes = Axes.WARN


def _without_copies(problem: Problem) -> tuple[Problem, Array | None]:
    """The problem with each observation once, and where each of the given rows is in it."""
    if (first := originals(problem.sites, problem.values)) is None:
        return problem, None
    kept, rows = np.unique(first, return_inverse=True)
    warn(
        f"{len(first) - len(kept):,} observation(s) repeat an earlier one exactly, or but for "
        "rounded coordinates, and were left out: they would drive the fitted nugget to zero. If "
        "they are true replicates, give the nugget and do not fit it"
    )
    return problem.take(kept), rows


def _lengths_of(search: Search) -> str:
    fields = fields_of(search.rough().kernel)
    lengths = next(value for path, value in fields.items() if path.endswith("length"))
    return ",".join(f"{length:.3g}" for length in lengths)


def _check_axes_alike(problem: Problem, plan: Plan, engine: Engine) -> None:
    """A thin plate has no lengths to try, so a power of the distance stands in for it."""
    free = {*plan.free, "length", "variance"}
    if better := problem._replace(kernel=Power(1.5)).search(free, engine).per_axis():
        warn(
            "ThinPlate treats all axes alike, but a length for each is clearly more likely, by "
            f"{better[1]:,.0f} in log-likelihood or more; divide the coordinates by "
            f"{_lengths_of(better[0])}, or use a kernel that has lengths"
        )


def chosen_search(problem: Problem, plan: Plan, engine: Engine) -> tuple[Search, float]:
    """The search to finish, and what it gains by a length for each axis, if it adopted those."""
    search = problem.search(plan.free, engine)
    if plan.axes is not Axes.IGNORE and isinstance(problem.kernel, ThinPlate):
        _check_axes_alike(problem, plan, engine)
    if plan.axes is Axes.IGNORE or (better := search.per_axis()) is None:
        return search, 0.0
    if plan.axes is Axes.ADOPT:
        return better
    warn(
        f"a length for each axis is clearly more likely than one for all, by {better[1]:,.0f} in "
        f"log-likelihood or more; give the kernel the lengths {_lengths_of(better[0])} to start "
        "from"
    )
    return search, 0.0


def unlike_outputs(post: Posterior) -> str | None:
    """What to tell the user, if outputs that share one variance plainly differ in size."""
    sizes = np.sqrt(np.abs(post.regression.squares))
    if not sizes.max() > _UNLIKE * sizes.min() > 0 or len(post.values) < 10:
        return None
    return (
        f"the outputs differ in size by a factor of {sizes.max() / sizes.min():.3g} but share one "
        "variance and nugget, so their standard deviations are wrong; fit both the variance and "
        "the nugget, which gives each output its own scale, or take one output at a time"
    )


@dataclass(eq=False)
class Fitted:
    """Output j has the covariance `scales[j]` K. `rows` says where each of the caller's rows is in
    the problem, if copies were left out. `labels` are the user's names for things, which a store
    keeps and nothing computes with."""

    problem: Problem
    posterior: Posterior
    residual: float
    parameter_errors: dict[str, Any]
    scales: Array
    rows: Array | None = None
    likelihood: float | None = None  # until it is asked for, since solves do not need it
    labels: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 0.1 have no scales."""
        vars(self).update({"scales": np.ones(state["problem"].values.shape[1])} | state)

    @classmethod
    def of(cls, problem: Problem, plan: Plan, engine: Engine) -> "Fitted":
        errors: dict[str, Any] = {}
        problem, rows = _without_copies(problem) if "nugget" in plan.free else (problem, None)
        search, gain = None, 0.0
        if plan.free:
            with one_blas_thread:
                search, gain = chosen_search(problem, plan, engine)
                model, errors = (search.quick(), {}) if plan.quick else search.optimum(problem.tol)
            problem = problem.with_model(model)
        _log.info("factoring the covariance of %s sites", f"{len(problem.values):,}")
        post, scales = problem.solved(engine), np.ones(problem.values.shape[1])
        if search and search.parameters.profiled:
            squares = post.regression.squares
            scales = np.maximum(squares / squares[search.varies].mean(), 1e-100)
        elif search and (unlike := unlike_outputs(post)):
            warn(unlike)
        fitted = cls(problem, post, post.checked_residual(engine), errors, scales, rows)
        if gain:
            fitted.labels["gain_per_axis"] = gain
        return fitted

    def by_given_rows(self, array: Array) -> Array:
        """Repeat an array's rows for the copies that were left out, to match the caller's rows."""
        return array if self.rows is None or not array.ndim else array[self.rows]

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
        """The log-likelihood. It uses the tight factors, since a solve's errors would add up."""
        if self.likelihood is None:
            problem, K = self.problem, self.posterior.covariance
            fit = Regression.of(K.sweep(engine), problem.trend(problem.sites), problem.values)
            self.likelihood = fit.log_likelihood(
                K.factors(engine).logdet(), problem.restricted, self.scales
            )
        return self.likelihood

    def deviations(
        self, targets: Places, simulations: int | None, rng: np.random.Generator, engine: Engine
    ) -> tuple[Array, float]:
        """The (m, k) standard deviations, and their relative error, which is 0 for exact ones."""
        _log.info("standard deviations")
        variance, error = self._variances(targets, simulations, rng, engine)
        return np.sqrt(np.outer(variance, self.scales)), error

    def _variances(
        self, targets: Places, simulations: int | None, rng: np.random.Generator, engine: Engine
    ) -> tuple[Array, float]:
        post = self.posterior
        if simulations:
            variance = Simulator(post, targets, engine).variance(simulations, rng)
            return variance, (2 * simulations) ** -0.5
        if simulations == 0:
            return post.variance(targets, engine), 0.0
        remedy = "pass `n_simulations=0` for exact ones"
        variance, error = post.affordable_variance(targets, rng, engine, remedy)
        if error:
            _log.info("their estimated error is %.2g%%", 100 * error)
        return variance, error

    def cross_validate(self, groups: Array | None, engine: Engine) -> tuple[Array, Array]:
        """The (n, k) means and deviations of the given rows. `groups` number those from 0."""
        if groups is None:
            means, variances = self._leave_each_out(engine)
        else:
            if self.rows is not None:  # a copy goes with its original
                first = np.unique(self.rows, return_index=True)[1]
                groups = np.unique(groups[first], return_inverse=True)[1]
            _log.info("leaving each of %s groups out", f"{groups.max() + 1:,}")
            means, variances = leave_groups_out(self.problem, self.posterior, groups, engine)
        means, variances = self.by_given_rows(means), self.by_given_rows(variances)
        if (needed := np.isnan(variances)).any():
            what = f"row {needed.argmax()}" + ("" if groups is None else " and its group")
            warn(
                f"the trend cannot be fitted without {what}, so that row has no leave-one-out "
                f"prediction ({needed.sum():,} such in all); use a simpler trend"
            )
        return means, np.sqrt(np.outer(np.where(needed, np.inf, variances), self.scales))

    def _leave_each_out(self, engine: Engine) -> tuple[Array, Array]:
        post = self.posterior
        _log.info("leaving each observation out")
        estimate = post.precisions(engine, exact=len(post.values) <= kriging.MOST_EXACT)
        if estimate.error > kriging.LEAVE_ONE_OUT_TOLERATED:
            warn_inaccurate(
                f"the leave-one-out deviations have an estimated error of {estimate.error:.1%}, "
                f"above {kriging.LEAVE_ONE_OUT_TOLERATED:.0%}; check the model on held-out sites "
                "instead"
            )
        variances = 1 / np.where(estimate.values == 0, np.nan, estimate.values)
        return post.values - post.regression.weights * variances[:, None], variances
