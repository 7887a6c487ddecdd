"""The search's small, independent pieces of work, as the tasks of one graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import dask.multiprocessing

from h2dask._batch.workspace import Workspace, thread_workspace
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage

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
    """`function` of each item, in a task of its own. A task passes no engine, and does them all."""
    if engine is None or len(items) < 2:
        return [thread_workspace().attempt(function, item) for item in items]
    graph = Graph("search", engine)
    pieces = [
        graph.add(Stage(name, 0), Shard(k, k, k + 1, None), partial(_apply, function, item))
        for k, item in enumerate(items)
    ]
    return [*map(graph.run(fetch=pieces).value, pieces)]
