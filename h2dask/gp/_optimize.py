"""Maximum likelihood: a wide search on a small dense subset, then a local one on all sites."""

import itertools
import logging
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds, minimize
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._build.api import kernel_geometry
from h2dask._build.geometry import Geometry
from h2dask._runtime.engine import Engine
from h2dask._runtime.task import one_blas_thread
from h2dask.gp._cross import union_source
from h2dask.gp._parameters import Parameters, scaled
from h2dask.gp._posterior import FEW_SITES, factor_covariance, prior_variance, some_rows
from h2dask.gp._trend import Regression, Trend
from h2dask.kernels import Kernel

_log = logging.getLogger("h2dask.gp")

PILOT_SIZE = 600
_PILOT_NEIGHBORS = 4
_TRIALS_PER_PARAMETER = 60
_CURVATURE_STEP = 0.03
_LONGEST = 1e3  # length, in extents of the sites

_Factored = tuple[Callable[[Array], Array], float]  # K⁻¹, and log det K


class Model(NamedTuple):
    log_likelihood: float
    kernel: Kernel
    nugget: Array
    logs: Array


class _Likelihood:
    """The function to minimize, which remembers the best model that it has seen."""

    def __init__(
        self,
        parameters: Parameters,
        H: Array,
        y: Array,
        factor: Callable[[Kernel, Array], _Factored],
        level: int,
    ) -> None:
        self.parameters, self.H, self.y, self.factor, self.level = parameters, H, y, factor, level
        self.count = 0
        self._best: Model | None = None
        self._known: dict[bytes, float] = {}

    @property
    def best(self) -> Model:
        if self._best is None:
            raise LinAlgError(
                "the covariance matrix is singular for all parameters that were tried; raise "
                "`nugget`, or let it be fitted"
            )
        return self._best

    def __call__(self, logs: Array) -> float:
        if logs.tobytes() not in self._known:
            self._known[logs.tobytes()] = -self._evaluate(logs.copy())
        return self._known[logs.tobytes()]

    def _evaluate(self, logs: Array) -> float:
        kernel, nugget = self.parameters.at(logs)
        self.count += 1
        try:
            solve, logdet = self.factor(kernel, nugget)
            fit = Regression.of(solve, self.H, self.y)
        except LinAlgError:
            return -math.inf
        scale = fit.mean_square if self.parameters.profiled else 1.0
        if not scale > 0:
            return -math.inf
        model = Model(
            fit.log_likelihood(logdet, scale), scaled(kernel, scale), scale * nugget, logs
        )
        _log.log(
            self.level,
            "trial %d: log-likelihood %.3f at %s, nugget %.6g",
            *(self.count, model.log_likelihood, model.kernel, model.nugget.mean()),
        )
        if self._best is None or model.log_likelihood > self._best.log_likelihood:
            self._best = model
        return model.log_likelihood

    def standard_errors(self, logs: Array) -> Array:
        """The curvature's principal axes as columns, each a standard error long, or at most 1."""
        steps = _CURVATURE_STEP * np.eye(len(logs))
        hessian = np.zeros_like(steps)
        for (i, a), (j, b) in itertools.product(enumerate(steps), repeat=2):
            hessian[i, j] = self(logs + (a + b)) + self(logs - (a + b))
            hessian[i, j] -= self(logs + (a - b)) + self(logs - (a - b))
        if not np.isfinite(hessian).all():
            return 0.3 * np.eye(len(logs))
        curvatures, axes = np.linalg.eigh(hessian / (2 * _CURVATURE_STEP) ** 2)
        return axes / np.sqrt(np.maximum(curvatures, 1))

    def descend(self, start: Array, axes: Array, bounds: Bounds, finest: float) -> bool:
        """Search from steps of one of `axes` down to `finest` of one, and say if it converged.

        COBYQA fits quadratic models, and needs no gradient.
        """

        def along_axes(steps: Array) -> float:
            logs = start + axes @ steps
            inside = np.clip(logs, bounds.lb, bounds.ub)
            return self(inside) + ((logs - inside) ** 2).sum()

        if not len(start) or not math.isfinite(self(start)):
            return True
        options = {"final_tr_radius": finest, "maxfev": _TRIALS_PER_PARAMETER * (len(start) + 1)}
        return bool(minimize(along_axes, 0 * start, method="COBYQA", options=options).success)


