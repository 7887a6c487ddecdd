"""Running a graph on vectors. A local one is wired once, and then serves every Krylov step."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from h2dask._matrix.transit import Vectors, leaf_vectors, take
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import LevelFacts, Run
from h2dask._structure.tree import Tree


class Wired(NamedTuple):
    """A graph from the leaves' vectors to others."""

    graph: Graph
    given: Field
    result: Field
    levels: Mapping[int, LevelFacts] | None = None


# For each matrix or factor and each side, the latest graph that is not running, with its columns.
_idle: WeakKeyDictionary[Any, dict[int, tuple[int, Wired]]] = WeakKeyDictionary()


def apply_wired(
    owner: Any, side: int, tree: Tree, x: Vectors, engine: Engine, wire: Callable[[], Wired]
) -> tuple[Vectors, Run]:
    """Run the graph that `wire` would make for x. It must hold no reference to its `owner`."""
    idle = _idle.setdefault(owner, {})
    columns, wired = idle.pop(side, (0, None))
    if wired is not None and columns == x.shape[1] and wired.graph.engine == engine:
        wired.graph.engine = engine  # for its stopwatch
        for shard, piece in zip(wired.given.shards(), wired.given.pieces, strict=True):
            wired.graph.assign(piece, leaf_vectors(tree, x, shard))
    else:
        wired = wire()
    result = take(wired.graph, tree, x, wired.result, wired.levels)
    if not engine.remote:  # on a cluster, blocks move, and a key must never be used twice
        for piece in wired.given.pieces:
            wired.graph.assign(piece, None)
        idle[side] = x.shape[1], wired
    return result
