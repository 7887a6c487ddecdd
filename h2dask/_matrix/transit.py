"""Vectors into and out of a graph: NumPy's through the client, Dask's from worker to worker.

A Dask array's chunks are runs of the caller's order, and shards are runs of the tree's. So each
source deals its rows out to all targets, and each target puts together what it was dealt.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from distributed import futures_of

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, prefix_sum
from h2dask._batch.workspace import Workspace
from h2dask._checks import is_dask_array
from h2dask._matrix.vectors import give_vectors, row_positions, take_vectors
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import LevelFacts, Run, Stage
from h2dask._runtime.survey import survey
from h2dask._runtime.waiting import wait_for
from h2dask._structure.tree import Tree

Vectors = Any  # an (n, k) array of NumPy, or on a cluster, of Dask with one chunk of columns


def _deal(_: Workspace, rows: Array, places: Array, bounds: Array) -> Bundle:
    """Block t holds the rows whose `places` are between the `bounds` of target t."""
    order = np.argsort(places)
    ids, counts = block_ids(np.arange(len(bounds) - 1)), np.diff(places[order].searchsorted(bounds))
    return Bundle(
        rows=Blocks.over(np.asarray(rows)[order].ravel(), ids, rows.shape[1], counts),
        places=Blocks.over(places[order], ids, 1, counts),
    )


def _deal_leaves(
    workspace: Workspace, vectors: Batches, offsets: Array, order: Array, bounds: Array
) -> Bundle:
    rows = np.concatenate([batch.data.reshape(-1, batch.rows[0]) for batch in vectors])
    places = np.concatenate([order[row_positions(batch, offsets)] for batch in vectors])
    return _deal(workspace, rows, places, bounds)


def _chunk(_: Workspace, rows: Batches, places: Batches, target: int, bounds: Array) -> Array:
    out = np.empty((bounds[-1] - bounds[0], rows[0].rows[0]), rows[0].data.dtype)
    for values, where in zip(rows, places, strict=True):
        out[dict(where.items())[target, 0][0] - bounds[0]] = dict(values.items())[target, 0].T
    return out


def _leaves(workspace: Workspace, clusters: Array, bounds: Array, **dealt: Any) -> Bundle:
    rows = _chunk(workspace, bounds=bounds, **dealt)
    blocks = Blocks.over(rows.ravel(), block_ids(clusters), rows.shape[1], np.diff(bounds))
    return Bundle(vectors=blocks)


def _dealt(graph: Graph, dealers: Sequence[Piece], shard: Shard, targets: int) -> dict[str, Any]:
    """The arguments that bring a target its rows."""
    fields = [Field(np.zeros(targets, np.int32), (piece,)) for piece in dealers]
    own = np.array([shard.number])
    return {part: graph.read_all(fields, part, shard, own) for part in ("rows", "places")} | {
        "target": shard.number
    }


def give(graph: Graph, tree: Tree, x: Vectors, shards: list[Shard]) -> Field:
    """An array in the caller's order as the leaves' "vectors"."""
    client = graph.engine.client
    if client is None or not is_dask_array(x):
        return give_vectors(graph, tree, x, shards)
    graph.wide, dealing, dealers = x.shape[1] >= 8, Graph("deal", graph.engine), []
    futures = sorted(futures_of(client.persist(x)), key=lambda future: future.key[1])
    wait_for(client, futures)
    chunks = [Piece(future.key, None, future) for future in futures]
    survey(client, chunks)
    places, starts = np.argsort(tree.order), prefix_sum(x.chunks[0])
    bounds = tree.leaf_offsets[[*(shard.start for shard in shards), -1]]
    for number, chunk in enumerate(chunks):
        own = dealing.constant(places[starts[number] : starts[number + 1]], chunk.home)
        stage, where = Stage("deal", tree.depth), Shard(number, 0, 0, chunk.home)
        dealers.append(
            dealing.add(stage, where, _deal, rows=dealing.whole(chunk), places=own, bounds=bounds)
        )
    shares = []
    for shard in shards:
        piece = dealing.add(
            Stage("collect", tree.depth),
            shard,
            _leaves,
            clusters=shard.clusters,
            bounds=tree.leaf_offsets[shard.start : shard.stop + 1],
            **_dealt(dealing, dealers, shard, len(shards)),
        )
        shares.append((shard.clusters, piece))
    leaves = Field.of(1 << tree.depth, shares)
    return dealing.run([leaves]).kept(leaves)


def take(
    graph: Graph, tree: Tree, like: Vectors, leaves: Field, levels: Mapping[int, LevelFacts] | None
) -> tuple[Vectors, Run]:
    """Run the graph. The leaves' "vectors" come back as an array of the kind of `like`."""
    if not is_dask_array(like):
        outcome = graph.run(fetch=leaves.pieces, levels=levels)
        return take_vectors(tree, outcome.batches(leaves.pieces, "vectors")), outcome.run
    import dask.array

    outcome, dealing = graph.run([leaves], levels=levels), Graph("deal", graph.engine)
    offsets, order = dealing.constant(tree.leaf_offsets), dealing.constant(tree.order)
    bounds, homes = prefix_sum(like.chunks[0]), graph.engine.homes
    dealers = [
        dealing.add(
            Stage("deal", tree.depth),
            shard,
            _deal_leaves,
            vectors=dealing.read(outcome.kept(leaves), "vectors", shard, rows),
            offsets=offsets,
            order=order,
            bounds=bounds,
        )
        for shard, rows in _by_piece(outcome.kept(leaves))
    ]
    pieces, count = [], len(bounds) - 1
    for number in range(count):
        shard = Shard(number, 0, 0, homes[number * len(homes) // count])
        dealt, own = _dealt(dealing, dealers, shard, count), bounds[number : number + 2]
        pieces.append(dealing.add(Stage("collect", tree.depth), shard, _chunk, bounds=own, **dealt))
    chunks = Field(np.arange(count), tuple(pieces))
    parts = [
        dask.array.from_delayed(future, (size, like.shape[1]), like.dtype)
        for future, size in zip(
            dealing.run([chunks]).kept(chunks).futures, like.chunks[0], strict=True
        )
    ]
    return dask.array.concatenate(parts), outcome.run


def _by_piece(field: Field) -> list[tuple[Shard, Array]]:
    """Each piece's place, and its clusters, which need not be a run."""
    return [
        (Shard(number, 0, 0, piece.home), np.flatnonzero(field.owner == number))
        for number, piece in enumerate(field.pieces)
    ]
