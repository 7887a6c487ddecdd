"""Running a graph on vectors. A local one is wired once, and then serves every Krylov step."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids
from h2dask._batch.workspace import Workspace
from h2dask._matrix.transit import (
    as_vectors,
    leaf_vectors,
    row_positions,
    rows_in_order,
    take,
)
from h2dask._runtime.devices import CPU, open_device
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import LevelFacts, Run, Stage
from h2dask._structure.tree import Tree
from h2dask._vectors.partitioned import Vectors

_MOST_SAVED = 8  # columns; a recording keeps all its vectors and scratch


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
) -> tuple[Vectors, Run]:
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


def _again(idle: _Idle, tree: Tree, x: Vectors, engine: Engine) -> tuple[Vectors, Run]:
    wired, saved = idle.wired, idle.saved
    if saved is None:
        wired.graph.engine = engine  # for its stopwatch
        for shard, piece in zip(wired.given.shards(), wired.given.pieces, strict=True):
            wired.graph.assign(piece, leaf_vectors(tree, x, shard))
        return take(wired.graph, tree, x, wired.result, wired.levels)
    graph, rows = Graph(wired.graph.kind, engine), rows_in_order(tree, x, slice(None))
    piece = graph.add(Stage("saved", tree.depth), Shard(0, 0, 0, None), _run_saved, saved, rows)
    outcome = graph.run(fetch=[piece], levels=wired.levels)
    return as_vectors(tree, x, outcome.value(piece), saved.positions), outcome.run


def _run_saved(workspace: Workspace, saved: _Saved, rows: Array) -> Batches:
    """Only this task has the recording, and it gives the same result whenever it runs."""
    saved.given.set(rows)
    saved.recording.run(workspace)
    return [batch.on(None) for batch in saved.results]


def _saving(
    wire: Callable[[Engine], Wired], tree: Tree, x: Vectors, engine: Engine
) -> tuple[tuple[Vectors, Run], _Idle | None]:
    """Marshaling a sweep takes many times as long as the GPU does, so its launches are kept."""
    from h2dask._gpu.saving import Recording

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
    return (
        as_vectors(tree, x, results, positions),
        outcome.run,
    ), idle if recording.is_whole else None
