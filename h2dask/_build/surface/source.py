"""The entries of layer potentials."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import hankel1

from h2dask._batch.blocks import Array
from h2dask._batch.closures import Closure
from h2dask._build.surface.inputs import Layers
from h2dask._matrix.source import Source
from h2dask.kernels import Kernel
from h2dask.kernels._filling import Role, green_closure
from h2dask.kernels._terms import Factor, Shape


def _slope(green: Factor, r: Array) -> Array:
    """G'(r), less its amplitude."""
    k = green.wavenumber
    match green.shape:
        case Shape.LOGARITHM:
            return 1 / r
        case Shape.INVERSE:
            return -1 / r**2
        case Shape.HANKEL:
            return -1j * k * hankel1(1, k * r)
        case _:
            return (1j * k - 1 / r) * np.exp(1j * k * r) / r


@dataclass(frozen=True, eq=False)
class LayerSource(Source):
    """Entries that are layers of a built-in Green's function."""

    layers: Layers
    name = "the kernel"

    @property
    def kernel(self) -> Kernel:
        return self.layers.kernel

    @property
    def is_compiled(self) -> bool:
        return True

    @property
    def is_smooth(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class SurfaceSource(LayerSource):
    """The `layers` between two points times the column's weight, and 0 at distance 0. With
    `row_weights`, the factor is `offset` plus the product of both. Arrays are in the tree's order.
    """

    points: Array
    normals: Array
    weights: Array
    row_weights: Array | None = None
    offset: float = 0.0

    @property
    def seconds_per_entry(self) -> float:
        return 3e-9 if self.is_complex else 1.5e-9

    def in_order(self, order: Array) -> "SurfaceSource":
        """A source in the caller's order, brought into another."""
        return replace(
            self,
            order=order,
            points=self.points[order],
            normals=self.normals[order],
            weights=self.weights[order],
            row_weights=None if self.row_weights is None else self.row_weights[order],
        )

    def _call(self, rows: Array, cols: Array) -> Array:
        layers, x, y = self.layers, self.points[rows], self.points[cols]
        steps = x[:, None] - y
        r = np.linalg.norm(steps, axis=2)
        r[r == 0] = 1  # where the steps are 0
        along = layers.adjoint * np.einsum("ija,ia->ij", steps, self.normals[rows])
        along = along - layers.double * np.einsum("ija,ja->ij", steps, self.normals[cols])
        derivatives = layers.green.amplitude * _slope(layers.green, r) / r * along
        left = 1.0 if self.row_weights is None else self.row_weights[rows, None]
        factors = self.offset + left * self.weights[cols]
        return (layers.single * layers.kernel(x, y) + derivatives) * factors

    def _closure(self, transposed: bool) -> Closure:
        row = Role(self.layers.adjoint, self.normals)
        col = Role(self.layers.double, self.normals, self.weights)
        if self.row_weights is not None:
            row = row._replace(weights=self.row_weights)
        return green_closure(
            self.layers.green,
            self.layers.single,
            *((col, row) if transposed else (row, col)),
            points=self.points,
            dtype=self.dtype,
            offset=self.offset,
        )
