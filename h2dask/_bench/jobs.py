"""Whole jobs as a user types them: no options, a random right-hand side, one thread."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from scipy.spatial.distance import cdist

from h2dask import gallery
from h2dask._batch.blocks import Array
from h2dask._bench.single import peak_bytes, sampled_residual, timed
from h2dask._bench.surfaces import golden_spiral
from h2dask._build.api import KernelFunction, from_kernel
from h2dask._build.surface.api import from_surface
from h2dask._factor.api import factorize
from h2dask._jobs.solve import solve
from h2dask.kernels import Exponential, Wave3D

_WARM_UP_SIZE = 1 << 14
_MAY_HALVE = 1 << 15  # points, from which a solve may factor in single precision


def negative_distance(x: Array, y: Array) -> Array:
    return -cdist(x, y)


def spherical(x: Array, y: Array) -> Array:
    t = np.minimum(cdist(x, y) / 0.3, 1)
    return 1 - 1.5 * t + 0.5 * t**3


# On uniform random points: the dimension, the kernel and the nugget.
_CALLABLES: dict[str, tuple[int, KernelFunction, float]] = {
    "distance-3d": (3, negative_distance, 0.0),
    "spherical-2d": (2, spherical, 0.01),
}


@dataclass(frozen=True)
class Job:
    """`h2dask.solve`, or without `rtol`, `from_kernel` and `factorize`."""

    problem: str
    n: int
    rtol: float | None = None
    data: Path | None = None  # the folder of Heaton's data, for that problem


class Outcome(NamedTuple):
    seconds: float
    peak_bytes: int  # of the process
    residual: float  # against the true matrix


def _normal(n: int) -> Array:
    return np.random.default_rng(1).standard_normal(n)


def _scattered(job: Job) -> Array:
    return np.random.default_rng(0).random((job.n, _CALLABLES[job.problem][0]))


def _run(job: Job) -> Outcome:
    b, grid = _normal(job.n), None
    if job.problem in _CALLABLES:
        points, (_, kernel, nugget) = _scattered(job), _CALLABLES[job.problem]
    else:
        grid, recipe = gallery.problem(job.problem, job.n), gallery.RECIPES[job.problem]
        points, kernel, nugget = grid.points, recipe.kernel, recipe.nugget
    if (rtol := job.rtol) is None:
        factors, seconds = timed(lambda: factorize(from_kernel(points, kernel, nugget=nugget)))
        x = factors.solve(b)
    else:
        x, seconds = timed(lambda: solve(points, kernel, b, nugget=nugget, rtol=rtol))
    peak = peak_bytes()
    if grid is None:
        return Outcome(seconds, peak, sampled_residual(points, kernel, nugget, x, b))
    return Outcome(seconds, peak, float(np.linalg.norm(grid.matvec(x) - b) / np.linalg.norm(b)))


def _sphere(n: int) -> Callable[[], Any]:
    points = golden_spiral(n)
    surface = points, points, np.full(n, 4 * np.pi / n), Wave3D(6)
    return lambda: factorize(from_surface(*surface, single=-6j, double=1, correction=0.5))


def prepared(job: Job) -> Callable[[], Any]:
    """The job as a function: a covariance on random points, a "sphere" that scatters a wave, or
    the fit of "heaton"."""
    if job.problem == "sphere":
        return _sphere(job.n)
    if job.problem == "heaton":
        from h2dask._bench.kriging import heaton_fit  # which imports scikit-learn

        return heaton_fit(job.data, job.n)
    recipe, b = gallery.RECIPES[job.problem], _normal(job.n)
    points = np.random.default_rng(0).random((job.n, recipe.dimension))
    if (rtol := job.rtol) is None:
        return lambda: factorize(from_kernel(points, recipe.kernel, nugget=recipe.nugget))
    return lambda: solve(points, recipe.kernel, b, nugget=recipe.nugget, rtol=rtol)


def run(job: Job) -> Outcome:
    """Once the compiled code is loaded. Call it in a fresh process, for the peak's sake."""
    with dask.config.set(num_workers=1):
        _run(replace(job, problem="covariance-2d", n=min(job.n, _WARM_UP_SIZE)))
        if job.n >= _MAY_HALVE:
            small = from_kernel(np.arange(1000.0), Exponential(1), store=False)
            factorize(small, 1e-3, dtype=np.float32).solve(np.ones(1000))
        return _run(job)


def ferreus(job: Job) -> Outcome | None:
    """ferreus_rbf on the points and values of a "distance-3d" job, if it is installed. It adds a
    constant trend, as its linear kernel requires."""
    os.environ["RAYON_NUM_THREADS"] = "1"
    try:
        from ferreus_rbf import RBFInterpolator
        from ferreus_rbf import interpolant_config as config
    except ImportError:
        return None
    points, b = _scattered(job), _normal(job.n)
    accuracy = config.FittingAccuracy(job.rtol or 0.0, config.FittingAccuracyType.Relative)
    settings = config.InterpolantSettings(config.RBFKernelType.Linear, fitting_accuracy=accuracy)
    fit, seconds = timed(lambda: RBFInterpolator(points, b[:, None], settings))
    x, trend = fit.coefficients.point_coefficients.ravel(), fit.coefficients.poly_coefficients
    residual = sampled_residual(points, negative_distance, 0.0, x, b - np.asarray(trend).item(0))
    return Outcome(seconds, peak_bytes(), residual)
