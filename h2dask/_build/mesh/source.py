"""The entries of layer potentials on a mesh."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum, runs
from h2dask._batch.closures import Closure
from h2dask._build.mesh.shapes import Shapes
from h2dask._build.surface.inputs import Layers
from h2dask._build.surface.source import LayerSource
from h2dask._errors import warn_inaccurate
from h2dask._policy.thresholds import LEAST_PER_WAVELENGTH, MOST_PHASE
from h2dask.kernels._face_integrals import (
    COLUMNS,
    FACELESS,
    ROWS,
    Faces,
    Integrals,
    Integrand,
    bind_integrals,
)
from h2dask.kernels._filling import green_arguments
from h2dask.kernels._simplices import CENTER, REACH, edge_lengths, gauss_rule, tabulate


def _in_3d(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def check_resolution(corners: Array, layers: Layers) -> None:
    """Warn if a constant density on these faces cannot follow the wave."""
    k, lengths = abs(layers.green.wavenumber), edge_lengths(corners).max(axis=1)
    if k and (count := np.count_nonzero(LEAST_PER_WAVELENGTH * k * lengths > 2 * np.pi)):
        warn_inaccurate(
            f"the mesh is too coarse for the wavelength of {2 * np.pi / k:.3g}: face "
            f"{lengths.argmax()} has an edge of {lengths.max():.3g}, and {count} of the faces have "
            f"one of over 1/{LEAST_PER_WAVELENGTH} wavelength; refine it to edges of about "
            f"{0.2 * np.pi / k:.3g}, or check that the wavenumber is in the mesh's unit"
        )


def faces_of(shapes: Shapes, layers: Layers) -> Faces:
    """The faces, divided finely enough for this kernel's quadrature."""
    k = abs(layers.green.wavenumber)
    simplices = shapes.simplices.divided(MOST_PHASE / k) if k else shapes.simplices
    if simplices is None:
        lengths = edge_lengths(shapes.simplices.corners).max(axis=1)
        raise ValueError(
            f"the mesh is far too coarse for {layers.kernel}: face "
            f"{shapes.simplices.owners[lengths.argmax()]} is {k * lengths.max() / (2 * np.pi):.3g} "
            "wavelengths long; refine it, or check that the wavenumber is in the mesh's unit"
        )
    corners, owners = simplices.take(np.argsort(simplices.owners, kind="stable"))
    table, starts = tabulate(corners, shapes.warps[owners]), prefix_sum(np.bincount(owners))
    return Faces(_in_3d(shapes.centers), _in_3d(shapes.normals), starts, table)


def with_targets(faces: Faces, targets: Array) -> Faces:
    """The faces, and after them these points, which have none."""
    m = len(targets)
    points, normals = np.vstack([faces.points, _in_3d(targets)]), np.zeros((m, 3))
    starts = np.pad(faces.starts, (0, m), "edge")
    return Faces(points, np.vstack([faces.normals, normals]), starts, faces.table)


def reaches(faces: Faces) -> Array:
    """For each face, the distance from its center within which a target is near it."""
    owners = np.repeat(np.arange(len(faces.points)), np.diff(faces.starts))
    offsets = np.linalg.norm(faces.table[:, CENTER : CENTER + 3] - faces.points[owners], axis=1)
    result = np.zeros(len(faces.points))
    np.maximum.at(result, owners, offsets + faces.table[:, REACH])
    return result


@dataclass(frozen=True, eq=False)
class MeshSource(LayerSource):
    """The `layers`, integrated over the column's face and seen from the row's point. If it is
    `symmetric`, it is [[0, Bᵀ], [B, 0]], where B leads from the faces to the points without one."""

    faces: Faces

    @property
    def seconds_per_entry(self) -> float:
        simplices = len(self.faces.table) / len(self.order)
        return (2.5e-8 if self.layers.green.is_wave else 6e-9) * simplices

    def gives_complex(self) -> bool:
        return self.layers.is_complex

    def in_order(self, order: Array) -> "MeshSource":
        """A source in the caller's order, brought into the tree's."""
        points, normals, starts, table = self.faces
        counts = np.diff(starts)[order]
        table = table[runs(starts[order], counts)]
        faces = Faces(points[order], normals[order], prefix_sum(counts), table)
        balance, scale = (None if x is None else x[order] for x in (self.balance, self.scale))
        return replace(self, order=order, faces=faces, balance=balance, scale=scale)

    def _closure(self, transposed: bool) -> Closure:
        layers = self.layers
        factors = layers.single, layers.adjoint, layers.double
        green = green_arguments(layers.green, factors, self.dtype)
        integrand = Integrand(*green, gauss_rule(layers.dimension))
        targets = FACELESS if self.symmetric else COLUMNS if transposed else ROWS
        faces = Faces(*map(native, self.faces))
        return Closure(bind_integrals, Integrals(integrand, faces, targets))

    def _call(self, rows: Array, cols: Array) -> NoReturn:
        """Raise an error, since this is reached only when the closure found a value not finite."""
        raise ValueError(
            f"{self.kernel} is not finite across this mesh; check that the wavenumber is in the "
            "mesh's unit, and that its imaginary part is not negative"
        )
