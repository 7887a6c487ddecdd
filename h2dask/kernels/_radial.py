"""Each shape as a compiled function of the squared distance, in the unit that suits it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from h2dask._batch.jit import inner
from h2dask._batch.lanes import REGISTER, WIDTH, Formula, Lanes, Loop, Memory, elementwise
from h2dask._batch.native import Pointer
from h2dask.kernels._elementary import cosine, half_to_the, log2, power
from h2dask.kernels._terms import Factor, Shape

AMPLITUDE, PARAMETER = range(2)  # what a formula is given, unless that is a table
PIECE_BITS = 5  # a table has 2**5 polynomials for each doubling of the squared distance
TABLE_HEAD = REGISTER  # the squared distances at which its first and last polynomials start
_LN2 = math.log(2)
# Smaller values become 0, because their products would be denormal, which is very slow.
MOST_HALVINGS = 115.0


class Choice(NamedTuple):
    """A formula's number for `radial`, and what must multiply r so that the formula need not."""

    number: int
    unit: float


LOOPS: list[Loop] = []
_CHOICES: dict[tuple[Shape, float | None], Choice] = {}


def _formula(
    shape: Shape, *, unit: float = 1.0, parameter: float | None = None, width: int = WIDTH
) -> Callable[[Callable[[Memory], Formula]], None]:
    """Make a function the shape's formula, or its shortcut for one value of the parameter."""

    def register(prepare: Callable[[Memory], Formula]) -> None:
        _CHOICES[shape, parameter] = Choice(len(LOOPS), unit)
        LOOPS.append(Loop(prepare, width))

    return register


def formula_of(factor: Factor) -> Choice:
    for parameter in factor.parameter, None:
        if (factor.shape, parameter) in _CHOICES:
            return _CHOICES[factor.shape, parameter]
    raise NotImplementedError(
        f"Shape.{factor.shape.name} has no formula on vectors; add one to kernels/_radial.py"
    )


def _decayed(factor: Lanes, t: Lanes) -> Lanes:
    return (factor * half_to_the(t)).where(t < MOST_HALVINGS, 0.0)


@_formula(Shape.EXPONENTIAL, unit=1 / _LN2)
def _exponential(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)
    return lambda s: _decayed(amplitude, s.apply("sqrt"))


@_formula(Shape.GAUSSIAN, unit=math.sqrt(0.5 / _LN2))
def _gaussian(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)
    return lambda s: _decayed(amplitude, s)


@_formula(Shape.MATERN_32, unit=math.sqrt(3) / _LN2)
def _matern_32(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)
    return lambda s: _decayed((t := s.apply("sqrt")) * (amplitude * _LN2) + amplitude, t)


@_formula(Shape.MATERN_52, unit=math.sqrt(5) / _LN2)
def _matern_52(given: Memory) -> Formula:
    terms = [given.repeated(AMPLITUDE) * c for c in (1.0, _LN2, _LN2**2 / 3)]
    return lambda s: _decayed((t := s.apply("sqrt")).polynomial(terms), t)


@_formula(Shape.MATERN, width=REGISTER)
def _tabulated(table: Memory) -> Formula:
    """The leading bits of s number its polynomial, and the rest are its place in that piece."""
    low, high, rest = table.repeated(0), table.repeated(1), 52 - PIECE_BITS

    def formula(s: Lanes) -> Lanes:
        s = s.where(s > low, low)
        bits = s.where(s < high, high).recast()
        coefficients = table.after(TABLE_HEAD).rows(((bits - low.recast()) >> rest) * REGISTER)
        place = ((bits & ((1 << rest) - 1)) << PIECE_BITS) + s.constant(1.0).recast()
        return (place.recast() - 1.5).polynomial(coefficients)

    return formula


@_formula(Shape.SPHERICAL)
def _spherical(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)

    def formula(s: Lanes) -> Lanes:
        r = s.apply("sqrt")
        return ((1.0 - r) * (1.0 - r) * (r * (amplitude * 0.5) + amplitude)).where(s < 1.0, 0.0)

    return formula


@_formula(Shape.LOGARITHM)
def _logarithm(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE) * (_LN2 / 2)
    return lambda s: (amplitude * log2(s)).where(s > 0.0, 0.0)


@_formula(Shape.INVERSE)
def _inverse(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)
    return lambda s: (amplitude / s.apply("sqrt")).where(s > 0.0, 0.0)


@_formula(Shape.COSINE_OVER_R)
def _cosine_over_r(given: Memory) -> Formula:
    amplitude, turns = given.repeated(AMPLITUDE), given.repeated(PARAMETER) / math.tau
    return lambda s: (amplitude / (r := s.apply("sqrt")) * cosine(turns * r)).where(s > 0.0, 0.0)


@_formula(Shape.POWER, parameter=1)
def _linear(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE)
    return lambda s: amplitude * s.apply("sqrt")


@_formula(Shape.POWER)
def _power(given: Memory) -> Formula:
    amplitude, exponent = given.repeated(AMPLITUDE), given.repeated(PARAMETER) * 0.5
    return lambda s: (amplitude * power(s, exponent)).where(s > 0.0, 0.0)


@_formula(Shape.THIN_PLATE)
def _thin_plate(given: Memory) -> Formula:
    amplitude = given.repeated(AMPLITUDE) * (_LN2 / 2)
    return lambda s: amplitude * s * log2(s)


@_formula(Shape.LIFT)
def _lift(given: Memory) -> Formula:
    amplitude, slope = given.repeated(AMPLITUDE), given.repeated(PARAMETER)
    return lambda s: amplitude * (1.0 - slope * s)


_any_formula = elementwise(LOOPS)


@inner
def radial(number: int, given: Pointer, squares: Pointer, out: Pointer, count: int) -> float:
    """Write a formula's values at these squared distances, and return their sum."""
    return _any_formula(number, given, squares, out, count)
