"""One set of inputs for all tasks of a color, on threads.

A task that picks its own inputs names every earlier color of every nearby shard, and each name
costs Python. Where all shards run at once, one task joins them instead, and makes the lookup tables
for all. Every task then waits for the whole color before it, so each color is cut on its own, into
equal shares of its work. By the bound on 16 threads, a 3D factorization is 1.18 times as fast.
"""

from bisect import bisect

import numpy as np

from h2dask._batch.blocks import ID, ROW_SHIFT, Array, Batches, Blocks, Bundle
from h2dask._batch.records import tables
from h2dask._batch.table import Tabled, table
from h2dask._batch.workspace import Workspace
from h2dask._factor.data import FACTOR_PARTS
from h2dask._factor.gather import ColorInputs
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard, by_weight
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.schedule import Schedule


def even_colors(
    schedule: Schedule, engine: Engine, flops: Array, seconds: float
) -> list[tuple[Shard, dict[int, Array]]]:
    """Each task's color and clusters, for a level of these `seconds` and clusters' `flops`."""
    tasks, pace = [], seconds / flops.sum()
    for color, clusters in schedule.by_color(np.arange(schedule.count)):
        shards = engine.shards(len(clusters), pace * flops[clusters].sum())
        for share in by_weight(shards, flops[clusters]) if len(shards) < len(clusters) else shards:
            own = clusters[share.start : share.stop]
            tasks.append((Shard(share.number, own[0], own[-1] + 1, None), {color: own}))
    return tasks


def _join(
    workspace: Workspace, before: ColorInputs, dtype: np.dtype, **added: Batches
) -> ColorInputs:
    both = before._replace(**{name: (*getattr(before, name), *new) for name, new in added.items()})
    return ColorInputs._make(map(Tabled.of, both, tables(both, dtype, workspace.device)))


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


def with_tables(_: Workspace, names: tuple[str, ...], *parts: Batches) -> Bundle:
    """A task that joins all batches of some parts, and makes the tables for all their readers."""
    both = (Tabled.of(part, table(part, part[0].data.dtype, part[0].device)) for part in parts)
    return Bundle(**dict(zip(names, both, strict=True)))


def cut_by_shard(whole: Field, shards: list[Shard]) -> Field:
    """A computed field of one piece, as views for each of these shards."""
    starts, old = [shard.start for shard in shards], whole.pieces[0]
    parts: list[dict[str, list[Blocks]]] = [{name: [] for name in FACTOR_PARTS} for _ in shards]

    def shard_of(batch: Blocks, position: int) -> int:
        return bisect(starts, batch.index.item(position, ID) >> ROW_SHIFT) - 1

    for name in FACTOR_PARTS:
        for batch in old.value[name]:
            last = shard_of(batch, -1)
            while (first := shard_of(batch, 0)) < last:
                head, batch = batch.split(starts[first + 1])
                parts[first][name].append(head)
            parts[last][name].append(batch)
    bundles = (Bundle(**own) for own in parts)
    pieces = (Piece((old.key, s), None, x, x.nbytes) for s, x in enumerate(bundles))
    return Field.of(len(whole.owner), zip((s.clusters for s in shards), pieces, strict=True))
