"""The graph that makes the cluster tree: a task for each split at the top, then one per subtree."""

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.tree import Boxes, Cluster, Tree, joined_subtrees, kd_tree, tree_depth

_SECONDS_PER_SPLIT = 2e-8  # for each point and level


def _split(workspace: Workspace, cluster: Cluster, n: int) -> Cluster:
    with workspace.phase(Phase.SPLIT):
        return cluster.split_to(cluster.level + 1, n)


def _subtree(workspace: Workspace, cluster: Cluster, depth: int, n: int) -> tuple[Array, Boxes]:
    with workspace.phase(Phase.SPLIT):
        return cluster.subtree(depth, n)


def tree_on(engine: Engine | None, points: Array, leaf_size: int) -> tuple[Tree, list[Boxes]]:
    """What `kd_tree` gives, made on the engine's threads. A cluster's client makes it alone, since
    sending the points would take longer."""
    n, depth = len(points), tree_depth(len(points), leaf_size)
    if engine is None or engine.remote or engine.threads == 1:
        return kd_tree(points, leaf_size)
    # Each subtree also costs a task above it.
    top = len(engine.shards(1 << depth, n * depth * _SECONDS_PER_SPLIT / 2)).bit_length() - 1
    if not top:
        return kd_tree(points, leaf_size)
    graph = Graph("tree", engine)
    clusters = [graph.constant(Cluster.root(points))]
    for level in range(top):
        halved = (
            graph.add(Stage("split", level), Shard(i, i, i + 1, None), _split, cluster, n)
            for i, cluster in enumerate(clusters)
        )
        clusters = [
            graph.record(Cluster.child, self=graph.whole(piece), side=side, n=n)
            for piece in halved
            for side in range(2)
        ]
    pieces = [
        graph.add(Stage("split", top), Shard(i, i, i + 1, None), _subtree, cluster, depth, n)
        for i, cluster in enumerate(clusters)
    ]
    return joined_subtrees([*map(graph.run(fetch=pieces).value, pieces)])
