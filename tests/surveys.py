"""A seeded study: simulated surveys are fitted with no starting values, and judged by the highest
log-likelihood that a dense, independent climb reaches from the true parameters."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Gaussian, Kernel, Matern, Power, Spherical, ThinPlate

Array = np.ndarray
Generator = np.random.Generator
_UNITS = 1.0, 1e-3, 3.28, 1e3, 86_400.0  # as meters to kilometers or feet, and days to seconds


def _scattered(rng: Generator, n: int) -> tuple[Array, Array]:
    """The sites, and lengths that suit them."""
    return 300 * rng.random((n, 2)), rng.uniform(20, 70, 2)


def _gridded(rng: Generator, n: int) -> tuple[Array, Array]:
    steps = np.arange(round(n**0.5)) * 10.0
    return np.array([*itertools.product(steps, steps)]), rng.uniform(15, 60, 2)


def _holes(rng: Generator, n: int) -> tuple[Array, Array]:
    collars = 150 * (np.array([*np.ndindex(5, 5)]) + rng.uniform(-0.1, 0.1, (25, 2)))
    sites = [(*collar, -2.0 * depth) for collar in collars for depth in range(n // 25)]
    return np.array(sites), rng.uniform([200, 200, 5], [450, 450, 15])


def _tracks(rng: Generator, n: int) -> tuple[Array, Array]:
    """Straight passes over a region, each over in minutes, at times in days."""
    along, sites = np.linspace(-500, 500, n // 16)[:, None], []
    for day in np.sort(rng.uniform(0, 10, 16)):
        heading = rng.choice([-1, 1]) * rng.uniform(0.3, 0.5)
        direction = [math.sin(heading), math.cos(heading), 2e-6]
        sites.append([rng.uniform(-400, 400), 0, day] + along * direction)
    return np.concatenate(sites), rng.uniform([150, 150, 2], [400, 400, 6])


LAYOUTS = {"scattered": _scattered, "gridded": _gridded, "holes": _holes, "tracks": _tracks}
# Each makes a kernel from lengths and an amplitude. "nested" takes two of each.
KERNELS: dict[str, Callable[..., Kernel]] = {
    "exponential": Exponential,
    "matern32": lambda length, variance: Matern(length, 1.5, variance),
    "matern52": lambda length, variance: Matern(length, 2.5, variance),
    "matern": lambda length, variance: Matern(length, 0.8, variance),
    "gaussian": Gaussian,
    "spherical": Spherical,
    "power": lambda length, scale: Power(1.2, scale, length if np.ndim(length) else None),
    "thinplate": lambda _, scale: ThinPlate(scale),
    "nested": lambda a, b, c, d: Exponential(a, b) + Gaussian(c, d),
}


class Survey(NamedTuple):
    layout: str
    kernel: str
    X: Array
    y: Array
    truth: list[Any]  # the kernel's arguments, and then the nugget

    @property
    def is_intrinsic(self) -> bool:
        return self.kernel in ("power", "thinplate")

    @property
    def trend(self) -> Array:
        ones = np.ones((len(self.X), 1))
        slopes = (self.X - self.X.mean(axis=0)) / self.X.std(axis=0)
        return np.hstack([ones, slopes]) if self.kernel == "thinplate" else ones

    def make(self, arguments: list[Any]) -> Kernel:
        return KERNELS[self.kernel](*arguments[:-1])


def survey(seed: int) -> Survey:
    """Layouts and kernels take turns. A third have more sites than a dense search takes."""
    rng, layout, name = np.random.default_rng(seed), [*LAYOUTS][seed % 4], [*KERNELS][seed % 9]
    X, lengths = LAYOUTS[layout](rng, 800 if rng.random() < 1 / 3 else 400)
    units, variance = rng.choice(_UNITS, X.shape[1]), 10 ** rng.uniform(-3, 5)
    length: Any = lengths * units * (2 if name == "spherical" else 1)
    if name == "thinplate":  # it has no lengths, so its axes must be alike
        units = units[0] * lengths[0] / lengths
        length, variance = 1.0, variance / (units[0] * lengths[0]) ** 2 / 10
    elif X.shape[1] == 2 and rng.random() < 0.5:
        units, length = units[0], float(length[0])
    X = (X + rng.uniform(0, 1e4, X.shape[1])) * units
    size = variance * (10 * (units[0] * lengths[0]) ** 2 if name == "thinplate" else 1)
    if name == "power" and not np.ndim(length):
        variance /= length**1.2
    truth = [length, variance]
    if name == "nested":
        truth = [length / 3, variance / 2, 2 * length, variance]
    found = Survey(layout, name, X, X[:, 0], [*truth, size * rng.choice([0.01, 0.05, 0.25])])
    free = np.linalg.svd(found.trend)[0][:, found.trend.shape[1] * found.is_intrinsic :]
    K = free.T @ found.make(found.truth)(X, X) @ free + found.truth[-1] * np.eye(free.shape[1])
    return found._replace(y=5 * size**0.5 + free @ np.linalg.cholesky(K) @ rng.normal(size=len(K)))


def dense_likelihood(case: Survey, kernel: Kernel, nugget: float) -> float:
    """The log-likelihood at the best trend; for a variogram without a sill, of the contrasts."""
    H, y, K = case.trend, case.y - case.y.mean(), kernel(case.X, case.X)
    if case.is_intrinsic:  # projected, and along the trend twice the nugget, taken off below
        Q = np.linalg.qr(H).Q
        K -= Q @ (Q.T @ K)
        K -= (K @ Q) @ Q.T - nugget * Q @ Q.T
        y = y - Q @ (Q.T @ y)
    try:
        root = cho_factor(K + nugget * np.eye(len(y)), check_finite=False)
    except np.linalg.LinAlgError:
        return -math.inf
    solved = cho_solve(root, H, check_finite=False)
    y = y - H @ np.linalg.solve(H.T @ solved, solved.T @ y)
    logdet = 2 * np.log(root[0].diagonal()).sum() + len(y) * math.log(2 * math.pi)
    logdet -= case.is_intrinsic * H.shape[1] * math.log(4 * math.pi * nugget)
    return float(-(logdet + y @ cho_solve(root, y, check_finite=False)) / 2)


def reference(case: Survey) -> float:
    """The log-likelihood that a quasi-Newton climb reaches from the true parameters."""
    ends = np.cumsum([np.size(each) for each in case.truth])

    def height(logs: Array) -> float:
        parts = zip(case.truth, np.split(np.exp(logs), ends[:-1]), strict=True)
        arguments = [each * (part if np.ndim(each) else part[0]) for each, part in parts]
        return max(dense_likelihood(case, case.make(arguments), arguments[-1]), -1e12)

    origin = height(start := np.zeros(ends[-1]))
    found = minimize(
        lambda logs: origin - height(logs),
        start,
        method="SLSQP",
        bounds=[(-8, 8)] * len(start),
        options={"eps": 1e-5, "ftol": 1e-3, "maxiter": 40},
    )
    return origin - min(found.fun, 0)


def fitted(case: Survey) -> float:
    """The dense log-likelihood of the fit from parameters that are all 1."""
    ones = [np.ones(np.shape(each)) if np.ndim(each) else 1.0 for each in case.truth]
    trend = "linear" if case.kernel == "thinplate" else "constant"
    with warnings.catch_warnings(action="ignore"):
        gp = GaussianProcess(case.make(ones), trend=trend, optimize=True).fit(case.X, case.y)
    assert isinstance(gp.kernel_, Kernel)
    return dense_likelihood(case, gp.kernel_, gp.nugget_)
