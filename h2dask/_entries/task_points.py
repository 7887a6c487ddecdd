"""How a task gets its entries: from the whole source, or from one with only the points it needs.

A source whose points are spread over the workers has a `table`, with a row for each. A task numbers
the rows that it reads from 0, and its leaves and skeletons refer to those numbers. Skeletons carry
their rows along, as the part "sites".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import ID, OFFSET, Array, Batches, Blocks, prefix_sum
from h2dask._entries.source import KernelSource, Source
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import Lists
from h2dask._structure.tree import Tree
from h2dask._vectors.layout import covered
from h2dask._vectors.partitioned import Partitioned, fetched, summaries


class Held(NamedTuple):
    """A task's source, and where its clusters' points are in that: as the leaves' offsets, or as
    skeletons."""

    source: Argument
    points: Argument


class HeldRun(NamedTuple):
    """A task's source with a run of positions, each `shift` lower there, and with some others."""

    source: Argument
    shift: int
    others: Argument


def sites_of(rows: Array, skeletons: Blocks) -> Blocks:
    """These skeletons' rows of a table. They are kept as integers, which no cast rounds."""
    bits = rows.take(skeletons.data, 0).view(np.int64)
    return Blocks.over(bits.ravel(), skeletons.index[:, ID], rows.shape[1], skeletons.rows)


def rows_of_sites(sites: Batches) -> Array:
    width = next(batch.rows[0] for batch in sites if len(batch))
    return np.concatenate([batch.data for batch in sites]).view(np.float64).reshape(-1, width)


def numbered(sites: Batches) -> list[Blocks]:
    """The skeletons, as numbers of the `rows_of_sites`."""
    skeletons, start = [], 0
    for batch in filter(len, sites):
        first, count = batch.index[:, OFFSET] // batch.rows, batch.data.size // batch.rows[0]
        index = np.column_stack([batch.index[:, ID], batch.cols, np.ones_like(first), first])
        skeletons.append(Blocks(index, np.arange(start, start := start + count)))
    return skeletons


def leaf_offsets(count: int, leaves: Array, sizes: Array) -> Array:
    """Offsets that hold for these leaves alone. The pages of the others are never touched."""
    offsets, ends = np.zeros(count + 1, np.int64), prefix_sum(sizes)
    offsets[leaves], offsets[leaves + 1] = ends[:-1], ends[1:]
    return offsets


@dataclass(frozen=True)
class AllPoints:
    """Every task has all of the source."""

    graph: Graph
    source: Argument
    part = "skeletons"  # what `at_skeletons` takes

    def at_leaves(self, tree: Tree, lists: Lists, shard: Shard) -> Held:
        """For the blocks between a shard's leaves and those in their lists."""
        return Held(self.source, self.graph.constant(tree.leaf_offsets))

    def at_skeletons(self, batches: Argument) -> Held:
        return Held(self.source, batches)

    def with_others(self, others: Array) -> Callable[[Shard, int, int], HeldRun]:
        """For the blocks between a few positions and a shard's run of them."""
        return lambda *_: HeldRun(self.source, 0, self.graph.constant(others))


@dataclass(frozen=True)
class OwnPoints:
    """As `AllPoints`, for a source that has a table."""

    graph: Graph
    source: KernelSource
    table: Partitioned
    part = "sites"

    def of_rows(self, *rows: Argument) -> Argument:
        return self.graph.record(KernelSource.of_rows, self.graph.constant(self.source.bare), *rows)

    def leaves(self, tree: Tree, lists: Lists, shard: Shard) -> tuple[Argument, Argument]:
        """The rows of a shard's leaves and of those in their lists, and the offsets among them."""
        leaves = lists.union(shard.clusters, with_own=True)
        starts, stops = tree.leaf_offsets[leaves], tree.leaf_offsets[leaves + 1]
        offsets = self.graph.record(leaf_offsets, len(lists), leaves, stops - starts)
        return self.table.read(self.graph, shard, *covered(starts, stops)), offsets

    def at_leaves(self, tree: Tree, lists: Lists, shard: Shard) -> Held:
        rows, offsets = self.leaves(tree, lists, shard)
        return Held(self.of_rows(rows), offsets)

    def at_skeletons(self, batches: Argument) -> Held:
        record = self.graph.record
        return Held(self.of_rows(record(rows_of_sites, batches)), record(numbered, batches))

    def with_others(self, others: Array) -> Callable[[Shard, int, int], HeldRun]:
        rows, numbers = map(self.graph.constant, (self.table[others], np.arange(len(others))))

        def held(shard: Shard, start: int, stop: int) -> HeldRun:
            own = self.table.read(self.graph, shard, start, stop)
            return HeldRun(self.of_rows(rows, own), start - len(others), numbers)

        return held


TaskPoints = AllPoints | OwnPoints


def task_points(graph: Graph, source: Source, whole: Argument = None) -> TaskPoints:
    """`whole` is the source as an argument, if the graph has it already."""
    if isinstance(source, KernelSource) and source.table is not None:
        return OwnPoints(graph, source, source.table)
    return AllPoints(graph, graph.constant(fetched(source)) if whole is None else whole)


def _with_whole(
    function: Callable[..., Any], source: Source, others: Array, span: slice, *rows: Array
) -> Any:
    return function(source, np.arange(span.start, span.stop), others, *rows)


def _with_own(
    function: Callable[..., Any], bare: Any, others: Array, _: slice, own: Array, *rows: Array
) -> Any:
    numbers = np.split(np.arange(len(own) + len(others)), [len(own)])
    return function(bare.of_rows(own, others), *numbers, *rows)


def source_summaries(
    function: Callable[..., Any], source: Source, others: Array, *arrays: Array
) -> list[Any]:
    """`function(source, own, others, *rows)` for each subdomain, with a source that has its points
    and these others, their numbers there, and its rows of each array."""
    if isinstance(source, KernelSource) and (table := source.table) is not None:
        return summaries(partial(_with_own, function, source.bare, table[others]), table, *arrays)
    return summaries(partial(_with_whole, function, fetched(source), others), *map(fetched, arrays))
