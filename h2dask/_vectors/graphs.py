"""Running a product's or a sweep's graph on vectors. A local one is wired once for all its runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, runs
from h2dask._batch.workspace import Workspace
from h2dask._profile.records import LevelFacts, Stage
from h2dask._runtime.devices import CPU, open_device
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import Tree
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned, Vectors, fetched

_MOST_SAVED = 8  # columns; a recording keeps all its vectors and scratch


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
) -> Vectors:
    """Run the graph. Its result comes back as vectors of the kind of `like`."""
    if not _is_away(like):
        outcome = graph.run(fetch=leaves.pieces, levels=levels)
        batches = outcome.batches(leaves.pieces, "vectors")
        positions = (row_positions(batch, tree.leaf_offsets) for batch in batches)
        return as_vectors(tree, like, batches, positions)
    stage, pieces = like.stage("collect", graph), {}
    result = Partitioned(graph.engine, None, like.shape, like.dtype, like.order)
    for run in result.runs(graph):
        bounds = like.bounds_of(run)
        start, stop = _covering(tree.leaf_offsets, bounds[0], bounds[-1])
        batches = graph.read(leaves, "vectors", run, np.arange(start, stop))
        arguments = batches, start, tree.leaf_offsets[start : stop + 1], run.start, bounds
        pieces[run] = graph.add(stage, run, _collect, *arguments)
    result.finish(graph, pieces, levels)
    return result


class Wired(NamedTuple):
    """A graph from the leaves' vectors to others."""

    graph: Graph
    given: Field
    result: Field
    levels: Mapping[int, LevelFacts] | None = None


class _Saved(NamedTuple):
    """A graph that has run on a GPU, as its launches, with the arrays at both their ends."""

    recording: Any
    given: Any  # the vectors, in the tree's order
    results: Batches
    positions: list[Array]  # of each batch's rows


class _Idle(NamedTuple):
    columns: int
    engine: Engine
    wired: Wired
    saved: _Saved | None


# For each matrix or factor and each side, the latest graph that is not running.
_idle: WeakKeyDictionary[Any, dict[int, _Idle]] = WeakKeyDictionary()


def apply_wired(
    owner: Any,
    side: int,
    tree: Tree,
    x: Vectors,
    engine: Engine,
    wire: Callable[[Engine], Wired],
    *,
    may_save: bool = True,
) -> Vectors:
    """Run the graph that `wire` would make for x. It must hold no reference to its `owner`."""
    if engine.remote:  # blocks move, and a key must never be used twice
        wired = wire(engine)
        return take(wired.graph, tree, x, wired.result, wired.levels)
    graphs = _idle.setdefault(owner, {})
    idle = graphs.pop(side, None)
    if idle is not None and (idle.columns, idle.engine) == (x.shape[1], engine):
        result = _again(idle, tree, x, engine)
    elif may_save and engine.device != CPU and engine.shares_memory and x.shape[1] <= _MOST_SAVED:
        del idle
        result, idle = _saving(wire, tree, x, engine)
    else:
        idle = _Idle(x.shape[1], engine, wired := wire(engine), None)
        result = take(wired.graph, tree, x, wired.result, wired.levels)
    if idle is not None:
        for piece in idle.wired.given.pieces:
            idle.wired.graph.assign(piece, None)
        graphs[side] = idle
    return result


def _again(idle: _Idle, tree: Tree, x: Vectors, engine: Engine) -> Vectors:
    wired, saved = idle.wired, idle.saved
    if saved is None:
        for shard, piece in zip(wired.given.shards(), wired.given.pieces, strict=True):
            wired.graph.assign(piece, leaf_vectors(tree, x, shard))
        return take(wired.graph, tree, x, wired.result, wired.levels)
    graph, rows = Graph(wired.graph.kind, engine), rows_in_order(tree, x, slice(None))
    piece = graph.add(Stage("saved", tree.depth), Shard(0, 0, 0, None), _run_saved, saved, rows)
    outcome = graph.run(fetch=[piece], levels=wired.levels)
    return as_vectors(tree, x, outcome.value(piece), saved.positions)


def _run_saved(workspace: Workspace, saved: _Saved, rows: Array) -> Batches:
    """Only this task has the recording, and it gives the same result whenever it runs."""
    saved.given.set(rows)
    saved.recording.run(workspace)
    return [batch.on(None) for batch in saved.results]


def _saving(
    wire: Callable[[Engine], Wired], tree: Tree, x: Vectors, engine: Engine
) -> tuple[Vectors, _Idle | None]:
    """Marshaling a sweep takes many times as long as the GPU does, so its launches are kept."""
    from h2dask._gpu.device import Recording

    recording = Recording(device := open_device(engine.device))
    wired = wire(replace(engine, recording=recording))
    given, k = device.upload(rows_in_order(tree, x, slice(None))), x.shape[1]
    for shard, piece in zip(wired.given.shards(), wired.given.pieces, strict=True):
        offsets = tree.leaf_offsets[shard.start : shard.stop + 1]
        own = given[k * offsets[0] : k * offsets[-1]]
        leaves = Blocks.over(own, block_ids(shard.clusters), k, np.diff(offsets))
        wired.graph.assign(piece, Bundle(vectors=leaves))
    outcome = wired.graph.run(fetch=wired.result.pieces, levels=wired.levels)
    results = outcome.batches(wired.result.pieces, "vectors")
    positions = [row_positions(batch, tree.leaf_offsets) for batch in results]
    idle = _Idle(k, engine, wired, _Saved(recording, given, results, positions))
    return as_vectors(tree, x, results, positions), idle if recording.is_whole else None
