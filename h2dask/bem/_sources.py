"""Layer potentials as sources of entries: between a surface's points, and over a mesh's faces."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree
from scipy.special import hankel1

from h2dask import _checks as checks
from h2dask._batch.blocks import Array, native, prefix_sum, runs
from h2dask._batch.closures import Closure
from h2dask._entries.source import Source
from h2dask._errors import warn_inaccurate
from h2dask._policy.thresholds import LEAST_PER_WAVELENGTH, MOST_PHASE
from h2dask.bem._face_integrals import (
    COLUMNS,
    FACELESS,
    ROWS,
    Faces,
    Integrals,
    Integrand,
    bind_integrals,
)
from h2dask.bem._faces import Shapes
from h2dask.bem._near_integrals import CENTER, REACH, edge_lengths, gauss_rule, tabulate
from h2dask.kernels import Kernel
from h2dask.kernels._layers import Role, green_arguments, green_closure
from h2dask.kernels._terms import Factor, Shape

_DIMENSIONS = {Shape.LOGARITHM: 2, Shape.HANKEL: 2, Shape.INVERSE: 3, Shape.WAVE_OVER_R: 3}
_MOST_LENGTH_ERROR = 1e-3  # of a normal; mesh files often keep only a few digits


class Layers(NamedTuple):
    """single G + double ∂G/∂nⱼ + adjoint ∂G/∂nᵢ + hypersingular ∂²G/∂nᵢ∂nⱼ."""

    kernel: Kernel
    single: complex = 0
    double: complex = 0
    adjoint: complex = 0
    hypersingular: complex = 0

    @property
    def green(self) -> Factor:
        return self.kernel._terms()[0][0]

    @property
    def dimension(self) -> int:
        return _DIMENSIONS[self.green.shape]

    @property
    def is_complex(self) -> bool:
        return self.green.is_complex or any(c.imag for c in self[1:])


class Surface(NamedTuple):
    points: Array
    normals: Array
    weights: Array


def _coefficient(value: Any, name: str) -> complex:
    array = checks.numbers(value, name, allow_complex=True)
    if array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}; it must be one number. For a coefficient that varies "
            "over the surface, scale the weights or the density, or use `from_mesh`"
        )
    number = complex(array)
    return number if number.imag else number.real


def check_layers(kernel: Any, **coefficients: Any) -> Layers:
    factors = sum(kernel._terms(), []) if isinstance(kernel, Kernel) else []
    if len(factors) != 1 or factors[0].shape not in _DIMENSIONS:
        raise TypeError(
            f"kernel is {kernel!r}; pass `kernels.Laplace2D()`, `Laplace3D()`, `Wave2D(k)` or "
            "`Wave3D(k)`. For another Green's function, use `from_entries`"
        )
    layers = Layers(kernel, **{name: _coefficient(x, name) for name, x in coefficients.items()})
    if not any(layers[1:]):
        raise ValueError("every layer's coefficient is 0; pass `single=1` or `double=1`, say")
    return layers


def check_places(places: Any, layers: Layers, name: str) -> Array:
    array, dimension = checks.check_points(places, name), layers.dimension
    if array.shape[1] != dimension:
        raise ValueError(
            f"{name} has shape {array.shape}, but {layers.kernel} is a Green's function in "
            f"{dimension}D; pass an array of shape (n, {dimension}), or change the kernel"
        )
    return array


def _normals(normals: Any, points: Array, *, needed: bool) -> Array:
    if normals is None and not needed:
        return np.zeros_like(points)
    array = checks.numbers(normals, "normals").astype(np.float64, copy=False)
    if array.shape != points.shape:
        raise ValueError(
            f"normals has shape {array.shape}; pass one for each point, of shape {points.shape}"
        )
    lengths = np.linalg.norm(array, axis=1)
    worst = np.abs(lengths - 1).argmax()
    if needed and abs(lengths[worst] - 1) > _MOST_LENGTH_ERROR:
        raise ValueError(
            f"normals[{worst}] has length {lengths[worst]:.6g}; divide each normal by its length, "
            "and put areas into `weights`"
        )
    return array


def _weights(weights: Any, n: int) -> Array:
    array = checks.check_nugget(weights, n, name="weights")
    if not array.any():
        raise ValueError("weights is all 0; pass the length or area that each point stands for")
    return array


def check_surface(points: Any, normals: Any, weights: Any, layers: Layers) -> Surface:
    points, needed = check_places(points, layers, "points"), bool(layers.double or layers.adjoint)
    return Surface(points, _normals(normals, points, needed=needed), _weights(weights, len(points)))


def check_distinct(points: Array) -> None:
    """Between two points that differ by rounding alone, the kernel is as good as infinite."""
    rounding = 4 * np.finfo(float).eps * np.abs(points).max(axis=1)
    tree, reach = KDTree(points, balanced_tree=False), 2 * rounding.max() or 1e-150
    distances, nearest = tree.query(points, 2, distance_upper_bound=reach)
    if (repeated := np.flatnonzero(distances[:, 1] <= rounding)).size:
        i = repeated[0]
        j = nearest[i][nearest[i] != i][0]
        raise ValueError(
            f"points {i} and {j} are both at {points[i].tolist()}, where the kernel is infinite; "
            "merge them and add their weights, or leave out a closed curve's repeated end"
        )


def slope_of(green: Factor, r: Array) -> Array:
    """G'(r)."""
    k = green.wavenumber
    match green.shape:
        case Shape.LOGARITHM:
            slope = 1 / r
        case Shape.INVERSE:
            slope = -1 / r**2
        case Shape.HANKEL:
            slope = -1j * k * hankel1(1, k * r)
        case _:
            slope = (1j * k - 1 / r) * np.exp(1j * k * r) / r
    return green.amplitude * (slope if green.is_complex else slope.real)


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
        derivatives = slope_of(layers.green, r) / r * along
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


