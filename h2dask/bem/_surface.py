"""Layer potentials by the user's quadrature: their matrix, and their values at other points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import Options, from_source
from h2dask._build.geometry import Geometry, within_reach
from h2dask._build.sums import Sums
from h2dask._entries.source import Source
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.plans import LEAF_SIZE, SUMS_LEAF_SIZE
from h2dask._policy.tuning import tuning
from h2dask._profile.calls import public
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask.bem._sources import (
    Layers,
    Surface,
    SurfaceSource,
    check_distinct,
    check_layers,
    check_places,
    check_surface,
)
from h2dask.kernels import Kernel


@public("build")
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


@public("potential")
def potential(
    points: ArrayLike,
    normals: ArrayLike | None,
    weights: ArrayLike,
    kernel: Kernel,
    density: ArrayLike,
    targets: ArrayLike,
    *,
    single: complex = 0,
    double: complex = 0,
    rtol: float = 1e-6,
    scheduler: Any = None,
) -> Array:
    """``sum((single G + double dG/dn_j) * weights[j] * density[j])`` at each of the `targets`.

    This is the plain quadrature rule, so it is as good as the mesh only from a few mesh widths
    away. A point adds nothing to a target at its own place.

    Parameters
    ----------
    points, normals, weights, kernel, single, double
        As in `from_surface`.
    density : (n,) or (n, k) array
    targets : (m, 2) or (m, 3) array
    rtol : float
        The error allowed in each column, relative to its norm. It is checked on some targets, and
        what the fast method cannot reach is summed directly.
    scheduler : optional
        As in Dask.

    Returns
    -------
    (m,) or (m, k) array

    Examples
    --------
    A double layer of density 1 is -1 inside its curve, and 0 outside:

    >>> import numpy as np, h2dask
    >>> angles = 2 * np.pi * np.arange(200) / 200
    >>> circle, w = np.column_stack([np.cos(angles), np.sin(angles)]), 2 * np.pi / 200
    >>> G, targets = h2dask.kernels.Laplace2D(), [[0.5, 0], [2, 0]]
    >>> u = h2dask.potential(circle, circle, w, G, np.ones(200), targets, double=1)
    >>> np.allclose(u, [-1, 0])
    True
    """
    layers = check_layers(kernel, single=single, double=double)
    surface = check_surface(points, normals, weights, layers)
    source = _joining(surface, layers, check_places(targets, layers, "targets"))
    return layer_sums(source, source.points, surface.weights, density, rtol, scheduler)


def _joining(surface: Surface, layers: Layers, targets: Array) -> SurfaceSource:
    """The matrix that `layer_sums` takes."""
    order = np.arange(len(surface.points) + len(targets))
    signs = np.where(order < len(surface.points), 1.0, -1.0)
    return SurfaceSource(  # (1 - sᵢ sⱼ) / 2 is 1 between the two kinds
        order,
        points=np.concatenate([surface.points, targets]),
        normals=np.concatenate([surface.normals, np.zeros_like(targets)]),
        weights=-signs / 2,
        row_weights=signs,
        offset=0.5,
        layers=layers._replace(adjoint=layers.double),
        is_complex=layers.is_complex,
    )


def layer_sums(
    source: Source,
    places: Array,
    weights: Array,
    density: ArrayLike,
    rtol: float,
    scheduler: Any,
) -> Array:
    """B diag(weights) times the density, each column to `rtol` of its norm. It checks the density,
    `rtol` and the scheduler, which are as the user gave them.

    The source is [[0, Bᵀ], [B, 0]], on the `places` of the points and then of the targets. Its
    symmetry halves the work, and its zeros mean that waves between two targets cost no rank.
    """
    n = len(weights)
    density = checks.check_vectors(density, n, "density")
    rtol = checks.check_tolerance(rtol, "rtol") or 0.0
    charges = weights[:, None] * density.reshape(n, -1)
    sums = Sums(source, n, Engine.choose(scheduler), "potential")
    if rtol and charges.size and n * sums.m > tuning().direct_potential * len(places):
        reaches = source.reaches
        joined = within_reach(places, reaches, SUMS_LEAF_SIZE) if reaches.any() else None
        values = sums.fast(Geometry.of(places, SUMS_LEAF_SIZE, None, None, joined), charges, rtol)
    else:
        values = sums.exact(charges)
    return values.reshape(sums.m, *density.shape[1:])
