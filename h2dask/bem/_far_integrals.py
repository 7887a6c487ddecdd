"""The layers over a triangle or a fan of four, for targets clear of it, in vector instructions.

Laplace's are in closed form. With Ω the solid angle, z the target's height, and for each edge its
outward normal m, the distance d inside it and L = ∫ dl / r along it:

    ∫ 1/r = Σ d L - z Ω        ∫ ∂(1/r)/∂n = Ω        ∇ ∫ 1/r = -Σ m L - n Ω

The hypersingular layer is the gradient of Ω, by Biot and Savart's law for a current in the edges.

Beyond the triangle's reach, L and Ω are short power series, and exact to rounding. A wave takes the
Gauss rule, where the phase at each node is that at the center times a short power series. Within
the reach, the rule's error for Laplace's kernel is taken off.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils

from h2dask._batch.mat import Mat
from h2dask._native.intrinsics import Pointer, intrinsic
from h2dask._native.jit import inner
from h2dask._native.lanes import REGISTER, Lanes, Memory
from h2dask.bem._near_integrals import (
    CENTER,
    CORNERS,
    LENGTHS,
    NORMAL,
    OUTWARD,
    SIZE,
    WIDTH,
    gauss_rule,
)
from h2dask.kernels._green import WAVENUMBER, Pair, phase
from h2dask.kernels._layers import COMPLEX, DERIVATIVES, LAPLACE_3D
from h2dask.kernels._radial import log2, small_atan, small_atanh, tiny_atan, tiny_atanh

CLEARANCE = 0.5  # of the reach; within that, these formulas lose digits
_SINGLE, _ADJOINT, _DOUBLE, _HYPER = _ALL = 0, 1, 2, 3  # in the order of their coefficients
_COSINE, _SINE = ([(-1) ** m / math.factorial(2 * m + odd) for m in range(4)] for odd in range(2))
_HALVINGS = 3  # of the largest angle Ω / 2 outside of CLEARANCE, to make it small

Triangles = tuple[tuple[int, int, int], ...]  # the numbers of their corners
_ALONE: Triangles = ((0, 1, 2),)
FAN: Triangles = ((0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 1))  # a warped quadrilateral
_IN_FAN = len(FAN)
REACH_OF_FAN = 7.0  # from its corner 0, in its longest spoke; beyond, the ratios are tiny

Vector = list[Lanes]
Formula = Callable[[Vector, Vector], tuple[Pair, ...]]  # of targets and their normals


def _sum(terms: Iterable[Lanes]) -> Lanes:
    return reduce(add, terms)


def _dot(a: Vector, b: Vector) -> Lanes:
    return _sum(map(mul, a, b))


def _minus(a: Vector, b: Vector) -> Vector:
    return [p - q for p, q in zip(a, b, strict=True)]


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _vector(row: Memory, field: int) -> Vector:
    return [row.repeated(field + a) for a in range(3)]


def _any_atanh(a: Lanes, b: Lanes) -> Lanes:
    return log2((b + a) / (b - a)) * (math.log(2) / 2)


def _halved_atan(a: Lanes, b: Lanes) -> Lanes:
    tangent = a / b
    for _ in range(_HALVINGS):
        tangent = tangent / ((tangent * tangent + 1.0).apply("sqrt") + 1.0)
    return small_atan(tangent) * 2.0**_HALVINGS


class _Zone(NamedTuple):
    """The two functions of a ratio a / b, as cheap as the targets' distance allows."""

    atanh: Callable[[Lanes, Lanes], Lanes]
    atan: Callable[[Lanes, Lanes], Lanes]


_WITHIN = _Zone(_any_atanh, _halved_atan)
_BEYOND = _Zone(lambda a, b: small_atanh(a / b), lambda a, b: small_atan(a / b))
_BEYOND_FAN = _Zone(lambda a, b: tiny_atanh(a / b), lambda a, b: tiny_atan(a / b))


