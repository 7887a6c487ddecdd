"""Lists of clusters, of which each worker holds a run, and the client only an outline.

The outline is the graph of the subdomains: for each one, the clusters outside it that its lists
name. That is enough to wire a task, which may be given more than it reads. To any other code they
act as `Lists`, and are then fetched. So forgetting them costs memory, and nothing else.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from h2dask._batch.blocks import (
    COLUMN_MASK,
    ROW_SHIFT,
    Array,
    Batches,
    Bundle,
    block_ids,
    prefix_sum,
)
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.waiting import check_alive
from h2dask._structure.lists import Lists, children, pairs_in


def part_of(kind: str, level: int) -> str:
    """One piece has several kinds of lists, on all its levels."""
    return f"{kind}.{level}"


def _level(part: str) -> int:
    return int(part.rpartition(".")[2])


def _run_of_pairs(batches: Batches, start: int, stop: int) -> tuple[Array, Array]:
    i, j = pairs_in(batches)
    own = slice(*i.searchsorted([start, stop]))
    return i[own], j[own].astype(np.int32)


def _members(batches: Batches, start: int, stop: int) -> Array:
    return _run_of_pairs(batches, start, stop)[1]


def _pick(_: Any, members: Array) -> Array:
    return members


class SpreadLists(Lists):
    """`field` has a block for each cluster's list, in its `part`. `boundaries` is the outline."""

    def __init__(
        self, engine: Engine, field: Field, part: str, lengths: Array, boundaries: Lists
    ) -> None:
        self._lengths = lengths  # mostly a byte each
        self.engine, self.field, self.part, self.boundaries = engine, field, part, boundaries

    def __len__(self) -> int:
        return len(self._lengths)

    @cached_property
    def total(self) -> int:
        return int(self._totals[-1])

    @cached_property
    def _totals(self) -> Array:
        """The pairs before each subdomain."""
        return prefix_sum(self._lengths.reshape(len(self.boundaries), -1).sum(1, np.int64))

    def total_before(self, cluster: int) -> int:
        subdomain, rest = divmod(cluster, self.per_subdomain)
        return int(self._totals[subdomain]) + self.total_in(slice(cluster - rest, cluster))

    def lengths_of(self, clusters: Array | slice) -> Array:
        return self._lengths[clusters].astype(np.int64)

    @property
    def per_subdomain(self) -> int:
        return len(self) // len(self.boundaries)

    def union(self, clusters: Array, *, with_own: bool = False) -> Array:
        """More than is asked for: their whole subdomains, and all that the lists of these name."""
        subdomains = np.bincount(clusters // self.per_subdomain).nonzero()[0]
        seen = np.zeros(len(self), bool)
        seen[children(subdomains, self.per_subdomain)] = True
        seen[self.boundaries.pairs(subdomains)[1]] = True
        return seen.nonzero()[0]

    def sum_over(self, sizes: Array, start: int, stop: int) -> int:
        """An upper bound of that sum."""
        largest = sizes[self.union(np.arange(start, stop))].max()
        return self.total_in(slice(start, stop)) * int(largest)

    def upper_paths(self) -> Array:
        """An estimate of those numbers."""
        return self.lengths * self.upper().lengths

    def read(self, graph: Graph, shard: Shard, rows: Array | None = None) -> Argument:
        """Batches that hold at least these clusters' lists, by default those of the shard."""
        return graph.read(self.field, self.part, shard, rows)

    def new_graph(self) -> Graph:
        """A graph for work on these lists, with their pieces found among the workers."""
        check_alive(self.field.futures)
        return Graph("lists", self.engine.renewed([self.field]))

    def pick(self, graph: Graph, start: int, stop: int) -> list[Piece]:
        """Pieces to fetch, which hold the members of a run's lists."""
        stage = Stage("pick", _level(self.part))
        runs = (
            run._replace(start=max(run.start, start), stop=min(run.stop, stop))
            for run in self.field.shards()
        )
        return [
            graph.add(stage, run, _pick, members_of(graph, self, run, run.start, run.stop))
            for run in runs
            if run.start < run.stop
        ]

    @cached_property
    def offsets(self) -> Array:  # type: ignore[override]
        return prefix_sum(self._lengths)

    @cached_property
    def members(self) -> Array:  # type: ignore[override]
        pieces = self.pick(graph := self.new_graph(), 0, len(self))
        return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)])

    @cached_property
    def fetched(self) -> Lists:
        return Lists(self.offsets, self.members)

    def __repr__(self) -> str:
        return f"<{len(self)} lists {self.part!r} on the workers>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Lists, (self.offsets, self.members)


