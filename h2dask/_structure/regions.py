"""A run of clusters and those around it, numbered from 0.

A worker makes its run's lists in these numbers, by the code that makes a whole tree's. The numbers
keep the tree's order, and the children of i are still 2i and 2i + 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, Array, Batches, Blocks, block_ids
from h2dask._structure.lists import Lists, children, pairs_in
from h2dask._structure.tree import Boxes


class Region(NamedTuple):
    """The clusters `held` of one level, among them the run from `start` to `stop`, and all their
    descendants."""

    level: int
    start: int
    stop: int
    held: Array

    @classmethod
    def around(cls, level: int, start: int, stop: int, *steps: Lists) -> "Region":
        """The run, and all that these lists lead to, one after another."""
        held = np.arange(start, stop)
        for lists in steps:
            held = lists.union(held, with_own=True)
        return cls(level, start, stop, held)

    def clusters(self, level: int) -> Array:
        """The tree's number for each of its own, on this level or one below."""
        return children(self.held, 1 << level - self.level)

    def run(self, level: int) -> Array:
        """The run's descendants, in the tree's numbers."""
        return np.arange(self.start << level - self.level, self.stop << level - self.level)

    def numbers(self, level: int, clusters: Array) -> Array:
        """Its own numbers for clusters that it holds."""
        up = level - self.level
        return self.held.searchsorted(clusters >> up) << up | clusters & (1 << up) - 1

    def pairs(self, lists: Lists) -> tuple[Array, Array]:
        """The run's pairs on its own level, in its own numbers."""
        i, j = lists.pairs(self.run(self.level))
        return self.numbers(self.level, i), self.numbers(self.level, j)

    def leaves(self, boxes: Sequence[Boxes]) -> Boxes:
        leaves = self.clusters(len(boxes) - 1)
        return Boxes(boxes[-1].low[leaves], boxes[-1].high[leaves])

    def boxes(self, leaves: Boxes) -> list[Boxes]:
        """Those of each level below its own."""
        boxes = [leaves]
        while len(boxes[0].low) > 2 * len(self.held):
            boxes.insert(0, boxes[0].parents())
        return boxes

    def lists(self, level: int, batches: Batches) -> Lists:
        """The pairs in these batches that it holds, in its own numbers."""
        pairs, up = np.array(pairs_in(batches)), level - self.level
        i, j = self.numbers(level, pairs[:, np.isin(pairs >> up, self.held).all(0)])
        return Lists.from_pairs(len(self.held) << up, i, j)

    def own(self, level: int) -> Array:
        """The run's descendants, in its own numbers."""
        return self.numbers(level, self.run(level))

    def in_tree(self, level: int, batch: Blocks) -> Blocks:
        """The run's lists in the tree's numbers. Members may be ordinals."""
        members = batch.data & ~COLUMN_MASK | self.clusters(level)[batch.data & COLUMN_MASK]
        return Blocks.over(members, block_ids(self.run(level)), batch.rows, 1)

    def blocks(self, level: int, lists: Lists) -> Blocks:
        return self.in_tree(level, lists.blocks(self.own(level)))
