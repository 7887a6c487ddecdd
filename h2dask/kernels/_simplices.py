"""Triangles and segments, as compiled code reads them: one row of numbers for each."""

import math
from functools import cache

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.jit import inner
from h2dask._batch.native import Pointer

# Where a row's fields start. Vectors have three numbers, and edge e runs from corner e to e + 1.
CENTER, NORMAL, CORNERS = 0, 3, 6
OUTWARD, LENGTHS = 15, 24  # of each edge: its normal in the triangle's plane, and its length
SIZE = 27  # area or length
REACH = 28  # from the center; closer targets get the closed forms that hold everywhere
THICKNESS = 29  # a target this close to the plane lies in it, and gets the principal value
WIDTH = 30
# In radii, by dimension. Beyond it, the Gauss rules below err by under 1e-4 in 3D and 1e-8 in 2D.
_REACHES = {2: 6.0, 3: 3.0}
_ROUNDING = 16 * np.finfo(float).eps

Vector = tuple[float, float, float]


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
