"""The stages that store what a source can evaluate: near blocks and couplings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.data import H2Data
from h2dask._matrix.entries import couplings, near_blocks
from h2dask._matrix.finish import regroup
from h2dask._matrix.holdings import Holdings
from h2dask._matrix.wiring import around, pairs_of, stage_of
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.partition import Partition
from h2dask._vectors.partitioned import Partitioned, is_uniform

SECONDS_PER_ENTRY = 3e-9


@dataclass(frozen=True)
class Wiring:
    """What the stages of a build share."""

    graph: Graph
    partition: Partition
    source: Holdings
    dtype: np.dtype
    seconds_per_entry: float = SECONDS_PER_ENTRY / 2  # to evaluate it, on all sides

    @classmethod
    def of(cls, graph: Graph, matrix: H2Data, dtype: np.dtype) -> "Wiring":
        """The wiring of a matrix that evaluates its blocks on demand."""
        assert matrix.exact is not None
        seconds = matrix.sides * matrix.exact.source.seconds_per_entry
        return cls(graph, matrix.partition, matrix.source_in(graph), dtype, seconds)


def near_stage(wiring: Wiring, nugget: Array, readers: Sequence[Shard] = ()) -> Field:
    """The leaves' dense blocks, with `nugget` (in the tree's order) on the diagonal. On a cluster
    they are made on the workers of their `readers`, if those are known."""
    graph, partition = wiring.graph, wiring.partition
    tree, upper = partition.tree, partition.near[-1].upper()
    entries, uniform = partition.near_entries / 2, is_uniform(nugget)
    diagonal = Partitioned.of(nugget, graph.engine)

    def inputs(shard: Shard) -> dict[str, Any]:
        ends = tree.leaf_offsets[[shard.start, shard.stop]]
        source, offsets = wiring.source.at_leaves(tree, upper, shard)
        return {
            "pairs": pairs_of(graph, upper, shard),
            "nugget": nugget[0].item() if uniform else diagonal.read(graph, shard, *ends),
            "source": source,
            "offsets": offsets,
        }

    seconds = entries * (wiring.seconds_per_entry + SECONDS_PER_ENTRY / 2)  # and to store it
    stage, shards = Stage("near", tree.depth), graph.engine.shards(len(upper), seconds, 8 * entries)
    if graph.engine.remote and len(readers) > len(shards):
        shards = list(readers)
    return stage_of(graph, stage, shards, near_blocks, inputs, dtype=wiring.dtype)


def coupling_stage(wiring: Wiring, level: int, skeletons: Field) -> Field:
    graph, upper = wiring.graph, wiring.partition.far[level].upper()

    def inputs(shard: Shard) -> dict[str, Any]:
        rows, held = around(upper, shard), wiring.source
        source, points = held.at_skeletons(graph.read(skeletons, held.part, shard, rows))
        return {
            "pairs": pairs_of(graph, upper, shard),
            "source": source,
            "skeletons": points,
            "weights": graph.read(skeletons, "weights", shard, rows),
        }

    stage, shards = Stage("couple", level), skeletons.shards()
    return stage_of(graph, stage, shards, couplings, inputs, dtype=wiring.dtype)


def storing(graph: Graph, matrix: H2Data) -> H2Data:
    """Wire the blocks of a matrix that evaluates on demand. They exist once the graph has run."""
    wiring, parts = Wiring.of(graph, matrix, matrix.dtype), ("blocks", "strengths")
    return replace(
        matrix,
        near=near_stage(wiring, matrix.nugget),
        bases={
            level: regroup(graph, Stage("store", level), field, {p: p for p in parts}, matrix.dtype)
            for level, field in matrix.bases.items()
        },
        couplings={level: coupling_stage(wiring, level, f) for level, f in matrix.bases.items()},
        source=None,
    )


def stored(matrix: H2Data, engine: Engine) -> H2Data:
    """The same matrix with all its blocks in memory."""
    if not matrix.on_demand:
        return matrix
    graph = Graph("build", engine)
    pending = storing(graph, matrix)
    outcome = graph.run(pending.fields)
    return replace(pending.with_fields(outcome.kept), runs=(*matrix.runs, outcome.run))
