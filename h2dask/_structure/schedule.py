"""The order of elimination, and where fill can appear."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array, Blocks, block_ids
from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition

# A cluster with this many times the median number of neighbors, such as the leaf of a distant
# outlier, would join them all by fill. It is deferred to a level where it is ordinary.
_HUB_FACTOR = 3


@dataclass(frozen=True, eq=False)
class Schedule:
    """One level of the factorization. Each cluster is made of `span` members: clusters of the
    level before, or at the leaves, itself."""

    level: int
    span: int
    near: Lists
    colors: Array
    deferred: Array  # hubs, which eliminate nothing here

    @property
    def count(self) -> int:
        return len(self.colors)

    @property
    def color_count(self) -> int:
        return int(self.colors.max()) + 1

    def ordinals_of(self, clusters: Array) -> Array:
        """Color and cluster in one integer, which sorts in the order of elimination."""
        return block_ids(self.colors[clusters], clusters)

    @cached_property
    def earlier(self) -> Lists:
        """Each cluster's neighbors of earlier colors."""
        i, j = self.near.pairs()
        return self.near.where(self.colors[j] < self.colors[i])

    def by_color(self, clusters: Array) -> list[tuple[int, Array]]:
        """Each color that occurs among `clusters`, with those that have it."""
        colors = self.colors[clusters]
        return [(int(c), clusters[colors == c]) for c in np.flatnonzero(np.bincount(colors))]

    def in_order(self, lists: Lists, clusters: Array) -> Blocks:
        """For each of `clusters`, a block that holds the ordinals of its list, in order."""
        i, j = lists.pairs(clusters)
        ordinals = self.ordinals_of(j)
        by_owner_then_color = np.argsort(i * self.color_count + self.colors[j], kind="stable")
        lengths = lists.lengths_of(clusters)
        return Blocks.over(ordinals[by_owner_then_color], block_ids(clusters), lengths, 1)


def schedules(partition: Partition) -> list[Schedule]:
    """The levels from the leaves up. The first with no far field eliminates all that it stably
    can, and the root takes what is left."""
    depth, last = partition.tree.depth, partition.top - 1
    levels = []
    for level in range(depth, last - 1, -1):
        near = partition.near[level]
        deferred = near.lengths > _HUB_FACTOR * np.median(near.lengths)
        levels.append(
            Schedule(level, 1 if level == depth else 2, near, partition.colors[level], deferred)
        )
    if last > 0:
        levels.append(
            Schedule(0, 1 << last, partition.near[0], partition.colors[0], np.zeros(1, bool))
        )
    return levels


class Pattern(NamedTuple):
    """The pairs of one level that have a block."""

    inherited: Lists  # fill from the level below
    started: Lists  # those and the near ones, which may have blocks from the start
    far: Lists  # with i ≤ j, like the next
    reach: Lists  # all that have one after the last color


def _patterns(partition: Partition) -> Iterator[tuple[Schedule, Pattern]]:
    """A pair has fill if its members had, or if its clusters share a neighbor."""
    i, j = np.zeros((2, 0), np.int64)
    for schedule in schedules(partition):
        near, far = schedule.near.to_sparse(), partition.far[schedule.level].upper()
        active = near[np.flatnonzero(~schedule.deferred)]
        members = i // schedule.span, j // schedule.span
        below = csr_array((np.ones(len(i), bool), members), near.shape)
        fill = (active.T.tocsr() @ active + below) > near
        inherited, (i, j) = Lists.from_sparse(below > near), fill.nonzero()
        reach = Lists.joined(schedule.near.upper(), Lists.from_sparse(fill).upper(), far)
        yield schedule, Pattern(inherited, Lists.joined(schedule.near, inherited), far, reach)


_made: WeakKeyDictionary[Partition, list[tuple[Schedule, Pattern]]] = WeakKeyDictionary()


def patterns_of(partition: Partition) -> list[tuple[Schedule, Pattern]]:
    """Each level's, from the leaves up. They are kept, since a fit's trials share a partition."""
    if partition not in _made:
        _made[partition] = [*_patterns(partition)]
    return _made[partition]
