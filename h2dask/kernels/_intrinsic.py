"""Variograms without a sill, as covariances.

-rᵖ and r² log r are definite only on vectors orthogonal to a trend. Adding a large enough
b - a r² makes them definite within a ball. Such vectors do not see the sum, so predictions, their
errors and the restricted likelihood stay as they were, and Cholesky's method applies.
"""

import math

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels._kernels import FromTerms, Kernel
from h2dask.kernels._terms import Factor, Shape, Terms, is_definite

_DEGREES = {Shape.POWER: 0, Shape.THIN_PLATE: 1}


def trend_degree(terms: Terms) -> int | None:
    """The degree of the polynomial trend that kriging with this kernel needs: -1 for a
    covariance, and None if no trend will do."""
    degree = -1
    for product in terms:
        first, *others = product
        sign = -1 if first.shape == Shape.POWER else 1
        if first.shape in _DEGREES and not others and sign * first.amplitude > 0:
            degree = max(degree, _DEGREES[first.shape])
        elif not is_definite([product]):
            return None
    return degree


def radius_of(points: Array) -> float:
    """The radius of a ball that holds the points."""
    return float(np.linalg.norm(np.ptp(points, axis=0))) / 2 or 1.0


def _radius(f: Factor, extents: Array) -> float:
    """The radius of a ball that holds a box with these sides, in the factor's own lengths."""
    return float(np.linalg.norm(np.abs(f.metric(len(extents))) @ extents)) / 2 or 1.0


def typical_variance(terms: Terms, extents: Array) -> float:
    """The variance, or where there is no sill, about the variogram across a box of these sides."""

    def size(f: Factor) -> float:
        exponent = {Shape.POWER: f.parameter, Shape.THIN_PLATE: 2}.get(f.shape)
        return abs(f.amplitude) * (_radius(f, extents) ** exponent if exponent else 1.0)

    return sum(math.prod(map(size, product)) for product in terms)


def lifted(kernel: Kernel, extents: Array) -> Kernel:
    """A covariance that kriges as `kernel` does, for points within a box of these sides."""
    dimension, constant, slope = len(extents), 0.0, 0.0
    for f in (first for first, *_ in kernel._terms() if first.shape in _DEGREES):
        radius = _radius(f, extents)
        if f.shape == Shape.POWER:  # twice the least, which is the ball's Riesz energy
            p, d = f.parameter / 2, dimension / 2
            least = math.exp(math.lgamma(1 - p) + math.lgamma(d + p) - math.lgamma(d))
            constant -= 2 * least * f.amplitude * radius**f.parameter
        else:  # both about twice what dense samples of balls need
            a = 2 + math.log(dimension)
            constant += f.amplitude * (a + 1) * a**2 * radius**2
            slope += f.amplitude * (a + math.log(radius))
    return with_lift(kernel, constant, slope / constant if constant else 0.0)


def with_lift(kernel: Kernel, amplitude: float, parameter: float) -> Kernel:
    """The kernel plus amplitude (1 - parameter r²)."""
    lift = Factor(Shape.LIFT, amplitude, parameter=parameter)
    return FromTerms.of([*kernel._terms(), [lift]]) if amplitude else kernel


def lift_of(kernel: object) -> tuple[float, float]:
    """The amplitude and parameter that `with_lift` was given, or zeros."""
    if not isinstance(kernel, FromTerms):
        return 0.0, 0.0
    return kernel.products[-1][0].amplitude, kernel.products[-1][0].parameter
