"""A true matrix that is ready to be compressed, and the choices that its default build makes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from h2dask._batch.blocks import Array, like_kind
from h2dask._build.balance import balanced_source, scaled_source
from h2dask._build.effort import CAREFUL, DRAFT, SMOOTH, SPARING, Effort
from h2dask._build.geometry import Geometry
from h2dask._build.graph import build_by_skeletons
from h2dask._build.noise import find_noise
from h2dask._build.probe import RankProbe
from h2dask._build.scales import estimate_scales
from h2dask._build.verify import verified, with_true_threshold
from h2dask._errors import warn_inaccurate
from h2dask._matrix import limits
from h2dask._matrix.data import BUILD_SHARE, FACTOR_SHARE, H2Data, Scales, Truth
from h2dask._matrix.memory import Budget, free_memory
from h2dask._matrix.outlook import Outlook
from h2dask._matrix.source import EntrySource, KernelFunction, KernelSource, Source
from h2dask._runtime.beside import beside_data
from h2dask._runtime.blas import one_blas_thread
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel
from h2dask.kernels._terms import is_definite

Construction = Callable[..., H2Data]  # with the first arguments of `build_by_skeletons`

SMOOTH_COLUMNS, _ROUGH_COLUMNS = 96, 256  # exact ones, on which a build is checked
_CHEAP_ENTRIES = 1 << 23
# Past this many near entries, a compiled kernel is evaluated sooner than fresh memory is filled.
_WORTH_STORING = 1 << 24
_MOST_BYTES_PER_NEAR_ENTRY = 200  # of a matrix and its factor, for kernels that compress


def _check_symmetric(correction: csr_array, order: Array) -> None:
    difference = abs(correction - correction.T).tocoo()
    if difference.nnz and difference.data.max() > 1e-12 * abs(correction).max():
        i, j = (order[side[difference.data.argmax()]] for side in difference.coords)
        raise ValueError(
            f"correction[{i}, {j}] differs from correction[{j}, {i}]; pass `symmetric=False` if "
            "that is meant"
        )


@dataclass(frozen=True, eq=False)
class Subject:
    geometry: Geometry
    source: Source
    nugget: Array  # in the tree's order
    scales: Scales

    @classmethod
    def of(cls, geometry: Geometry, source: Source, nugget: Array, semidefinite: bool) -> "Subject":
        scales = estimate_scales(source, geometry.tree, nugget, semidefinite=semidefinite)
        with one_blas_thread:
            noise = find_noise(geometry, source)
        return cls(geometry, source, nugget, scales._replace(noise=noise))

    @classmethod
    def of_kernel(cls, geometry: Geometry, kernel: KernelFunction, nugget: Array) -> "Subject":
        """A symmetric matrix, never scaled. `nugget` is (n,), in the caller's order."""
        source = KernelSource(geometry.tree.order, geometry.points, kernel)
        return cls.of_source(geometry, source, nugget, may_balance=False)

    @classmethod
    @beside_data
    def of_source(
        cls,
        geometry: Geometry,
        source: Source,
        diagonal: Array,
        correction: csr_array | None = None,
        *,
        as_complex: bool = False,
        may_balance: bool = True,
    ) -> "Subject":
        """The source plus a `diagonal` and an off-diagonal `correction`, which are in the caller's
        order. It is complex if any of them is."""
        order, kernel = geometry.tree.order, getattr(source, "kernel", None)
        given = diagonal, () if correction is None else correction.data
        if as_complex or any(map(np.iscomplexobj, given)) or source.gives_complex():
            source = replace(source, is_complex=True)
        if may_balance:
            with one_blas_thread:
                source = balanced_source(geometry, scaled_source(source, diagonal[order]))
        if correction is not None:
            correction = correction[order][:, order]
            if source.symmetric:
                _check_symmetric(correction, order)
            if source.scaling is not None:
                correction = (
                    diags_array(source.scaling[0]) @ correction @ diags_array(source.scaling[1])
                )
            source = replace(source, correction=csr_array(correction))
        plain = isinstance(source, KernelSource) and correction is None
        semidefinite = plain and isinstance(kernel, Kernel) and is_definite(kernel._terms())
        nugget = diagonal[order] * (1 if source.scale is None else source.scale**2)
        return cls.of(geometry, source, nugget, semidefinite)

    @property
    def is_smooth(self) -> bool:
        return self.source.is_smooth

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook.of(self.geometry.partition, self.source.sides)

    @cached_property
    def singular(self) -> str | None:
        return limits.repeated_sites(self.source, self.nugget)

    def probe(self, least: float) -> RankProbe:
        return RankProbe(self.geometry, self.source, least, self.scales.noise.per_row)

    def may_fill(self, free: float) -> bool:
        """Whether a job could come near to this much memory, so that a probe is worth its time."""
        copies = (self.source.sides * (1 + self.source.is_complex)) ** 2  # ranks grow with them too
        return self.geometry.partition.near_entries * copies * _MOST_BYTES_PER_NEAR_ENTRY > free

    def prefers_storing(self, tol: float | None) -> bool:
        """A matrix without a `tol` is there to be factored, and is multiplied by little."""
        is_large = self.geometry.partition.near_entries > _WORTH_STORING
        return not (tol is None and self.source.is_compiled and is_large)

    def own(self, matrix: H2Data) -> H2Data:
        source, scaling = self.source, None
        if source.scaling is not None:
            scaling = np.empty_like(source.scaling)
            scaling[:, source.order] = source.scaling
        truth = Truth(source, self.nugget, self.geometry.coordinates)
        return replace(
            matrix, truth=truth, singular=self.singular, sides=source.sides, scaling=scaling
        )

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
        dtype = like_kind(dtype, self.source.dtype)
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
        matrix = self.checked(threshold, dtype, engine, wanted)
        if (
            tol is not None
            and self.scales.noise.per_row
            and matrix.threshold > 5 * tol * self.scales.norm
        ):
            warn_inaccurate(
                f"the H² matrix is off by {matrix.threshold / self.scales.norm:.1e} of its norm, "
                f"where {tol:.1e} was asked for; {self.scales.noise.advice}"
            )
        return matrix

    def checked(self, threshold: float, dtype: np.dtype, engine: Engine, store: bool) -> H2Data:
        """The default construction, measured on exact rows."""
        effort = self._effort if self.is_smooth else CAREFUL
        if isinstance(self.source, EntrySource) and self.source.reaches_far:
            effort = SPARING
        if self.scales.noise.per_row > threshold / 30:  # no sample is large enough to fit noise
            effort = effort._replace(attempts=3.0)

        def build(factor: int, landmarks: Array) -> H2Data:
            subject = self.with_landmarks(landmarks) if len(landmarks) else self
            return subject._skeletons(threshold, dtype, engine, effort.times(factor), store)

        return verified(build, self._exact_columns, engine)

    def with_landmarks(self, landmarks: Array) -> "Subject":
        return replace(self, geometry=replace(self.geometry, landmarks=landmarks))

    def unchecked(self, threshold: float, engine: Engine, *, draft: bool = False) -> H2Data:
        """On demand, for a caller that measures the error itself. A draft only preconditions."""
        effort = DRAFT if draft else self._effort
        return self._skeletons(threshold, self.source.dtype, engine, effort, False)

    def build_by(
        self, construct: Construction, tol: float | None, dtype: np.dtype, engine: Engine
    ) -> H2Data:
        """Another construction, which always stores its blocks."""
        dtype = like_kind(dtype, self.source.dtype)
        limits.check_range(self.scales, dtype)
        near = self.outlook.blocks({}) * dtype.itemsize
        Budget("the matrix's near field alone", free_memory(engine)).check(near, 1.0)
        threshold = self.scales.threshold(tol, BUILD_SHARE, dtype)
        matrix = construct(
            engine, self.geometry, self.source, self.nugget, self.scales, threshold, dtype
        )
        return with_true_threshold(self.own(matrix), self._exact_columns, engine)

    @property
    def _effort(self) -> Effort:
        """For a smooth kernel. A sample can miss the few entries that are left of one that dies
        away, and only a volume's rings are so large that they are thinned all the same."""
        ring = SMOOTH.ring if self.geometry.partition.is_volume else np.inf
        return SMOOTH._replace(ring=ring, outer=2.0) if self.source.flat_within else SMOOTH

    @property
    def _exact_columns(self) -> int:
        source = self.source
        if isinstance(source, EntrySource) and source.is_costly:
            return SMOOTH_COLUMNS if source.reaches_far else _ROUGH_COLUMNS
        rough = max(_ROUGH_COLUMNS, _CHEAP_ENTRIES // len(self.nugget) // source.sides)
        return SMOOTH_COLUMNS if self.is_smooth else rough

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
            effort=effort._replace(flat_within=self.source.flat_within),
            store=store,
        )
        return self.own(matrix)
