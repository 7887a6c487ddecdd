"""Each shape as a compiled function of the squared distance, and the elementary functions in them.

The C library's take one number at a time. numba compiles these into the loops that use them.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner
from h2dask._native.lanes import REGISTER, WIDTH, Formula, Lanes, Loop, Memory, elementwise
from h2dask.kernels._terms import Factor, Shape

_MANTISSA = 52
_ONE_BITS = 1023 << _MANTISSA
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# A sum with this is rounded to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA
_LN2 = math.log(2)
AMPLITUDE, PARAMETER = range(2)  # what a formula is given, unless that is a table
PIECE_BITS = 5  # a table has 2**5 polynomials for each doubling of the squared distance
TABLE_HEAD = REGISTER  # the squared distances at which its first and last polynomials start
# Smaller values become 0, because their products would be denormal, which is very slow.
MOST_HALVINGS = 115.0


def _economized(series: list[float], low: float, high: float, terms: int) -> list[float]:
    """A power series cut to so many terms with nearly the least error between `low` and `high`,
    by taking off Chebyshev polynomials in exact arithmetic."""
    slope, shift = 2 / Fraction(high - low), -Fraction(high + low) / Fraction(high - low)
    chebyshev, left = [[Fraction(1)], [shift, slope]], [*map(Fraction, series)]
    zero = [Fraction(0)]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        columns = zip(zero + last, last + zero, before + 2 * zero, strict=True)
        chebyshev.append([2 * (slope * a + shift * b) - c for a, b, c in columns])
    while len(left) > terms:
        top = chebyshev[len(left) - 1]
        left = [a - left[-1] / top[-1] * b for a, b in zip(left, top, strict=True)][:-1]
    return [*map(float, left)]


_EXP2 = _economized([_LN2**k / math.factorial(k) for k in range(16)], -0.5, 0.5, 12)
_ATANH = _economized([2 / (2 * k + 1) / _LN2 for k in range(14)], 0, 0.0295, 8)
_SMALL_ATANH = _economized([1 / (2 * k + 1) for k in range(20)], 0, 1 / 8, 10)
_SMALL_ATAN = _economized([(-1) ** k / (2 * k + 1) for k in range(14)], 0, 1 / 32, 7)
_TINY_ATANH = _economized([1 / (2 * k + 1) for k in range(12)], 0, 1 / 49, 6)
_TINY_ATAN = _economized([(-1) ** k / (2 * k + 1) for k in range(6)], 0, 5e-5, 3)
_SINE = _economized(
    [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(13)],
    low=0,
    high=1 / 16,
    terms=9,
)


def _scaled(fraction: Lanes, rounded: Lanes) -> Lanes:
    """2 ** (fraction + whole), where `rounded` is whole + _ROUNDER."""
    return (fraction.polynomial(_EXP2).recast() + (rounded.recast() << _MANTISSA)).recast()


def half_to_the(t: Lanes) -> Lanes:
    """2 ** -t, for |t| < 1022."""
    rounded = _ROUNDER - t
    return _scaled((_ROUNDER - rounded) - t, rounded)


def log2_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """A whole number and a fraction of at most 1/2, whose sum is log₂ of a normal x > 0."""
    shifted = x.recast() + (_ONE_BITS - _ROOT_HALF_BITS)
    mantissa = ((shifted & ((1 << _MANTISSA) - 1)) + _ROOT_HALF_BITS).recast()
    biased = ((shifted >> _MANTISSA) + x.constant(_ROUNDER).recast()).recast()
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return biased - (_ROUNDER + 1023), z * (z * z).polynomial(_ATANH)


def log2(x: Lanes) -> Lanes:
    """log₂ of a normal x > 0."""
    whole, fraction = log2_parts(x)
    return whole + fraction


def power(x: Lanes, exponent: Lanes) -> Lanes:
    """x ** exponent, for a normal x > 0 and |exponent| < 1."""
    whole, fraction = log2_parts(x)
    rounded = exponent * (whole + fraction) + _ROUNDER
    return _scaled(exponent * fraction + (exponent * whole - (rounded - _ROUNDER)), rounded)


def cosine(turns: Lanes) -> Lanes:
    """cos(2π turns), as the sine of at most a quarter turn."""
    rest = 0.25 - (turns - turns.apply("rint")).apply("fabs")
    return rest * (rest * rest).polynomial(_SINE)


def small_atanh(x: Lanes) -> Lanes:
    """The inverse hyperbolic tangent, for x² ≤ 1/8."""
    return x * (x * x).polynomial(_SMALL_ATANH)


def tiny_atanh(x: Lanes) -> Lanes:
    """The inverse hyperbolic tangent, for x² ≤ 1/49."""
    return x * (x * x).polynomial(_TINY_ATANH)


def tiny_atan(x: Lanes) -> Lanes:
    """The inverse tangent, for x² ≤ 5e-5."""
    return x * (x * x).polynomial(_TINY_ATAN)


def small_atan(x: Lanes) -> Lanes:
    """The inverse tangent, for x² ≤ 1/32."""
    return x * (x * x).polynomial(_SMALL_ATAN)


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
