"""Maximum likelihood: a wide search and a close one on Vecchia's, then a few true trials."""

import itertools
import logging
import math
import sys
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from tqdm import tqdm

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._build.api import kernel_geometry
from h2dask._errors import warn
from h2dask._policy import kriging
from h2dask._profile.progress import is_watched
from h2dask._runtime.engine import Engine
from h2dask.gp._chart import Chart, Objective
from h2dask.gp._covariance import factor_for_likelihood
from h2dask.gp._parameters import Model, Parameters, with_a_length_per_axis
from h2dask.gp._space import LONGEST, Space
from h2dask.gp._starts import WideSearch, is_stale, peaks, sample_rows
from h2dask.gp._tasks import each, in_this_process
from h2dask.gp._trend import Regression
from h2dask.gp._trials import Trial, climb_exact
from h2dask.gp._vecchia import Observations, Vecchia
from h2dask.kernels._derived import lifted

_log = logging.getLogger("h2dask.gp")

DENSE = 600  # sites, up to which the close search is on the true likelihood
_FINE = 256, 512  # the first run and the most groups of the close search
_BUMPS, _BUMP_DEPTH = 3, 3.0  # of a spherical kernel's ridge that are climbed; below its highest
_CLEARLY = 3.0  # a gain in log-likelihood, beyond Schwarz's penalty for more parameters
_MOST_RETREATS = 4
_SINGULAR = (
    "the covariance matrix is singular for all parameters that were tried; raise `nugget`, or "
    "let it be fitted"
)


def _varying(data: Observations) -> tuple[Array, float]:
    """Which outputs the trend does not explain, and their variance around it."""
    y, spreads = data.y, (data.detrended() ** 2).mean(axis=0)
    if not (varies := spreads > 1e-26 * (y**2).mean(axis=0)).any():
        raise ValueError(
            f"the values of the {len(y):,} sample(s) do not vary around the trend, so no "
            "covariance can be fitted; give the parameters instead"
        )
    return varies, float(spreads[varies].mean())


def _climb_alone(shared: Objective, _: Workspace, x: Array) -> tuple[float, Array]:
    """A local maximum's value and place. The task has its own cache, so that it is pure."""
    own = Objective(shared.vecchia, shared.parameters, shared.box)
    x = own.maximize(x, kriging.CLOSE_GAIN)
    return own.value(x), x


