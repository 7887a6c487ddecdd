"""Blocks of a Green's function and of its normal derivatives, in vector instructions."""

import math
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from h2dask._batch.blocks import Array, native
from h2dask._batch.closures import Closure, bind
from h2dask._batch.mat import Mat, column, columns, dense, rows_of, scratch
from h2dask._batch.workspace import Work, count_flops
from h2dask._native.intrinsics import Pointer, intrinsic, pointer
from h2dask._native.jit import brief, inner
from h2dask._native.lanes import REGISTER, Lanes, Memory
from h2dask.kernels._compiled import Radial, bind_radial
from h2dask.kernels._green import (
    MODULUS_SQUARED,
    WAVENUMBER,
    Green,
    Pair,
    decay,
    laplace_2d,
    laplace_3d,
    wave_2d,
    wave_3d,
    wave_parameters,
)
from h2dask.kernels._terms import Factor, Shape, Terms, has_wave

AXES = 3  # fewer are padded with zeros
_NORMAL, _WEIGHT, FIELDS = AXES, 2 * AXES, 2 * AXES + 1  # the columns of a gathered side
# A form is the sum of one of the first four, and any of the rest.
LAPLACE_2D, LAPLACE_3D, WAVE_2D, WAVE_3D = range(4)
DERIVATIVES, COMPLEX, DAMPED = 4, 8, 16
LANES = 2 * REGISTER  # two chains hide latency; more would spill registers
_CHUNK = 2048  # entries
_FLOPS_PER_NUMBER = 50
_FAMILIES = {
    Shape.LOGARITHM: LAPLACE_2D,
    Shape.INVERSE: LAPLACE_3D,
    Shape.HANKEL: WAVE_2D,
    Shape.WAVE_OVER_R: WAVE_3D,
}


class Side(NamedTuple):
    """What the points have as rows, or as columns. Empty normals are 0, and empty weights 1."""

    normals: Array
    weights: Array


class Layered(NamedTuple):
    """A Green's function and its derivatives between points. `_block` explains the coefficients."""

    form: int
    parameters: Array
    coefficients: Array
    points: Array
    rows: Side
    cols: Side


def _block(green: Green, dimension: int, *, derivatives: bool, is_complex: bool) -> Any:
    """The compiled `f(parameters, coefficients, x, y, out)`, for gathered sides x and y.

    The complex coefficients are those of G and of its derivatives along the normals of x, of y and
    of both, and then an offset to the product of their weights. It writes whole vectors, and so
    past the end of `out`. Returns 0, or NaN if a value is not finite.
    """

    def entries(parameters: Memory, coefficients: Memory, x: list[Lanes], y: list[Lanes]) -> Pair:
        coefficient = partial(Pair.repeated, coefficients, is_complex=is_complex)
        steps = [x[a] - y[a] for a in range(AXES)]
        s = reduce(add, (step * step for step in steps))
        value, slope_over_r = green(parameters, s)
        total = value.times(coefficient(0))
        if derivatives:
            along_x, along_y = (
                reduce(add, (step * side[_NORMAL + a] for a, step in enumerate(steps)))
                for side in (x, y)
            )
            both = coefficient(1).scaled(along_x).plus(coefficient(2).scaled(0.0 - along_y))
            total = total.plus(slope_over_r.times(both))
            # Helmholtz's equation gives the second derivative.
            k, share = Pair.repeated(parameters, WAVENUMBER, is_complex), along_x * along_y / s
            square = k.times(k) if is_complex else Pair(0.0 - parameters.repeated(MODULUS_SQUARED))
            cosine = reduce(add, (x[_NORMAL + a] * y[_NORMAL + a] for a in range(AXES)))
            second = slope_over_r.scaled(share * dimension - cosine)
            second = second.plus(value.times(square).scaled(share))
            total = total.plus_if_needed(second, coefficients, 3, is_complex)
        real, imag = total.scaled(x[_WEIGHT] * y[_WEIGHT] + coefficient(4).real)
        return Pair(real.where(s > 0.0, 0.0), None if imag is None else imag.where(s > 0.0, 0.0))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parameters, coefficients = (Memory(builder, start, LANES) for start in args[:2])
        x, y, out = (Mat(*cgutils.unpack_tuple(builder, each)) for each in args[2:])
        number: Any = args[2].type.elements[1]

        def column(a: Mat, j: Any) -> Memory:
            return Memory(builder, a.start, LANES).after(builder.mul(a.stride, j))

        sums = cgutils.alloca_once_value(builder, parameters.repeated(0).constant(0.0).value)
        with cgutils.for_range(builder, out.cols) as loop:
            point = [column(y, number(a)).after(loop.index).repeated(0) for a in range(FIELDS)]
            target = column(out, loop.index)
            with cgutils.for_range_slice(builder, number(0), x.rows, number(LANES)) as (i, _):
                rows = [column(x, number(a)).load(i) for a in range(FIELDS)]
                real, imag = values = entries(parameters, coefficients, rows, point)
                values.store(target, i)
                zeros = (real if imag is None else real + imag) * 0.0
                builder.store((zeros + Lanes(builder, builder.load(sums))).value, sums)
        return Lanes(builder, builder.load(sums)).total()

    def typer(_: Any, parameters: Any, coefficients: Any, x: Any, y: Any, out: Any) -> Any:
        return types.float64(parameters, coefficients, x, y, out), build

    return intrinsic(typer)


