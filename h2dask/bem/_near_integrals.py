"""Integrals of a Green's function over one triangle or segment, for a target close to it.

What is singular has a closed form: log r on a segment, and 1 / r - κ² r / 2 on a triangle. The rest
of a wave is a power series in κ r, which a Gauss rule integrates. A decay too fast for that series
is integrated along the triangle's edges.
"""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner

# Where a row's fields start. Vectors have three numbers, and edge e runs from corner e to e + 1.
CENTER, NORMAL, CORNERS = 0, 3, 6
OUTWARD, LENGTHS = 15, 24  # of each edge: its normal in the triangle's plane, and its length
SIZE = 27  # area or length
REACH = 28  # from the center; closer targets get the closed forms that hold everywhere
THICKNESS = 29  # a target this close to the plane lies in it, and gets the principal value
WIDTH = 30
# In radii, by dimension. Beyond it, the Gauss rules below err by under 1e-4 in 3D and 1e-8 in 2D.
_REACHES = {2: 6.0, 3: 3.0}
LONGEST_SERIES = 3.01  # |κ| times a triangle's reach
_PANEL = 0.25  # in the variable along an edge, for three Gauss nodes
_ROUNDING = 16 * np.finfo(float).eps

Vector = tuple[float, float, float]
_NEGLIGIBLE = 1e-24  # the square of a series' last term, beside its first


@inner
def vector(row: Pointer, field: int) -> Vector:
    return row[field], row[field + 1], row[field + 2]


@inner
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def node(row: Pointer, rule: Array, q: int) -> Vector:
    """Node q of a `gauss_rule`."""
    a = vector(row, CORNERS)
    u, v = minus(vector(row, CORNERS + 3), a), minus(vector(row, CORNERS + 6), a)
    s, t = rule[q, 0], rule[q, 1]
    return a[0] + (s * u[0] + t * v[0]), a[1] + (s * u[1] + t * v[1]), a[2] + (s * u[2] + t * v[2])


@cache
def gauss_rule(dimension: int) -> Array:
    """Rows of two barycentric coordinates and a weight. The weights add up to 1.

    A segment gets Gauss and Legendre's rule of degree 9, and a triangle Radon's of degree 5.
    """
    if dimension == 2:
        nodes, weights = np.polynomial.legendre.leggauss(5)
        return np.column_stack([(nodes + 1) / 2, 0 * nodes, weights / 2])
    rows = [(1 / 3, 1 / 3, 9 / 40)]
    for root in math.sqrt(15), -math.sqrt(15):
        a, weight = (6 + root) / 21, (155 + root) / 1200
        rows += [(a, a, weight), (a, 1 - 2 * a, weight), (1 - 2 * a, a, weight)]
    return np.array(rows)


