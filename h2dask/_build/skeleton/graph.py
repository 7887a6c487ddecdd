"""The graph of the default construction: skeletons level by level, near blocks, couplings.

A task holds the candidates of its clusters and of their rings, the representatives of their outer
lists, and the landmarks. The bits are those of a task that holds all points.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._build.anomalies import stragglers
from h2dask._build.geometry import Geometry, TrueMatrix
from h2dask._build.skeleton.decomposition import skeletonize
from h2dask._build.skeleton.far_field import (
    FlatFarField,
    Representatives,
    TooFewPoints,
    flat_lists,
    whole_far_field,
)
from h2dask._build.skeleton.sample import Below
from h2dask._entries.source import KernelSource
from h2dask._entries.task_points import (
    OwnPoints,
    leaf_offsets,
    numbered,
    rows_of_sites,
    sites_of,
    task_points,
)
from h2dask._matrix.data import H2Data, source_field
from h2dask._matrix.stored import Wiring, coupling_stage, near_stage
from h2dask._matrix.wiring import around, finish_matrix, regroup, stage_of
from h2dask._native.process import young_collections_only
from h2dask._policy.costs import CostModel
from h2dask._policy.plans import BuildPlan
from h2dask._policy.sampling import Oversampling
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.memory import Budget, free_memory, watched
from h2dask._structure.lists import children
from h2dask._structure.tree import strides
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned

# A skeleton's work over that of its entries. Threads have tasks enough without counting it.
_WITH_DECOMPOSING = 4
_MORE_RESERVE = 27  # for a build that starts again, since its tasks held too few distant points


def _every_third(_: Workspace, rows: Array, number: int) -> Bundle:
    return rows_bundle(kept := rows[::3].copy(), number, np.array([0, len(kept)]))


def _thinned(graph: Graph, tier: Partitioned, is_first: bool) -> Partitioned:
    height, workers, stage = -(-len(tier) // 3), graph.engine.workers, graph.fresh("thin", 0)
    count, pieces = -(-height // tuning().tier_rows), []
    for s in range(count):
        shard = Shard(s, 0, 0, workers[(2 * s + 1) * len(workers) // (2 * count)])
        start, stop = (end * height // count for end in (s, s + 1))
        rows = tier.read(graph, shard, 3 * start, 3 * stop - 2, halo=is_first)
        pieces.append(graph.add(stage, shard, _every_third, rows, s))
    field = Field(np.arange(count, dtype=np.int32), tuple(pieces))
    return Partitioned(graph.engine, field, (height, tier.shape[1]), tier.dtype)


def _rows(*parts: Array) -> Array:
    return np.concatenate(parts)


def skeletonize_held(
    workspace: Workspace,
    *,
    bare: KernelSource,
    rows: Array,
    lists: FlatFarField,
    representatives: Representatives,
    offsets: Array,
    below: Below,
    **others: Any,
) -> Bundle:
    """As `skeletonize`, with the part "sites". `rows` are the candidates, the landmarks and the
    representatives, in that order."""
    source, dimension = bare.of_rows(rows), bare.points.shape[1]
    far_field = representatives.placed(lists, len(rows))._replace(
        leaf_offsets=offsets,
        coordinates=source.points if rows.shape[1] == dimension + 2 else rows[:, :dimension],
    )
    found = skeletonize(workspace, source=source, far_field=far_field, below=below, **others)
    (own,) = found["skeletons"]
    skeletons = Blocks(own.index, rows[own.data, -1].astype(np.int64))
    return Bundle(**found.parts | {"skeletons": skeletons, "sites": sites_of(rows, own)})


class HeldPoints:
    """The wiring of those rows, for samples of up to `reserve` times the usual size."""

    def __init__(
        self, spread: OwnPoints, geometry: Geometry, oversampling: Oversampling, reserve: float
    ) -> None:
        self._spread, self._geometry, self._tiers = spread, geometry, [spread.table]
        usual = tuning().candidates * (4 if geometry.partition.is_volume else 1)
        self._budget = reserve * usual * max(oversampling.outer, oversampling.flat_outer)
        self._landmarks = spread.graph.constant(spread.table[geometry.landmarks])
        for stride in strides(geometry.tree.size)[1:]:
            self._tiers.append(_thinned(spread.graph, self._tiers[-1], stride == 3))

    @property
    def fields(self) -> list[Field]:
        return [tier.value for tier in self._tiers]

    def inputs(self, level: int, shard: Shard, sites: Argument) -> dict[str, Argument]:
        """`sites` are those of the children, in a shard and its rings."""
        spread, graph, tree = self._spread, self._spread.graph, self._geometry.tree
        far = self._geometry.far_field
        if level == tree.depth:
            own, offsets = spread.leaves(tree, far.ring[level], shard)
        else:
            own, none = graph.record(rows_of_sites, sites), np.empty(0, np.int64)
            offsets = graph.record(leaf_offsets, 1 << tree.depth, none, none)
        lists = flat_lists(self._geometry, level, shard.start, shard.stop)
        representatives = Representatives.of(lists, far.outer, shard.start, self._budget)
        tiers, starts, stops = representatives.runs(tree.size)
        distant = (
            self._tiers[t].read(graph, shard, starts[tiers == t], stops[tiers == t], halo=not t)
            for t in np.unique(tiers)
        )
        return {
            "bare": graph.constant(spread.source.bare),
            "rows": graph.record(_rows, own, self._landmarks, *distant),
            "lists": graph.constant(lists, shard.worker),
            "representatives": representatives,
            "offsets": offsets,
        }


def _check_fit(costs: CostModel, budget: Budget, store: bool, level: int, scales: Batches) -> None:
    """Stop a build once the ranks so far show that it cannot fit."""
    rank = sum(batch.data.size for batch in scales) / (1 << level)
    budget.check(8 * costs.least_matrix(level, rank, store), 1.0)


def _skeleton_stages(
    wiring: Wiring, true: TrueMatrix, plan: BuildPlan, reserve: float
) -> dict[int, Field]:
    """Each level's `Skeletons`, in double precision."""
    graph, source, held, shared = wiring.graph, wiring.source, None, {}
    geometry, oversampling = true.geometry, plan.oversampling
    if isinstance(source, OwnPoints):
        held = HeldPoints(source, geometry, oversampling, reserve)
    else:
        shared = {"source": source.source, "far_field": graph.constant(whole_far_field(geometry))}
    levels: dict[int, Field] = {}
    budget = Budget("the matrix", free_memory(graph.engine))
    check = partial(_check_fit, wiring.partition.costs(true.source.sides), budget, plan.store)
    # On a cluster, every worker would wait at each level for one that reads it all.
    may_not_fit = not graph.engine.remote and 8 * geometry.tree.size**2 > budget.free

    def inputs(shard: Shard) -> dict[str, Any]:
        own, ringed = children(shard.clusters), children(around(ring, shard))
        skeletons = graph.read(below, source.part, shard, ringed)
        return (held.inputs(level, shard, skeletons) if held else shared) | {
            "clusters": shard.clusters,
            "below": graph.record(
                Below,
                skeletons=graph.record(numbered, skeletons) if held else skeletons,
                scales=graph.read(scales, part, shard, ringed),
                weights=graph.read(below, "weights", shard, own),
            ),
        }

    for level in wiring.partition.basis_levels:
        ring, below = geometry.far_field.ring[level], levels.get(level + 1)
        scales, part = below, "scales"
        if below is not None and may_not_fit:
            judge = partial(check, level + 1)
            scales, part = watched(graph, level + 1, below, part, judge), "watched"
        read = min(ring.total, 2 * oversampling.ring * len(ring))
        read += (16 * oversampling.outer + 8) * len(ring)
        entries = read * wiring.partition.typical_size(level) ** 2
        entries *= _WITH_DECOMPOSING if graph.engine.remote else 1
        levels[level] = stage_of(
            graph,
            Stage("skeletonize", level),
            graph.engine.shards(len(ring), entries * wiring.seconds_per_entry),
            skeletonize_held if held else skeletonize,
            inputs,
            level=level,
            threshold=plan.threshold,
            noise=true.scales.noise,
            oversampling=oversampling,
        )
        graph.submit(*levels.values(), *(held.fields if held else ()))
    return levels


