"""Layer potentials away from their surface, in O(n + m) for n points and m targets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import ETA
from h2dask._build.geometry import Geometry
from h2dask._build.graph import build_by_skeletons
from h2dask._build.sample import CAREFUL, SMOOTH, Effort
from h2dask._build.surface.inputs import Layers, Surface, check_layers, check_places, check_surface
from h2dask._build.surface.source import SurfaceSource
from h2dask._matrix.data import Scales, Truth
from h2dask._matrix.exact import product_on, rows_product
from h2dask._matrix.vectors import norms
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._structure.between import between
from h2dask.kernels import Kernel

_MOST_DIRECT = 15_000  # entries for each point and target, below which the plain sum is faster
_CHECKED_ROWS = 256
_LEAF_SIZE = 128
_SHARE = 0.1  # of the error that is allowed, for one cluster
_MOST_NUMBERS = 1 << 22  # in the vectors of one product, whose terms take many times as much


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

    The surface and the layers are as in `from_surface`. This is the plain quadrature rule, so it
    is as good as the mesh only from a few mesh widths away. A point adds nothing to a target at
    its own place.

    Parameters
    ----------
    density : (n,) or (n, k) array
    targets : (m, 2) or (m, 3) array
    rtol : float
        The error allowed in each column, relative to its norm. It is checked on some targets, and
        what the fast method cannot reach is summed directly.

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
    targets, n = check_places(targets, layers, "targets"), len(surface.points)
    density = checks.check_vectors(density, n, "density")
    rtol = checks.check_tolerance(rtol, "rtol") or 0.0
    charges = surface.weights[:, None] * density.reshape(n, -1)
    sums, m = _Sums(surface, layers, targets, Engine.choose(scheduler)), len(targets)
    if rtol and charges.size and n * m > _MOST_DIRECT * (n + m):
        values = sums.fast(charges, rtol)
    else:
        values = sums.exact(charges, np.arange(m))
    return values.reshape(m, *density.shape[1:])


class _Sums:
    """One matrix [[0, Bᵀ], [B, 0]] over the surface's points and then the targets. Its symmetry
    halves the work, and its zeros mean that waves between two targets cost no rank."""

    def __init__(self, surface: Surface, layers: Layers, targets: Array, engine: Engine) -> None:
        self.n, self.engine = len(surface.points), engine
        order = np.arange(self.n + len(targets))
        signs = np.where(order < self.n, 1.0, -1.0)  # (1 - sᵢ sⱼ) / 2 is 1 between the two kinds
        self.source = SurfaceSource(
            order,
            points=np.concatenate([surface.points, targets]),
            normals=np.concatenate([surface.normals, np.zeros_like(targets)]),
            weights=-signs / 2,
            row_weights=signs,
            offset=0.5,
            layers=layers._replace(adjoint=layers.double),
            is_complex=layers.is_complex,
        )

    def exact(self, charges: Array, targets: Array) -> Array:
        return rows_product(self.source, self.n + targets, charges, Graph("potential", self.engine))

    def fast(self, charges: Array, rtol: float) -> Array:
        geometry = Geometry.of(self.source.points, _LEAF_SIZE, ETA)
        in_order = geometry.tree.order[geometry.tree.order >= self.n] - self.n
        m = len(in_order)
        bounds = np.arange(_CHECKED_ROWS + 1) * m // _CHECKED_ROWS
        some = in_order[np.random.default_rng(0).integers(bounds[:-1], bounds[1:])]
        exact, sizes = self.exact(charges, some), norms(charges)
        allowed = rtol * norms(exact)
        gains = allowed[sizes > 0] / sizes[sizes > 0] * np.sqrt(m / len(some))
        threshold = _SHARE * gains.min(initial=np.inf)
        for effort in (SMOOTH, CAREFUL.times(3)) if 0 < threshold < np.inf else ():
            values = np.hstack([*self._products(geometry, charges, threshold, effort)])
            errors = norms(values[some] - exact)
            if (errors <= allowed / 2).all():  # since the sample may flatter
                return values
            threshold *= 0.1 * (allowed[errors > 0] / errors[errors > 0]).min()
        return self.exact(charges, np.arange(m))

    def _products(
        self, geometry: Geometry, charges: Array, threshold: float, effort: Effort
    ) -> Iterator[Array]:
        order, whole = geometry.tree.order, self.source
        assert whole.row_weights is not None
        source = replace(
            whole,
            order=order,
            points=geometry.points,
            normals=whole.normals[order],
            weights=whole.weights[order],
            row_weights=whole.row_weights[order],
        )
        nugget, unknown = np.zeros(len(order)), Scales(0.0, 0.0)  # only factoring reads scales
        matrix = build_by_skeletons(
            self.engine,
            geometry,
            source,
            nugget,
            unknown,
            threshold,
            source.dtype,
            effort=effort,
            store=False,
        )
        joining = between(geometry.partition, self.n)
        times = product_on(
            replace(matrix, partition=joining, truth=Truth(source, nugget)), self.engine
        )
        step = max(_MOST_NUMBERS // len(order), 1)
        for first in range(0, charges.shape[1], step):
            padded = np.pad(charges[:, first : first + step], ((0, len(order) - self.n), (0, 0)))
            yield times(padded)[self.n :]
