"""Layer potentials away from their surface, in O(n + m) for n points and m targets."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._build.sums import Sums
from h2dask._build.surface.inputs import Layers, Surface, check_layers, check_places, check_surface
from h2dask._build.surface.reach import within_reach
from h2dask._build.surface.source import SurfaceSource
from h2dask._matrix.source import Source
from h2dask._policy.plans import SUMS_LEAF_SIZE
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel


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
    layers = check_layers(kernel, single=single, double=double, adjoint=0)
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
    reaches: Array | None = None,
) -> Array:
    """B diag(weights) times the density, each column to `rtol` of its norm. It checks the density,
    `rtol` and the scheduler, which are as the user gave them.

    The source is [[0, Bᵀ], [B, 0]], on the `places` of the points and then of the targets. Its
    symmetry halves the work, and its zeros mean that waves between two targets cost no rank.
    Whatever lies within one of the places' `reaches` is kept near.
    """
    n = len(weights)
    density = checks.check_vectors(density, n, "density")
    rtol = checks.check_tolerance(rtol, "rtol") or 0.0
    charges = weights[:, None] * density.reshape(n, -1)
    sums = Sums(source, n, Engine.choose(scheduler), "potential")
    if rtol and charges.size and n * sums.m > tuning().direct_potential * len(places):
        joined = None if reaches is None else within_reach(places, reaches, SUMS_LEAF_SIZE)
        values = sums.fast(Geometry.of(places, SUMS_LEAF_SIZE, None, None, joined), charges, rtol)
    else:
        values = sums.exact(charges)
    return values.reshape(sums.m, *density.shape[1:])
