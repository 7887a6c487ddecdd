"""The graph of the default construction: skeletons level by level, near blocks, couplings."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches
from h2dask._build.effort import CAREFUL, Effort
from h2dask._build.geometry import Geometry
from h2dask._build.sample import Below, FlatFarField
from h2dask._build.skeleton import skeletonize
from h2dask._matrix.data import H2Data, Noise, Scales, source_field
from h2dask._matrix.finish import finish_matrix, regroup
from h2dask._matrix.memory import Budget, free_memory, watched
from h2dask._matrix.outlook import Outlook
from h2dask._matrix.source import Source
from h2dask._matrix.stages import Wiring, coupling_stage, near_stage
from h2dask._matrix.wiring import around, stage_of
from h2dask._runtime.collector import young_collections_only
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import children

# A skeleton's work over that of its entries. Threads have tasks enough without counting it.
_WITH_DECOMPOSING = 4


class _Watch(NamedTuple):
    """Stops a build once the ranks so far show that it cannot fit."""

    outlook: Outlook
    budget: Budget
    store: bool

    def is_needed(self, n: int, engine: Engine) -> bool:
        """On a cluster, every worker would wait at each level for one that reads it all."""
        return not engine.remote and 8 * n * n > self.budget.free

    def judge(self, level: int, scales: Batches) -> None:
        """Errs low: as if ranks grew no further, and had doubled with each level so far."""
        rank = sum(batch.data.size for batch in scales) / (1 << level)
        numbers = (each.number for each in self.outlook.levels[:-1])
        ranks = {at: rank / 2 ** max(at - level, 0) for at in numbers}
        self.budget.check(8 * self.outlook.matrix(ranks, self.store), 1.0)


def skeleton_stages(
    wiring: Wiring,
    geometry: Geometry,
    threshold: float,
    effort: Effort = CAREFUL,
    *,
    store: bool = False,
    noise: Noise | None = None,
    sides: int = 1,
) -> dict[int, Field]:
    """Each level's `Skeletons`, in double precision."""
    graph, far_field = wiring.graph, wiring.graph.constant(FlatFarField.of(geometry))
    levels: dict[int, Field] = {}
    watch = _Watch(
        Outlook.of(wiring.partition, sides), Budget("the matrix", free_memory(graph.engine)), store
    )

    def inputs(shard: Shard) -> dict[str, Any]:
        own, ringed = children(shard.clusters), children(around(ring, shard))
        return {
            "clusters": shard.clusters,
            "below": graph.record(
                Below,
                skeletons=graph.read(below, "skeletons", shard, ringed),
                scales=graph.read(scales, part, shard, ringed),
                weights=graph.read(below, "weights", shard, own),
            ),
        }

    for level in wiring.partition.basis_levels:
        ring, below = geometry.far_field.ring[level], levels.get(level + 1)
        scales, part = below, "scales"
        if below is not None and watch.is_needed(geometry.tree.size, graph.engine):
            judge = partial(watch.judge, level + 1)
            scales, part = watched(graph, level + 1, below, part, judge), "watched"
        read = min(len(ring.members), 2 * effort.ring * len(ring)) + 16 * effort.outer * len(ring)
        entries = (read + 8 * len(ring)) * wiring.partition.typical_size(level) ** 2
        entries *= _WITH_DECOMPOSING if graph.engine.remote else 1
        levels[level] = stage_of(
            graph,
            Stage("skeletonize", level),
            graph.engine.shards(len(ring), entries * wiring.seconds_per_entry),
            skeletonize,
            inputs,
            source=wiring.source,
            far_field=far_field,
            level=level,
            threshold=threshold,
            noise=noise or Noise(),
            effort=effort,
        )
    return levels


@young_collections_only
def build_by_skeletons(
    engine: Engine,
    geometry: Geometry,
    source: Source,
    nugget: Array,
    scales: Scales,
    threshold: float,
    dtype: np.dtype,
    *,
    effort: Effort = CAREFUL,
    store: bool = True,
) -> H2Data:
    """O(n) entries and work, for bounded ranks."""
    graph = Graph("build", engine)
    given = graph.given(source)
    seconds = source.sides * source.seconds_per_entry
    wiring = Wiring(graph, geometry.partition, graph.whole(given), dtype, seconds)
    skeletons = skeleton_stages(
        wiring, geometry, threshold, effort, store=store, noise=scales.noise, sides=source.sides
    )
    parts = {"blocks": "bases", "strengths": "strengths"}
    if not store:
        parts |= {"skeletons": "skeletons", "weights": "weights"}
    stored = skeletons if store else {}
    return finish_matrix(
        graph,
        geometry.partition,
        near=near_stage(wiring, nugget) if store else None,
        bases={
            level: regroup(graph, Stage("store", level), field, parts, dtype)
            for level, field in skeletons.items()
        },
        couplings={level: coupling_stage(wiring, level, f) for level, f in stored.items()},
        dtype=dtype,
        scales=scales,
        threshold=threshold,
        has_strengths=True,
        source=None if store else source_field(given),
    )