def _denominator(r: Vector, squares: Vector, lengths: Vector) -> Lanes:
    """The denominator of Van Oosterom and Strackee's tangent of Ω / 2, with its dot products by the
    law of cosines. The numerator is four times the area times the height."""
    total = reduce(mul, r) * 2.0
    for e, length in enumerate(lengths):
        total = total + (squares[e] + squares[e - 2] - length * length) * r[e - 1]
    return total


def _laplace(
    row: Memory, _: Memory, *, triangles: Triangles = _ALONE, zone: _Zone = _BEYOND
) -> Formula:
    """The formula for Laplace's layers over triangles in consecutive rows. What they share is
    computed once."""
    rows = [row.after(t * WIDTH) for t in range(len(triangles))]

    def layers(x: Vector, facing: Vector) -> tuple[Pair, ...]:
        steps, squares, r, edges = dict[int, Vector](), {}, {}, dict[frozenset[int], Lanes]()
        found, corners = [], {}
        for own, numbers in zip(rows, triangles, strict=True):
            for e, i in enumerate(numbers):
                if i not in steps:
                    corners[i] = _vector(own, CORNERS + 3 * e)
                    steps[i] = _minus(x, corners[i])
                    squares[i] = _dot(steps[i], steps[i])
                    r[i] = squares[i].apply("sqrt")
            normal, lengths, halves = _vector(own, NORMAL), _vector(own, LENGTHS), []
            currents = []
            z = _dot(normal, steps[numbers[0]])
            below = _denominator([r[i] for i in numbers], [squares[i] for i in numbers], lengths)
            for i, j, length in zip(numbers, (*numbers[1:], numbers[0]), lengths, strict=True):
                if (edge := frozenset((i, j))) not in edges:
                    edges[edge] = zone.atanh(length, r[i] + r[j])
                halves.append(edges[edge])
                both, turn = r[i] + r[j], _cross(steps[i], _minus(corners[i], corners[j]))
                currents.append(
                    _dot(facing, turn) * both / (r[i] * r[j] * (both * both - length * length))
                )
            halves.append(zone.atan(own.repeated(SIZE) * 4.0 * z, below))
            normals = [_vector(own, OUTWARD + 3 * e) for e in range(3)]
            single = _dot(halves, [*map(_dot, normals, (steps[i] for i in numbers)), z])
            slope = _dot(halves, [_dot(each, facing) for each in (*normals, normal)])
            found.append((single, slope, halves[3], _sum(currents)))
        single, slope, angle, field = map(_sum, zip(*found, strict=True))
        return Pair(single * -2.0), Pair(slope * -2.0), Pair(angle * 2.0), Pair(field * -2.0)

    return layers


def _solid_angle_of_fan(row: Memory, _: Memory) -> Formula:
    """The double layer alone. It depends only on the boundary, so any two triangles will do."""
    corners = [_vector(row.after(t * WIDTH), CORNERS + 3) for t in range(len(FAN))]
    sides = [row.after(t * WIDTH).repeated(LENGTHS + 1) for t in range(len(FAN))]
    across = _minus(corners[2], corners[0])
    diagonal = _dot(across, across).apply("sqrt")
    areas = [_cross(_minus(corners[1], corners[0]), across)]
    areas.append(_cross(across, _minus(corners[3], corners[0])))

    def layers(x: Vector, _: Vector) -> tuple[Pair, ...]:
        steps = [_minus(x, corner) for corner in corners]
        squares = [_dot(step, step) for step in steps]
        r, turns = [square.apply("sqrt") for square in squares], []
        for area, first in zip(areas, (0, 2), strict=True):
            own = first, first + 1, 2 - first
            lengths = [*sides[first : first + 2], diagonal]
            below = _denominator([r[i] for i in own], [squares[i] for i in own], lengths)
            turns.append(Pair(below, _dot(area, steps[0]) * 2.0))
        real, imag = turns[0].times(turns[1])  # whose angles add
        assert imag is not None
        return (Pair(small_atan(imag / real) * 2.0),) * len(_ALL)

    return layers


class _Node(NamedTuple):
    weight: float
    offsets: list[float]  # from the center, in multiples of two edges
    square: Lanes  # of its distance from the center


