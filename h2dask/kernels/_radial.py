"""Each shape as a compiled function of the squared distance, in the unit that suits it."""

import math

from h2dask._batch.jit import inner
from h2dask._batch.native import Pointer, advance
from h2dask.kernels._elementary import cosine, half_to_the, log2_parts, power
from h2dask.kernels._lanes import REGISTER, Formula, Lanes, Memory, elementwise
from h2dask.kernels._terms import Shape

# A factor's row starts with these. A table's PARAMETER says how far after the row it begins.
SHAPE, AMPLITUDE, PARAMETER, ROW_HEAD = range(4)
PIECE_BITS = 5  # a table has 2**5 polynomials for each doubling of the squared distance
TABLE_HEAD = REGISTER  # the squared distances at which its first and last polynomials start
_LN2 = math.log(2)
# Smaller values become 0, because their products would be denormal, which is very slow.
MOST_HALVINGS = 115.0
# What multiplies r, so that the formulas below need not.
UNITS = {
    Shape.EXPONENTIAL: 1 / _LN2,
    Shape.GAUSSIAN: math.sqrt(0.5 / _LN2),
    Shape.MATERN_32: math.sqrt(3) / _LN2,
    Shape.MATERN_52: math.sqrt(5) / _LN2,
}


def _decayed(factor: Lanes, t: Lanes) -> Lanes:
    return (factor * half_to_the(t)).where(t < MOST_HALVINGS, 0.0)


def _log2(s: Lanes) -> Lanes:
    whole, fraction = log2_parts(s)
    return whole + fraction


@elementwise()
def _exponential(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)
    return lambda s: _decayed(amplitude, s.apply("sqrt"))


@elementwise()
def _gaussian(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)
    return lambda s: _decayed(amplitude, s)


@elementwise()
def _matern_32(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)
    return lambda s: _decayed((t := s.apply("sqrt")) * (amplitude * _LN2) + amplitude, t)


@elementwise()
def _matern_52(row: Memory) -> Formula:
    terms = [row.repeated(AMPLITUDE) * c for c in (1.0, _LN2, _LN2**2 / 3)]
    return lambda s: _decayed((t := s.apply("sqrt")).polynomial(terms), t)


@elementwise(REGISTER)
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


@elementwise()
def _spherical(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)

    def formula(s: Lanes) -> Lanes:
        r = s.apply("sqrt")
        return ((1.0 - r) * (1.0 - r) * (r * (amplitude * 0.5) + amplitude)).where(s < 1.0, 0.0)

    return formula


@elementwise()
def _logarithm(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE) * (_LN2 / 2)
    return lambda s: (amplitude * _log2(s)).where(s > 0.0, 0.0)


@elementwise()
def _inverse(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)
    return lambda s: (amplitude / s.apply("sqrt")).where(s > 0.0, 0.0)


@elementwise()
def _cosine_over_r(row: Memory) -> Formula:
    amplitude, turns = row.repeated(AMPLITUDE), row.repeated(PARAMETER) / math.tau
    return lambda s: (amplitude / (r := s.apply("sqrt")) * cosine(turns * r)).where(s > 0.0, 0.0)


@elementwise()
def _linear(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE)
    return lambda s: amplitude * s.apply("sqrt")


@elementwise()
def _power(row: Memory) -> Formula:
    amplitude, exponent = row.repeated(AMPLITUDE), row.repeated(PARAMETER) * 0.5
    return lambda s: (amplitude * power(s, exponent)).where(s > 0.0, 0.0)


@elementwise()
def _thin_plate(row: Memory) -> Formula:
    amplitude = row.repeated(AMPLITUDE) * (_LN2 / 2)
    return lambda s: amplitude * s * _log2(s)


@elementwise()
def _lift(row: Memory) -> Formula:
    amplitude, slope = row.repeated(AMPLITUDE), row.repeated(PARAMETER)
    return lambda s: amplitude * (1.0 - slope * s)


@inner
def radial(row: Pointer, squares: Pointer, out: Pointer, count: int) -> float:
    """Write a factor's values at these squared distances, and return their sum."""
    shape = row[SHAPE]
    if shape == Shape.EXPONENTIAL.value:
        return _exponential(row, squares, out, count)
    if shape == Shape.GAUSSIAN.value:
        return _gaussian(row, squares, out, count)
    if shape == Shape.MATERN_32.value:
        return _matern_32(row, squares, out, count)
    if shape == Shape.MATERN_52.value:
        return _matern_52(row, squares, out, count)
    if shape == Shape.MATERN.value:
        return _tabulated(advance(row, int(row[PARAMETER])), squares, out, count)
    if shape == Shape.SPHERICAL.value:
        return _spherical(row, squares, out, count)
    if shape == Shape.LOGARITHM.value:
        return _logarithm(row, squares, out, count)
    if shape == Shape.INVERSE.value:
        return _inverse(row, squares, out, count)
    if shape == Shape.COSINE_OVER_R.value:
        return _cosine_over_r(row, squares, out, count)
    if shape == Shape.POWER.value and row[PARAMETER] == 1:
        return _linear(row, squares, out, count)
    if shape == Shape.POWER.value:
        return _power(row, squares, out, count)
    if shape == Shape.THIN_PLATE.value:
        return _thin_plate(row, squares, out, count)
    return _lift(row, squares, out, count)