def spread_among(levels: Sequence[Lists]) -> dict[int, SpreadLists]:
    """Those levels' lists that lie on the workers. They are the lowest."""
    return {level: x for level, x in enumerate(levels) if isinstance(x, SpreadLists)}


def one_of_each(levels: Sequence[Lists], clusters: Sequence[int]) -> list[Array]:
    """One cluster's list from each of a tree's levels. One graph picks all that are spread."""
    spread = spread_among(levels)
    here = [x.pairs(np.array([clusters[k]]))[1] for k, x in enumerate(levels) if k not in spread]
    if not spread:
        return here
    graph = spread[max(spread)].new_graph()
    pieces = [x.pick(graph, clusters[k], clusters[k] + 1)[0] for k, x in spread.items()]
    return [*here, *map(graph.run(fetch=pieces).value, pieces)]


def runs_of(lists: SpreadLists, level: int) -> list[Shard]:
    """Where the lists lie, as shards of a level above theirs."""
    up = _level(lists.part) - level
    return [s._replace(start=s.start >> up, stop=s.stop >> up) for s in lists.field.shards()]


def pairs_of(graph: Graph, lists: Lists, shard: Shard) -> Argument:
    """A shard's `pairs` as an argument, wherever the lists are."""
    if isinstance(lists, SpreadLists):
        return graph.record(_run_of_pairs, lists.read(graph, shard), shard.start, shard.stop)
    return graph.constant(lists.pairs(shard.clusters), shard.worker)


def members_of(graph: Graph, lists: Lists, shard: Shard, start: int, stop: int) -> Argument:
    """Likewise the lists of any run of clusters, one after another."""
    if isinstance(lists, SpreadLists):
        return graph.record(_members, lists.read(graph, shard, np.arange(start, stop)), start, stop)
    return lists.members[lists.offsets[start] : lists.offsets[stop]]


def _outline(_: Any, lists: Bundle, subdomain_level: int) -> dict[str, tuple[Array, Array]]:
    """For each part, its lengths, and the ids of (subdomain, cluster outside it)."""
    outline = {}
    for part, batches in lists.parts.items():
        (i, j), up = pairs_in(batches), _level(part) - subdomain_level
        leaving = i >> up != (j := j & COLUMN_MASK) >> up
        ids = np.unique(block_ids(i[leaving] >> up, j[leaving]))
        lengths = batches[0].rows
        outline[part] = lengths.astype(np.min_scalar_type(lengths.max())), ids
    return outline


def computed_lists(
    graph: Graph, pieces: Sequence[Piece], subdomain_level: int, fetch: Sequence[Piece] = ()
) -> tuple[Callable[[str, int], SpreadLists], list[Any]]:
    """Run a graph whose `pieces` each have a run's lists. It returns a function that gives them by
    kind and level, and the values of those to `fetch`."""
    stage = Stage("outline", subdomain_level)
    outlining = [
        graph.add(stage, Shard(s, 0, 0, p.worker), _outline, graph.whole(p), subdomain_level)
        for s, p in enumerate(pieces)
    ]
    numbers = np.arange(len(pieces), dtype=np.int32)
    outcome = graph.run([field := Field(numbers, tuple(pieces))], [*outlining, *fetch])
    kept, fields = outcome.kept(field).pieces, dict[int, Field]()

    def lists(kind: str, level: int) -> SpreadLists:
        part = part_of(kind, level)
        lengths, ids = zip(*(outcome.value(piece)[part] for piece in outlining), strict=True)
        own = fields.setdefault(level, Field(numbers.repeat([*map(len, lengths)]), kept))
        pairs = np.divmod(np.concatenate(ids), 1 << ROW_SHIFT)
        boundaries = Lists.from_pairs(1 << subdomain_level, *pairs)
        return SpreadLists(graph.engine, own, part, np.concatenate(lengths), boundaries)

    return lists, [*map(outcome.value, fetch)]
