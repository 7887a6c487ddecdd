"""Seeded studies on simulated surveys. Fits with no starting values are judged by the
log-likelihood that a dense, independent climb reaches from the true parameters; and fits with no
tuning at all, by their error at held-out sites."""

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
USUAL = ["length", "variance", "nugget"]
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
    def has_lengths(self) -> bool:
        return self.kernel != "thinplate" and (self.kernel != "power" or np.ndim(self.truth[0]) > 0)

    @property
    def trend(self) -> Array:
        ones = np.ones((len(self.X), 1))
        slopes = (self.X - self.X.mean(axis=0)) / self.X.std(axis=0)
        return np.hstack([ones, slopes]) if self.kernel == "thinplate" else ones

    def make(self, arguments: list[Any]) -> Kernel:
        return KERNELS[self.kernel](*arguments[:-1])


def survey(seed: int, *, is_turned: bool = False) -> Survey:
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
    if is_turned:  # in the first two axes, whose units must then agree
        turn, units = rng.uniform(0.3, 1.3), np.resize(units, X.shape[1])
        units[1], length = units[0], lengths * np.where(np.arange(len(units)) < 2, units[0], units)
        length[1] /= rng.uniform(3, 8)
        length[0] *= 2
    X = (X + rng.uniform(0, 1e4, X.shape[1])) * units
    size = variance * (10 * (units[0] * lengths[0]) ** 2 if name == "thinplate" else 1)
    if name == "power" and not np.ndim(length):
        variance /= length**1.2
    truth = [length, variance]
    if name == "nested":
        truth = [length / 3, variance / 2, 2 * length, variance]
    found = Survey(layout, name, X, X[:, 0], [*truth, size * rng.choice([0.01, 0.05, 0.25])])
    if is_turned:  # the field is drawn on the turned axes
        found = found._replace(X=X.copy())
        X[:, :2] = X[:, :2] @ [[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]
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
        gp = GaussianProcess(case.make(ones), None, trend, USUAL[not case.has_lengths :]).fit(
            case.X, case.y
        )
    assert isinstance(gp.kernel_, Kernel)
    return dense_likelihood(case, gp.kernel_, gp.nugget_)


KINDS = ("plain",) * 5 + ("skewed", "turned", "noise", "several", "turned")


def excess_error(seed: int) -> float:
    """The held-out error of a fit with no tuning, over that of one which starts from the truth."""
    kind, rng = KINDS[seed % 10], np.random.default_rng(seed)
    number = seed
    while kind != "plain" and (number % 9 in (6, 7) or (kind == "turned" and number % 9 == 8)):
        number += 4  # the same layout, with a kernel that has a sill
    case = survey(number, is_turned=kind == "turned")
    X, y, kernel, nugget = case.X, case.y, case.make(case.truth), case.truth[-1]
    held, free = rng.random(len(X)) < 0.4, USUAL[not case.has_lengths :]
    z, options = (y - y.mean()) / y.std(), {}
    if kind == "skewed":
        y, nugget = np.exp(1.5 * z), None
    elif kind == "noise":
        y = rng.normal(42, 0.45, len(y))
    elif kind == "turned":
        free = [*free, "angles"]
    given = np.where(held, np.nan, y)
    if kind == "several":  # a second variable in other units, seen at other sites
        root = np.linalg.cholesky(kernel(X, X) + nugget * np.eye(len(X)))
        other = 1e3 * (-0.8 * y + 0.6 * root @ rng.normal(size=len(y)))
        given = np.c_[given, np.where(rng.random(len(X)) < 0.3, np.nan, other)]
        nugget, options = None, {"cokrige": True}

    def error(gp: GaussianProcess) -> float:
        return np.sqrt(
            np.mean((gp.fit(X, given).predict(X[held]).T.reshape(-1, held.sum())[0] - y[held]) ** 2)
        )

    if kind == "noise":
        told = np.sqrt(np.mean((y[~held].mean() - y[held]) ** 2))
    else:
        told = error(GaussianProcess(kernel, nugget, "constant", free, **options))
    return error(GaussianProcess(**options)) / told
