"""The plans that builds, factorizations and solves carry out, and that `forecast` prices."""

import math
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from h2dask._batch.blocks import like_kind
from h2dask._policy import sampling, thresholds
from h2dask._policy.costs import INSTANT, CostModel, Ranks
from h2dask._policy.sampling import Oversampling
from h2dask._policy.thresholds import BUILD_RATIO, FACTOR_RATIO, NOISY, PRODUCT_ETA, Scales
from h2dask._policy.tuning import tuning

LEAF_SIZE = 64  # points; smaller blocks waste BLAS, and larger ones the near field
SUMS_LEAF_SIZE = 128  # for one product, where a level less to build outweighs that
_GPU_LEAF_SIZE = 128
_LARGEST_LEAF, _BARELY = 256, 0.75  # points; the rank over them, above which leaves are joined
_MOST_BYTES_PER_NEAR_ENTRY = 200  # of a matrix and its factor, for kernels that compress
_LOOSE_SHARE = 0.25  # of that, for a preconditioner; 4 to 9 bytes are usual
_SURELY_COMPRESSES = 200  # points for each near entry of a row


class Probe(Protocol):
    def ranks(self, threshold: float, levels: range | None = None) -> Ranks: ...


class Problem(Protocol):
    """What is known of a matrix before it is built."""

    @property
    def scales(self) -> Scales: ...
    @property
    def costs(self) -> CostModel: ...
    @property
    def source(self) -> Any: ...  # a `Source` of its entries
    def probe(self, least: float) -> Probe: ...
    def fraction_above(self, size: float) -> float: ...
    def with_eta(self, eta: float) -> Self: ...
    def with_larger_leaves(self) -> Self: ...


class BuildPlan(NamedTuple):
    threshold: float
    dtype: np.dtype
    store: bool  # or else evaluate blocks on demand
    oversampling: Oversampling
    exact_columns: int  # on which it is checked; 0 if its user measures the error
    needs: tuple[tuple[str, float], ...] = ()  # bytes that must be free, and what for


class FactorPlan(NamedTuple):
    threshold: float
    dtype: np.dtype
    far_field_weight: float = 1.0  # how much more finely than the fill the far field is truncated
    augment: int = 0  # an `Augment`


def solving_leaf_size(on_gpu: bool) -> int:
    """A GPU waits for the host, whose work goes with the clusters and not with their sizes."""
    return _GPU_LEAF_SIZE if on_gpu else LEAF_SIZE


def plan_factor(scales: Scales, threshold: float, dtype: np.dtype, augment: int = 0) -> FactorPlan:
    """The plan of a factorization. It spares the far field, whose loss costs definiteness near the
    small end of the spectrum, where the fill's does not."""
    weight = threshold / scales.spared(threshold) if threshold else 1.0
    return FactorPlan(threshold, dtype, weight, augment)


def _may_fill(problem: Problem, free: float, share: float = 1.0) -> bool:
    """Whether a job could come near to this much memory, so that a probe is worth its time."""
    copies = (problem.source.sides * (1 + problem.source.is_complex)) ** 2  # ranks grow with them
    return problem.costs.near_entries * copies * share * _MOST_BYTES_PER_NEAR_ENTRY > free


def prefers_storing(problem: Problem, tol: float | None) -> bool:
    """Whether to store blocks. A matrix without a `tol` is there to be factored, not applied."""
    is_large = problem.costs.near_entries > tuning().stored_entries
    return not (tol is None and problem.source.is_compiled and is_large)


