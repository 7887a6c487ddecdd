"""A surface and its layers from a user, checked and brought to one form."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask.kernels import Kernel
from h2dask.kernels._terms import Factor, Shape

_DIMENSIONS = {Shape.LOGARITHM: 2, Shape.HANKEL: 2, Shape.INVERSE: 3, Shape.WAVE_OVER_R: 3}
_MOST_LENGTH_ERROR = 1e-3  # of a normal; mesh files often keep only a few digits


class Layers(NamedTuple):
    """single G + double ∂G/∂nⱼ + adjoint ∂G/∂nᵢ."""

    kernel: Kernel
    single: complex
    double: complex
    adjoint: complex

    @property
    def green(self) -> Factor:
        return self.kernel._terms()[0][0]

    @property
    def dimension(self) -> int:
        return _DIMENSIONS[self.green.shape]

    @property
    def is_complex(self) -> bool:
        return self.green.is_wave or any(c.imag for c in (self.single, self.double, self.adjoint))


class Surface(NamedTuple):
    points: Array
    normals: Array
    weights: Array


def _coefficient(value: Any, name: str) -> complex:
    array = checks.numbers(value, name, allow_complex=True)
    if array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}; it must be one number. For a coefficient that varies "
            "over the surface, scale `weights`, or use `from_entries`"
        )
    number = complex(array)
    return number if number.imag else number.real


def check_layers(kernel: Any, *, single: Any, double: Any, adjoint: Any) -> Layers:
    factors = sum(kernel._terms(), []) if isinstance(kernel, Kernel) else []
    if len(factors) != 1 or factors[0].shape not in _DIMENSIONS:
        raise TypeError(
            f"kernel is {kernel!r}; pass `kernels.Laplace2D()`, `Laplace3D()`, `Wave2D(k)` or "
            "`Wave3D(k)`. For another Green's function, use `from_entries`"
        )
    layers = Layers(
        kernel,
        single=_coefficient(single, "single"),
        double=_coefficient(double, "double"),
        adjoint=_coefficient(adjoint, "adjoint"),
    )
    if not (layers.single or layers.double or layers.adjoint):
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