def _wave(row: Memory, parameters: Memory, *, is_within: bool = False) -> Formula:
    """The formula for a wave's layers over a triangle, for a real wavenumber."""
    edges = [_minus(_vector(row, CORNERS + 3 * e), _vector(row, CORNERS)) for e in (1, 2)]
    nodes = []
    for *place, weight in gauss_rule(3).tolist():
        s, t = offsets = [each - 1 / 3 for each in place]
        step = [u * s + v * t for u, v in zip(*edges, strict=True)]
        nodes.append(_Node(weight, offsets, _dot(step, step)))

    def layers(x: Vector, facing: Vector) -> tuple[Pair, ...]:
        step, k = _minus(x, _vector(row, CENTER)), parameters.repeated(WAVENUMBER)
        square, ahead = _dot(step, step), _dot(step, facing)
        along, turned = ([_dot(edge, each) for edge in edges] for each in (step, facing))
        middle, terms, static = square.apply("sqrt"), [], []
        for weight, (s, t), own in nodes:
            r = (square + own + along[0] * (-2 * s) + along[1] * (-2 * t)).apply("sqrt")
            r = r if s or t else middle
            inverse, lag = r.constant(1.0) / r, k * (r - middle)
            cosine, sine = ([weight * c for c in series] for series in (_COSINE, _SINE))
            wave = Pair((lag * lag).polynomial(cosine), lag * (lag * lag).polynomial(sine))
            first = (wave if s or t else Pair(r.constant(weight))).scaled(inverse)
            second, lead = first.scaled(inverse), ahead - turned[0] * s - turned[1] * t
            third = second.scaled(inverse)
            led = [second.scaled(lead), third.scaled(lead)]
            led += [each.scaled(inverse * inverse) for each in led]
            terms.append((first, second, third, *led))
            cube = inverse * inverse * inverse * weight
            static.append((inverse * -weight, cube * lead, cube, cube * lead * inverse * inverse))
        sums = [reduce(Pair.plus, each) for each in zip(*terms, strict=True)]
        common = phase(parameters, middle, False).scaled(row.repeated(SIZE))

        def slope(second: Pair, third: Pair) -> Pair:
            """G' / r is exp(i κ r) (i κ / r² - 1 / r³)."""
            assert second.imag is not None and third.imag is not None
            both = Pair(0.0 - k * second.imag - third.real, k * second.real - third.imag)
            return common.times(both)

        depth = 0.0 - _dot(_vector(row, NORMAL), step)
        plain, aligned = slope(*sums[1:3]), _dot(_vector(row, NORMAL), facing)
        bend = common.times(sums[4]).scaled(k * k).plus(slope(*sums[5:]).scaled(3.0))
        hyper = plain.scaled(0.0 - aligned).plus(bend.scaled(0.0 - depth))
        found = common.times(sums[0]), slope(*sums[3:5]), plain.scaled(depth), hyper
        if not is_within:
            return found
        exact = _laplace(row, parameters, zone=_WITHIN)(x, facing)
        less = [_sum(each) * row.repeated(SIZE) for each in zip(*static, strict=True)]
        less[_HYPER] = less[_HYPER] * depth * -3.0 - less[_DOUBLE] * aligned
        less[_DOUBLE] = less[_DOUBLE] * depth
        return tuple(found[k].plus(exact[k]).plus(Pair(less[k])) for k in _ALL)

    return layers