def exact_columns(problem: Problem) -> int:
    source = problem.source
    if source.is_smooth or source.reaches_far:
        return sampling.SMOOTH_COLUMNS
    affordable = 0 if source.is_costly else sampling.CHEAP_ENTRIES // problem.costs.size
    return max(sampling.ROUGH_COLUMNS, affordable // source.sides)


def _oversampling(problem: Problem) -> Oversampling:
    source = problem.source
    if not source.is_smooth:
        return sampling.SPARING if source.reaches_far else sampling.CAREFUL
    if not source.flat_within:
        return sampling.SMOOTH
    # A sample can miss the few entries that are left of a kernel that dies away, and only a
    # volume's rings are so large that they are thinned all the same.
    ring = sampling.SMOOTH.ring if problem.costs.is_volume else np.inf
    return sampling.SMOOTH._replace(ring=ring, outer=2.0)


def plan_on_demand(problem: Problem, threshold: float) -> BuildPlan:
    """The checked build at this threshold, in double precision and without stored blocks."""
    samples = _oversampling(problem)
    if problem.scales.noise.per_row > threshold / NOISY:  # no sample is large enough to fit noise
        samples = samples._replace(attempts=3.0)
    return BuildPlan(threshold, problem.source.dtype, False, samples, exact_columns(problem))


def plan_build(
    problem: Problem,
    tol: float | None,
    dtype: np.dtype,
    free: float,
    *,
    store: bool | None = None,
    ratio: float = BUILD_RATIO,
    to_factor: bool = False,
) -> BuildPlan:
    """The default construction, which goes on demand if `free` bytes are short. `to_factor` says
    that the matrix is of no use without a factorization at the same `tol`."""
    threshold, costs = problem.scales.threshold(tol, ratio, dtype), problem.costs
    wanted = prefers_storing(problem, tol) if store is None else store
    plan = plan_on_demand(problem, threshold)._replace(dtype=dtype, store=wanted)
    if not _may_fill(problem, free):
        return plan
    probe, factor, needs = problem.probe(threshold), 0.0, []
    lean, whole = (costs.matrix(probe.ranks(threshold), x) * dtype.itemsize for x in (False, True))
    if tol is None or to_factor:
        loose = probe.ranks(problem.scales.threshold(tol, FACTOR_RATIO, dtype))
        factor = costs.factor_peak(costs.skeletons(loose)) * dtype.itemsize
    wanted = wanted and not (store is None and whole + factor > free)
    if to_factor or (store is None and tol is None and whole > free):
        needs.append(("the matrix with its factorization", lean + factor))
    return plan._replace(store=wanted, needs=(*needs, ("the matrix", whole if wanted else lean)))


def first_preconditioner(problem: Problem, columns: int, free: float) -> float:
    """The threshold at which a solve factors first, for so many right-hand sides in all."""
    scales, costs = problem.scales, problem.costs
    threshold = thresholds.preconditioner_threshold(scales, costs, columns)
    if problem.source.is_smooth and not _may_fill(problem, free, _LOOSE_SHARE):
        return threshold
    ranks_at = problem.probe(threshold).ranks
    return thresholds.loosened(threshold, scales, costs, ranks_at, columns, free)


def plan_preconditioner_build(problem: Problem, threshold: float) -> BuildPlan:
    finer = thresholds.PRECONDITIONER_BUILD * threshold
    return BuildPlan(finer, problem.source.dtype, False, sampling.PRECONDITIONING, 0)


def plan_preconditioner(
    problem: Problem, threshold: float, ranks: Ranks, *, is_first: bool = True
) -> FactorPlan:
    """The plan of a solve's factor: in double precision after a stall, which rounding may cause."""
    entries = problem.costs.factor_peak(problem.costs.skeletons(ranks))
    precision = thresholds.preconditioner_precision(problem.scales, entries, threshold)
    return FactorPlan(
        threshold, like_kind(precision if is_first else np.float64, problem.source.dtype)
    )


class ProductPlan(NamedTuple):
    problem: Any  # with the near field and the leaves that suit it
    build: BuildPlan | None  # or else every pair of points that matters is evaluated


def plan_product(
    problem: Problem, threshold: float, columns: int, free: float, *, is_first: bool = True
) -> ProductPlan:
    """A solve's product. The first of a smooth kernel needs no check but the solution's own."""
    is_sure = _surely_compresses(problem)
    if problem.costs.is_volume and problem.source.is_compiled:
        with suppress(ValueError):  # it would be too wide
            problem = problem.with_eta(PRODUCT_ETA)
    if prefers_pairwise(problem, threshold, columns, free, is_sure):
        return ProductPlan(problem, None)
    while len(problem.costs.levels) > 1 and 2 * problem.costs.leaf_size <= _LARGEST_LEAF:
        leaves = range(depth := problem.costs.levels[0].number, depth + 1)
        if (
            problem.probe(threshold).ranks(threshold, leaves)[depth]
            < _BARELY * problem.costs.leaf_size
        ):
            break
        problem = problem.with_larger_leaves()  # which spares the build a level
    build = plan_on_demand(problem, threshold)
    if problem.source.is_smooth and is_first:
        build = build._replace(exact_columns=0)
    return ProductPlan(problem, build)


def pairwise_seconds(problem: Problem, threshold: float, columns: int) -> float:
    costs = problem.costs
    return costs.pairwise_seconds(problem.fraction_above(threshold / costs.size), columns)


def _surely_compresses(problem: Problem) -> bool:
    costs = problem.costs
    near = costs.near_entries / math.ceil(costs.leaf_size / LEAF_SIZE)  # with the usual leaves
    return problem.source.is_smooth and costs.size**2 > _SURELY_COMPRESSES * near


def prefers_pairwise(
    problem: Problem, threshold: float, columns: int, free: float, is_sure: bool
) -> bool:
    """Whether exact products cost less than a tight build and its products, or that cannot fit."""
    if (chosen := tuning().pairwise) is not None:
        return chosen
    costs, exact = problem.costs, pairwise_seconds(problem, threshold, columns)
    if exact < INSTANT:
        return True
    if is_sure:
        return False
    ranks = problem.probe(threshold).ranks(threshold)
    return exact < costs.hierarchical_seconds(ranks, columns) or 8 * costs.bases(ranks) > free
