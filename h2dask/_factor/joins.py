"""One set of inputs for all tasks of a color, on threads.

A task that picks its own inputs names every earlier color of every nearby shard, and each name
costs Python. Where all shards run at once, one task joins them instead, and makes the lookup tables
for all. Waiting for it lengthens an ideal schedule by under 5%.
"""

import numpy as np

from h2dask._batch.blocks import Batches
from h2dask._batch.records import Tabled, tables
from h2dask._batch.workspace import Workspace
from h2dask._factor.data import FACTOR_PARTS
from h2dask._factor.gather import ColorInputs
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.schedule import Schedule


def _join(_: Workspace, before: ColorInputs, dtype: np.dtype, **added: Batches) -> ColorInputs:
    both = before._replace(**{name: (*getattr(before, name), *new) for name, new in added.items()})
    return ColorInputs._make(map(Tabled.of, both, tables(both, dtype)))


class Joins:
    """A level's joins. `start` is its `ColorInputs` before any color, and `done` its results."""

    def __init__(
        self, graph: Graph, schedule: Schedule, start: Argument, done: Field, dtype: np.dtype
    ) -> None:
        self._graph, self._before, everything = graph, [], Shard(0, 0, schedule.count, None)
        for color in range(schedule.color_count):
            last = np.flatnonzero(schedule.colors == color - 1)
            added = {part: graph.read(done, part, everything, last) for part in FACTOR_PARTS}
            piece = graph.add(
                Stage("join", schedule.level, color), everything, _join, start, dtype, **added
            )
            self._before.append(start := graph.whole(piece))

    def inputs(self, color: int, **others: Argument) -> Argument:
        """A task's `ColorInputs`, with all that the colors before this one left."""
        before = self._before[color]
        return self._graph.record(ColorInputs._replace, before, **others) if others else before
