"""The graph that makes the cluster tree: a task for each split at the top, then one per subtree."""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.tree import Boxes, Cluster, Tree, all_levels, kd_tree, tree_depth

_SECONDS_PER_SPLIT = 2e-8  # for each point and level


def _split(workspace: Workspace, cluster: Cluster, n: int) -> Cluster:
    with workspace.phase(Phase.SPLIT):
        return cluster.split_to(cluster.level + 1, n)


def _subtree(workspace: Workspace, cluster: Cluster, depth: int, n: int) -> tuple[Array, Boxes]:
    with workspace.phase(Phase.SPLIT):
        return cluster.subtree(depth, n)


def _subtrees(graph: Graph, points: Array, top: int, depth: int) -> list[Piece]:
    """The order and the leaves' boxes of each cluster of level `top`."""
    n = len(points)

    def shard(i: int) -> Shard:
        return Shard(i, i, i + 1, None)

    clusters = [graph.record(Cluster.root, graph.constant(points), depth)]
    for level in range(top):
        halved = (
            graph.add(Stage("split", level), shard(i), _split, cluster, n)
            for i, cluster in enumerate(clusters)
        )
        clusters = [
            graph.record(Cluster.child, self=graph.whole(piece), side=side, n=n)
            for piece in halved
            for side in range(2)
        ]
    return [
        graph.add(Stage("split", top), shard(i), _subtree, cluster, depth, n)
        for i, cluster in enumerate(clusters)
    ]


def tree_on(engine: Engine | None, points: Array, leaf_size: int) -> tuple[Tree, list[Boxes]]:
    """What `kd_tree` gives, on the engine's threads if that pays."""
    n, depth = len(points), tree_depth(len(points), leaf_size)
    if engine is None or engine.remote or engine.threads == 1:
        return kd_tree(points, leaf_size)
    # Each subtree also costs a task above it.
    top = len(engine.shards(1 << depth, n * depth * _SECONDS_PER_SPLIT / 2)).bit_length() - 1
    if not top:
        return kd_tree(points, leaf_size)
    pieces = _subtrees(graph := Graph("tree", engine), points, top, depth)
    orders, leaves = zip(*map(graph.run(fetch=pieces).value, pieces), strict=True)
    return Tree.even(np.concatenate(orders), depth), all_levels(leaves)
