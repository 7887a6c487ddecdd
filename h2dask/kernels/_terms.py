"""Any built-in kernel as a sum of products of radial factors."""

import math
from enum import IntEnum
from functools import reduce
from typing import NamedTuple, assert_never

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, hankel1, kve

from h2dask._batch.blocks import Array


class Shape(IntEnum):
    """A function of the scaled distance r. Pickles hold the numbers, so add at the end."""

    EXPONENTIAL = 0
    GAUSSIAN = 1
    MATERN_32 = 2
    MATERN_52 = 3
    MATERN = 4  # of any other order
    SPHERICAL = 5
    LOGARITHM = 6
    INVERSE = 7
    COSINE_OVER_R = 8
    POWER = 9
    THIN_PLATE = 10
    LIFT = 11  # 1 - parameter r², which makes a variogram definite; see `_derived`
    HANKEL = 12  # i H₀(κ r)
    WAVE_OVER_R = 13  # exp(i κ r) / r
    COREGIONAL = 14  # no function of r: an entry of a matrix, by the two points' variables


_DEFINITE = {
    Shape.EXPONENTIAL,
    Shape.GAUSSIAN,
    Shape.MATERN_32,
    Shape.MATERN_52,
    Shape.MATERN,
    Shape.SPHERICAL,  # in up to three dimensions
}

_FLAT = 1e-30  # stands for the inverse of an infinite length, so that a metric can be inverted


class Factor(NamedTuple):
    """amplitude * shape(|metric (x - y)|). `parameter` is an order, exponent or wavenumber."""

    shape: Shape
    amplitude: float
    length: float | tuple[float, ...] = 1.0
    parameter: float = 0.0
    angles: float | tuple[float, ...] | None = None
    damping: float = 0.0  # the imaginary part of a wavenumber
    numbered: bool = False  # whether a point's last coordinate is no place, but numbers a variable
    matrix: tuple[tuple[float, ...], ...] = ()

    @property
    def is_wave(self) -> bool:
        return self.shape in (Shape.HANKEL, Shape.WAVE_OVER_R)

    @property
    def is_complex(self) -> bool:
        """An imaginary wavenumber gives a real decay."""
        return self.is_wave and not (self.parameter == 0 and self.damping > 0)

    @property
    def wavenumber(self) -> complex:
        return complex(self.parameter, self.damping)

    def inverse_lengths(self, dimension: int) -> Array:
        if isinstance(self.length, tuple) and len(self.length) not in (1, dimension):
            raise ValueError(
                f"the kernel has {len(self.length)} lengths, but the points have {dimension} "
                "coordinates; give one length, or one for each axis"
            )
        if self.shape == Shape.SPHERICAL and dimension > 3:
            raise ValueError(
                f"Spherical is a covariance in up to 3 dimensions, but the points have "
                f"{dimension} coordinates; use Exponential or Matern"
            )
        inverses = np.ones(dimension) / self.length
        return np.where(inverses, inverses, _FLAT * inverses.max())

    def metric(self, dimension: int) -> Array:
        """The matrix whose rows are the kernel's axes, each divided by its length."""
        scales = np.diag(self.inverse_lengths(dimension - self.numbered))
        metric = scales if self.angles is None else scales @ rotation(self.angles).T
        return block_diag(metric, _FLAT * scales.max()) if self.numbered else metric


Terms = list[list[Factor]]


def rotation(angles: float | tuple[float, ...]) -> Array:
    """The matrix whose columns are the axes, turned about z, then the new y, then the newest x."""
    radians = np.radians(np.atleast_1d(angles))
    axes = np.eye(2 if len(radians) == 1 else 3)
    for angle, plane in zip(radians, ([0, 1], [2, 0], [1, 2]), strict=False):
        cos, sin = math.cos(angle), math.sin(angle)
        axes[:, plane] = axes[:, plane] @ [[cos, -sin], [sin, cos]]
    return axes


def _low_matern(x: Array, nu: float) -> Array:
    bessel, between = kve(nu, x), (x > 0.3) & (x <= 2)
    # SciPy's series loses two digits there; the trapezoidal rule on K's integral loses none.
    some, nodes = x[between], 0.2 * np.arange(30, 0, -1)
    total = sum(math.cosh(nu * t) * np.exp(some * (1 - math.cosh(t))) for t in nodes)
    bessel[between] = 0.2 * (total + 0.5)
    with np.errstate(all="ignore"):
        value = 2 / gamma(nu) * (x / 2) ** nu * bessel * np.exp(-x)
    # K overflows only where the value is 1, and is NaN only far past underflow.
    return np.where(np.isfinite(value), value, x < 1)


def matern(r: Array, nu: float) -> Array:
    """High orders come from two low ones by a recurrence of positive terms, since x**nu and
    K(x) would overflow apart."""
    x, steps = np.minimum(math.sqrt(2 * nu) * r, 1e4), max(math.ceil(nu) - 2, 0)
    value = _low_matern(x, nu - steps)
    before = _low_matern(x, nu - steps - 1) if steps else value
    for order in nu - np.arange(steps, 0, -1):
        before, value = value, value + x * x / (4 * order * (order - 1)) * before
    return value


