"""The graph of the default construction: skeletons level by level, near blocks, couplings."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches
from h2dask._build.far_field import FlatFarField, TooFewPoints
from h2dask._build.geometry import Geometry
from h2dask._build.sample import Below
from h2dask._build.skeleton import skeletonize
from h2dask._build.spread_skeletons import HeldPoints, skeletonize_held
from h2dask._matrix.data import H2Data, source_field
from h2dask._matrix.finish import finish_matrix, regroup
from h2dask._matrix.holdings import Spread, holdings, numbered
from h2dask._matrix.memory import Budget, free_memory, watched
from h2dask._matrix.source import Source
from h2dask._matrix.stages import Wiring, coupling_stage, near_stage
from h2dask._matrix.wiring import around, stage_of
from h2dask._policy.costs import CostModel
from h2dask._policy.plans import BuildPlan
from h2dask._policy.sampling import CAREFUL, Oversampling
from h2dask._policy.thresholds import Noise, Scales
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


def skeleton_stages(
    wiring: Wiring,
    geometry: Geometry,
    threshold: float,
    oversampling: Oversampling = CAREFUL,
    *,
    store: bool = False,
    noise: Noise | None = None,
    sides: int = 1,
    reserve: float = 1,
) -> dict[int, Field]:
    """Each level's `Skeletons`, in double precision."""
    graph, source, held, shared = wiring.graph, wiring.source, None, {}
    if isinstance(source, Spread):
        held = HeldPoints(source, geometry, oversampling, reserve)
    else:
        shared = {"source": source.source, "far_field": graph.constant(FlatFarField.of(geometry))}
    levels: dict[int, Field] = {}
    budget = Budget("the matrix", free_memory(graph.engine))
    check = partial(_check_fit, CostModel.of(wiring.partition, sides), budget, store)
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
            threshold=threshold,
            noise=noise or Noise(),
            oversampling=oversampling,
        )
        graph.submit(*levels.values(), *(held.fields if held else ()))
    return levels


@young_collections_only
def build_by_skeletons(
    engine: Engine,
    geometry: Geometry,
    source: Source,
    nugget: Array,
    scales: Scales,
    plan: BuildPlan,
) -> H2Data:
    """O(n) entries and work, for bounded ranks."""
    reserve = 1
    while True:  # it ends at the latest when each task holds all points
        with suppress(TooFewPoints), Graph("build", engine) as graph:
            return _build(graph, geometry, source, nugget, scales, plan, reserve)
        reserve *= _MORE_RESERVE


def _build(
    graph: Graph,
    geometry: Geometry,
    source: Source,
    nugget: Array,
    scales: Scales,
    plan: BuildPlan,
    reserve: float,
) -> H2Data:
    threshold, dtype, store, oversampling, *_ = plan
    whole, seconds = source_field(graph, source), source.sides * source.seconds_per_entry
    held = holdings(graph, source, whole and graph.whole(whole.pieces[0]))
    wiring = Wiring(graph, geometry.partition, held, dtype, seconds)
    skeletons = skeleton_stages(
        wiring,
        geometry,
        threshold,
        oversampling,
        store=store,
        noise=scales.noise,
        sides=source.sides,
        reserve=reserve,
    )
    parts = {"blocks": "bases", "strengths": "strengths"}
    if not store:
        parts |= {"skeletons": "skeletons", "weights": "weights", held.part: held.part}
    stored = skeletons if store else {}
    # Tasks regroup the bases only to cast them, to free their weights early, or on a cluster.
    by_tasks = store or dtype != np.float64 or graph.engine.remote
    return finish_matrix(
        graph,
        geometry.partition,
        near=near_stage(wiring, nugget) if store else None,
        bases={
            level: regroup(graph, Stage("store", level), field, parts, dtype) if by_tasks else field
            for level, field in skeletons.items()
        },
        couplings={level: coupling_stage(wiring, level, f) for level, f in stored.items()},
        dtype=dtype,
        scales=scales,
        threshold=threshold,
        has_strengths=True,
        source=None if store else whole,
        parts=None if by_tasks else parts,
    )