def _pilot_rows(sites: Array) -> Array:
    """Scattered sites show the long range, and their nearest neighbors the short."""
    if len(sites) <= PILOT_SIZE:
        return np.arange(len(sites))
    centers = sites[some_rows(len(sites), PILOT_SIZE // _PILOT_NEIGHBORS)]
    return np.unique(KDTree(sites).query(centers, _PILOT_NEIGHBORS)[1])


class Search:
    """The likelihood of one set of observations, over the free parameters."""

    def __init__(self, parameters: Parameters, sites: Array, trend: Trend, y: Array) -> None:
        self.sites, self.H, self.y = sites, trend(sites), y
        spread = float(((y - self.H @ np.linalg.lstsq(self.H, y)[0]) ** 2).mean())
        if spread <= 1e-26 * (y**2).mean():
            raise ValueError(
                f"the values of the {len(y):,} sample(s) do not vary around the trend, so no "
                "covariance can be fitted; give the parameters instead"
            )
        self.parameters, (self.names, given) = parameters, parameters.listed()
        self.extents = np.ptp(sites, axis=0)
        self.extent = float(np.linalg.norm(self.extents)) or 1.0
        prior = prior_variance(parameters.kernel, sites[:1])[0]
        self.unit = spread if "variance" in parameters.free and not parameters.profiled else prior
        least_nugget = max(1e-10, 1e-13 * len(sites))  # rounding grows with the norm
        limits = {
            "length": (1e-9 * self.extent, _LONGEST * self.extent),
            "variance": (1e-10 * self.unit, 1e10 * self.unit),
            "nugget": (
                least_nugget * self.unit,
                1e8 * max(self.unit, 0 if parameters.profiled else spread),
            ),
        }
        self.bounds = Bounds(*np.log([limits[name] for name in self.names]).reshape(-1, 2).T)
        self.given = self._clipped(np.maximum(given, np.finfo(float).tiny))

    def _clipped(self, values: Array) -> Array:
        return np.clip(np.log(values), self.bounds.lb, self.bounds.ub)

    def _starts(self) -> list[Array]:
        """A grid over the scale of the lengths and of the nugget. Far from the right length the
        likelihood is flat, and a local search would stay there."""
        given, is_length = np.exp(self.given), self.names == "length"
        shapes = [given[is_length] / given[is_length].max(initial=0) * self.extent]
        if is_length.sum() == len(self.extents) > 1:  # axes may be in different units
            shapes.append(np.where(self.extents, self.extents, self.extent))
        starts = []
        for shape, length, nugget in itertools.product(
            shapes, np.geomspace(1e-4, 1, 7), (1e-4, 1e-2, 1.0)
        ):
            values = np.where(self.names == "nugget", nugget * self.unit, self.unit)
            values[is_length] = length * shape
            starts.append(self._clipped(values))
        return starts

    def pilot(self) -> tuple[Model, Array]:
        """The best model for a subset of the sites, from any start, and its standard errors.

        Length and variance trade off along a narrow ridge. In these units it is a round hill.
        """
        rows = _pilot_rows(self.sites)
        sites, positions = self.sites[rows], np.arange(len(rows))

        def factor(kernel: Kernel, nugget: Array) -> _Factored:
            matrix = union_source(kernel, sites, sites[:0]).block(positions, positions)
            matrix[positions, positions] += nugget[rows] if nugget.ndim else nugget
            cholesky = cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
            return partial(cho_solve, cholesky), 2 * np.log(cholesky[0].diagonal()).sum()

        likelihood = _Likelihood(self.parameters, self.H[rows], self.y[rows], factor, logging.DEBUG)
        with one_blas_thread:
            for start in (self.given, min(self._starts(), key=likelihood)):
                likelihood.descend(start, np.eye(len(start)), self.bounds, 0.1)
            start = likelihood.best.logs
            errors = likelihood.standard_errors(start)
            likelihood.descend(
                start, errors, self.bounds, 1e-4 if len(rows) == len(self.y) else 0.1
            )
        return likelihood.best, errors

    def optimum(self, tol: float | None, engine: Engine) -> tuple[Model, Geometry]:
        """The most likely model, and the one tree that served every evaluation."""
        (model, errors), n = self.pilot(), len(self.sites)
        geometry, converged = kernel_geometry(self.sites, model.kernel), True

        def factor(kernel: Kernel, nugget: Array) -> _Factored:
            factors = factor_covariance(geometry, kernel, np.broadcast_to(nugget, n), tol, engine)
            return partial(factors._sweep, engine=engine), factors.logdet()

        if n > PILOT_SIZE:
            likelihood = _Likelihood(self.parameters, self.H, self.y, factor, logging.INFO)
            start = min((model.logs, self.given), key=likelihood)
            converged = likelihood.descend(
                start, errors, self.bounds, 1e-3 if n <= FEW_SITES else 1e-2
            )
            model = likelihood.best
        if not converged:
            warnings.warn(
                "the search for the maximum likelihood did not converge; start it again from the "
                "fitted kernel and nugget",
                stacklevel=3,
            )
        if (model.logs > self.bounds.ub - 1e-2)[self.names == "length"].any():
            warnings.warn(
                f"a fitted length stopped at {_LONGEST:g} times the extent of the sites: the "
                "values hardly vary along an axis, or they follow a trend; try a linear trend",
                stacklevel=3,
            )
        return model, geometry
