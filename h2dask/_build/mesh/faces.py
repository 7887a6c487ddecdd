"""Faces from a user, checked and brought to one form: a row of vertex numbers for each.

Beside quadrilaterals, a triangle has its last vertex twice.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask.kernels._simplices import edge_lengths, rounding, vector_areas

_SAME_PLACE = 1e-13  # of the largest coordinate
_MOST_EXPONENT = 40  # of a coordinate; the integrals take fourth powers of a face's size
_CLEAN = "pass `clean=True` to leave such faces out"


def check_vertices(vertices: Any) -> Array:
    array = np.array(checks.numbers(vertices, "vertices"), np.float64)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
        raise ValueError(f"vertices has shape {array.shape}; it must be (m, 3), or (m, 2) in 2D")
    if (largest := np.abs(array).max()) and abs(np.log10(largest)) > _MOST_EXPONENT:
        raise ValueError(f"vertices has coordinates of up to {largest:.0e}; change their unit")
    return array


def _rectangular(faces: Any) -> Array:
    if isinstance(faces, list | tuple) or getattr(faces, "dtype", None) == np.dtype(object):
        widths = [np.size(face) for face in faces]
        if len(set(widths)) > 1:
            if odd := [i for i, width in enumerate(widths) if width not in (3, 4)]:
                raise ValueError(
                    f"face {odd[0]} has {widths[odd[0]]} vertices; only triangles and "
                    "quadrilaterals can be mixed, so divide it or leave it out"
                )
            faces = [[*face, face[-1]][:4] for face in map(list, faces)]
    return checks.numbers(faces, "faces")


def check_faces(faces: Any, vertices: Array) -> Array:
    array, (count, dimension) = _rectangular(faces), vertices.shape
    if not array.size:
        raise ValueError("faces is empty; pass at least one face")
    if array.ndim != 2 or array.shape[1] not in ((2,) if dimension == 2 else (3, 4)):
        raise ValueError(
            f"faces has shape {array.shape}, with vertices in {dimension}D; pass (n, 3) triangles "
            "or (n, 4) quadrilaterals with (m, 3) vertices, or (n, 2) segments with (m, 2) vertices"
        )
    if (wrong := np.argwhere((array < 0) | (array >= count) | (array % 1 != 0))).size:
        raise ValueError(
            f"face {wrong[0, 0]} has the vertex {array[tuple(wrong[0])]:.15g}; number the vertices "
            f"from 0 to {count - 1}. Among quadrilaterals, a triangle repeats its last vertex"
        )
    return array.astype(np.int64)


def check_groups(groups: Any, n: int) -> dict[Any, Array]:
    if not isinstance(groups, Mapping | None):
        raise TypeError(f"groups is a {type(groups).__name__}; pass a dict of faces' numbers")
    checked = {}
    for name, given in (groups or {}).items():
        members = np.asarray(given)
        if members.dtype == bool and members.shape == (n,):
            members = np.flatnonzero(members)
        are_numbers = members.dtype.kind in "iu" or not members.size
        if not are_numbers or ((members < 0) | (members >= n)).any():
            raise ValueError(
                f"groups[{name!r}] must hold faces' numbers from 0 to {n - 1}, or be a mask of "
                f"shape ({n},)"
            )
        checked[name] = np.unique(members).astype(np.int64)
    return checked


def components(count: int, i: Array, j: Array) -> Array:
    """A label for each node of the graph with these edges."""
    edges = coo_array((np.ones(len(i), bool), (i, j)), (count, count))
    return connected_components(edges, directed=False)[1].astype(np.int64)


def first_alike(rows: Array) -> Array:
    """For each row, the number of the first that equals it."""
    order = np.lexsort(rows.T)
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)]
    firsts = np.empty_like(order)
    firsts[order] = order[is_new][np.cumsum(is_new) - 1]
    return firsts


def weld(vertices: Array, faces: Array) -> Array:
    """The faces, with one number for all vertices that differ by rounding alone."""
    firsts = first_alike(vertices)[faces]
    used, places = np.unique(firsts, return_inverse=True)
    tree, reach = KDTree(vertices[used]), _SAME_PLACE * np.abs(vertices[used]).max()
    labels = components(len(used), *tree.query_pairs(reach, output_type="ndarray").T)
    return labels[places.reshape(faces.shape)]


def with_repeats_last(faces: Array, welded: Array) -> tuple[Array, Array]:
    """Rotate the vertices of each quadrilateral with an edge of no length, in both arrays, so that
    it ends with that edge. The arrays lose their last column if all faces are such."""
    if faces.shape[1] < 4:
        return faces, welded
    is_short = welded == np.roll(welded, -1, axis=1)
    is_triangle = is_short.any(axis=1)
    shifts = np.where(is_triangle & ~is_short[:, 2], is_short.argmax(axis=1) + 2, 0)
    places = (shifts[:, None] + np.where(is_triangle[:, None], [0, 1, 2, 2], [0, 1, 2, 3])) % 4
    places = places[:, : 3 if is_triangle.all() else 4]
    return np.take_along_axis(faces, places, 1), np.take_along_axis(welded, places, 1)


def describe_face(corners: Array, face: int) -> str:
    """Name a face by its number and its place, so that a user can find it."""
    return f"face {face}, at ({', '.join(f'{x:.6g}' for x in corners[face].mean(axis=0))}),"


def and_more(count: int) -> str:
    return f" (one of {count} such)" if count > 1 else ""


def _has_no_area(corners: Array, welded: Array) -> Array:
    dimension, width = corners.shape[2], corners.shape[1]
    halves = [corners] if width < 4 else [corners[:, :3], corners[:, [0, 2, 3]]]
    sizes = sum(np.linalg.norm(vector_areas(half), axis=1) for half in halves)
    noise = rounding(corners) * edge_lengths(corners).max(axis=1) ** (dimension - 2)
    folded = (welded[:, :2] == welded[:, 2:]).any(axis=1) if width == 4 else False
    distinct = 1 + np.count_nonzero(np.diff(np.sort(welded), axis=1), axis=1)
    return (sizes <= noise) | (distinct < dimension) | folded


def representatives(corners: Array, welded: Array, *, clean: bool) -> Array:
    """For each face, the first with its vertices, or -1 if it has no area. Unless `clean`, a face
    that does not stand for itself is an error."""
    keys = np.sort(welded)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    firsts, is_empty = first_alike(np.sort(keys)), _has_no_area(corners, welded)
    empty, repeated = np.flatnonzero(is_empty), np.flatnonzero(firsts != np.arange(len(firsts)))
    size = "length" if corners.shape[2] == 2 else "area"
    if is_empty.all():
        raise ValueError(f"face 0 has no {size}, and nor has any other; check `vertices`")
    if empty.size and not clean:
        raise ValueError(
            f"{describe_face(corners, empty[0])} has no {size}{and_more(len(empty))}; {_CLEAN}"
        )
    if repeated.size and not clean:
        raise ValueError(
            f"{describe_face(corners, repeated[0])} repeats face {firsts[repeated[0]]}"
            f"{and_more(len(repeated))}, which makes the matrix singular; {_CLEAN}"
        )
    return np.where(is_empty | is_empty[firsts], -1, firsts)