def _either(green: Green, dimension: int, *, is_complex: bool) -> Any:
    plain = _block(green, dimension, derivatives=False, is_complex=is_complex)
    derived = _block(green, dimension, derivatives=True, is_complex=is_complex)
    return plain, derived


_log, _log_derived = _either(laplace_2d, 2, is_complex=False)
_inverse, _inverse_derived = _either(laplace_3d, 3, is_complex=False)
_hankel, _hankel_derived = _either(partial(wave_2d, damped=True), 2, is_complex=True)
_wave, _wave_derived = _either(partial(wave_3d, damped=False), 3, is_complex=True)
_damped, _damped_derived = _either(partial(wave_3d, damped=True), 3, is_complex=True)
_complex_log = _block(laplace_2d, 2, derivatives=True, is_complex=True)
_complex_inverse = _block(laplace_3d, 3, derivatives=True, is_complex=True)
_decay_2d = _block(partial(decay, wave_2d), 2, derivatives=True, is_complex=False)
_decay_3d = _block(partial(decay, wave_3d), 3, derivatives=True, is_complex=False)


@inner
def evaluate(form: int, known: Pointer, factors: Pointer, x: Mat, y: Mat, out: Mat) -> float:
    family, derived = form % DERIVATIVES, form & DERIVATIVES
    if form & DAMPED and not form & COMPLEX:
        if family == WAVE_3D:
            return _decay_3d(known, factors, x, y, out)
        return _decay_2d(known, factors, x, y, out)
    if family == WAVE_3D and form & DAMPED:
        if derived:
            return _damped_derived(known, factors, x, y, out)
        return _damped(known, factors, x, y, out)
    if family == WAVE_3D:
        if derived:
            return _wave_derived(known, factors, x, y, out)
        return _wave(known, factors, x, y, out)
    if family == WAVE_2D:
        if derived:
            return _hankel_derived(known, factors, x, y, out)
        return _hankel(known, factors, x, y, out)
    if family == LAPLACE_3D:
        if form & COMPLEX:
            return _complex_inverse(known, factors, x, y, out)
        if derived:
            return _inverse_derived(known, factors, x, y, out)
        return _inverse(known, factors, x, y, out)
    if form & COMPLEX:
        return _complex_log(known, factors, x, y, out)
    if derived:
        return _log_derived(known, factors, x, y, out)
    return _log(known, factors, x, y, out)


@inner
def _gather(points: Array, side: Side, indices: Mat, out: Mat) -> None:
    """Copy these points to the rows of `out`. The last is repeated to fill it."""
    dimension, has_normals, has_weights = points.shape[1], len(side.normals), len(side.weights)
    for i in range(out.rows):
        index = indices.start[min(i, indices.rows - 1)]
        for a in range(AXES):
            is_given = a < dimension
            column(out, a)[i] = points[index, a] if is_given else 0.0
            column(out, _NORMAL + a)[i] = (
                side.normals[index, a] if is_given and has_normals else 0.0
            )
        column(out, _WEIGHT)[i] = side.weights[index] if has_weights else 1.0


@inner
def _fill(layers: Layered, work: Work, rows: Mat, cols: Mat, out: Pointer) -> bool:
    """Write one block, a complex entry as two doubles. False if a value is not finite."""
    m, parts, total = rows.rows, 2 if layers.form & COMPLEX else 1, 0.0
    known, factors = pointer(layers.parameters), pointer(layers.coefficients)
    x, step = scratch(work, (m + LANES - 1) & -LANES, FIELDS), max(_CHUNK // m, 1)
    _gather(layers.points, layers.rows, rows, x)
    room, block = scratch(work, step, FIELDS), dense(out, parts * m, cols.rows)
    for first in range(0, cols.rows, step):
        y = rows_of(room, 0, min(step, cols.rows - first))
        _gather(layers.points, layers.cols, rows_of(cols, first, y.rows), y)
        total += evaluate(layers.form, known, factors, x, y, columns(block, first, y.rows))
    count_flops(work, _FLOPS_PER_NUMBER * block.rows * block.cols)
    return math.isfinite(total)


@brief
def bind_layered(layers: Layered, words: Array) -> None:
    bind(_fill, layers, words)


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
    function, and its derivatives along the normals of the rows, of the columns and of both."""
    form = _FAMILIES[green.shape] + DERIVATIVES * any(factors[1:])
    form += COMPLEX * (dtype.kind == "c") + DAMPED * bool(green.damping)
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
    arguments = green_arguments(green, (single, row.derivative, col.derivative, 0), dtype, offset)
    sides = (Side(native(role.normals), native(role.weights)) for role in (row, col))
    return Closure(bind_layered, Layered(*arguments, native(points), *sides))


def closure_of(terms: Terms, points: Array) -> Closure | None:
    """What evaluates a kernel between these points, if one compiled function can."""
    if not has_wave(terms):
        return Closure(bind_radial, Radial.of(terms, points))
    if len(terms) > 1 or len(terms[0]) > 1 or points.shape[1] > AXES:
        return None
    dtype = np.dtype(complex if terms[0][0].is_complex else float)
    return green_closure(terms[0][0], 1, Role(), Role(), points=points, dtype=dtype)
