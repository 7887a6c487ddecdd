"""Vectors into and out of the graph of a product or a sweep, as the leaves' "vectors"."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, runs
from h2dask._batch.workspace import Workspace
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import LevelFacts, Run, Stage
from h2dask._structure.tree import Tree
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned, Vectors, fetched


def _is_away(x: Vectors) -> bool:
    return isinstance(x, Partitioned) and x.engine.remote


def _as_leaves(_: Any, rows: Array, first: int, offsets: Array) -> Bundle:
    return Bundle(vectors=rows_bundle(rows, first, offsets)["rows"])


def rows_in_order(tree: Tree, x: Vectors, span: slice) -> Array:
    """A run of the tree's order, of vectors that are in this process."""
    return x.fetch(span) if isinstance(x, Partitioned) else x.take(fetched(tree.order)[span], 0)


def leaf_vectors(tree: Tree, x: Vectors, shard: Shard) -> Bundle:
    """A shard's rows of vectors that are in this process."""
    offsets = tree.leaf_offsets[shard.start : shard.stop + 1]
    return _as_leaves(
        None, rows_in_order(tree, x, slice(offsets[0], offsets[-1])), shard.start, offsets
    )


def _covering(bounds: Array, start: int, stop: int) -> tuple[int, int]:
    """The first and one past the last of the runs between `bounds` that hold these positions."""
    return int(bounds.searchsorted(start, "right")) - 1, int(bounds.searchsorted(stop))


def give(graph: Graph, tree: Tree, x: Vectors, shards: list[Shard]) -> Field:
    graph.wide, shares = x.shape[1] >= 8, []
    for shard in shards:
        if _is_away(x):
            offsets = tree.leaf_offsets[shard.start : shard.stop + 1]
            rows = x.read(graph, shard, offsets[0], offsets[-1])
            piece = graph.add(
                Stage("cut", tree.depth), shard, _as_leaves, rows, shard.start, offsets
            )
        else:
            piece = graph.variable(leaf_vectors(tree, x, shard), shard.worker)
        shares.append((shard.clusters, piece))
    return Field.of(1 << tree.depth, shares)


def row_positions(batch: Blocks, offsets: Array) -> Array:
    """For each k-vector in a batch's buffer, its row, given where each cluster's rows start."""
    as_stored = np.argsort(batch.index[:, OFFSET])
    return runs(offsets[batch.i[as_stored]], batch.cols[as_stored])


def _joined(batches: Batches, positions: Iterable[Array], n: int) -> Array:
    """The leaves' vectors as one array, with each batch's rows at its positions."""
    count = int(batches[0].rows[0])
    out = np.empty((n, count), batches[0].data.dtype)
    target = out[:, 0] if count == 1 else out  # NumPy scatters numbers faster than short rows
    for batch, rows in zip(batches, positions, strict=True):
        target[rows] = batch.on(None).data.reshape(-1, *target.shape[1:])
    return out


def as_vectors(tree: Tree, like: Vectors, batches: Batches, positions: Iterable[Array]) -> Vectors:
    """The leaves' vectors, with their `row_positions`, in the form of `like`, which is here."""
    if isinstance(like, Partitioned):
        return like.like(_joined(batches, positions, tree.size))
    return _joined(batches, map(fetched(tree.order).take, positions), tree.size)


def _collect(
    _: Workspace, batches: Batches, leaf: int, offsets: Array, first: int, bounds: Array
) -> Bundle:
    """A run of subdomains, from batches with the leaves from number `leaf` on, among others."""
    own = []
    for batch in batches:
        is_wanted = (leaf <= batch.i) & (batch.i < leaf + len(offsets) - 1)
        some = batch if is_wanted.all() else batch.select(is_wanted)
        own.append(Blocks(some.index - [block_ids(leaf), 0, 0, 0], some.data))
    own, starts = [*filter(len, own)], offsets - offsets[0]
    rows = _joined(own, (row_positions(batch, starts) for batch in own), starts[-1])
    return rows_bundle(rows[bounds[0] - offsets[0] : bounds[-1] - offsets[0]], first, bounds)


def take(
    graph: Graph, tree: Tree, like: Vectors, leaves: Field, levels: Mapping[int, LevelFacts] | None
) -> tuple[Vectors, Run]:
    """Run the graph. Its result comes back as vectors of the kind of `like`."""
    if not _is_away(like):
        outcome = graph.run(fetch=leaves.pieces, levels=levels)
        batches = outcome.batches(leaves.pieces, "vectors")
        positions = (row_positions(batch, tree.leaf_offsets) for batch in batches)
        return as_vectors(tree, like, batches, positions), outcome.run
    stage, pieces = like.stage("collect", graph), {}
    result = Partitioned(graph.engine, None, like.shape, like.dtype, like.order)
    for run in result.runs(graph):
        bounds = like.bounds_of(run)
        start, stop = _covering(tree.leaf_offsets, bounds[0], bounds[-1])
        batches = graph.read(leaves, "vectors", run, np.arange(start, stop))
        arguments = batches, start, tree.leaf_offsets[start : stop + 1], run.start, bounds
        pieces[run] = graph.add(stage, run, _collect, *arguments)
    return result, result.finish(graph, pieces, levels).run
