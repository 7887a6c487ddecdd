"""Green's functions of Laplace's and Helmholtz's equations on vectors, for numba to compile.

Each takes the squared distance s = r², and returns G(r) and G'(r) / r. What a caller leaves
unused is never computed, since LLVM drops it.
"""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.special import hankel1e

from h2dask._batch.blocks import Array
from h2dask._native.lanes import REGISTER, Lanes, Memory
from h2dask.kernels._compiled import aligned, fitted, nodes
from h2dask.kernels._radial import MOST_HALVINGS, cosine, half_to_the, log2

# The parameters start with these, and a complex one takes two places.
WAVENUMBER, MODULUS_SQUARED, TABLE = 0, 2, REGISTER
PIECE_BITS = 4  # Hankel's functions have 2**4 polynomials for each doubling of |κ r|²
LOWEST, HIGHEST = -100, 48  # the doublings that are tabulated
PARTS = 4  # polynomials for each piece: two functions' real and imaginary parts
_LN2 = math.log(2)


class Pair(NamedTuple):
    """Complex lanes. An imaginary part that is known to be zero is None, and costs nothing."""

    real: Lanes
    imag: Lanes | None = None

    @classmethod
    def repeated(cls, numbers: Memory, k: int, is_complex: bool) -> "Pair":
        """Complex number k in every lane, or its real part alone."""
        imag = numbers.repeated(2 * k + 1) if is_complex else None
        return cls(numbers.repeated(2 * k), imag)

    def store(self, out: Memory, i: Any) -> None:
        """Write the lanes from entry i on, a complex entry as two doubles."""
        if self.imag is None:
            out.store(i, self.real)
        else:
            out.store_pairs(out.builder.add(i, i), self.real, self.imag)

    def scaled(self, factor: Lanes | float) -> "Pair":
        return Pair(self.real * factor, None if self.imag is None else self.imag * factor)

    def plus(self, other: "Pair") -> "Pair":
        if self.imag is None or other.imag is None:
            return Pair(self.real + other.real, other.imag if self.imag is None else self.imag)
        return Pair(self.real + other.real, self.imag + other.imag)

    def times(self, other: "Pair") -> "Pair":
        if other.imag is None:
            return self.scaled(other.real)
        if self.imag is None:
            return other.scaled(self.real)
        return Pair(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def plus_if_needed(self, term: "Pair", factors: Memory, k: int, is_complex: bool) -> "Pair":
        """Add the term times factor k. LLVM computes it behind the branch, so 0 costs nothing."""
        builder, factor = factors.builder, Pair.repeated(factors, k, True)
        size = reduce(add, (part * part for part in factor if part is not None)).total()
        before = builder.block
        with builder.if_then(builder.fcmp_ordered("!=", size, size.type(0))):
            total, within = (
                self.plus(term.times(Pair.repeated(factors, k, is_complex))),
                builder.block,
            )
        parts = []
        for old, new in zip(self, total, strict=True):
            if old is not None and new is not None:
                parts.append(Lanes(builder, either := builder.phi(old.value.type)))
                either.add_incoming(old.value, before)
                either.add_incoming(new.value, within)
        return Pair(*parts)


class Values(NamedTuple):
    value: Pair
    slope_over_r: Pair


Green = Callable[[Memory, Lanes], Values]


def laplace_2d(_: Memory, s: Lanes) -> Values:
    """log r."""
    return Values(Pair(log2(s) * (_LN2 / 2)), Pair(s.constant(1.0) / s))


def laplace_3d(_: Memory, s: Lanes) -> Values:
    """1 / r."""
    inverse = s.constant(1.0) / s.apply("sqrt")
    return Values(Pair(inverse), Pair(inverse * inverse * (0.0 - inverse)))


def phase(parameters: Memory, r: Lanes, damped: bool) -> Pair:
    """exp(i κ r)."""
    turns = parameters.repeated(WAVENUMBER) / math.tau * r
    turns = turns - turns.apply("rint")
    wave = Pair(cosine(turns), cosine(turns - 0.25))
    if not damped:
        return wave
    t = parameters.repeated(WAVENUMBER + 1) / _LN2 * r
    return wave.scaled(half_to_the(t).where(t < MOST_HALVINGS, 0.0).where(t > -1000.0, math.inf))


def wave_3d(parameters: Memory, s: Lanes, *, damped: bool) -> Values:
    """exp(i κ r) / r."""
    r = s.apply("sqrt")
    inverse = s.constant(1.0) / r
    value = phase(parameters, r, damped).scaled(inverse)
    rate = Pair(
        0.0 - parameters.repeated(WAVENUMBER + 1) - inverse, parameters.repeated(WAVENUMBER)
    )
    return Values(value, value.times(rate.scaled(inverse)))


def wave_2d(parameters: Memory, s: Lanes, *, damped: bool) -> Values:
    """i H₀(κ r), as exp(i κ r) times a table. Beyond the table it is NaN, which sends the caller
    to SciPy. The leading bits of |κ r|² number a piece, and the rest are the place in it."""
    square, rest = s * parameters.repeated(MODULUS_SQUARED), 52 - PIECE_BITS
    low = s.constant(2.0**LOWEST)
    below, above = square < 2.0**HIGHEST, square > low
    bits = square.where(above, low).where(below, low).recast()
    starts = ((bits - low.recast()) >> rest) * (PARTS * REGISTER)
    place = (((bits & ((1 << rest) - 1)) << PIECE_BITS) + s.constant(1.0).recast()).recast() - 1.5
    place = place.where(above, math.nan).where(below, math.nan)
    halves = parameters.after(TABLE).polynomials(starts, place * place, REGISTER // 2)
    parts = [halves[part] + place * halves[PARTS + part] for part in range(PARTS)]  # even, odd
    turned = phase(parameters, s.apply("sqrt"), damped)
    slope = turned.times(Pair(parts[2], parts[3])).scaled(s.constant(1.0) / s)
    return Values(turned.times(Pair(parts[0], parts[1])), slope)


def decay(wave: Callable[..., Values], parameters: Memory, s: Lanes) -> Values:
    """A wave with an imaginary wavenumber, which is real."""
    return Values(*(Pair(each.real) for each in wave(parameters, s, damped=True)))


@lru_cache(maxsize=4)
def _table(direction: complex) -> Array:
    """i H₀(z) and -i z H₁(z) along a ray. Without their factor exp(i z) neither oscillates, so
    pieces may grow with |z|, and one table serves every wavenumber on the ray."""
    z = direction * np.sqrt(nodes(np.arange(LOWEST, HIGHEST), PIECE_BITS))
    value, slope = 1j * hankel1e(0, z), -1j * z * hankel1e(1, z)
    parts = value.real, value.imag, slope.real, slope.imag
    return np.stack([*map(fitted, parts)], axis=-1).ravel()


@lru_cache(maxsize=8)
def wave_parameters(wavenumber: complex, *, tabulated: bool) -> Array:
    """The numbers that compiled code needs of a wave. Callers share them, so do not change them."""
    head = np.zeros(TABLE)
    head[:3] = wavenumber.real, wavenumber.imag, abs(wavenumber) ** 2
    return aligned([head, _table(wavenumber / abs(wavenumber))]) if tabulated else head
