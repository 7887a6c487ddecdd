"""Whole jobs as a user types them: no options, a random right-hand side, one thread."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from h2dask import gallery
from h2dask._batch.blocks import Array
from h2dask._bench import peers
from h2dask._bench.running import (
    Outcome,
    in_both_precisions,
    peak_bytes,
    relative,
    sampled_residual,
    timed,
    warmed_up,
)
from h2dask._bench.surfaces import golden_spiral
from h2dask._build.api import KernelFunction, from_kernel
from h2dask._build.surface.api import from_surface
from h2dask._factor.api import factorize
from h2dask._jobs.solve import solve
from h2dask.kernels import Wave3D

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
    return Outcome(seconds, peak, relative(grid.matvec(x), b))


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
    """Measure a job after a warm-up. Call this in a fresh process, for the peak's sake."""
    small = replace(job, problem="covariance-2d", n=min(job.n, _WARM_UP_SIZE))
    with warmed_up(partial(_run, small), *[in_both_precisions] * (job.n >= _MAY_HALVE)):
        return _run(job)


def ferreus(job: Job) -> Outcome | None:
    """The peer, on the points and values of a "distance-3d" job."""
    return peers.ferreus(_scattered(job), _normal(job.n), job.rtol or 0.0)
