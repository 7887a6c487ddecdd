"""Any built-in kernel as a sum of products of radial factors."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from h2dask._batch.blocks import Array


class Shape(IntEnum):
    """A function of the scaled distance r. Those up to MATERN are positive definite."""

    EXPONENTIAL = 0
    GAUSSIAN = 1
    MATERN_32 = 2
    MATERN_52 = 3
    MATERN = 4  # of any other order; the one that is not compiled
    LOGARITHM = 5
    INVERSE = 6
    COSINE_OVER_R = 7


class Factor(NamedTuple):
    """amplitude * shape(|x - y| / length). `parameter` is the order or the wavenumber."""

    shape: Shape
    amplitude: float
    length: float | tuple[float, ...] = 1.0
    parameter: float = 0.0

    def inverse_lengths(self, dimension: int) -> Array:
        if isinstance(self.length, tuple) and len(self.length) not in (1, dimension):
            raise ValueError(
                f"the kernel has {len(self.length)} lengths, but the points have {dimension} "
                "coordinates; give one length, or one for each axis"
            )
        return np.ones(dimension) / self.length


Terms = list[list[Factor]]


def _matern(r: Array, nu: float) -> Array:
    x = math.sqrt(2 * nu) * r
    with np.errstate(all="ignore"):  # in logarithms, since x**nu and K(x) overflow apart
        value = np.exp(
            (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(x) - x + np.log(kve(nu, x))
        )
    # K overflows only where the series has converged, and is NaN only far past underflow.
    series = 1 - x**2 / (4 * (nu - 1)) * (1 - x**2 / (8 * (nu - 2))) if nu > 2 else 1.0
    return np.where(np.isfinite(value), value, np.where(x < 1e3, series, 0.0))


def _radial(factor: Factor, r: Array) -> Array:
    match factor.shape:
        case Shape.EXPONENTIAL:
            return np.exp(-r)
        case Shape.GAUSSIAN:
            return np.exp(-r * r / 2)
        case Shape.MATERN_32:
            return (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r)
        case Shape.MATERN_52:
            return (1 + math.sqrt(5) * r + 5 / 3 * r * r) * np.exp(-math.sqrt(5) * r)
        case Shape.MATERN:
            return _matern(r, factor.parameter)
        case Shape.LOGARITHM:
            return np.log(np.where(r == 0, 1, r))
        case _:
            return np.cos(factor.parameter * r) / np.where(r == 0, np.inf, r)


def evaluate(terms: Terms, x: Array, y: Array) -> Array:
    """The kernel's block in plain NumPy."""

    def value(factor: Factor) -> Array:
        # Weighting the differences, not the points, keeps the digits of offset coordinates.
        r = cdist(x, y, w=factor.inverse_lengths(x.shape[1]) ** 2)
        return factor.amplitude * _radial(factor, r)

    return np.asarray(sum(math.prod(map(value, product)) for product in terms))


def is_definite(terms: Terms) -> bool:
    """Whether the kernel is known to be positive semidefinite."""
    return all(f.shape <= Shape.MATERN and f.amplitude >= 0 for product in terms for f in product)


def axis_scales(terms: Terms, dimension: int) -> Array:
    """Factors for the axes that make the kernel about isotropic, as the tree assumes it is."""
    logs = np.mean([np.log(f.inverse_lengths(dimension)) for p in terms for f in p], axis=0)
    return np.exp(logs - logs.max())
