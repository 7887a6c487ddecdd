"""Integrals of a Green's function over one triangle or segment, for a target however close.

What is singular has a closed form: log r on a segment, and 1 / r - κ² r / 2 on a triangle. The rest
of a wave is a power series in κ r, which a Gauss rule integrates.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.jit import inner
from h2dask._batch.native import Pointer
from h2dask.kernels._simplices import (
    CORNERS,
    LENGTHS,
    NORMAL,
    OUTWARD,
    SIZE,
    THICKNESS,
    Vector,
    dot,
    minus,
    node,
    vector,
)

_NEGLIGIBLE = 1e-24  # the square of a series' last term, beside its first


class _Layers(NamedTuple):
    """The integrals of G, and of its derivatives along the simplex's normal and the target's."""

    single: complex
    double: complex
    adjoint: complex


@inner
def _height(row: Pointer, x: Vector) -> float:
    z = dot(vector(row, NORMAL), minus(x, vector(row, CORNERS)))
    return z if abs(z) > row[THICKNESS] else 0.0


@inner
def _edge(row: Pointer, e: int, x: Vector, z: float) -> tuple[float, float, float, float]:
    """The distance d of x's foot inside the edge; the integrals of 1 / r and of r along it; and
    the solid angle of the triangle that it makes with the foot."""
    start, end = vector(row, CORNERS + 3 * e), vector(row, CORNERS + 3 * ((e + 1) % 3))
    a, b, edge, length = minus(start, x), minus(end, x), minus(end, start), row[LENGTHS + e]
    d, s, t = dot(vector(row, OUTWARD + 3 * e), a), dot(a, edge) / length, dot(b, edge) / length
    squares = d * d + z * z
    ra, rb = math.sqrt(squares + s * s), math.sqrt(squares + t * t)
    # ra + rb - length, without the cancellation that is all there is beside the edge.
    excess = (ra + s if s >= 0 else squares / (ra - s)) + (rb - t if t <= 0 else squares / (rb + t))
    is_on = squares <= row[THICKNESS] ** 2 and excess <= 4 * row[THICKNESS]
    inverse = 0.0 if is_on else math.log1p(2 * length / excess)
    p, q = squares + abs(z) * ra, squares + abs(z) * rb
    angle = math.atan2(d * (t * p - s * q), p * q + d * d * s * t) if z else 0.0
    return d, inverse, (t * rb - s * ra + squares * inverse) / 2, angle


@inner
def _wave_rest_3d(k: complex, r: float) -> tuple[complex, complex]:
    """exp(i κ r) / r less its closed forms, and the slope of that over r."""
    ik = 1j * k
    first = term = ik * ik * ik * (1 / 6)
    value, slope, m = term, 2 * term, 3
    least = _NEGLIGIBLE * (first.real**2 + first.imag**2)
    while term.real**2 + term.imag**2 > least:
        m += 1
        term *= ik * (r / m)
        value, slope = value + term, slope + (m - 1) * term
    return ik + r * r * value, slope


@inner
def over_triangle(row: Pointer, x: Vector, facing: Vector, k: complex, rule: Array) -> _Layers:
    """Integrate G = exp(i κ r) / r over a triangle, for a target x with the normal `facing`."""
    normal, z = vector(row, NORMAL), _height(row, x)
    inverse = distance = angle = inverse_slope = distance_slope = 0.0
    for e in range(3):
        d, of_inverse, of_distance, part = _edge(row, e, x, z)
        across = dot(facing, vector(row, OUTWARD + 3 * e))
        inverse, inverse_slope = inverse + d * of_inverse, inverse_slope - across * of_inverse
        distance, distance_slope = distance + d * of_distance, distance_slope - across * of_distance
        angle += part if z > 0 else -part
    inverse -= z * angle
    half, cosine = k * k * 0.5, dot(facing, normal)
    single = inverse - half * ((z * z * inverse + distance) / 3)
    double = angle + half * (z * inverse)
    adjoint = inverse_slope - cosine * angle - half * (distance_slope + cosine * z * inverse)
    for q in range(len(rule) if k != 0 else 0):
        step, weight = minus(x, node(row, rule, q)), row[SIZE] * rule[q, 2]
        value, slope = _wave_rest_3d(k, math.sqrt(dot(step, step)))
        single += weight * value
        double -= weight * z * slope
        adjoint += weight * dot(step, facing) * slope
    return _Layers(single, double, adjoint)


@inner
def _wave_rest_2d(k: complex, r: float) -> tuple[complex, complex]:
    """i H₀(κ r) + (2 / π) log r, and its slope over r."""
    quarter, log = k * k * -0.25, math.log(r)
    constant = 1j - (cmath.log(k * 0.5) + np.euler_gamma) * (2 / math.pi)
    factor, power, value, slope, m = constant - log * (2 / math.pi), 1 + 0j, constant, 0j, 0
    while power.real**2 + power.imag**2 > _NEGLIGIBLE:
        m += 1
        term = power * quarter * (1 / (m * m))
        power, factor = term * (r * r), factor + 2 / (math.pi * m)
        value, slope = value + power * factor, slope + term * (2 * m * factor - 2 / math.pi)
    return value, slope


@inner
def over_segment(row: Pointer, x: Vector, facing: Vector, k: complex, rule: Array) -> _Layers:
    """Integrate over a segment, where G is log r if κ is 0, and else i H₀(κ r)."""
    normal, z, length = vector(row, NORMAL), _height(row, x), row[SIZE]
    tangent = -normal[1], normal[0], 0.0
    s = dot(tangent, minus(vector(row, CORNERS), x))
    t = dot(tangent, minus(vector(row, CORNERS + 3), x))
    log_s = math.log(max(math.hypot(s, z), row[THICKNESS]))
    log_t = math.log(max(math.hypot(t, z), row[THICKNESS]))
    angle = math.atan2(z * length, z * z + s * t) if z else 0.0
    along, cosine = dot(facing, tangent), dot(facing, normal)
    factor = complex(1.0 if k == 0 else -2 / math.pi)
    single, double = factor * (t * log_t - s * log_s - length + z * angle), factor * -angle
    adjoint = factor * (along * (log_s - log_t) + cosine * angle)
    foot = min(max(0.0, s), t)
    for end in s, t:  # the nodes crowd toward the foot, where the rest has a kink
        for q in range(2 * len(rule) if k != 0 and end != foot else 0):
            u = (q // len(rule) + rule[q % len(rule), 0]) / 2
            place = foot + (end - foot) * u * u
            weight = abs(end - foot) * u * rule[q % len(rule), 2]
            value, slope = _wave_rest_2d(k, math.hypot(place, z))
            single += weight * value
            double -= weight * z * slope
            adjoint += weight * (cosine * z - along * place) * slope
    return _Layers(single, double, adjoint)
