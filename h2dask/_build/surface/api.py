"""The public way to build a boundary integral operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask._batch.blocks import Array
from h2dask._build.api import Options, from_source
from h2dask._build.geometry import Geometry
from h2dask._build.surface.inputs import check_distinct, check_layers, check_surface
from h2dask._build.surface.source import SurfaceSource
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.plans import LEAF_SIZE
from h2dask._runtime.devices import device_name
from h2dask.kernels import Kernel


def from_surface(
    points: ArrayLike,
    normals: ArrayLike | None,
    weights: ArrayLike,
    kernel: Kernel,
    *,
    single: complex = 0,
    double: complex = 0,
    adjoint: complex = 0,
    correction: Any = 0,
    tol: float | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float | None = None,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> H2Matrix:
    """The matrix of layer potentials on a curve or surface, from a quadrature rule.

    Off the diagonal, ``A[i, j] = (single G + double dG/dn_j + adjoint dG/dn_i) * weights[j]``,
    where G is the kernel between points i and j. The diagonal is 0. Then `correction` is added.

    Parameters
    ----------
    points : (n, 2) or (n, 3) array
        No two may be the same.
    normals : array of the same shape
        Of length 1. It may be None for a single layer alone.
    weights : number or (n,) array
        The length or area that each point stands for.
    kernel : `Laplace2D`, `Laplace3D`, `Wave2D` or `Wave3D` from `h2dask.kernels`
    single, double, adjoint : real or complex numbers
    correction : number, (n,) array, or (n, n) SciPy sparse matrix
        The first two go on the diagonal. It holds the jump term, such as 1/2, and whatever your
        rule for singular integrals adds to the plain entries.
    tol, leaf_size, eta, dtype, store, scheduler, device
        As in `from_kernel`.

    Returns
    -------
    H2Matrix

    Examples
    --------
    A double layer of density 1 is -1/2 on its own curve:

    >>> import numpy as np, h2dask
    >>> angles = 2 * np.pi * np.arange(1000) / 1000
    >>> circle = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> G, w = h2dask.kernels.Laplace2D(), 2 * np.pi / 1000
    >>> D = h2dask.from_surface(circle, circle, w, G, double=1, correction=-w / (4 * np.pi))
    >>> np.allclose(D @ np.ones(1000), -0.5)
    True
    """
    device = device_name(device, points)
    layers = check_layers(kernel, single=single, double=double, adjoint=adjoint)
    surface = check_surface(points, normals, weights, layers)
    check_distinct(surface.points)

    def make_source(geometry: Geometry) -> SurfaceSource:
        order = geometry.tree.order
        return SurfaceSource(
            order,
            points=geometry.points,
            normals=surface.normals[order],
            weights=surface.weights[order],
            layers=layers,
            symmetric=False,
            is_complex=layers.is_complex,
            balance=balance_of(surface.weights[order]),
        )

    return from_source(
        surface.points,
        make_source,
        Options(correction, tol, leaf_size, eta, dtype, store, scheduler, device),
    )


def balance_of(weights: Array) -> Array | None:
    """What splits each weight between its row and its column. A weight of 0 counts as the least."""
    sizes = np.abs(weights)
    sizes = np.maximum(sizes, sizes[sizes > 0].min())
    return np.sqrt(sizes / sizes.max()) if sizes.min() < sizes.max() else None