def _line(
    prepare: Callable[[Memory, Memory], Formula], wanted: tuple[int, ...], *, is_complex: bool
) -> Any:
    """The compiled `f(row, parameters, coefficients, out, x)`, for gathered targets x. LLVM drops
    the layers that are not `wanted`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, parameters, coefficients, out = (Memory(builder, at, REGISTER) for at in args[:4])
        x, number = Mat(*cgutils.unpack_tuple(builder, args[4])), args[4].type.elements[1]
        start, formula = Memory(builder, x.start, REGISTER), prepare(row, parameters)
        coefficient = partial(Pair.repeated, coefficients, is_complex=is_complex)
        with cgutils.for_range_slice(builder, number(0), x.rows, number(REGISTER)) as (i, _):
            fields = [start.after(builder.mul(x.stride, number(a))).load(i) for a in range(6)]
            layers = formula(fields[:3], fields[3:])
            total = reduce(Pair.plus, (layers[k].times(coefficient(k)) for k in wanted[:_HYPER]))
            if _HYPER in wanted:
                total = total.plus_if_needed(layers[_HYPER], coefficients, _HYPER, is_complex)
            total.store(out, i)
        return context.get_dummy_value()

    def typer(_: Any, row: Any, parameters: Any, coefficients: Any, out: Any, x: Any) -> Any:
        return types.void(row, parameters, coefficients, out, x), build

    return intrinsic(typer)


_laplace_double = _line(_laplace, (_DOUBLE,), is_complex=False)
_laplace_both = _line(_laplace, (_SINGLE, _DOUBLE), is_complex=False)
_laplace_all = _line(_laplace, _ALL, is_complex=False)
_laplace_complex = _line(_laplace, _ALL, is_complex=True)
_fan = partial(_laplace, triangles=FAN, zone=_BEYOND_FAN)
_fan_double = _line(_solid_angle_of_fan, (_DOUBLE,), is_complex=False)
_fan_both = _line(_fan, (_SINGLE, _DOUBLE), is_complex=False)
_fan_all = _line(_fan, _ALL[:_HYPER], is_complex=False)
_wave_both = _line(_wave, (_SINGLE, _DOUBLE), is_complex=True)
_wave_all = _line(_wave, _ALL, is_complex=True)
_laplace_within = _line(partial(_laplace, zone=_WITHIN), _ALL, is_complex=True)
_wave_within = _line(partial(_wave, is_within=True), _ALL, is_complex=True)


@inner
def within_reach(
    form: int, row: Pointer, known: Pointer, factors: Pointer, out: Pointer, x: Mat
) -> None:
    """As `beyond_reach`, for targets outside of CLEARANCE. The results are always complex."""
    if form % DERIVATIVES == LAPLACE_3D:
        _laplace_within(row, known, factors, out, x)
    else:
        _wave_within(row, known, factors, out, x)


@inner
def _has(factors: Pointer, layer: int) -> bool:
    return factors[2 * layer] != 0 or factors[2 * layer + 1] != 0


@inner
def is_fan(form: int, factors: Pointer, simplices: int) -> bool:
    """Whether a face of so many is a warped quadrilateral with formulas of its own. A wave's may be
    a divided triangle."""
    is_laplace = form % DERIVATIVES == LAPLACE_3D and not form & COMPLEX
    return simplices == _IN_FAN and is_laplace and not _has(factors, _HYPER)


@inner
def beyond_reach(
    form: int, row: Pointer, known: Pointer, factors: Pointer, out: Pointer, x: Mat
) -> None:
    """The arguments are those of `_layers.evaluate`, for Laplace or an undamped wave in 3D."""
    has_facing = _has(factors, _ADJOINT) or _has(factors, _HYPER)
    if form % DERIVATIVES != LAPLACE_3D:
        if has_facing:
            _wave_all(row, known, factors, out, x)
        else:
            _wave_both(row, known, factors, out, x)
    elif form & COMPLEX:
        _laplace_complex(row, known, factors, out, x)
    elif has_facing:
        _laplace_all(row, known, factors, out, x)
    elif factors[2 * _SINGLE]:
        _laplace_both(row, known, factors, out, x)
    else:
        _laplace_double(row, known, factors, out, x)


@inner
def beyond_reach_of_fan(row: Pointer, factors: Pointer, out: Pointer, x: Mat) -> None:
    """As `beyond_reach`, for Laplace's layers with real coefficients, over this row's FAN."""
    if factors[2 * _ADJOINT]:
        _fan_all(row, factors, factors, out, x)
    elif factors[2 * _SINGLE]:
        _fan_both(row, factors, factors, out, x)
    else:
        _fan_double(row, factors, factors, out, x)
