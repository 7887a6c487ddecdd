"""Faces from a user, checked and brought to one form, with their centers, normals and areas.

Beside quadrilaterals, a triangle has its last vertex twice.

A flat quadrilateral is two triangles. A warped one is four, which meet at its center, so that a
closed mesh stays closed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask.bem._near_integrals import edge_lengths, radii, rounding, vector_areas

_SAME_PLACE = 1e-13  # of the largest coordinate
_MOST_EXPONENT = 40  # of a coordinate; the integrals take fourth powers of a face's size
_CLEAN = "pass `clean=True` to leave such faces out"
_FLAT = 1e-10  # the warp of a quadrilateral that counts as flat, over its width
_NEWTON_STEPS, _EVEN = 8, 1e-6
_MOST_PER_FACE, _LEAST_ROOM = 32, 1 << 17  # simplices, when they are divided for a short wave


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


class Simplices(NamedTuple):
    corners: Array  # (m, 3, 3) or (m, 2, 2)
    owners: Array  # the face of each

    def take(self, chosen: Array) -> "Simplices":
        return Simplices(self.corners[chosen], self.owners[chosen])

    def divided(self, radius: float) -> "Simplices | None":
        """Halved across their longest edges until none is larger. None if that makes too many."""
        done, rest, d = [], self, self.corners.shape[1]
        room = max(_MOST_PER_FACE * len(self.owners), _LEAST_ROOM)
        while (is_large := radii(rest.corners) > radius).any():
            done.append(rest.take(~is_large))
            corners, owners = rest.take(is_large)
            if (room := room - len(owners)) < 0:
                return None
            shifted = edge_lengths(corners).argmax(axis=1)[:, None] * (d == 3) + np.arange(d)
            corners = np.take_along_axis(corners, shifted[:, :, None] % d, 1)
            halves = np.array([corners, corners])
            halves[0, :, 1] = halves[1, :, 0] = corners[:, :2].mean(axis=1)
            rest = Simplices(np.concatenate(halves), np.tile(owners, 2))
        return _joined([*done, rest])


class Shapes(NamedTuple):
    centers: Array
    normals: Array
    areas: Array
    warps: Array  # how far the center of a flat face may lie from its triangles' planes
    simplices: Simplices


def _joined(parts: list[Simplices]) -> Simplices:
    return Simplices(*map(np.concatenate, zip(*parts, strict=True)))


def _along(triangles: Array, normals: Array) -> Array:
    """The signed areas of (n, k, 3, 3) triangles, as seen along n normals."""
    areas = vector_areas(triangles.reshape(-1, 3, 3)).reshape(*triangles.shape[:3])
    return np.einsum("ika,ia->ik", areas, normals)


def _fans(quads: Array, centers: Array) -> Array:
    apexes = np.broadcast_to(centers[:, None], quads.shape)
    return np.stack([apexes, quads, np.roll(quads, -1, axis=1)], axis=2)


def _evened(quads: Array, centers: Array, normals: Array) -> tuple[Array, Array]:
    """The centers, moved along the normals until each fan has half of all directions on either
    side, as a smooth surface has. Then the jump there is 1/2. Also tells where that succeeded."""
    for _ in range(_NEWTON_STEPS):
        steps = quads - centers[:, None]
        distances = np.linalg.norm(steps, axis=2)
        rays = steps / distances[:, :, None]
        following = np.roll(rays, -1, axis=1)
        sines = np.einsum("ika,ia->ik", np.cross(rays, following), normals)
        cosines = ((rays + following) ** 2).sum(axis=2) / 2  # plus 1
        heights = np.einsum("ika,ia->ik", rays + following, normals)
        excess = 2 * np.arctan2(sines, cosines + heights).sum(axis=1) - 2 * np.pi
        slopes = (sines / cosines * (1 / distances + np.roll(1 / distances, -1, 1))).sum(axis=1)
        centers = centers - (excess / slopes)[:, None] * normals
    return centers, np.abs(excess) < _EVEN + np.abs(slopes) * rounding(quads)


def _quadrilaterals(quads: Array, numbers: Array) -> tuple[Shapes, Array]:
    """The shapes of the quadrilaterals, and which are sound. `numbers` are those of the faces."""
    doubled = np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1])
    areas = np.linalg.norm(doubled, axis=1) / 2
    normals = doubled / (2 * areas[:, None])
    one, other = quads[:, [[0, 1, 2], [2, 3, 0]]], quads[:, [[1, 2, 3], [3, 0, 1]]]
    is_better = _along(one, normals).min(axis=1) >= _along(other, normals).min(axis=1)
    halves = np.where(is_better[:, None, None, None], one, other)
    shares = _along(halves, normals) / areas[:, None]
    centers = quads[:, 0] + np.einsum("ik,ika->ia", shares, (halves - quads[:, :1, None]).mean(2))
    # The centroid of a dart may lie outside it, and the middle of its diagonal does not.
    is_inside = _along(_fans(quads, centers), normals).min(axis=1) > 0.01 * areas
    centers = np.where(is_inside[:, None], centers, halves[:, :, 0].mean(axis=1))
    warps = np.abs(np.einsum("ia,ia->i", quads[:, 1] - quads[:, 0], normals))
    is_flat = warps <= _FLAT * areas / edge_lengths(quads).max(axis=1) + rounding(quads)
    is_sound, warped = shares.min(axis=1) > 0, ~is_flat
    centers[warped], is_even = _evened(quads[warped], centers[warped], normals[warped])
    is_sound[warped] &= is_even
    fans = _fans(quads[warped], centers[warped]).reshape(-1, 3, 3)
    areas[warped] = np.linalg.norm(vector_areas(fans), axis=1).reshape(-1, 4).sum(axis=1)
    parts = [
        Simplices(halves[is_flat].reshape(-1, 3, 3), np.repeat(numbers[is_flat], 2)),
        Simplices(fans, np.repeat(numbers[warped], 4)),
    ]
    warps = np.where(is_flat, 4 * warps, 0)
    return Shapes(centers, normals, areas, warps, _joined(parts)), is_sound


def shapes_of(corners: Array) -> Shapes:
    """The shapes of faces with these (n, 2, 2), (n, 3, 3) or (n, 4, 3) corners and some area."""
    n, width, d = corners.shape
    is_quad = (corners[:, -1] != corners[:, -2]).any(axis=1) & (width == 4)
    plain, quads = np.flatnonzero(~is_quad), np.flatnonzero(is_quad)
    centers, normals, areas, warps = *np.zeros((2, n, d)), *np.zeros((2, n))
    simplices = Simplices(corners[plain, :d], plain)
    scaled = vector_areas(simplices.corners)
    centers[plain], areas[plain] = simplices.corners.mean(axis=1), np.linalg.norm(scaled, axis=1)
    normals[plain] = scaled / areas[plain, None]
    if quads.size:
        with np.errstate(divide="ignore", invalid="ignore"):  # an unsound one gives NaN
            found, is_sound = _quadrilaterals(corners[quads], quads)
        if (unsound := quads[~is_sound]).size:
            raise ValueError(
                f"{describe_face(corners, unsound[0])} crosses itself or is folded"
                f"{and_more(len(unsound))}; list its corners in order around it, or divide it "
                "into two triangles"
            )
        centers[quads], normals[quads], areas[quads], warps[quads] = found[:4]
        simplices = _joined([simplices, found.simplices])
    return Shapes(centers, normals + 0.0, areas, warps, simplices)  # which prints -0 as 0