@young_collections_only
def build_by_skeletons(engine: Engine, true: TrueMatrix, plan: BuildPlan) -> H2Data:
    """O(n) entries and work, for bounded ranks."""
    reserve, geometry = 1, true.geometry
    if isinstance(true.source, KernelSource) and len(found := stragglers(geometry)):
        geometry = replace(geometry, landmarks=np.union1d(geometry.landmarks, found))
        true = replace(true, geometry=geometry)
    while True:  # it ends at the latest when each task holds all points
        with suppress(TooFewPoints), Graph("build", engine) as graph:
            return _build(graph, true, plan, reserve)
        reserve *= _MORE_RESERVE


def _build(graph: Graph, true: TrueMatrix, plan: BuildPlan, reserve: float) -> H2Data:
    partition, source, dtype = true.geometry.partition, true.source, plan.dtype
    whole, seconds = source_field(graph, source), source.sides * source.seconds_per_entry
    held = task_points(graph, source, whole and graph.whole(whole.pieces[0]))
    wiring = Wiring(graph, partition, held, dtype, seconds)
    parts = {"blocks": "bases", "strengths": "strengths"}
    bases, near, couplings = _skeleton_stages(wiring, true, plan, reserve), None, {}
    if plan.store:
        near, whole = near_stage(wiring, true.nugget), None
        couplings = {level: coupling_stage(wiring, level, f) for level, f in bases.items()}
    else:
        parts |= {"skeletons": "skeletons", "weights": "weights", held.part: held.part}
    # Tasks regroup the bases only to cast them, to free their weights early, or on a cluster.
    if plan.store or dtype != np.float64 or graph.engine.remote:
        bases = {at: regroup(graph, Stage("store", at), f, parts, dtype) for at, f in bases.items()}
        parts = {}
    pending = H2Data(partition, dtype, near, bases, couplings, {}, true.scales, plan.threshold)
    return finish_matrix(graph, replace(pending, has_strengths=True, source=whole), parts)
