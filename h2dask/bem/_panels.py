"""Faces that can be halved in either of two directions, so that long strips line an edge.

The pieces need not match their neighbors', since a density is constant on each.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.bem._mesh import Mesh
from h2dask.bem._near_integrals import edge_lengths

_SHARP, _SAME_PLACE = 0.7, 1e-12  # the cosine between two normals; a share of the coordinates
_GRID = [[0, 3], [1, 2]]  # a quadrilateral's corners, by u and v


class Panels(NamedTuple):
    """Bilinear patches. A triangle's apex is its whole side v = 1, and a segment has no width in
    v."""

    corners: Array  # (n, u, v, axes)
    owners: Array  # the face of each
    sharp: Array  # (n, direction, end): whether that side lies on a sharp edge

    @classmethod
    def of(cls, mesh: Mesh) -> "Panels":
        corners, faces = mesh.vertices[mesh.faces], np.arange(len(mesh))
        if corners.shape[2] == 2:
            return cls._of(corners[:, [[0, 0], [1, 1]]], faces, mesh)
        edges = np.roll(corners, -1, axis=1) - corners
        turns = np.einsum("ika,ia->ik", np.cross(edges, np.roll(edges, -1, axis=1)), mesh.normals)
        is_quad = (turns > 0).sum(axis=1) == 4  # and convex
        triangles, owners = mesh._shapes.simplices.take(~is_quad[mesh._shapes.simplices.owners])
        base = edge_lengths(triangles).argmin(axis=1)[:, None, None]
        triangles = triangles[np.arange(len(owners))[:, None, None], (base + [[0, 2], [1, 2]]) % 3]
        quads = corners[is_quad][:, np.array(_GRID) % corners.shape[1]]
        return cls._of(np.concatenate([quads, triangles]), np.r_[faces[is_quad], owners], mesh)

    @classmethod
    def _of(cls, corners: Array, owners: Array, mesh: Mesh) -> "Panels":
        """A side is sharp where it meets another at an angle."""
        middles = np.stack([corners.mean(axis=2), corners.mean(axis=1)], axis=1)
        tree = KDTree(middles.reshape(-1, corners.shape[3]))
        pairs = tree.query_pairs(_SAME_PLACE * abs(middles).max(), output_type="ndarray").T
        sharp = np.zeros((len(owners), 2, 2), bool)
        sharp.flat[pairs[:, np.einsum("ia,ia->i", *mesh.normals[owners[pairs // 4]]) < _SHARP]] = (
            True
        )
        sharp[:, 1, 1] &= (corners[:, 0, 1] != corners[:, 1, 1]).any(axis=1)  # not an apex
        return cls(corners, owners, sharp)

    @property
    def sizes(self) -> Array:
        """(n, 2) lengths along u and v."""
        sides = (np.linalg.norm(np.diff(self.corners, axis=axis), axis=3) for axis in (1, 2))
        return np.column_stack([each.max(axis=(1, 2)) for each in sides])

    def halved(self, chosen: Array) -> "Panels":
        """`chosen` is an (n, 2) mask over the directions."""
        corners, owners, sharp = self
        for way in range(2):
            own = chosen[:, way]
            halves = np.array([corners[own].swapaxes(1, 1 + way)] * 2)
            halves[0, :, 1] = halves[1, :, 0] = halves[0].mean(axis=1)
            corners = np.concatenate([corners[~own], *halves.swapaxes(2, 2 + way)])
            sides = np.array([sharp[own]] * 2)
            sides[0, :, way, 1] = sides[1, :, way, 0] = False
            sharp = np.concatenate([sharp[~own], *sides])
            owners, chosen = (np.concatenate([x[~own], x[own], x[own]]) for x in (owners, chosen))
        return Panels(corners, owners, sharp)

    def shorter_than(self, length: float) -> "Panels":
        panels = self
        while (is_long := (sizes := panels.sizes) > length).any():
            is_long[:, 0] &= (sizes[:, 0] > sizes[:, 1]) | ~is_long[:, 1]  # so a tip stays whole
            panels = panels.halved(is_long)
        return panels

    def graded(self, width: float) -> "Panels":
        """With strips of at most this width along the sharp edges."""
        panels = self
        while (is_wide := panels.sharp.any(axis=2) & (panels.sizes > width)).any():
            panels = panels.halved(is_wide)
        return panels

    def mesh(self) -> Mesh:
        corners = self.corners[:, [0, 1, 1, 0], [0, 0, 1, 1]]
        corners = corners[:, :2] if corners.shape[2] == 2 else corners
        n, width, dimension = corners.shape
        return Mesh(corners.reshape(-1, dimension), np.arange(n * width).reshape(n, width))

    def gauss_rule(self, order: int) -> tuple[Array, Array]:
        """(n, order, order) nodes, and weights that add up to 1 on each panel."""
        nodes, weights = np.polynomial.legendre.leggauss(order)
        shapes = np.column_stack([1 - nodes, 1 + nodes]) / 2
        along_u = np.einsum("qv,iva->iqa", shapes, np.diff(self.corners, axis=1)[:, 0])
        along_v = np.einsum("pu,iua->ipa", shapes, np.diff(self.corners, axis=2)[:, :, 0])
        areas = np.linalg.norm(np.cross(along_u[:, None], along_v[:, :, None]), axis=3)
        areas *= np.outer(weights, weights)
        places = np.einsum("pu,qv,iuva->ipqa", shapes, shapes, self.corners, optimize=True)
        return places, areas / areas.sum(axis=(1, 2), keepdims=True)
