"""What every construction starts from: all that follows from the points, and the true matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace
from h2dask._build.distributed_tree import table_of, views_of
from h2dask._entries.source import Source
from h2dask._policy.thresholds import Scales
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import child_pairs
from h2dask._structure.partition import FarField, Partition, dual_traversal, split_far_field
from h2dask._structure.tree import (
    Boxes,
    Cluster,
    Tree,
    all_levels,
    clusters_within,
    in_metric,
    kd_tree,
    subdomain_level,
    tree_depth,
)
from h2dask._vectors.partitioned import Partitioned, fetched, summaries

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


def _corners(count: int, n: int, span: slice, coordinates: Array) -> Boxes:
    return Boxes.around(coordinates, clusters_within(span, count, n)[1][:-1])


def _boxes(coordinates: Array, depth: int) -> list[Boxes]:
    """Each level's, from coordinates in the order of an even tree."""
    count = 1 << max(depth, subdomain_level(n := len(coordinates)))
    return all_levels(summaries(partial(_corners, count, n), coordinates))[: depth + 1]


@dataclass(frozen=True, eq=False)
class Geometry:
    points: Array  # in the tree's order
    coordinates: Array  # the same in the kernel's own metric, which `boxes` bound
    boxes: Sequence[Boxes]
    partition: Partition
    # Sorted positions of points that a check has found unlike the rest.
    landmarks: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(
        cls,
        points: Array,
        leaf_size: int,
        eta: float | None,
        metric: Array | None = None,
        correction: csr_array | None = None,
        engine: Engine | None = None,
    ) -> "Geometry":
        """The entries of `correction`, in the caller's order, all come to lie in near blocks."""
        if isinstance(points, Partitioned):
            depth, dimension = tree_depth(len(points), leaf_size), points.shape[1]
            coordinates, points, order = views_of(table_of(points, depth, metric), dimension)
            tree, boxes = Tree.even(order, depth), _boxes(coordinates, depth)
        else:
            coordinates = in_metric(points, metric)
            tree, boxes = tree_on(engine, coordinates, leaf_size)
            plain, points = coordinates is points, points.take(tree.order, 0)
            coordinates = points if plain else coordinates.take(tree.order, 0)
        joined = None
        if correction is not None:
            joined = correction[order := fetched(tree.order)][:, order].nonzero()
        return cls(points, coordinates, boxes, dual_traversal(tree, boxes, eta, joined))

    @classmethod
    def around(cls, partition: Partition, coordinates: Array) -> "Geometry":
        """The geometry of a partition that exists, from coordinates in its tree's order."""
        return cls(coordinates, coordinates, _boxes(coordinates, partition.tree.depth), partition)

    def with_eta(self, eta: float) -> "Geometry":
        return replace(self, partition=dual_traversal(self.tree, self.boxes, eta))

    def with_larger_leaves(self) -> "Geometry":
        """The same tree without its last level."""
        whole = self.partition
        tree = replace(self.tree, leaf_offsets=self.tree.leaf_offsets[::2].copy())
        partition = Partition(tree, whole.near[:-1], whole.far[:-1])
        return replace(self, boxes=self.boxes[:-1], partition=partition)

    @property
    def tree(self) -> Tree:
        return self.partition.tree

    @cached_property
    def far_field(self) -> FarField:
        return split_far_field(self.partition.far, self.boxes)


@dataclass(frozen=True, eq=False)
class TrueMatrix:
    geometry: Geometry
    source: Source
    nugget: Array  # in the tree's order
    scales: Scales


def within_reach(points: Array, reaches: Array, leaf_size: int) -> csr_array:
    """A pattern that joins each two leaves of these points' tree, if a point of one may be within
    the reach of a point of the other. It has one entry for each such pair."""
    tree, boxes = kd_tree(points, leaf_size)
    i = j = np.zeros(1, np.int64)
    for level in range(1, tree.depth + 1):
        longest = np.maximum.reduceat(reaches[tree.order], tree.offsets(level)[:-1])
        i, j = child_pairs(i, j)
        is_close = boxes[level].gaps(i, j) < np.maximum(longest[i], longest[j])
        i, j = i[is_close], j[is_close]
    firsts = tree.order[tree.leaf_offsets[:-1]]
    return csr_array((np.ones(len(i), bool), (firsts[i], firsts[j])), (tree.size, tree.size))
