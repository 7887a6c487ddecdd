"""Sums over sources at targets, in O(n + m) and checked, for potentials and for predictions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry, TrueMatrix
from h2dask._build.skeleton.graph import build_by_skeletons
from h2dask._build.verify import Screen
from h2dask._matrix.data import ExactOperator
from h2dask._matrix.exact import product_on, rows_product, stratified
from h2dask._policy.plans import BuildPlan
from h2dask._policy.sampling import (
    CAREFUL,
    CHECKED_TARGETS,
    SCREENING_SOURCES,
    SMOOTH,
    Oversampling,
)
from h2dask._policy.thresholds import ROW_SLACK, SUMS, SUMS_RATIO, Remedy, Scales, tighten
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._structure.partition import between
from h2dask._vectors.columns import norms

_MOST_NUMBERS = 1 << 22  # in the vectors of one product, whose terms take many times as much


@dataclass(frozen=True, eq=False)
class Sums:
    """B times (n, k) charges, for the block B of a symmetric matrix that lies under its first n
    rows, which are the sources. The other rows are the targets."""

    source: Any  # a `Source` with a method `in_order`
    n: int
    engine: Engine
    name: str  # of its graphs

    @property
    def m(self) -> int:
        return len(self.source.order) - self.n

    def exact(
        self, charges: Array, targets: Array | None = None, sources: Array | None = None
    ) -> Array:
        """The sums, from every entry. By default they are at all targets, from all sources."""
        source, targets = self.source, np.arange(self.m) if targets is None else targets
        if source.scale is not None:  # it is 1 at the targets, and cheaper here than on each entry
            scale = source.scale[slice(self.n) if sources is None else sources, None]
            source, charges = replace(source, scale=None), scale * charges
        graph = Graph(self.name, self.engine)
        return rows_product(source, self.n + targets, charges, graph, sources)

    def fast(self, geometry: Geometry, charges: Array, rtol: float, atol: float = 0.0) -> Array:
        """Each column errs by at most `rtol` of its own norm and `atol` of its charges'. What the
        hierarchy of this geometry cannot reach is summed exactly."""
        (n, k), m, order = charges.shape, self.m, geometry.tree.order
        some = order[order >= n][stratified(m, CHECKED_TARGETS)] - n
        exact, sizes = self.exact(charges, some), norms(charges)
        allowed = rtol * norms(exact) * math.sqrt(m / len(some)) + atol * sizes
        threshold = SUMS_RATIO * (allowed[sizes > 0] / sizes[sizes > 0]).min(initial=np.inf)
        screen, in_order = Screen.of(n, SCREENING_SOURCES, 1), order[order < n]
        columns = np.pad(charges, ((0, 0), (0, 1)))
        columns[in_order[screen.cols], k:] = screen.values
        if not 0 < threshold < np.inf:
            return self.exact(charges)

        def attempt(samples: Oversampling) -> tuple[Array, Array]:
            values = np.hstack([*self._products(geometry, columns, threshold, samples)])
            return values, norms(values[some, :k] - exact) * math.sqrt(m / len(some))

        values, errors = attempt(SMOOTH if self.source.is_compiled else CAREFUL)

        def again(ratio: float) -> bool:
            nonlocal threshold, values, errors
            if threshold := ratio * threshold:
                values, errors = attempt(CAREFUL.times(3))
            return bool(threshold)

        tighten(Remedy(SUMS, lambda: (errors, allowed), again))
        if not all(map(SUMS.accepts, errors, allowed)):
            return self.exact(charges)
        screened = self.exact(screen.values, None, in_order[screen.cols])
        doubts = abs(values[:, k] - screened[:, 0]) * math.sqrt(n)
        suspects = np.argsort(-doubts, kind="stable")[: (doubts > ROW_SLACK * threshold).sum()]
        allowed = np.minimum(allowed, rtol * norms(values[:, :k]) + atol * sizes)
        return self._mended(values[:, :k].copy(), charges, suspects, allowed)

    def _mended(self, values: Array, charges: Array, suspects: Array, allowed: Array) -> Array:
        """A few targets unlike the rest escape the samples of the build and of its check. So those
        most in doubt are summed exactly, twice as many each time, until that changes little."""
        done = 0
        while len(some := suspects[done : 2 * done + CHECKED_TARGETS]):
            exact = self.exact(charges, some)
            changes, values[some], done = norms(values[some] - exact), exact, done + len(some)
            if (changes <= allowed / 4).all():
                break
        return values

    def _products(
        self, geometry: Geometry, charges: Array, threshold: float, oversampling: Oversampling
    ) -> Iterator[Array]:
        order, n = geometry.tree.order, self.n
        source = self.source.in_order(order)
        nugget, unknown = np.zeros(len(order)), Scales(0.0, 0.0)  # only factoring reads scales
        plan = BuildPlan(threshold, source.dtype, False, oversampling, 0)
        matrix = build_by_skeletons(
            self.engine, TrueMatrix(geometry, source, nugget, unknown), plan
        )
        joining = between(geometry.partition, n)
        times = product_on(
            replace(matrix, partition=joining, exact=ExactOperator(source, nugget)), self.engine
        )
        step = max(_MOST_NUMBERS // len(order), 2)
        for first in range(0, charges.shape[1], step):
            yield times(np.pad(charges[:, first : first + step], ((0, self.m), (0, 0))))[n:]
