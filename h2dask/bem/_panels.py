"""Faces that can be halved in either of two directions, so that long strips line an edge.

The pieces need not match their neighbors', since a density is constant on each.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.bem._mesh import Mesh
from h2dask.bem._near_integrals import edge_lengths

_GRID = [[0, 3], [1, 2]]  # a quadrilateral's corners, by u and v


class Panels(NamedTuple):
    """Bilinear patches. A triangle's apex is its whole side v = 1, and a segment has no width in
    v."""

    corners: Array  # (n, u, v, axes)
    owners: Array  # the face of each

    @classmethod
    def of(cls, mesh: Mesh) -> "Panels":
        corners, faces = mesh.vertices[mesh.faces], np.arange(len(mesh))
        if corners.shape[2] == 2:
            return cls(corners[:, [[0, 0], [1, 1]]], faces)
        edges = np.roll(corners, -1, axis=1) - corners
        turns = np.einsum("ika,ia->ik", np.cross(edges, np.roll(edges, -1, axis=1)), mesh.normals)
        is_quad = (turns > 0).sum(axis=1) == 4  # and convex
        triangles, owners = mesh._shapes.simplices.take(~is_quad[mesh._shapes.simplices.owners])
        base = edge_lengths(triangles).argmin(axis=1)[:, None, None]
        triangles = triangles[np.arange(len(owners))[:, None, None], (base + [[0, 2], [1, 2]]) % 3]
        quads = corners[is_quad][:, np.array(_GRID) % corners.shape[1]]
        return cls(np.concatenate([quads, triangles]), np.r_[faces[is_quad], owners])

    @property
    def sizes(self) -> Array:
        """(n, 2) lengths along u and v."""
        sides = (np.linalg.norm(np.diff(self.corners, axis=axis), axis=3) for axis in (1, 2))
        return np.column_stack([each.max(axis=(1, 2)) for each in sides])

    def halved(self, chosen: Array) -> "Panels":
        """`chosen` is an (n, 2) mask over the directions."""
        corners, owners = self
        for way in range(2):
            own = chosen[:, way]
            halves = np.array([corners[own].swapaxes(1, 1 + way)] * 2)
            halves[0, :, 1] = halves[1, :, 0] = halves[0].mean(axis=1)
            corners = np.concatenate([corners[~own], *halves.swapaxes(2, 2 + way)])
            owners, chosen = (np.concatenate([x[~own], x[own], x[own]]) for x in (owners, chosen))
        return Panels(corners, owners)

    def shorter_than(self, length: float) -> "Panels":
        panels = self
        while (is_long := (sizes := panels.sizes) > length).any():
            is_long[:, 0] &= (sizes[:, 0] > sizes[:, 1]) | ~is_long[:, 1]  # so a tip stays whole
            panels = panels.halved(is_long)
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
