"""Maximum likelihood: a wide search on the pilot's, then a few trials of the true one."""

import itertools
import logging
import math
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from tqdm import tqdm

from h2dask._batch.blocks import Array
from h2dask._build.api import kernel_geometry
from h2dask._runtime.audience import is_watched
from h2dask._runtime.engine import Engine
from h2dask._runtime.task import one_blas_thread
from h2dask.gp._chart import Box, Hill
from h2dask.gp._covariance import FEW_SITES, factor_for_likelihood
from h2dask.gp._parameters import Entry, Model, Parameters
from h2dask.gp._pilot import Observations, Pilot
from h2dask.gp._trend import Regression
from h2dask.gp._trials import Trial, climb_truly
from h2dask.kernels._intrinsic import lifted, radius_of, typical_variance
from h2dask.kernels._kernels import MOST_MATERN_ORDER
from h2dask.kernels._terms import tree_metric

_log = logging.getLogger("h2dask.gp")

_LONGEST = 1e3  # length, in extents of the sites
DENSE = 600  # sites, up to which the pilot is the true likelihood
# The pilot's first run and its most groups, for the wide search and beside the trials.
_ROUGH, _FINE = (128, 32), (256, 512)
_ENOUGH, _ENOUGH_FOR_FEW = 0.1, 5e-4  # gains in log-likelihood that are not worth a trial
_MOST_RETREATS = 4
_SINGULAR = (
    "the covariance matrix is singular for all parameters that were tried; raise `nugget`, or "
    "let it be fitted"
)


class Optimum(NamedTuple):
    model: Model
    standard_errors: dict[str, Any]


