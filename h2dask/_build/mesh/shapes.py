"""Each face's center, normal and area, and the flat triangles or segments that make it up.

A flat quadrilateral is two triangles. A warped one is four, which meet at its center, so that a
closed mesh stays closed.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.mesh.faces import and_more, describe_face
from h2dask.kernels._simplices import edge_lengths, radii, rounding, vector_areas

_FLAT = 1e-10  # the warp of a quadrilateral that counts as flat, over its width
_NEWTON_STEPS, _EVEN = 8, 1e-6
_MOST_PER_FACE, _LEAST_ROOM = 32, 1 << 17  # simplices, when they are divided for a short wave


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
