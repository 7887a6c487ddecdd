"""Each level's order of elimination and pattern of blocks, made once, where the lists lie."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle
from h2dask._runtime.arguments import listed
from h2dask._runtime.records import Stage
from h2dask._runtime.spread_lists import (
    SpreadLists,
    computed_lists,
    part_of,
    runs_of,
    spread_among,
)
from h2dask._structure.lists import Lists, children, pairs_in
from h2dask._structure.partition import Partition
from h2dask._structure.regions import Region
from h2dask._structure.schedule import Pattern, Schedule, fill_patterns, schedules

Levels = list[tuple[Schedule, Pattern]]  # from the leaves up

_made: WeakKeyDictionary[Partition, Levels] = WeakKeyDictionary()  # a fit's trials share them


def patterns_of(partition: Partition) -> Levels:
    if partition in _made:
        return _made[partition]
    levels, spread = schedules(partition), spread_among(partition.near)
    lower, upper = levels[: len(spread)], levels[len(spread) :]
    patterns, before = _on_workers(partition, lower, spread[max(spread)]) if spread else ([], None)
    for schedule, fill in zip(upper, fill_patterns(upper, before), strict=True):
        patterns.append(Pattern.of(schedule, fill, partition.far[schedule.level]))
    both = list(zip(levels, patterns, strict=True))
    return both if spread else _made.setdefault(partition, both)  # workers may come and go


def level_lists(schedule: Schedule, pattern: Pattern, clusters: Array) -> dict[str, Blocks]:
    """What the tasks of these clusters read, by kind."""
    near = schedule.in_order(schedule.near, clusters)
    kinds = "inherited", "far", "reach"
    return {"near": near} | {kind: getattr(pattern, kind).blocks(clusters) for kind in kinds}


def _schedule(
    region: Region, level: int, span: int, near: Batches, colors: Array, deferred: Array
) -> Schedule:
    return Schedule(level, span, region.lists(level, near), colors, deferred)


def _find_fill(_: Any, region: Region, fars: list[Batches], *levels: Schedule) -> Bundle:
    """A run's lists. The "parents" are the pairs of the region's level that inherit fill."""
    parts: dict[str, Blocks] = {}
    for schedule, fill, far in zip(levels, fill_patterns(levels), fars, strict=True):
        level = schedule.level
        pattern, own = Pattern.of(schedule, fill, region.lists(level, far)), region.own(level)
        found = level_lists(schedule, pattern, own) | {"started": pattern.started.blocks(own)}
        parts |= {part_of(kind, level): region.in_tree(level, x) for kind, x in found.items()}
    count, (i, j) = len(region.held), fill.pairs.pairs(own)
    parents = Lists.from_pairs(count, *np.divmod(np.unique(i // 2 * count + j // 2), count))
    parts[part_of("parents", region.level)] = region.blocks(region.level, parents)
    return Bundle(**parts)


def _parents(_: Any, lists: Bundle, level: int) -> Array:
    return np.array(pairs_in(lists[part_of("parents", level)]))


def _on_workers(
    partition: Partition, levels: list[Schedule], leaves: SpreadLists
) -> tuple[list[Pattern], Array]:
    """The patterns of these levels, and pairs of the last of them that stand for its fill."""
    graph = leaves.new_graph()
    top, pieces, parents = levels[-1].level - 1, [], []
    near, far = spread_among(partition.near), spread_among([x.upper() for x in partition.far])
    for run in runs_of(leaves, top):
        # Fill joins the neighbors of each of its neighbors.
        neighbors = partition.near[top].union(run.clusters)
        region = Region.around(top, run.start, run.stop, partition.near[top], partition.near[top])
        own = [
            graph.record(
                _schedule,
                region,
                x.level,
                x.span,
                near[x.level].read(graph, run, children(neighbors, 1 << x.level - top)),
                *(each[region.clusters(x.level)] for each in (x.colors, x.deferred)),
            )
            for x in levels
        ]
        fars = (far[x.level].read(graph, run, region.run(x.level)) for x in levels)
        arguments = region, graph.record(listed, *fars), *own
        pieces.append(graph.add(Stage("fill", top), run, _find_fill, *arguments))
        parents.append(graph.add(Stage("pick", top), run, _parents, graph.whole(pieces[-1]), top))
    lists, pairs = computed_lists(graph, pieces, len(leaves.boundaries).bit_length() - 1, parents)
    patterns = [Pattern(*(lists(kind, x.level) for kind in Pattern._fields)) for x in levels]
    return patterns, 2 * np.hstack(pairs)
