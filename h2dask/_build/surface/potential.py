"""Layer potentials away from their surface, in O(n + m) for n points and m targets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from h2dask._build.surface.reach import within_reach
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
_PROBED_SOURCES = 512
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
    source = _joining(surface, layers, targets)
    values = Sums(source, surface.points, targets, Engine.choose(scheduler)).of(charges, rtol)
    return values.reshape(len(targets), *density.shape[1:])


def _joining(surface: Surface, layers: Layers, targets: Array) -> SurfaceSource:
    """The matrix that `Sums` takes."""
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


def _spread(indices: Array, count: int) -> Array:
    """One at random from each of `count` equal runs."""
    count = min(count, len(indices))
    bounds = np.arange(count + 1) * len(indices) // count
    return indices[np.random.default_rng(0).integers(bounds[:-1], bounds[1:])]


@dataclass(frozen=True, eq=False)
class Sums:
    """The source is one matrix [[0, Bᵀ], [B, 0]] over the points and then the targets. Its symmetry
    halves the work, and its zeros mean that waves between two targets cost no rank."""

    source: Any  # a `Source` with a method `in_order`
    points: Array
    targets: Array
    engine: Engine
    reaches: Array | None = None  # of points and targets; whatever lies within one is kept near

    def of(self, charges: Array, rtol: float) -> Array:
        """B times (n, k) charges, each column to `rtol` of its norm."""
        n, m = len(self.points), len(self.targets)
        if rtol and charges.size and n * m > _MOST_DIRECT * (n + m):
            return self.fast(charges, rtol)
        return self.exact(charges, np.arange(m))

    def exact(self, charges: Array, targets: Array, sources: Array | None = None) -> Array:
        """At these targets, from all sources or from some."""
        source, n = self.source, len(self.points)
        if sources is not None:
            source = source.in_order(np.r_[sources, n + np.arange(len(self.targets))])
            n = len(sources)
        if source.scale is not None:  # it is 1 at the targets, and cheaper here than on each entry
            source, charges = replace(source, scale=None), source.scale[:n, None] * charges
        return rows_product(source, n + targets, charges, Graph("potential", self.engine))

    def fast(self, charges: Array, rtol: float) -> Array:
        (n, k), m = charges.shape, len(self.targets)
        places = np.concatenate([self.points, self.targets])
        joined = None if self.reaches is None else within_reach(places, self.reaches, _LEAF_SIZE)
        geometry = Geometry.of(places, _LEAF_SIZE, ETA, None, joined)
        order = geometry.tree.order
        some = _spread(order[order >= n] - n, _CHECKED_ROWS)
        exact, sizes = self.exact(charges, some), norms(charges)
        allowed = rtol * norms(exact) * math.sqrt(m / len(some))
        threshold = _SHARE * (allowed[sizes > 0] / sizes[sizes > 0]).min(initial=np.inf)
        # One more column, on a few sources, can be checked at every target.
        probe, probed = np.zeros((n, 1)), _spread(order[order < n], _PROBED_SOURCES)
        probe[probed] = np.random.default_rng(0).standard_normal((len(probed), 1))
        for effort in (SMOOTH, CAREFUL.times(3)) if 0 < threshold < np.inf else ():
            columns = np.hstack([charges, probe])
            values = np.hstack([*self._products(geometry, columns, threshold, effort)])
            errors = norms(values[some, :k] - exact) * math.sqrt(m / len(some))
            if (errors <= allowed / 2).all():  # since the sample may flatter
                doubts = np.abs(values[:, k:] - self.exact(probe[probed], np.arange(m), probed))
                allowed = np.minimum(allowed, rtol * norms(values[:, :k]))
                return self._mended(values[:, :k].copy(), charges, doubts[:, 0], allowed)
            threshold *= 0.1 * (allowed[errors > 0] / errors[errors > 0]).min()
        return self.exact(charges, np.arange(m))

    def _mended(self, values: Array, charges: Array, doubts: Array, allowed: Array) -> Array:
        """A few targets unlike the rest escape the samples of the build and of its check. So those
        most in doubt are summed exactly, twice as many each time, until that changes little."""
        worst, done = np.argsort(-doubts, kind="stable"), 0
        while len(some := worst[done : 2 * done + _CHECKED_ROWS]):
            exact = self.exact(charges, some)
            changes, values[some], done = norms(values[some] - exact), exact, done + len(some)
            if (changes <= allowed / 4).all():
                break
        return values

    def _products(
        self, geometry: Geometry, charges: Array, threshold: float, effort: Effort
    ) -> Iterator[Array]:
        order, n = geometry.tree.order, len(self.points)
        source = self.source.in_order(order)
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
        joining = between(geometry.partition, n)
        times = product_on(
            replace(matrix, partition=joining, truth=Truth(source, nugget)), self.engine
        )
        step = max(_MOST_NUMBERS // len(order), 1)
        for first in range(0, charges.shape[1], step):
            padded = np.pad(charges[:, first : first + step], ((0, len(order) - n), (0, 0)))
            yield times(padded)[n:]
