"""A true matrix that is ready to be compressed, and the builds that carry out a plan for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from h2dask._batch.blocks import Array, like_kind
from h2dask._build import scales as limits
from h2dask._build.anomalies import small_bodies
from h2dask._build.balance import balanced_source, scaled_source
from h2dask._build.geometry import Geometry, TrueMatrix
from h2dask._build.probe import RankProbe, find_noise
from h2dask._build.scales import estimate_scales
from h2dask._build.skeleton.graph import build_by_skeletons
from h2dask._build.verify import verified, with_true_threshold
from h2dask._entries.source import KernelFunction, KernelSource, Source
from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import ExactOperator, H2Data
from h2dask._matrix.wiring import moved
from h2dask._native.process import one_blas_thread
from h2dask._policy.costs import CostModel
from h2dask._policy.plans import BuildPlan, exact_columns, plan_build
from h2dask._policy.thresholds import BODY_MARGIN, BUILD_RATIO, BUILD_TOLERATED
from h2dask._profile.calls import remark
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import Budget, TooLarge, check_tasks_fit, free_memory
from h2dask._vectors.partitioned import fetched
from h2dask._vectors.shuffle import reordered
from h2dask.kernels import Kernel
from h2dask.kernels._terms import is_definite

# Of (engine, a `TrueMatrix`, threshold, dtype).
Construction = Callable[..., H2Data]

_SAMPLE = 96  # rows and columns


def _check_symmetric(correction: csr_array, order: Array) -> None:
    difference = abs(correction - correction.T).tocoo()
    if difference.nnz and difference.data.max() > 1e-12 * abs(correction).max():
        i, j = (order[side[difference.data.argmax()]] for side in difference.coords)
        raise ValueError(
            f"correction[{i}, {j}] differs from correction[{j}, {i}]; pass `symmetric=False` if "
            "that is meant"
        )


@dataclass(frozen=True, eq=False)
class Problem(TrueMatrix):
    _probes: dict[float, RankProbe] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, geometry: Geometry, source: Source, nugget: Array, semidefinite: bool) -> "Problem":
        scales = estimate_scales(source, geometry.tree, nugget, semidefinite=semidefinite)
        with one_blas_thread:
            noise = find_noise(geometry, source)
        return cls(geometry, source, nugget, scales._replace(noise=noise))

    @classmethod
    def of_kernel(cls, geometry: Geometry, kernel: KernelFunction, nugget: Array) -> "Problem":
        """A symmetric matrix, never scaled. `nugget` is (n,), in the caller's order."""
        source = KernelSource(geometry.tree.order, geometry.points, kernel)
        return cls.of_source(geometry, source, nugget, may_balance=False)

    @classmethod
    def of_source(
        cls,
        geometry: Geometry,
        source: Source,
        diagonal: Array,
        correction: csr_array | None = None,
        *,
        as_complex: bool = False,
        may_balance: bool = True,
    ) -> "Problem":
        """The source plus a `diagonal` and an off-diagonal `correction`, which are in the caller's
        order. It is complex if any of them is."""
        order, kernel = geometry.tree.order, getattr(source, "kernel", None)
        given = diagonal, () if correction is None else correction.data
        if as_complex or any(map(np.iscomplexobj, given)) or source.gives_complex():
            source = replace(source, is_complex=True)
        nugget = reordered(diagonal, order)
        if may_balance:
            with one_blas_thread:
                source = balanced_source(geometry, scaled_source(source, nugget))
        if correction is not None:
            correction = correction[order := fetched(order)][:, order]
            if source.symmetric:
                _check_symmetric(correction, order)
            if source.scaling is not None:
                correction = (
                    diags_array(source.scaling[0]) @ correction @ diags_array(source.scaling[1])
                )
            source = replace(source, correction=csr_array(correction))
        plain = isinstance(source, KernelSource) and correction is None
        semidefinite = plain and isinstance(kernel, Kernel) and is_definite(kernel._terms())
        if source.scaling is not None or correction is not None:  # each task will need all of it
            source = fetched(source)
        nugget = nugget if source.scale is None else fetched(nugget) * source.scale**2
        return cls.of(geometry, source, nugget, semidefinite)

    @cached_property
    def costs(self) -> CostModel:
        source, partition = self.source, self.geometry.partition
        return partition.costs(source.sides, source.seconds_per_entry, source.is_smooth)

    @cached_property
    def singular(self) -> str | None:
        return limits.repeated_sites(self.source, self.nugget)

    def probe(self, least: float) -> RankProbe:
        new = RankProbe(self.geometry, self.source, least, self.scales.noise.per_row)
        return self._probes.setdefault(least, new)

    def fraction_above(self, size: float) -> float:
        """The fraction of entries above this size, from a sample, and a third more for the tiles
        that they only cross."""
        rows, cols = np.random.default_rng(0).integers(self.costs.size, size=(2, _SAMPLE))
        return min(1.33 * float((np.abs(self.source.block(rows, cols)) > size).mean()), 1.0)

    def for_every_body(self) -> "Problem":
        """The problem whose default thresholds keep the promise on each body's own rows."""
        if not (found := small_bodies(self.geometry.coordinates)):
            return self
        geometry = replace(self.geometry, landmarks=np.array(found))
        return replace(self, geometry=geometry, scales=self.scales.with_margin(BODY_MARGIN))

    def with_eta(self, eta: float) -> "Problem":
        return replace(self, geometry=self.geometry.with_eta(eta))

    def with_larger_leaves(self) -> "Problem":
        return replace(self, geometry=self.geometry.with_larger_leaves())

    def own(self, matrix: H2Data) -> H2Data:
        source, scaling = self.source, None
        if source.scaling is not None:
            scaling = np.empty_like(source.scaling)
            scaling[:, source.order] = source.scaling
        exact = ExactOperator(source, self.nugget, self.geometry.coordinates)
        return replace(
            matrix, exact=exact, singular=self.singular, sides=source.sides, scaling=scaling
        )

    def build(self, tol: float | None, dtype: np.dtype, engine: Engine, **options: Any) -> H2Data:
        """The default construction. The `options` are those of `plan_build`."""
        dtype, free = like_kind(dtype, self.source.dtype), free_memory(engine)
        limits.check_range(self.scales, dtype)
        plan = plan_build(self, tol, dtype, free, **options)
        for step, nbytes in plan.needs:
            Budget(step, free).check(nbytes)
        matrix = self.carry_out(plan, engine)
        tolerated = np.inf if tol is None else BUILD_TOLERATED * tol * self.scales.norm
        if self.scales.noise.per_row and matrix.threshold > tolerated:
            warn_inaccurate(
                f"the H² matrix is off by {matrix.threshold / self.scales.norm:.1e} of its norm, "
                f"where {tol:.1e} was asked for; {self.scales.noise.advice}"
            )
        return matrix

    def carry_out(self, plan: BuildPlan, engine: Engine) -> H2Data:
        def build(factor: int, landmarks: Array) -> H2Data:
            geometry = self.geometry
            if len(landmarks):
                geometry = replace(geometry, landmarks=np.union1d(geometry.landmarks, landmarks))
            samples = plan.oversampling.times(factor)._replace(flat_within=self.source.flat_within)
            marked, more = replace(self, geometry=geometry), plan._replace(oversampling=samples)
            return self.own(build_by_skeletons(engine, marked, more))

        remark(f"a matrix at the threshold {plan.threshold:.1e}, in {plan.dtype}")
        check_tasks_fit(self.costs.near_entries * self.source.dtype.itemsize, engine)
        if not plan.exact_columns:
            return build(1, np.zeros(0, np.int64))
        return verified(build, plan.exact_columns, engine)

    def build_by(
        self, construct: Construction, tol: float | None, dtype: np.dtype, engine: Engine
    ) -> H2Data:
        """Another construction, which always stores its blocks, and runs on the CPU."""
        dtype = like_kind(dtype, self.source.dtype)
        limits.check_range(self.scales, dtype)
        near = self.costs.blocks({}) * dtype.itemsize
        Budget("the matrix's near field alone", free_memory(engine)).check(near, 1.0)
        threshold = self.scales.threshold(tol, BUILD_RATIO, dtype)
        matrix = moved(construct(engine.on(CPU), fetched(self), threshold, dtype), engine)
        return with_true_threshold(self.own(matrix), exact_columns(self), engine)


