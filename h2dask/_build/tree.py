"""The graph that makes the cluster tree: a task for each split at the top, then one per subtree."""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._runtime.beside import alone, remote_array
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import Aligned, RemoteArray
from h2dask._structure.tree import Boxes, Cluster, Tree, joined_subtrees, kd_tree, tree_depth

_SECONDS_PER_SPLIT = 2e-8  # for each point and level


def _split(workspace: Workspace, cluster: Cluster, n: int) -> Cluster:
    with workspace.phase(Phase.SPLIT):
        return cluster.split_to(cluster.level + 1, n)


def _subtree(workspace: Workspace, cluster: Cluster, depth: int, n: int) -> tuple[Array, Boxes]:
    with workspace.phase(Phase.SPLIT):
        return cluster.subtree(depth, n)


def _order(_: Workspace, *subtrees: tuple[Array, Boxes]) -> Aligned:
    return Aligned(np.concatenate([order for order, _ in subtrees]))


def _leaves(_: Workspace, subtree: tuple[Array, Boxes]) -> Boxes:
    return subtree[1]


def _subtrees(graph: Graph, points: Array, top: int, depth: int) -> list[tuple[Shard, Piece]]:
    """The order and the leaves' boxes of each cluster of level `top`."""
    n, workers = len(points), graph.engine.workers

    def shard(level: int, i: int) -> Shard:
        return Shard(i, i, i + 1, workers[i * len(workers) >> level])

    clusters = [graph.record(Cluster.root, points=graph.constant(points))]
    for level in range(top):
        halved = (
            graph.add(Stage("split", level), shard(level, i), _split, cluster, n)
            for i, cluster in enumerate(clusters)
        )
        clusters = [
            graph.record(Cluster.child, self=graph.whole(piece), side=side, n=n)
            for piece in halved
            for side in range(2)
        ]
    return [
        (shard(top, i), graph.add(Stage("split", top), shard(top, i), _subtree, cluster, depth, n))
        for i, cluster in enumerate(clusters)
    ]


def tree_on(engine: Engine | None, points: Array, leaf_size: int) -> tuple[Tree, list[Boxes]]:
    """What `kd_tree` gives, made where the points are: on threads, or on a cluster's workers. There
    the order stays, and only the boxes come to the client."""
    n, depth = len(points), tree_depth(len(points), leaf_size)
    is_remote = isinstance(points, RemoteArray)
    if engine is None or not is_remote and (engine.remote or engine.threads == 1):
        return kd_tree(points, leaf_size)
    # Each subtree also costs a task above it.
    top = len(engine.shards(1 << depth, n * depth * _SECONDS_PER_SPLIT / 2)).bit_length() - 1
    if not top and not is_remote:
        return kd_tree(points, leaf_size)
    graph = Graph("tree", engine)
    shards, pieces = zip(*_subtrees(graph, points, top, depth), strict=True)
    if not is_remote:
        orders, leaves = zip(*map(graph.run(fetch=pieces).value, pieces), strict=True)
        return joined_subtrees(np.concatenate(orders), leaves)
    subtrees = [*map(graph.whole, pieces)]
    order = graph.add(Stage("gather", 0), shards[0], _order, *subtrees)
    stage = Stage("boxes", top)
    boxes = [graph.add(stage, s, _leaves, each) for s, each in zip(shards, subtrees, strict=True)]
    outcome = graph.run([alone(order)], boxes)
    leaves = tuple(map(outcome.value, boxes))
    return joined_subtrees(remote_array(outcome, order, (n,), np.int64), leaves)
