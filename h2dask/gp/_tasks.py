"""Independent pieces of work, as the tasks of one graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask.multiprocessing

from h2dask._batch.workspace import Workspace, thread_workspace
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_this_process(engine: Engine) -> Engine:
    """Threads in place of other processes, which such small tasks would not pay for."""
    away = engine.remote or engine.get is dask.multiprocessing.get
    return Engine.choose("threads") if away else engine


def _apply(function: Callable[[Workspace, Item], Result], item: Item, work: Workspace) -> Result:
    return function(work, item)


def each(
    name: str,
    function: Callable[[Workspace, Item], Result],
    items: Sequence[Item],
    engine: Engine | None,
) -> list[Result]:
    """`function` of each item, in a task of its own, or without an engine in this thread."""
    if engine is None or len(items) < 2:
        return [thread_workspace().attempt(function, item) for item in items]
    graph = Graph("search", engine)
    pieces = [
        graph.add(Stage(name, 0), Shard(k, k, k + 1, None), partial(_apply, function, item))
        for k, item in enumerate(items)
    ]
    return [*map(graph.run(fetch=pieces).value, pieces)]


def in_shards(
    name: str,
    function: Callable[..., Result],
    items: Sequence[Any],
    seconds: float,
    engine: Engine,
    **shared: Any,
) -> list[Result]:
    """`function(workspace, some, **shared)` for consecutive runs of the items, which take about
    `seconds` in all. A cluster is sent each shared value once."""
    graph, pieces = Graph("predict", engine), []
    shared = {key: graph.constant(value) for key, value in shared.items()}
    for shard in engine.shards(len(items), seconds):
        some = graph.constant(items[shard.start : shard.stop], shard.worker)
        pieces.append(graph.add(Stage(name, 0), shard, function, some, **shared))
    return [*map(graph.run(fetch=pieces).value, pieces)]
