"""A kernel's gradient, through symmetric radial kernels, so that the same hierarchy applies it.

With r = |M (x - y)|, the gradient of f(r) in x is f'(r) / r times MᵀM (x - y).
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels._covariances import Matern
from h2dask.kernels._kernels import FromTerms, Kernel
from h2dask.kernels._terms import Factor, Shape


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
        return lower._terms()[0][0]._replace(amplitude=-ratio * f.amplitude)
    if f.shape == Shape.POWER and f.parameter > 1:
        return f._replace(amplitude=f.parameter * f.amplitude, parameter=f.parameter - 2)
    if f.shape == Shape.THIN_PLATE:  # less a constant, which weights that fit a plane do not see
        return Factor(Shape.LOGARITHM, 2 * f.amplitude)
    return None


def slope_terms(kernel: object, dimension: int) -> list[SlopeTerm]:
    """The terms of the gradient, by the product rule."""
    if not isinstance(kernel, Kernel):
        raise TypeError("slopes need a kernel from `h2dask.kernels`, since a callable's are hidden")
    found = []
    for product in kernel._terms():
        for number, factor in enumerate(product):
            if (derived := _over_r(factor)) is None:
                raise ValueError(
                    f"a surface with the kernel {kernel} has a corner at every site, so it has no "
                    "slopes; use Matern with nu above 1, Gaussian, Power with an exponent above 1, "
                    "or ThinPlate"
                )
            metric, others = factor.metric(dimension), product[:number] + product[number + 1 :]
            found.append(SlopeTerm(FromTerms.of([[derived, *others]]), metric.T @ metric))
    return found
