"""Kernels that kriging derives from a user's: covariances for variograms and for several
variables, and gradients.

-rᵖ and r² log r are definite only on vectors orthogonal to a trend. Adding a large enough
b - a r² makes them definite within a ball. Such vectors do not see the sum, so predictions, their
errors and the restricted likelihood stay as they were, and Cholesky's method applies.

With r = |M (x - y)|, the gradient of f(r) in x is f'(r) / r times MᵀM (x - y).
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels._covariances import Matern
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
        if f.matrix:
            return float(np.diagonal(f.matrix).mean())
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
    plates = (first for first, *_ in kernel._terms() if first.shape == Shape.THIN_PLATE)
    axes = next(plates, Factor(Shape.LIFT, 0.0))  # r is in a thin plate's own lengths
    lift = axes._replace(shape=Shape.LIFT, amplitude=amplitude, parameter=parameter)
    return FromTerms.of([*kernel._terms(), [lift]]) if amplitude else kernel


def lift_of(kernel: object) -> tuple[float, float]:
    """The amplitude and parameter that `with_lift` was given, or zeros."""
    last = kernel.products[-1][0] if isinstance(kernel, FromTerms) else None
    return (last.amplitude, last.parameter) if last and last.shape == Shape.LIFT else (0.0, 0.0)


def coregionalized(kernel: Kernel, matrices: Array) -> Kernel:
    """The linear model of coregionalization: between variables i and j, term t of the kernel counts
    `matrices[t, i, j]` times. A point's last coordinate is its variable's number."""
    terms = []
    for product, matrix in zip(kernel._terms(), matrices.tolist(), strict=True):
        between = Factor(Shape.COREGIONAL, 1.0, matrix=tuple(map(tuple, matrix)))
        terms.append([f._replace(numbered=True) for f in (*product, between)])
    return FromTerms.of(terms)


class SlopeTerm(NamedTuple):
    """kernel(x, y) * metric @ (x - y)."""

    kernel: Kernel
    metric: Array


def _over_r(f: Factor) -> Factor | None:
    """f'(r) / r, or None if the field is too rough to have slopes."""
    if f.shape == Shape.GAUSSIAN:
        return f._replace(amplitude=-f.amplitude)
    if f.shape in (Shape.MATERN_32, Shape.MATERN_52, Shape.MATERN) and f.parameter > 1:
        ratio = f.parameter / (f.parameter - 1)
        lower = Matern(np.divide(f.length, math.sqrt(ratio)), f.parameter - 1, angles=f.angles)
        return lower._terms()[0][0]._replace(amplitude=-ratio * f.amplitude, numbered=f.numbered)
    if f.shape == Shape.POWER and f.parameter > 1:
        return f._replace(amplitude=f.parameter * f.amplitude, parameter=f.parameter - 2)
    if f.shape == Shape.THIN_PLATE:  # less a constant, which weights that fit a plane do not see
        return f._replace(shape=Shape.LOGARITHM, amplitude=2 * f.amplitude)
    return None


def slope_terms(kernel: object, dimension: int) -> list[SlopeTerm]:
    """The terms of the gradient, by the product rule."""
    if not isinstance(kernel, Kernel):
        raise TypeError("slopes need a kernel from `h2dask.kernels`, since a callable's are hidden")
    found = []
    for product in kernel._terms():
        for number, factor in enumerate(f for f in product if not f.matrix):  # which comes last
            if (derived := _over_r(factor)) is None:
                raise ValueError(
                    f"a surface with the kernel {kernel} has a corner at every site, so it has no "
                    "slopes; use Matern with nu above 1, Gaussian, Power with an exponent above 1, "
                    "or ThinPlate"
                )
            metric, others = factor.metric(dimension), product[:number] + product[number + 1 :]
            found.append(SlopeTerm(FromTerms.of([[derived, *others]]), metric.T @ metric))
    return found
