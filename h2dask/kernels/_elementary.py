"""Elementary functions on vectors, each to about one rounding.

The C library's take one number at a time. numba compiles these into the loops that use them.
"""

import math
from fractions import Fraction

from h2dask._batch.lanes import Lanes

_MANTISSA = 52
_ONE_BITS = 1023 << _MANTISSA
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# A sum with this is rounded to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA
_LN2 = math.log(2)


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
