"""From a kernel's terms to the compiled code that writes its blocks."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.closures import Closure
from h2dask.kernels import _layers as layers
from h2dask.kernels._compiled import Radial, bind_radial
from h2dask.kernels._hankel import wave_parameters
from h2dask.kernels._terms import Factor, Shape, Terms, is_complex

_FAMILIES = {
    Shape.LOGARITHM: layers.LAPLACE_2D,
    Shape.INVERSE: layers.LAPLACE_3D,
    Shape.HANKEL: layers.WAVE_2D,
    Shape.WAVE_OVER_R: layers.WAVE_3D,
}


class Role(NamedTuple):
    """What the points do as rows, or as columns: `derivative` multiplies the Green's function's
    along their normals, and `weights` multiply the whole entry."""

    derivative: complex = 0
    normals: Array = np.empty((0, 0))
    weights: Array = np.empty(0)


def green_arguments(
    green: Factor, factors: tuple[complex, ...], dtype: np.dtype, offset: float = 0.0
) -> tuple[int, Array, Array]:
    """The form, parameters and coefficients of `Layered`. `factors` multiply the Green's
    function, and its derivatives along the normals of the rows and of the columns."""
    form = _FAMILIES[green.shape] + layers.DERIVATIVES * any(factors[1:])
    form += layers.COMPLEX * (dtype.kind == "c") + layers.DAMPED * bool(green.damping)
    coefficients = np.append(green.amplitude * np.array(factors, complex), offset)
    parameters = wave_parameters(green.wavenumber, tabulated=green.shape == Shape.HANKEL)
    return form, parameters, coefficients.view(np.float64)


def green_closure(
    green: Factor,
    single: complex,
    row: Role,
    col: Role,
    *,
    points: Array,
    dtype: np.dtype,
    offset: float = 0.0,
) -> Closure:
    """`single` times a Green's function plus its derivatives, all times `offset` plus the product
    of the weights. `dtype` must be complex if any of them is."""
    arguments = green_arguments(green, (single, row.derivative, col.derivative), dtype, offset)
    sides = (layers.Side(native(role.normals), native(role.weights)) for role in (row, col))
    return Closure(layers.bind_layered, layers.Layered(*arguments, native(points), *sides))


def closure_of(terms: Terms, points: Array) -> Closure | None:
    """What evaluates a kernel between these points, if one compiled function can."""
    if not is_complex(terms):
        return Closure(bind_radial, Radial.of(terms, points))
    if len(terms) > 1 or len(terms[0]) > 1 or points.shape[1] > layers.AXES:
        return None
    return green_closure(terms[0][0], 1, Role(), Role(), points=points, dtype=np.dtype(complex))
