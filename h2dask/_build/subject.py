"""A true matrix that is ready to be compressed, and the choices that its default build makes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._build.graph import build_by_skeletons
from h2dask._build.probe import RankProbe
from h2dask._build.sample import CAREFUL, DRAFT, SMOOTH, Effort
from h2dask._build.scales import estimate_scales
from h2dask._build.verify import verified, with_true_threshold
from h2dask._matrix import limits
from h2dask._matrix.data import BUILD_SHARE, FACTOR_SHARE, H2Data, Scales, Truth
from h2dask._matrix.memory import Budget, free_memory
from h2dask._matrix.outlook import Outlook
from h2dask._matrix.source import KernelFunction, KernelSource, Source
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel
from h2dask.kernels._terms import Shape, is_definite

Construction = Callable[..., H2Data]  # with the first arguments of `build_by_skeletons`

_ROWS_OF_SMOOTH, _ROWS_OF_ROUGH = 96, 256  # on which a build is checked
_CHEAP_ENTRIES = 1 << 23
# Past this many near entries, a compiled kernel is evaluated sooner than fresh memory is filled.
_WORTH_STORING = 1 << 24
_MOST_BYTES_PER_NEAR_ENTRY = 200  # of a matrix and its factor, for kernels that compress


@dataclass(frozen=True, eq=False)
class Subject:
    geometry: Geometry
    source: Source
    nugget: Array  # in the tree's order
    scales: Scales

    @classmethod
    def of(cls, geometry: Geometry, source: Source, nugget: Array, semidefinite: bool) -> "Subject":
        scales = estimate_scales(source, geometry.tree, nugget, semidefinite=semidefinite)
        return cls(geometry, source, nugget, scales)

    @classmethod
    def of_kernel(cls, geometry: Geometry, kernel: KernelFunction, nugget: Array) -> "Subject":
        """`nugget` is (n,), in the caller's order."""
        order = geometry.tree.order
        semidefinite = isinstance(kernel, Kernel) and is_definite(kernel._terms())
        source = KernelSource(order, geometry.points, kernel)
        return cls.of(geometry, source, nugget[order], semidefinite)

    @property
    def is_smooth(self) -> bool:
        """Whether the kernel is known to have no kink but at distance 0."""
        kernel = getattr(self.source, "kernel", None)
        return isinstance(kernel, Kernel) and all(
            factor.shape != Shape.SPHERICAL for product in kernel._terms() for factor in product
        )

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook.of(self.geometry.partition)

    @cached_property
    def singular(self) -> str | None:
        return limits.repeated_sites(self.source, self.nugget)

    def probe(self, least: float) -> RankProbe:
        return RankProbe(self.geometry, self.source, least)

    def may_fill(self, free: float) -> bool:
        """Whether a job could come near to this much memory, so that a probe is worth its time."""
        return self.geometry.partition.near_entries * _MOST_BYTES_PER_NEAR_ENTRY > free

    def prefers_storing(self, tol: float | None) -> bool:
        """A matrix without a `tol` is there to be factored, and is multiplied by little."""
        is_large = self.geometry.partition.near_entries > _WORTH_STORING
        return not (tol is None and self.source.is_compiled and is_large)

    def own(self, matrix: H2Data) -> H2Data:
        return replace(matrix, truth=Truth(self.source, self.nugget), singular=self.singular)

    def build(
        self,
        tol: float | None,
        dtype: np.dtype,
        engine: Engine,
        *,
        store: bool | None = None,
        share: float = BUILD_SHARE,
        to_factor: bool = False,
    ) -> H2Data:
        """The default construction, by the leanest way if it must be. `to_factor` says that the
        matrix is of no use without a factorization at the same `tol`."""
        limits.check_range(self.scales, dtype)
        threshold, free = self.scales.threshold(tol, share, dtype), free_memory(engine)
        wanted = self.prefers_storing(tol) if store is None else store
        if self.may_fill(free):
            probe, outlook = self.probe(threshold), self.outlook
            ranks, factor = probe.ranks(threshold), 0.0
            lean, whole = (outlook.matrix(ranks, each) * dtype.itemsize for each in (False, True))
            if tol is None or to_factor:
                loose = probe.ranks(self.scales.threshold(tol, FACTOR_SHARE, dtype))
                factor = outlook.factor_peak(outlook.skeletons(loose)) * dtype.itemsize
            if store is None and whole + factor > free:
                wanted = False
            if to_factor or (store is None and tol is None and whole > free):
                Budget("the matrix with its factorization", free).check(lean + factor)
            Budget("the matrix", free).check(whole if wanted else lean)
        return self.checked(threshold, dtype, engine, wanted)

    def checked(self, threshold: float, dtype: np.dtype, engine: Engine, store: bool) -> H2Data:
        """The default construction, measured on exact rows."""
        effort = SMOOTH if self.is_smooth else CAREFUL

        def build(factor: int) -> H2Data:
            return self._skeletons(threshold, dtype, engine, effort.times(factor), store)

        return verified(build, self._rows, engine)

    def unchecked(self, threshold: float, engine: Engine, *, draft: bool = False) -> H2Data:
        """On demand, for a caller that measures the error itself. A draft only preconditions."""
        effort = DRAFT if draft else SMOOTH
        return self._skeletons(threshold, np.dtype(np.float64), engine, effort, False)

    def build_by(
        self, construct: Construction, tol: float | None, dtype: np.dtype, engine: Engine
    ) -> H2Data:
        """Another construction, which always stores its blocks."""
        limits.check_range(self.scales, dtype)
        near = self.outlook.blocks({}) * dtype.itemsize
        Budget("the matrix's near field alone", free_memory(engine)).check(near, 1.0)
        threshold = self.scales.threshold(tol, BUILD_SHARE, dtype)
        matrix = construct(
            engine, self.geometry, self.source, self.nugget, self.scales, threshold, dtype
        )
        return with_true_threshold(self.own(matrix), self._rows, engine)

    @property
    def _rows(self) -> int:
        rough = max(_ROWS_OF_ROUGH, _CHEAP_ENTRIES // len(self.nugget))
        return _ROWS_OF_SMOOTH if self.is_smooth else rough

    def _skeletons(
        self, threshold: float, dtype: np.dtype, engine: Engine, effort: Effort, store: bool
    ) -> H2Data:
        matrix = build_by_skeletons(
            engine,
            self.geometry,
            self.source,
            self.nugget,
            self.scales,
            threshold,
            dtype,
            effort=effort,
            store=store,
        )
        return self.own(matrix)