class Search:
    """The likelihood of one set of observations, over the free parameters. Its methods expect
    BLAS to have one thread, so that their results do not depend on its threads."""

    def __init__(self, parameters: Parameters, data: Observations, engine: Engine) -> None:
        self.varies, spread = _varying(data)
        self.parameters, self.data = parameters, data._replace(y=data.y[:, self.varies])
        self.engine, self._here = engine, in_this_process(engine)
        self.space = Space(parameters, len(data.y), np.ptp(data.sites, axis=0), spread)
        self._is_dense = len(data.y) <= DENSE

    @cached_property
    def _wide(self) -> WideSearch:
        rows, y = sample_rows(self.data.sites), self.data.y
        sample = self.data.take(rows)
        if len(rows) < len(y) and (sample.detrended().std(axis=0) <= 1e-9 * y.std(axis=0)).any():
            rare = np.abs(self.data.detrended()).argmax(axis=0)  # as in a dry month
            sample = self.data.take(np.union1d(rows, rare))
        return WideSearch(self.space, sample, self._here)

    def per_axis(self) -> "tuple[Search, float] | None":
        """Try a length for each axis. If that is clearly more likely than one for all, return its
        search and its gain in log-likelihood on a sample of the sites."""
        one, free = self._wide.best(), self.parameters.free
        model = self.parameters.at(one.x)
        kernel = with_a_length_per_axis(model.kernel, self.data.sites.shape[1])
        if kernel is None or "length" not in free or not math.isfinite(one.value):
            return None
        other = Search(Parameters(model._replace(kernel=kernel), free), self.data, self.engine)
        other.varies = self.varies
        best = other._wide.maxima[0]  # which its further climbs can only raise
        # Other neighbors alone can change the value, so it must gain on the same ones too.
        same = other._wide.objective(best.x).value(other.space.given)
        gain, added = best.value - max(one.value, same), len(best.x) - len(one.x)
        penalty = added / 2 * math.log(self._wide.sample.y.size)
        return (other, gain) if gain > penalty + _CLEARLY else None

    def rough(self) -> Model:
        """The best model of the wide search, but for a profiled scale."""
        return self.parameters.at(self._wide.maxima[0].x)

    def _objective(self, x: Array) -> Objective:
        """The likelihood of the close search, with neighbors chosen in the metric of x."""
        sizes = (DENSE, 0) if self._is_dense else _FINE
        vecchia = Vecchia(self.data, self.space.metric(x), *sizes, self._here)
        return Objective(vecchia, self.parameters, self.space.box)

    def _highest(self, objective: Objective, starts: list[Array]) -> Array:
        """Climb from each start, and return the highest maximum. For a dense likelihood each climb
        is a task, and otherwise each of its steps is a graph."""
        if len(starts) == 1:
            return starts[0]
        engine = self._here if self._is_dense else None
        maxima = each("climb", partial(_climb_alone, objective), starts, engine)
        return max(maxima, key=lambda maximum: maximum[0])[1]

    def _maximum(self) -> tuple[Objective, Array]:
        starts = self._wide.finalists()
        objective = self._objective(starts[0])
        for _ in range(_MOST_RETREATS):
            starts = [x if objective.score(x) else self.space.retreat(x) for x in starts]
        x = objective.maximize(self._highest(objective, starts), kriging.CLOSE_GAIN)
        if not self._is_dense and is_stale(objective, self.space.metric(x)):
            x = (objective := self._objective(x)).maximize(x, kriging.CLOSE_GAIN)
        for ridge in self.space.ranges(x):
            bumps = peaks([*map(objective.value, ridge)], _BUMP_DEPTH)[:_BUMPS]
            x = self._highest(objective, [x, *(ridge[place] for place in bumps)])
        if self._is_dense:
            x = objective.maximize(x, kriging.DENSE_GAIN)
        if objective.score(x) is None:
            raise LinAlgError(_SINGULAR)
        return objective, x

    def _centered(self, objective: Objective, x: Array) -> Array:
        """Move x toward the maximum for all groups, if the objective reads only a sample of them.
        That costs a fraction of the trial that it saves."""
        if not (len(x) and objective.vecchia.is_sampled):
            return x
        every = Vecchia(self.data, objective.vecchia.metric, _FINE[0], len(self.data.y), self._here)
        whole = Objective(every, self.parameters, self.space.box)
        closer = Chart(whole, x).climb(x, kriging.LEAST_GAIN)[0] if whole.score(x) else x
        return closer if objective.score(closer) else x

    def _for_caller(self, model: Model) -> Model:
        """The model in the caller's coordinates, for a search that has its own."""
        return model

    def _conversion(self, every: Parameters) -> Array:
        """The Jacobian matrix of `_for_caller`, at the model that `every` is given."""
        return np.eye(len(every.kinds))

    def _standard_errors(self, vecchia: Vecchia, model: Model) -> dict[str, Any]:
        """Each field's standard error, from Vecchia's information with the scale as a parameter."""
        every = Parameters(model, self.parameters.free, may_profile=False)
        information = vecchia.score(every, every.vector()).information
        sizes = np.sqrt(np.maximum(information.diagonal(), 1e-100))
        curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
        root = axes / np.sqrt(np.maximum(curvatures, 1e-14)) / sizes[:, None]
        errors = np.linalg.norm(self._conversion(every) @ root, axis=1)
        every = replace(every, given=self._for_caller(model))
        rates = np.where(every.kinds == "angles", math.degrees(1), np.exp(every.vector()))
        return every.by_path(errors * rates, held=0.0)

    def quick(self) -> Model:
        """The most likely model by Vecchia's likelihood."""
        objective, x = self._maximum()
        scale = objective.vecchia.score(self.parameters, x, derivatives=False).scale
        return self._for_caller(self.parameters.at(x).times(scale))

    def optimum(self, tol: float | None) -> tuple[Model, dict[str, Any]]:
        """The most likely model, and the standard errors of its fields."""
        form = "h2dask fit: {n} trials [{elapsed}{postfix}]"
        with tqdm(file=sys.stderr, leave=False, bar_format=form, disable=not is_watched()) as bar:
            objective, x = self._maximum()
            if self._is_dense:
                scale = objective.vecchia.score(self.parameters, x, derivatives=False).scale
            else:
                x, _, scale = self._best_trial(objective, self._centered(objective, x), tol, bar)
        if self.space.is_too_long(x):
            warn(
                f"a fitted length stopped at {LONGEST:g} times the extent of the sites: the "
                "values hardly vary along an axis, or they follow a trend; try a linear trend"
            )
        model = self.parameters.at(x).times(scale)
        return self._for_caller(model), self._standard_errors(objective.vecchia, model)

    def _best_trial(self, objective: Objective, start: Array, tol: float | None, bar: Any) -> Trial:
        (sites, H, y, noise, restricted), count = self.data, itertools.count(1)
        geometry = kernel_geometry(sites, self.parameters.at(start).kernel)  # for every trial
        enough = kriging.LEAST_GAIN_FOR_FEW if len(y) <= kriging.FEW_SITES else kriging.LEAST_GAIN

        def evaluate(x: Array) -> Trial:
            model = self.parameters.at(x)
            kernel, nugget = lifted(model.kernel, self.space.extents), model.nugget * noise
            try:
                sweep, logdet = factor_for_likelihood(geometry, kernel, nugget, tol, self.engine)
                fit = Regression.of(sweep, H, y)
            except LinAlgError:
                return Trial(x, -math.inf, 1.0)
            scales = fit.squares / fit.freedom(restricted) if self.parameters.profiled else 1.0
            value, scale = fit.log_likelihood(logdet, restricted, scales), float(np.mean(scales))
            text = f"log-likelihood {value:.3f}"
            shown = self._for_caller(model.times(scale))
            _log.info("trial %d: %s at %s, nugget %.6g", next(count), text, *shown)
            bar.set_postfix_str(text, refresh=False)
            bar.update()
            return Trial(x, value, scale)

        first = evaluate(start)
        for _ in range(_MOST_RETREATS):
            first = first if math.isfinite(first.value) else evaluate(self.space.retreat(first.x))
        if not math.isfinite(first.value):
            raise LinAlgError(_SINGULAR)
        if not len(start):
            return first
        best, converged = climb_exact(objective, first, evaluate, enough)
        if not converged:
            warn(
                "the search for the maximum likelihood did not converge; start it again from the "
                "fitted kernel and nugget"
            )
        return best