def vector_areas(corners: Array) -> Array:
    """Normals times sizes, of (n, 3, 3) triangles or (n, 2, 2) segments."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return first[:, ::-1] * [1, -1]
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


def edge_lengths(corners: Array) -> Array:
    return np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)


def radii(corners: Array) -> Array:
    return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def rounding(corners: Array) -> Array:
    """The distance below which two places on a simplex cannot be told apart."""
    return _ROUNDING * np.abs(corners).max(axis=(1, 2))


def tabulate(corners: Array, warps: Array) -> Array:
    """The rows of these simplices. `warps` tell how far their faces are from flat."""
    n, d = corners.shape[:2]
    areas, lengths = vector_areas(corners), edge_lengths(corners)
    sizes, table = np.linalg.norm(areas, axis=1), np.zeros((n, WIDTH))
    table[:, CENTER : CENTER + d] = corners.mean(axis=1)
    table[:, NORMAL : NORMAL + d] = normals = areas / sizes[:, None]
    for e in range(d):
        table[:, CORNERS + 3 * e : CORNERS + 3 * e + d] = corners[:, e]
        if d == 3:
            edges = corners[:, (e + 1) % 3] - corners[:, e]
            outward = np.cross(edges, normals) / lengths[:, e, None]
            table[:, OUTWARD + 3 * e : OUTWARD + 3 * e + 3] = outward
    table[:, LENGTHS : LENGTHS + d] = lengths
    table[:, SIZE], table[:, REACH] = sizes, _REACHES[d] * radii(corners)
    tilts = _ROUNDING * lengths.max(axis=1) ** d / sizes  # a sliver's normal has fewer digits
    table[:, THICKNESS] = warps + rounding(corners) + tilts
    return table


class _Layers(NamedTuple):
    """The integrals of G, and of its derivatives along the simplex's normal, the target's, and
    both."""

    single: complex
    double: complex
    adjoint: complex
    hypersingular: complex


@inner
def _height(row: Pointer, x: Vector) -> float:
    z = dot(vector(row, NORMAL), minus(x, vector(row, CORNERS)))
    return z if abs(z) > row[THICKNESS] else 0.0


@inner
def _beside(row: Pointer, e: int, x: Vector, facing: Vector) -> tuple[float, float, float, float]:
    """The distance d of x's foot inside the edge; the edge's ends s and t, counted from the foot;
    and what a current in the edge adds to the field along `facing`, times r³."""
    start, end = vector(row, CORNERS + 3 * e), vector(row, CORNERS + 3 * ((e + 1) % 3))
    a, b, edge, length = minus(start, x), minus(end, x), minus(end, start), row[LENGTHS + e]
    d, s, t = dot(vector(row, OUTWARD + 3 * e), a), dot(a, edge) / length, dot(b, edge) / length
    turn = (
        a[1] * edge[2] - a[2] * edge[1],
        a[2] * edge[0] - a[0] * edge[2],
        a[0] * edge[1] - a[1] * edge[0],
    )
    return d, s, t, dot(facing, turn) / length


@inner
def _edge(
    row: Pointer, e: int, d: float, s: float, t: float, z: float
) -> tuple[float, float, float, float]:
    """The integrals of 1 / r³, 1 / r and r along the edge, and the solid angle of the triangle that
    it makes with the foot."""
    length = row[LENGTHS + e]
    squares = d * d + z * z
    ra, rb = math.sqrt(squares + s * s), math.sqrt(squares + t * t)
    # ra + rb - length, without the cancellation that is all there is beside the edge.
    excess = (ra + s if s >= 0 else squares / (ra - s)) + (rb - t if t <= 0 else squares / (rb + t))
    is_on = squares <= row[THICKNESS] ** 2 and excess <= 4 * row[THICKNESS]
    inverse = 0.0 if is_on else math.log1p(2 * length / excess)
    p, q = squares + abs(z) * ra, squares + abs(z) * rb
    angle = math.atan2(d * (t * p - s * q), p * q + d * d * s * t) if z else 0.0
    cube = 0.0 if is_on else 2 * length * (ra + rb) / (ra * rb * excess * (excess + 2 * length))
    return cube, inverse, (t * rb - s * ra + squares * inverse) / 2, angle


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
    inverse = distance = angle = inverse_slope = distance_slope = field = 0.0
    for e in range(3):
        d, s, t, current = _beside(row, e, x, facing)
        of_cube, of_inverse, of_distance, part = _edge(row, e, d, s, t, z)
        field += current * of_cube
        across = dot(facing, vector(row, OUTWARD + 3 * e))
        inverse, inverse_slope = inverse + d * of_inverse, inverse_slope - across * of_inverse
        distance, distance_slope = distance + d * of_distance, distance_slope - across * of_distance
        angle += part if z > 0 else -part
    inverse -= z * angle
    half, cosine = k * k * 0.5, dot(facing, normal)
    single = inverse - half * ((z * z * inverse + distance) / 3)
    double = angle + half * (z * inverse)
    adjoint = inverse_slope - cosine * angle - half * (distance_slope + cosine * z * inverse)
    hyper = half * (cosine * inverse + z * (inverse_slope - cosine * angle)) - field
    for q in range(len(rule) if k != 0 else 0):
        step, weight = minus(x, node(row, rule, q)), row[SIZE] * rule[q, 2]
        r = math.sqrt(dot(step, step))
        value, slope = _wave_rest_3d(k, r)
        share = z * dot(step, facing) / (r * r) if z else 0.0
        hyper += weight * (share * (k * k * (value - half * r) + 3 * slope) - cosine * slope)
        single += weight * value
        double -= weight * z * slope
        adjoint += weight * dot(step, facing) * slope
    return _Layers(single, double, adjoint, hyper)


@inner
def along_edges(row: Pointer, x: Vector, facing: Vector, k: complex) -> _Layers:
    """As `over_triangle`, however fast G decays. In polar coordinates about x's foot, the integral
    over the radius has a closed form. What is left along an edge is smooth in u, for r = ρ cosh
    u."""
    z, cosine = _height(row, x), dot(facing, vector(row, NORMAL))
    single = double = sideways = field = 0j
    nearest = cmath.exp(1j * k * abs(z))
    for e in range(3):
        d, s, t, current = _beside(row, e, x, facing)
        across, rho = dot(facing, vector(row, OUTWARD + 3 * e)), math.hypot(d, z)
        if rho <= row[THICKNESS] and s * t <= 0:
            continue
        rho = max(rho, row[THICKNESS])
        first, last = math.asinh(s / rho), math.asinh(t / rho)
        panels = int((last - first) / _PANEL) + 1
        for q in range(3 * panels):
            u = first + (last - first) * (q // 3 + 0.5 + (q % 3 - 1) * math.sqrt(0.15)) / panels
            weight, r = (
                (last - first) * (8 if q % 3 == 1 else 5) / (18 * panels),
                rho * math.cosh(u),
            )
            wave, turn = (
                cmath.exp(1j * k * r),
                weight * d / (d * d + (rho * math.sinh(u)) ** 2) if d else 0.0,
            )
            single += turn * r * (wave - nearest)
            double += turn * (r * nearest - abs(z) * wave)
            sideways -= weight * across * wave
            field += weight * current * wave * (1 - 1j * k * r) / (r * r)
    single, double = single * (-1j * k.conjugate() / abs(k) ** 2), double * np.sign(z)
    return _Layers(single, double, sideways - cosine * double, k * k * cosine * single - field)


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
    rs, rt = max(math.hypot(s, z), row[THICKNESS]), max(math.hypot(t, z), row[THICKNESS])
    log_s, log_t = math.log(rs), math.log(rt)
    angle = math.atan2(z * length, z * z + s * t) if z else 0.0
    along, cosine = dot(facing, tangent), dot(facing, normal)
    factor = complex(1.0 if k == 0 else -2 / math.pi)
    single, double = factor * (t * log_t - s * log_s - length + z * angle), factor * -angle
    adjoint = factor * (along * (log_s - log_t) + cosine * angle)
    hyper = factor * ((cosine * t + along * z) / rt**2 - (cosine * s + along * z) / rs**2)
    foot = min(max(0.0, s), t)
    for end in s, t:  # the nodes crowd toward the foot, where the rest has a kink
        for q in range(2 * len(rule) if k != 0 and end != foot else 0):
            u = (q // len(rule) + rule[q % len(rule), 0]) / 2
            place = foot + (end - foot) * u * u
            weight = abs(end - foot) * u * rule[q % len(rule), 2]
            r = math.hypot(place, z)
            value, slope = _wave_rest_2d(k, r)
            share, whole = z * (cosine * z - along * place) / (r * r), value + factor * math.log(r)
            hyper += weight * (share * (k * k * whole + 2 * slope) - cosine * slope)
            single += weight * value
            double -= weight * z * slope
            adjoint += weight * (cosine * z - along * place) * slope
    return _Layers(single, double, adjoint, hyper)
