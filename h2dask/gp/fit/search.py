"""Maximum likelihood: after the wide search a close one on Vecchia's, then a few true trials."""

import itertools
import logging
import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from tqdm import tqdm

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._errors import warn
from h2dask._native.process import one_blas_thread
from h2dask._policy import kriging
from h2dask._policy.tuning import tuning
from h2dask._profile.progress import is_watched
from h2dask._runtime.engine import Engine
from h2dask.gp._matrix import Covariance, definite_kernel
from h2dask.gp._model import Model, Observations, Regression
from h2dask.gp._tasks import each, in_this_process
from h2dask.gp.fit.choice import Plan, chosen
from h2dask.gp.fit.climb import Chart, Objective
from h2dask.gp.fit.repeats import originals
from h2dask.gp.fit.space import LONGEST, prior_variance
from h2dask.gp.fit.starts import WideSearch, is_stale, peaks, sample_of
from h2dask.gp.fit.trials import Trial, climb_exact
from h2dask.gp.fit.vecchia import Sizes, Vecchia

_log = logging.getLogger("h2dask.gp")

_FINE = Sizes(first_run=256, neighbors=48, groups=64)
_BUMPS, _BUMP_DEPTH = 3, 3.0  # of a spherical kernel's ridge that are climbed; below its highest
_MOST_RETREATS = 4
_SINGULAR = (
    "the covariance matrix is singular for all parameters that were tried; raise `nugget`, or "
    "let it be fitted"
)


class Found(NamedTuple):
    model: Model
    errors: dict[str, Any]  # the standard errors of its fields
    choices: list[str]  # what was chosen of its form, in words


def _climb_alone(shared: Objective, _: Workspace, x: Array) -> tuple[float, Array]:
    """A local maximum's value and place. The task has its own cache, so that it is pure."""
    own = Objective(shared.vecchia, shared.parameters, shared.box)
    x = own.maximize(x, kriging.CLOSE_GAIN)
    return own.value(x), x


class _Search:
    """From the maxima on a sample to the one for all observations."""

    def __init__(self, wide: WideSearch, data: Observations, engine: Engine) -> None:
        self.wide, self.space, self.parameters = wide, wide.space, wide.space.parameters
        self.data, self.engine, self._here = data, engine, wide.engine
        self.is_dense = len(data.y) <= tuning().dense_likelihood

    def _objective(self, x: Array, sizes: Sizes = _FINE) -> Objective:
        """The likelihood of the close search, with neighbors chosen in the metric of x."""
        sizes = Sizes(len(self.data.y), 0, 0) if self.is_dense else sizes
        given = self.data, self.parameters.given, self.space.metric(x), sizes, self._here
        return Objective(Vecchia(*given, self.wide.count), self.parameters, self.space.box)

    def _highest(self, objective: Objective, starts: list[Array]) -> Array:
        """Climb from each start, and return the highest maximum. For a dense likelihood each climb
        is a task, and otherwise each of its steps is a graph."""
        if len(starts) == 1:
            return starts[0]
        engine = self._here if self.is_dense else None
        maxima = each("climb", partial(_climb_alone, objective), starts, engine)
        return max(maxima, key=lambda maximum: maximum[0])[1]

    def maximum(self) -> tuple[Objective, Array]:
        starts = self.wide.finalists()
        objective = self._objective(starts[0])
        for _ in range(_MOST_RETREATS):
            starts = [x if objective.score(x) else self.space.retreat(x) for x in starts]
        x = objective.maximize(self._highest(objective, starts), kriging.CLOSE_GAIN)
        if not self.is_dense and is_stale(objective, self.space.metric(x)):
            x = (objective := self._objective(x)).maximize(x, kriging.CLOSE_GAIN)
        for ridge in self.space.ranges(x):
            bumps = peaks([*map(objective.value, ridge)], _BUMP_DEPTH)[:_BUMPS]
            x = self._highest(objective, [x, *(ridge[place] for place in bumps)])
        if self.is_dense:
            x = objective.maximize(x, kriging.DENSE_GAIN)
        if objective.score(x) is None:
            raise LinAlgError(_SINGULAR)
        return objective, x

    def centered(self, objective: Objective, x: Array) -> tuple[Array, float]:
        """x moved to the maximum for all groups, and the scale there. The objective reads a sample
        of the groups, and one evaluation of all corrects its slope, at a fraction of a trial's
        cost.
        """
        score = objective.score(x)
        assert score is not None
        is_partial = len(x) and objective.vecchia.is_sampled
        whole = is_partial and self._objective(x, _FINE._replace(groups=math.inf)).score(x)
        if not whole:
            return x, score.scale
        chart = Chart(objective, x)
        slope = chart.slope(x, whole.gradient - score.gradient)
        x = chart.climb(x, kriging.LEAST_GAIN, lambda place: (float(place @ slope), slope))[0]
        return x, (objective.score(x) or score).scale * whole.scale / score.scale

    def best_trial(self, objective: Objective, start: Array, tol: float | None, bar: Any) -> Trial:
        data, count, geometry = self.data, itertools.count(1), None
        has_few = len(data.y) <= tuning().few_sites
        enough = kriging.LEAST_GAIN_FOR_FEW if has_few else kriging.LEAST_GAIN
        ratio = kriging.LIKELIHOOD_RATIO / len(data.y) ** 0.5

        def evaluate(x: Array) -> Trial:
            nonlocal geometry  # the first trial's serves them all
            model = self.parameters.at(x)
            kernel = definite_kernel(model.covariance, data.sites)
            K = Covariance(data.sites, kernel, data.errors(model), tol, ratio, geometry)
            try:
                fit = Regression.of(K.sweep(self.engine), data.H, data.y)
            except LinAlgError:
                return Trial(x, -math.inf, 1.0)
            scales = fit.squares / fit.freedom(data.restricted) if self.parameters.profiled else 1.0
            value = fit.log_likelihood(K.logdet(self.engine), data.restricted, scales)
            geometry, text = K.geometry, f"log-likelihood {value:.3f}"
            kernel, nuggets, *_ = model.times(scale := float(np.mean(scales)))
            _log.info("trial %d: %s at %s, nugget %.6g", next(count), text, kernel, nuggets[0])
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