def default_threshold(matrix: H2Data) -> float:
    return matrix.scales.threshold(None, BUILD_RATIO, matrix.dtype)


def had_no_tol(matrix: H2Data) -> bool:
    return math.isclose(matrix.asked or matrix.threshold, default_threshold(matrix))


def may_refine(matrix: H2Data) -> bool:
    """Whether it has its true matrix, and is no looser by the user's wish than the default."""
    has_exact = matrix.exact is not None and matrix.exact.coordinates is not None
    tree = matrix.partition.tree  # a store may hold any
    is_even = (tree.leaf_offsets == tree.even(tree.order, tree.depth).leaf_offsets).all()
    is_default = (matrix.asked or matrix.threshold) <= default_threshold(matrix)
    return is_default and has_exact and is_even and bool(matrix.bases)


def finer_matrix(
    matrix: H2Data, ratio: float, engine: Engine, *, to_factor: bool = False
) -> H2Data | None:
    """The matrix at `ratio` times its threshold, unless it may not be built again, rounding or
    noise leave little to gain, or memory is short. It is by the default construction, so it is
    never factored in the place of one that the user chose."""
    if not may_refine(matrix) or (to_factor and (matrix.asked or not matrix.has_strengths)):
        return None
    scales = matrix.scales._replace(smallest=ratio * matrix.threshold / BUILD_RATIO)
    if 2 * scales.threshold(None, BUILD_RATIO, matrix.dtype) > matrix.threshold:
        return None
    exact = matrix.exact
    assert exact is not None and exact.coordinates is not None
    geometry = Geometry.around(matrix.partition, exact.coordinates)
    problem = Problem(geometry, exact.source, exact.nugget, scales).for_every_body()
    problem = replace(problem, scales=scales)  # which have the bodies' margin already
    store = False if matrix.on_demand or (exact.source.is_compiled and not to_factor) else None
    try:
        return problem.build(None, matrix.dtype, engine, store=store, to_factor=to_factor)
    except TooLarge:
        return None
