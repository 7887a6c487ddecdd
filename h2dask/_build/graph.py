"""The graph of the default construction: skeletons level by level, near blocks, couplings."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from h2dask._batch.blocks import Batches
from h2dask._build.far_field import FlatFarField, TooFewPoints
from h2dask._build.sample import Below
from h2dask._build.skeleton import skeletonize
from h2dask._build.spread_skeletons import HeldPoints, skeletonize_held
from h2dask._build.true_matrix import TrueMatrix
from h2dask._matrix.data import H2Data, source_field
from h2dask._matrix.finish import finish_matrix, regroup
from h2dask._matrix.holdings import Spread, holdings, numbered
from h2dask._matrix.memory import Budget, free_memory, watched
from h2dask._matrix.stages import Wiring, coupling_stage, near_stage
from h2dask._matrix.wiring import around, stage_of
from h2dask._policy.costs import CostModel
from h2dask._policy.plans import BuildPlan
from h2dask._runtime.collector import young_collections_only
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import children

# A skeleton's work over that of its entries. Threads have tasks enough without counting it.
_WITH_DECOMPOSING = 4
_MORE_RESERVE = 27  # for a build that starts again, since its tasks held too few distant points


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
    if isinstance(source, Spread):
        held = HeldPoints(source, geometry, oversampling, reserve)
    else:
        shared = {"source": source.source, "far_field": graph.constant(FlatFarField.of(geometry))}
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
    reserve = 1
    while True:  # it ends at the latest when each task holds all points
        with suppress(TooFewPoints), Graph("build", engine) as graph:
            return _build(graph, true, plan, reserve)
        reserve *= _MORE_RESERVE


def _build(graph: Graph, true: TrueMatrix, plan: BuildPlan, reserve: float) -> H2Data:
    partition, source, dtype = true.geometry.partition, true.source, plan.dtype
    whole, seconds = source_field(graph, source), source.sides * source.seconds_per_entry
    held = holdings(graph, source, whole and graph.whole(whole.pieces[0]))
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