def varying(data: Observations) -> Array:
    """Which outputs the trend does not explain."""
    return (data.detrended() ** 2).mean(axis=0) > 1e-26 * (data.y**2).mean(axis=0)


def most_likely(
    model: Model, plan: Plan, data: Observations, tol: float | None, engine: Engine
) -> Found:
    """The most likely model. BLAS has one thread, so that the result does not depend on them."""
    if not (varies := varying(data)).any():
        if "variance" in plan.free and len(data.y) >= kriging.SITES_FOR_NUGGET:
            rounding = (1e-8 * (np.abs(data.y).max() or 1)) ** 2
            model = model.times(rounding / prior_variance(model, data.sites))
        return Found(
            model, {}, ["the values do not vary around the trend, so the map is the trend"]
        )
    data, n, form = data._replace(y=data.y[:, varies]), len(data.y), "h2dask fit: {n} trials"
    options: Any = {"file": sys.stderr, "leave": False, "disable": not is_watched()}
    with one_blas_thread, tqdm(bar_format=form + " [{elapsed}{postfix}]", **options) as bar:
        wide, choices = chosen(model, plan, sample_of(data), n, in_this_process(engine))
        search = _Search(wide, data, engine)
        objective, x = search.maximum()
        scale = objective.vecchia.score(search.parameters, x, derivatives=False).scale
        if not (plan.quick or search.is_dense):
            x, scale = search.centered(objective, x)
            most = kriging.MOST_TRIED_FOR_FEW if n <= tuning().few_sites else kriging.MOST_TRIED
            if len(x) <= most:
                x, _, scale = search.best_trial(objective, x, tol, bar)
        every = replace(
            search.parameters, given=search.parameters.at(x).times(scale), profiled=False
        )
        information = objective.vecchia.score(every, every.vector()).information
    if search.space.is_too_long(x):
        choices.append(
            f"a length stopped at {LONGEST:g} times the extent of the sites, since the values "
            "hardly vary along an axis, or follow a trend"
        )
    return Found(every.given, every.standard_errors(information), choices)


def likely_nugget(model: Model, data: Observations, engine: Engine) -> Model:
    """The model with an estimate of its nugget, from a sample of the sites."""
    least = kriging.LEAST_NUGGET * prior_variance(model, data.sites) * (not data.known.all())
    model, varies = model._replace(nuggets=np.array([least])), varying(data)
    if len(data.y) - data.H.shape[1] < kriging.SITES_FOR_NUGGET or not varies.any():
        return model
    sample = sample_of(data._replace(y=data.y[:, varies]))
    if (first := originals(sample.sites, sample.y)) is not None:
        sample = sample.take(np.unique(first))
    with one_blas_thread:
        wide = WideSearch(model, ["nugget", "level"], sample, len(data.y), in_this_process(engine))
        try:
            objective, x = _Search(wide, sample, engine).maximum()
        except LinAlgError:  # the fit itself says why
            return model
        scale = objective.vecchia.score(wide.space.parameters, x, derivatives=False).scale
    scale = np.clip(scale, 1 / kriging.VARIANCE_SLACK, kriging.VARIANCE_SLACK)
    return model._replace(nuggets=np.maximum(scale * objective.parameters.at(x).nuggets, least))