class Search:
    """The likelihood of one set of observations, over the free parameters."""

    def __init__(self, parameters: Parameters, data: Observations) -> None:
        sites, H, y, _ = data
        spread = float(((y - H @ np.linalg.lstsq(H, y)[0]) ** 2).mean())
        if spread <= 1e-26 * (y**2).mean():
            raise ValueError(
                f"the values of the {len(y):,} sample(s) do not vary around the trend, so no "
                "covariance can be fitted; give the parameters instead"
            )
        self.data, self.parameters, self.kinds = data, parameters, parameters.kinds
        self.radius, self.extent = radius_of(sites), 2 * radius_of(sites)
        prior = typical_variance(parameters.given.kernel._terms(), self.radius)
        self.unit = spread if "variance" in parameters.free and not parameters.profiled else prior
        least_nugget = max(1e-10, 1e-13 * len(sites))  # rounding grows with the norm
        limits = {
            "length": (1e-9 * self.extent, _LONGEST * self.extent),
            "variance": (1e-10, 1e10),
            "nugget": (
                least_nugget,
                1e8 * max(1, 0 if parameters.profiled else spread / self.unit),
            ),
            "angles": (-1e4, 1e4),
            "nu": (0.05, 0.99 * MOST_MATERN_ORDER),
            "exponent": (0.02, 1.98),
        }
        self.units = np.array([self._unit(e) for e in parameters.entries for _ in e.value.flat])
        ends = np.reshape([limits[kind] for kind in self.kinds], (-1, 2)).T * self.units
        self.box = Box(*map(parameters.vector, ends))
        self.given = self.box.clip(parameters.vector())

    def _unit(self, entry: Entry) -> float:
        """The field's value for a field of the usual size, if it is a variance."""
        if entry.kind != "variance":
            return self.unit if entry.kind == "nugget" else 1.0
        return self.unit * float(entry.value) / typical_variance(entry.owner._terms(), self.radius)

    def _shapes(self) -> list[Array]:
        """Proportions of the lengths: those given, and the sites', whose units may differ."""
        given = self.given[self.kinds == "length"]
        shapes = [given - given.max(initial=-np.inf) + math.log(self.extent)]
        extents = np.ptp(self.data.sites, axis=0)
        axes = getattr(self.parameters.given.kernel, "axes", range(len(extents)))
        extents = np.sqrt(np.bincount(axes, extents**2))
        if len(given) == len(extents) > 1:
            shapes.append(np.log(np.where(extents, extents, self.extent)))
        return shapes

    def _starts(self) -> list[Array]:
        """A grid over the scale of the lengths and of the nugget. Far from the right length the
        likelihood is flat, and a local search would stay there."""
        starts, lengths = [], np.log(np.geomspace(1e-4, 1, 7))
        for shape, length, nugget in itertools.product(self._shapes(), lengths, (1e-4, 1e-2, 1)):
            x = np.where(self.kinds == "variance", np.log(self.units), self.given)
            x[self.kinds == "length"] = shape + length
            x[self.kinds == "nugget"] = math.log(nugget * self.unit)
            x[self.kinds == "nu"] = np.minimum(x[self.kinds == "nu"], 1)
            starts.append(self.box.clip(x))
        return [*np.unique(starts, axis=0)]

    def _turns(self, x: Array) -> list[Array]:
        """Equal lengths give the angles no slope, so these start with unequal ones."""
        lengths, angles, turned = self.kinds == "length", self.kinds == "angles", []
        for turns in np.random.default_rng(0).uniform(0, np.pi, (12 * angles.sum(), angles.sum())):
            turned.append(x.copy())
            turned[-1][angles] = turns
            if lengths.any():
                turned[-1][lengths] = x[lengths].mean() + np.linspace(0.4, -0.4, lengths.sum())
        return [*map(self.box.clip, turned)]

    def _hill(self, x: Array, effort: tuple[int, int]) -> Hill:
        metric = tree_metric(self.parameters.at(x).kernel._terms(), self.data.sites.shape[1])
        return Hill(Pilot(self.data, metric, *effort), self.parameters, self.box)

    def _retreat(self, x: Array) -> Array:
        """Toward a definite matrix. Small blocks stay definite longer than large ones."""
        return self.box.clip(x + 4 * (self.kinds == "nugget") - 0.7 * (self.kinds == "length"))

    def _pilot_summit(self) -> tuple[Hill, Array]:
        starts = self._starts()
        dense, hill = len(self.data.y) <= DENSE, self._hill(starts[-1], _ROUGH)
        rough = 0.03 if dense else 0.3
        summits = [hill.summit(x, rough) for x in (self.given, max(starts, key=hill.height))]
        x = max(summits, key=hill.height)
        if turns := sorted(self._turns(x), key=hill.height)[-2:]:
            x = max([x, *(hill.summit(turn, rough) for turn in turns)], key=hill.height)
        hill = self._hill(x, (DENSE, 0) if dense else _FINE)  # with neighbors in the fitted metric
        for _ in range(_MOST_RETREATS):
            x = x if hill.score(x) else self._retreat(x)
        x = hill.summit(x, 1e-6 if dense else 0.02)
        if hill.score(x) is None:
            raise LinAlgError(_SINGULAR)
        return hill, x

    def _optimum(self, pilot: Pilot, x: Array, scale: float) -> Optimum:
        """The standard errors come from the pilot's information, with the scale as a parameter."""
        model = self.parameters.at(x).times(scale)
        every = Parameters(model, self.parameters.free, may_profile=False)
        information = pilot.score(every, every.vector()).information
        sizes = np.sqrt(np.maximum(information.diagonal(), 1e-100))
        curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
        errors = np.sqrt(axes**2 @ (1 / np.maximum(curvatures, 1e-14))) / sizes
        rates = np.where(every.kinds == "angles", math.degrees(1), np.exp(every.vector()))
        return Optimum(model, every.by_path(errors * rates))

    def quick(self) -> Model:
        """The pilot's best model, from any start."""
        with one_blas_thread:
            hill, x = self._pilot_summit()
            return self.parameters.at(x).times(hill.pilot.score(self.parameters, x).scale)

    def optimum(self, tol: float | None, engine: Engine) -> Optimum:
        """The most likely model."""
        form = "h2dask fit: {n} trials [{elapsed}{postfix}]"
        bar = tqdm(file=sys.stderr, leave=False, bar_format=form, disable=not is_watched())
        with bar, one_blas_thread:
            hill, x = self._pilot_summit()
            if len(self.data.y) <= DENSE:
                scale = hill.pilot.score(self.parameters, x).scale
            else:
                x, _, scale = self._best_trial(hill, x, tol, engine, bar)
            optimum = self._optimum(hill.pilot, x, scale)
        if (x > self.box.high - 1e-2)[self.kinds == "length"].any():
            warnings.warn(
                f"a fitted length stopped at {_LONGEST:g} times the extent of the sites: the "
                "values hardly vary along an axis, or they follow a trend; try a linear trend",
                stacklevel=4,
            )
        return optimum

    def _best_trial(
        self, hill: Hill, start: Array, tol: float | None, engine: Engine, bar: Any
    ) -> Trial:
        (sites, H, y, restricted), count = self.data, itertools.count(1)
        geometry = kernel_geometry(sites, self.parameters.at(start).kernel)  # for every trial
        enough = _ENOUGH_FOR_FEW if len(y) <= FEW_SITES else _ENOUGH

        def evaluate(x: Array) -> Trial:
            model = self.parameters.at(x)
            kernel = lifted(model.kernel, self.radius, sites.shape[1])
            noise = np.broadcast_to(model.nugget, len(y))
            try:
                sweep, logdet = factor_for_likelihood(geometry, kernel, noise, tol, engine)
                fit = Regression.of(sweep, H, y)
            except LinAlgError:
                return Trial(x, -math.inf, 1.0)
            values = fit.freedom(restricted) * y.shape[1]
            scale = fit.squares / values if self.parameters.profiled else 1.0
            value, model = fit.log_likelihood(logdet, restricted, scale), model.times(scale)
            text = f"log-likelihood {value:.3f}"
            _log.info(
                "trial %d: %s at %s, nugget %.6g",
                next(count),
                text,
                model.kernel,
                noise.mean() * scale,
            )
            bar.set_postfix_str(text, refresh=False)
            bar.update()
            return Trial(x, value, scale)

        first = evaluate(start)
        for _ in range(_MOST_RETREATS):
            first = first if math.isfinite(first.value) else evaluate(self._retreat(first.x))
        if not math.isfinite(first.value):
            raise LinAlgError(_SINGULAR)
        best, converged = (
            climb_truly(hill, first, evaluate, enough) if len(start) else (first, True)
        )
        if not converged:
            warnings.warn(
                "the search for the maximum likelihood did not converge; start it again from the "
                "fitted kernel and nugget",
                stacklevel=5,
            )
        return best