def _in_3d(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def check_resolution(corners: Array, shapes: Shapes, layers: Layers) -> None:
    """Warn if a constant density on these faces cannot follow the wave."""
    if (dimension := corners.shape[2]) != layers.dimension:
        raise ValueError(
            f"the mesh is in {dimension}D, but {layers.kernel} is a Green's function in "
            f"{layers.dimension}D; use Laplace{dimension}D or Wave{dimension}D"
        )
    k, lengths = abs(layers.green.wavenumber.real), edge_lengths(corners).max(axis=1)
    if k and (count := np.count_nonzero(LEAST_PER_WAVELENGTH * k * lengths > 2 * np.pi)):
        faces_of(shapes, layers)  # which refuses a mesh that is far too coarse
        warn_inaccurate(
            f"the mesh is too coarse for the wavelength of {2 * np.pi / k:.3g}: face "
            f"{lengths.argmax()} has an edge of {lengths.max():.3g}, and {count} of the faces have "
            f"one of over 1/{LEAST_PER_WAVELENGTH} wavelength; refine it to edges of about "
            f"{0.2 * np.pi / k:.3g}, or check that the wavenumber is in the mesh's unit"
        )


def faces_of(shapes: Shapes, layers: Layers) -> Faces:
    """The faces, divided finely enough for this kernel's quadrature."""
    green = layers.green  # a decay's integrals over a triangle hold at any size
    k = abs(green.parameter if green.damping > 0 and layers.dimension == 3 else green.wavenumber)
    simplices = shapes.simplices.divided(MOST_PHASE / k) if k else shapes.simplices
    if simplices is None:
        lengths = edge_lengths(shapes.simplices.corners).max(axis=1)
        raise ValueError(
            f"the mesh is far too coarse for {layers.kernel}: face "
            f"{shapes.simplices.owners[lengths.argmax()]} is {k * lengths.max() / (2 * np.pi):.3g} "
            "times 2π / |wavenumber| long; refine it, or check the wavenumber's unit"
        )
    corners, owners = simplices.take(np.argsort(simplices.owners, kind="stable"))
    table, starts = tabulate(corners, shapes.warps[owners]), prefix_sum(np.bincount(owners))
    return Faces(_in_3d(shapes.centers), _in_3d(shapes.normals), starts, table)


def with_targets(faces: Faces, targets: Array, normal: Any) -> Faces:
    """The faces, and after them these points, which have none."""
    m = len(targets)
    points, normals = np.vstack([faces.points, _in_3d(targets)]), np.tile(normal, (m, 1))
    starts = np.pad(faces.starts, (0, m), "edge")
    return Faces(points, np.vstack([faces.normals, normals]), starts, faces.table)


@dataclass(frozen=True, eq=False)
class MeshSource(LayerSource):
    """The `layers`, integrated over the column's face and seen from the row's point. If it is
    `symmetric`, it is [[0, Bᵀ], [B, 0]], where B leads from the faces to the points without one."""

    faces: Faces

    @property
    def seconds_per_entry(self) -> float:
        simplices = len(self.faces.table) / len(self.order)
        return (2.5e-8 if self.layers.green.is_wave else 6e-9) * simplices

    @property
    def reaches(self) -> Array:
        points, _, starts, table = self.faces
        owners, result = np.repeat(np.arange(len(points)), np.diff(starts)), np.zeros(len(points))
        offsets = np.linalg.norm(table[:, CENTER : CENTER + 3] - points[owners], axis=1)
        np.maximum.at(result, owners, offsets + table[:, REACH])
        return result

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
        factors = layers.single, layers.adjoint, layers.double, layers.hypersingular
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
