"""Outputs that share a factorization, and their predictions in the data's own units."""

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from h2dask._batch.blocks import Array
from h2dask._errors import warn, warn_inaccurate
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._design import Design, Places, in_degrees, per_degree
from h2dask.gp._inputs import degree
from h2dask.gp._model import Regression, Trend
from h2dask.gp._transforms import Transform
from h2dask.gp.predict.diagnostics import beyond_reach
from h2dask.gp.predict.posterior import Posterior
from h2dask.gp.predict.simulate import Simulator
from h2dask.gp.predict.sums import exact_block
from h2dask.gp.predict.targets import Targets, block_rule, sites_per_block
from h2dask.gp.predict.validation import leave_groups_out

_log = logging.getLogger("h2dask.gp")


def numbered(points: Array, variable: int) -> Array:
    """The points, with their variable's number as one more coordinate."""
    return np.concatenate([points, np.full((*points.shape[:-1], 1), variable)], -1)


class Query(NamedTuple):
    """What is asked at some places."""

    places: Places
    block: Array | None = None  # its sizes
    noise: bool = False  # whether the answer is about a new observation
    simulations: int | None = None
    rng: Any = None


@dataclass(eq=False)
class Outputs:
    """Some columns of y: those observed at the same sites, or all the variables of co-kriging.

    The posterior is that of the values after their `transforms`, divided by their `units`. Output j
    has `scales[j]` times its covariance.
    """

    numbers: list[int]  # of their columns in y
    design: Design
    trends: list[Trend]  # one for each variable of the posterior
    posterior: Posterior
    rows: Array  # for each of the caller's rows and each variable, the posterior's row or -1
    transforms: list[Transform]  # one for each output, or none
    units: Array
    scales: Array
    residual: float
    errors: dict[str, Any] = field(default_factory=dict)  # of the fitted parameters
    choices: list[str] = field(default_factory=list)
    likelihood: float | None = None  # until it is asked for, since solves do not need it

    @property
    def nuggets(self) -> Array:
        """Each output's usual nugget, after its transform."""
        noise, model = self.posterior.data.noise, self.posterior.model
        usual = model.nuggets * noise.sum(axis=0) / np.maximum((noise > 0).sum(axis=0), 1)
        return usual * self.scales * self.units**2

    @property
    def parameter_errors(self) -> dict[str, Any]:
        """The standard errors, with the nugget's in the units of `nuggets`."""
        if "nugget" not in self.errors:
            return self.errors
        own = self.posterior.model.nuggets
        units = (self.nuggets / self.scales)[: len(own)] / own
        return self.errors | {"nugget": np.squeeze(self.errors["nugget"] * units)[()]}

    def _by_output(self, stacked: Array) -> Array:
        """(m, k, ...) from the posterior's array, in which each variable's rows follow the last."""
        return np.concatenate(np.split(stacked, len(self.trends)), axis=1)

    def coordinates(self) -> Array:
        """The posterior's sites, as the user would give them."""
        sites = self.posterior.data.sites
        sites = sites if self.posterior.model.sills is None else sites[:, :-1]
        return in_degrees(sites) if self.design.sphere else sites

    def _points(self, coordinates: Array) -> list[Array]:
        """For each variable, the points that the posterior has for these coordinates."""
        points = self.design.points(coordinates)
        if self.posterior.model.sills is None:
            return [points]
        return [numbered(points, variable) for variable in range(len(self.trends))]

    def _rule(self, block: Array | None) -> tuple[Array, Array]:
        if block is None:
            return np.zeros((1, 1)), np.ones(1)
        sites, K = self.coordinates(), self.posterior.covariance

        def among(offsets: Array) -> Array:
            points = self._points(np.median(sites, axis=0) + offsets)[0]
            return exact_block(K.kernel, points, points, plain=True)

        most = kriging.MOST_TRANSFORMED_NODES if self.transforms else kriging.MOST_NODES
        return block_rule(block, among, K.nugget.min(), sites_per_block(block, sites), most)

    def targets(self, query: Query, *, each_node: bool = False) -> tuple[Targets, Array]:
        """The targets, and the weights of a block's nodes. With `each_node` those are targets of
        their own, one block's after another's."""
        (coordinates, covariates), (offsets, weights) = query.places, self._rule(query.block)
        nodes, own = coordinates + offsets[:, None], weights
        if each_node:
            nodes, own = np.concatenate(nodes.transpose(1, 0, 2))[None], np.ones(1)
            covariates = covariates.repeat(len(weights), axis=0)
        centers = np.tensordot(own, self.design.points(nodes), 1)
        H = block_diag(*(trend(centers, covariates) for trend in self.trends))
        return Targets(np.concatenate(self._points(nodes), axis=1), own, H), weights

    def beyond_reach(self, places: Places) -> str | None:
        return beyond_reach(self.posterior, self._points(places.coordinates)[0])

    def _mean(self, targets: Targets, engine: Engine) -> Array:
        _log.info("means at %s targets", f"{len(targets.H):,}")
        return self._by_output(self.posterior.mean(targets, engine)) * self.units

    def _variance(self, targets: Targets, query: Query, engine: Engine) -> tuple[Array, float]:
        """The (m, k) variances, and the relative error of their roots, which is 0 if exact."""
        _log.info("standard deviations")
        post, count = self.posterior, query.simulations
        if count:
            variance = Simulator(post, targets, engine).variance(count, query.rng)
            error = (2 * count) ** -0.5
        elif count == 0:
            variance, error = post.variance(targets, engine), 0.0
        else:
            remedy = "pass `n_simulations=0` for exact ones"
            noise = query.noise * (self.nuggets / self.scales / self.units**2).min()
            variance, error = post.affordable_variance(targets, query.rng, engine, remedy, noise)
        return self._by_output(variance[:, None]) * self.scales * self.units**2, error

    def _in_units(self, mean: Array, variance: Array, *, noise: bool) -> tuple[Array, Array]:
        """The moments of the field, or of a new observation, from those of f."""
        if not self.transforms:
            return mean, variance + noise * self.nuggets
        found = np.empty((2, *mean.shape))
        for j, (transform, nugget) in enumerate(zip(self.transforms, self.nuggets, strict=True)):
            found[:, :, j] = transform.moments(mean[:, j], variance[:, j], nugget)
            if noise:
                found[1, :, j] = transform.moments(mean[:, j], variance[:, j] + nugget, 0.0)[1]
        return found[0], found[1]

    def predict(self, query: Query, engine: Engine, *, std: bool) -> tuple[Array, Any, float]:
        """The (m, k) means, the deviations if they are asked for, and the latter's error."""
        targets, weights = self.targets(query, each_node=bool(self.transforms))
        mean = self._mean(targets, engine)
        if not (std or self.transforms):
            return mean, None, 0.0
        is_drawn = bool(self.transforms) and len(weights) > 1
        variance, error = self._variance(
            targets, query._replace(simulations=None) if is_drawn else query, engine
        )
        latent, (mean, variance) = (
            (mean, variance),
            self._in_units(mean, variance, noise=query.noise),
        )
        if is_drawn:
            noise = variance - self._in_units(*latent, noise=False)[1] if query.noise else 0 * mean
            mean, noise = (weights @ x.reshape(-1, len(weights), x.shape[1]) for x in (mean, noise))
            count = query.simulations or kriging.BLOCK_SIMULATIONS
            draws = self._draws(targets, latent[0], count, query.rng, engine) if std else []
            means = (
                np.einsum("q,mqks->mks", weights, x.reshape(len(mean), -1, *x.shape[1:]))
                for x in draws
            )
            variance = noise + sum(((x - mean[..., None]) ** 2).sum(axis=2) for x in means) / count
            error = (2 * count) ** -0.5
        return mean, np.sqrt(variance), error

    def covariance(self, query: Query, engine: Engine) -> tuple[Array, Array]:
        """The (m, k) means, and the (m, m, k) covariance between the targets."""
        (targets, weights), k = (
            self.targets(query, each_node=bool(self.transforms)),
            len(self.numbers),
        )
        mean, factors = self._mean(targets, engine), self.scales * self.units**2
        parts = np.split(np.arange(len(targets.H)), len(self.trends))
        joint = [self.posterior.joint_covariance(targets.take(rows), engine) for rows in parts]
        joint = np.stack(joint, -1) * factors
        means, variances = self._in_units(mean, joint.diagonal().T, noise=False)
        noise = self._in_units(mean, joint.diagonal().T, noise=query.noise)[1] - variances
        for j, transform in enumerate(self.transforms):
            joint[..., j] = transform.covariance(mean[:, j], joint[..., j], self.nuggets[j])
            np.fill_diagonal(joint[..., j], variances[:, j])
        if self.transforms:
            m, q = len(query.places.coordinates), len(weights)
            means, noise = (weights @ x.reshape(m, q, k) for x in (means, noise))
            joint = np.einsum("p,q,ipjqk->ijk", weights, weights, joint.reshape(m, q, m, q, k))
        joint[(np.arange(len(joint)),) * 2] += noise
        return means, joint

    def _back(self, values: Array, *, noise: bool = False) -> Array:
        """(m, k, ...) values of f, or with `noise` of f + e, in the data's units."""
        for j, transform in enumerate(self.transforms):
            values[:, j] = transform.back(0.0 if noise else self.nuggets[j])(values[:, j])
        return values

    def quantiles(self, query: Query, q: Array, engine: Engine) -> Array:
        targets, _ = self.targets(query)
        variance = self._variance(targets, query, engine)[0] + query.noise * self.nuggets
        values = self._mean(targets, engine)[..., None] + np.sqrt(variance[..., None]) * ndtri(q)
        return self._back(values, noise=query.noise)

    def _draws(self, targets: Targets, mean: Array, count: int, rng: Any, engine: Engine) -> Any:
        """(m, k, some) draws at a time. Outputs that share a posterior are drawn one by one."""
        columns, factors = self.posterior.data.y.shape[1], np.sqrt(self.scales) * self.units
        simulator = Simulator(self.posterior, targets, engine)
        for errors in zip(*(simulator.errors(count, rng) for _ in range(columns)), strict=True):
            yield self._back(
                mean[..., None] + self._by_output(np.stack(errors, 1)) * factors[:, None]
            )

    def sample(self, query: Query, count: int, engine: Engine) -> Array:
        targets, _ = self.targets(query)
        draws = self._draws(targets, self._mean(targets, engine), count, query.rng, engine)
        return np.concatenate([*draws], axis=2)

    def slopes(self, coordinates: Array, engine: Engine) -> Array:
        """The mean's (m, k, d) gradient, with the covariates held fixed."""
        if self.transforms:
            raise ValueError(
                "with a transform, the mean depends on the variance too, and its slopes are not "
                "computed; take differences of predictions, or transform the values yourself"
            )
        d = self.design.points(coordinates[:1]).shape[1]
        field = self.posterior.slopes(np.concatenate(self._points(coordinates)), engine)
        gradient = self._by_output(field[..., :d]) * self.units[:, None]
        gradient += self.coefficients()[0][1 : 1 + d].T
        return per_degree(coordinates, gradient) if self.design.sphere else gradient

    def coefficients(self) -> tuple[Array, Array]:
        """The intercept, slopes and covariates' coefficients, a column for each output, and their
        standard errors. A variogram without a sill leaves those that it needs undetermined."""
        post, plain = self.posterior, block_diag(*(trend.plain for trend in self.trends))
        values, errors = plain @ post.regression.beta, np.sqrt(post.regression.uncertainty(plain))
        if not post.has_sill:
            sites, kernel = post.data.sites, post.model.covariance
            lift = post.covariance.kernel(sites[:1], sites) - kernel(sites[:1], sites)
            values[0] += (lift @ post.regression.weights)[0]
            errors[: 1 + degree(kernel) * sites.shape[1]] = np.inf
        errors = self._by_output(errors[:, None]) * np.sqrt(self.scales)
        return self._by_output(values) * self.units, errors * self.units

    def log_likelihood(self, engine: Engine) -> float:
        """The log-likelihood. It uses the tight factors, since a solve's errors would add up."""
        if self.likelihood is None:
            data, K = self.posterior.data, self.posterior.covariance
            fit, scales = (
                Regression.of(K.sweep(engine), data.H, data.y),
                self.scales[: data.y.shape[1]],
            )
            self.likelihood = fit.log_likelihood(K.logdet(engine), data.restricted, scales)
            free = [len(t.basis.T) * data.restricted for t in self.trends]
            self.likelihood -= float(
                np.sum(((data.noise > 0).sum(axis=0) - free) * np.log(self.units))
            )
        return self.likelihood

    def observed(self, array: Array) -> Array:
        """The posterior's (n, k) array by the caller's rows, with NaN for what was not observed."""
        return np.hstack([np.where(rows[:, None] < 0, np.nan, array[rows]) for rows in self.rows.T])

    def values(self) -> Array:
        """The observations, by the caller's rows."""
        return self._back(self.observed(self.posterior.data.y) * self.units, noise=True)

    def cross_validate(self, groups: Array | None, engine: Engine) -> tuple[Array, Array]:
        """The means and deviations of the caller's rows. `groups` number those from 0."""
        if groups is None:
            means, variances = self._leave_each_out(engine)
        else:  # a copy goes with its original
            own, first = np.unique(self.rows, return_index=True)
            groups = np.unique(groups[first[own >= 0] // len(self.trends)], return_inverse=True)[1]
            _log.info("leaving each of %s groups out", f"{groups.max() + 1:,}")
            means, variances = leave_groups_out(self.posterior, groups, engine)
        if (needed := self.observed(np.isnan(variances)[:, None]) == 1).any():
            what = f"row {needed.any(axis=1).argmax()}" + (
                "" if groups is None else " and its group"
            )
            warn(
                f"the trend cannot be fitted without {what}, so that row has no leave-one-out "
                f"prediction ({needed.sum():,} such in all); use a simpler trend"
            )
        means = self.observed(means) * self.units
        variances = self.observed(variances[:, None]) * self.scales * self.units**2
        for j, transform in enumerate(self.transforms):
            means[:, j], variances[:, j] = transform.moments(means[:, j], variances[:, j], 0.0)
        return means, np.where(needed, np.inf, np.sqrt(variances))

    def _leave_each_out(self, engine: Engine) -> tuple[Array, Array]:
        _log.info("leaving each observation out")
        estimate = (post := self.posterior).precisions(engine)
        if estimate.error > kriging.LEAVE_ONE_OUT_TOLERATED:
            warn_inaccurate(
                f"the leave-one-out deviations have an estimated error of {estimate.error:.1%}, "
                f"above {kriging.LEAVE_ONE_OUT_TOLERATED:.0%}; check the model on held-out sites "
                "instead"
            )
        variances = 1 / np.where(estimate.values == 0, np.nan, estimate.values)
        return post.data.y - post.regression.weights * variances[:, None], variances