def _radial(factor: Factor, r: Array) -> Array:
    match factor.shape:
        case Shape.EXPONENTIAL:
            return np.exp(-r)
        case Shape.GAUSSIAN:
            return np.exp(-r * r / 2)
        case Shape.MATERN_32:
            return (1 - (t := -math.sqrt(3) * r)) * np.exp(t)
        case Shape.MATERN_52:
            return (((t := -math.sqrt(5) * r) / 3 - 1) * t + 1) * np.exp(t)
        case Shape.MATERN:
            return matern(r, factor.parameter)
        case Shape.SPHERICAL:
            return np.maximum(1 - r, 0) ** 2 * (1 + r / 2)
        case Shape.LOGARITHM:
            return np.log(np.where(r == 0, 1, r))
        case Shape.POWER:
            return np.where(r == 0, 1, r) ** factor.parameter * (r != 0)
        case Shape.THIN_PLATE:
            return r * r * np.log(np.where(r == 0, 1, r))
        case Shape.LIFT:
            return 1 - factor.parameter * r * r
        case Shape.HANKEL:
            return np.where(r == 0, 0, 1j * hankel1(0, factor.wavenumber * r))
        case Shape.WAVE_OVER_R:
            return np.exp(1j * factor.wavenumber * r) / np.where(r == 0, np.inf, r)
        case Shape.INVERSE:
            return 1 / np.where(r == 0, np.inf, r)
        case Shape.COSINE_OVER_R:
            return np.cos(factor.parameter * r) / np.where(r == 0, np.inf, r)
        case Shape.COREGIONAL:
            raise AssertionError("it depends on no distance")
        case _:
            assert_never(factor.shape)  # a shape without its NumPy formula


def _distances(factor: Factor, x: Array, y: Array) -> Array:
    # Weighting the differences, not the points, keeps the digits of offset coordinates.
    metric = factor.metric(x.shape[1])
    if factor.angles is None:
        return cdist(x, y, w=metric.diagonal() ** 2)
    steps = np.tensordot(metric, x.T[:, :, None] - y.T[:, None], 1)
    return np.sqrt(np.einsum("aij,aij->ij", steps, steps))


def evaluate(terms: Terms, x: Array, y: Array) -> Array:
    """The kernel's block in plain NumPy."""

    def value(factor: Factor) -> Array:
        if factor.matrix:
            return np.array(factor.matrix)[np.ix_(x[:, -1].astype(int), y[:, -1].astype(int))]
        values = factor.amplitude * _radial(factor, _distances(factor, x, y))
        return values if factor.is_complex else values.real

    return reduce(np.add, (reduce(np.multiply, map(value, product)) for product in terms))


def is_complex(terms: Terms) -> bool:
    return any(f.is_complex for product in terms for f in product)


def oscillates(terms: Terms) -> bool:
    return any(f.shape == Shape.COSINE_OVER_R and f.parameter for product in terms for f in product)


def has_wave(terms: Terms) -> bool:
    return any(f.is_wave for product in terms for f in product)


def is_definite(terms: Terms) -> bool:
    """Whether the kernel is known to be positive semidefinite."""
    factors = [f for product in terms for f in product]
    lifted = any(f.shape == Shape.LIFT for f in factors)
    return lifted or all(f.matrix or (f.shape in _DEFINITE and f.amplitude >= 0) for f in factors)


def shortest_length(terms: Terms) -> float:
    """The shortest distance over which the kernel decays or oscillates, in the tree's metric. It is
    infinite for a kernel that does neither."""
    factors = sum(terms, [])
    waves = [f for f in factors if f.is_wave or f.shape == Shape.COSINE_OVER_R]
    lengths = [float(np.min(f.length)) for f in factors if f.shape in _DEFINITE]
    return min([math.inf, *lengths, *(1 / abs(f.wavenumber) for f in waves if f.wavenumber)])


def numpy_cost(terms: Terms) -> float:
    """The time of an entry in NumPy, over that of an exponential. Bessel functions are slow."""
    return sum(60 if f.shape in (Shape.MATERN, Shape.HANKEL) else 1 for f in sum(terms, []))


def has_kink(terms: Terms) -> bool:
    """Whether the kernel fails to be smooth somewhere away from distance 0."""
    return any(f.shape == Shape.SPHERICAL for product in terms for f in product)


def is_numbered(terms: Terms) -> bool:
    """Whether the kernel joins several variables, and so is no function of x - y alone."""
    return terms[0][0].numbered


def tree_metric(terms: Terms, dimension: int) -> Array:
    """The matrix M for which the kernel is about isotropic in `points @ M`, as the tree assumes it
    is. It is diagonal unless the kernel has angles.

    A product falls along any axis that one of its factors does, and a sum takes the geometric mean
    of its terms. A lift has a low rank in any metric, and a term with an infinite length would keep
    the tree from cutting an axis that the others need, so neither has a say.
    """
    products = [[f for f in each if f.shape != Shape.LIFT and not f.matrix] for each in terms]
    products = [each for each in products if each]
    products = [each for each in products if _falls_everywhere(each)] or products
    metrics = [np.vstack([f.metric(dimension) for f in each]) for each in products]
    if all(f.angles is None for each in products for f in each):
        logs = np.log([np.linalg.norm(metric, axis=0) for metric in metrics]).mean(axis=0)
        return np.diag(np.exp(logs - logs.max()))
    decomposed = [np.linalg.svd(metric)[1:] for metric in metrics]
    logarithms = [v.T * np.log(np.maximum(s, 1e-16 * s[0])) @ v for s, v in decomposed]
    logs, axes = np.linalg.eigh(np.mean(logarithms, axis=0))
    return axes * np.exp(logs - logs.max())


def _falls_everywhere(product: list[Factor]) -> bool:
    return bool(reduce(np.logical_or, (np.isfinite(f.length) for f in product)).all())
