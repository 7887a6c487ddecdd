"""The graph of the default construction: near blocks, skeletons level by level, couplings."""

from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef

from h2dask._batch.blocks import Array
from h2dask._build.entries import couplings, near_blocks
from h2dask._build.geometry import Geometry
from h2dask._build.sample import FlatFarField
from h2dask._build.skeleton import skeletonize
from h2dask._matrix.data import H2Data, Scales
from h2dask._matrix.finish import finish_matrix, store_bases
from h2dask._matrix.source import Source
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import children
from h2dask._structure.partition import Partition

_SECONDS_PER_ENTRY = 4e-9


@dataclass(frozen=True)
class Wiring:
    """What the stages of a build share."""

    graph: Graph
    partition: Partition
    source: TaskRef
    dtype: np.dtype


def near_stage(wiring: Wiring, nugget: Array) -> Field:
    """The leaves' dense blocks, with `nugget` (in the tree's order) on the diagonal."""
    graph, partition = wiring.graph, wiring.partition
    tree, upper = partition.tree, partition.near[-1].upper()
    entries, offsets = partition.near_entries / 2, graph.constant(tree.leaf_offsets)
    uniform, shares = (nugget == nugget[0]).all(), []
    for shard in graph.engine.shards(len(upper), entries * _SECONDS_PER_ENTRY, 8 * entries):
        points = slice(*tree.leaf_offsets[[shard.start, shard.stop]])
        diagonal = float(nugget[0]) if uniform else graph.constant(nugget[points], shard.home)
        pairs = graph.constant(upper.pairs(shard.clusters), shard.home)
        inputs = wiring.source, offsets, pairs, diagonal, wiring.dtype
        shares.append(
            (shard.clusters, graph.add(Stage("near", tree.depth), shard, near_blocks, *inputs))
        )
    return Field.of(len(upper), shares)


def skeleton_stages(
    wiring: Wiring, geometry: Geometry, threshold: float, effort: int = 1
) -> dict[int, Field]:
    """Each level's "skeletons", "bases", "weights" and "scales", in double precision."""
    graph, tree = wiring.graph, geometry.tree
    far_field = graph.constant(FlatFarField.of(tree, geometry.far_field))
    levels: dict[int, Field] = {}
    for level in wiring.partition.basis_levels:
        ring, below, shares = geometry.far_field.ring[level], levels.get(level + 1), []
        size = wiring.partition.typical_size(level)
        seconds = (len(ring.members) + 10 * effort * len(ring)) * size**2 * _SECONDS_PER_ENTRY
        for shard in graph.engine.shards(len(ring), seconds):
            own = children(shard.clusters)
            around = np.concatenate([own, children(ring.union(shard.clusters))])
            piece = graph.add(
                Stage("skeletonize", level),
                shard,
                skeletonize,
                *(wiring.source, far_field, level, shard.clusters, threshold, effort),
                graph.read(below, "skeletons", shard, around),
                graph.read(below, "scales", shard, around),
                graph.read(below, "weights", shard, own),
            )
            shares.append((shard.clusters, piece))
        levels[level] = Field.of(len(ring), shares)
    return levels


def coupling_stage(wiring: Wiring, level: int, skeletons: Field) -> Field:
    graph, upper, shares = wiring.graph, wiring.partition.far[level].upper(), []
    for shard in skeletons.shards():
        around = np.concatenate([shard.clusters, upper.union(shard.clusters)])
        piece = graph.add(
            Stage("couple", level),
            shard,
            couplings,
            wiring.source,
            graph.constant(upper.pairs(shard.clusters), shard.home),
            graph.read(skeletons, "skeletons", shard, around),
            graph.read(skeletons, "weights", shard, around),
            wiring.dtype,
        )
        shares.append((shard.clusters, piece))
    return Field.of(len(upper), shares)


def build_by_skeletons(
    engine: Engine,
    geometry: Geometry,
    source: Source,
    nugget: Array,
    scales: Scales,
    threshold: float,
    dtype: np.dtype,
    effort: int = 1,
) -> H2Data:
    """O(n) entries and work, for bounded ranks."""
    graph = Graph("build", engine)
    wiring = Wiring(graph, geometry.partition, graph.constant(source), dtype)
    skeletons = skeleton_stages(wiring, geometry, threshold, effort)
    return finish_matrix(
        graph,
        geometry.partition,
        near=near_stage(wiring, nugget),
        bases={
            level: store_bases(graph, level, field, dtype) for level, field in skeletons.items()
        },
        couplings={level: coupling_stage(wiring, level, f) for level, f in skeletons.items()},
        dtype=dtype,
        scales=scales,
        threshold=threshold,
    )
