"""A list of clusters for each cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import (
    COLUMN_MASK,
    ROW_SHIFT,
    Array,
    Blocks,
    block_ids,
    native,
    prefix_sum,
    runs,
)
from h2dask._native.jit import brief, compiled


@brief
def _mark(offsets: Array, members: Array, clusters: Array, with_own: bool, seen: Array) -> None:
    for i in clusters:
        seen[i] |= with_own
        for p in range(offsets[i], offsets[i + 1]):
            seen[members[p]] = True


@dataclass(frozen=True, eq=False)
class Lists:
    """Cluster i's list is `members[offsets[i]:offsets[i + 1]]`, in ascending order."""

    offsets: Array
    members: Array

    @classmethod
    def from_pairs(cls, count: int, i: Array, j: Array) -> "Lists":
        """The lists that hold these distinct pairs, which may come in any order."""
        ids = np.sort(block_ids(i, j))
        lengths = np.bincount(ids >> ROW_SHIFT, minlength=count)
        return cls(prefix_sum(lengths), (ids & COLUMN_MASK).astype(np.int32))

    @classmethod
    def from_sparse(cls, matrix: csr_array) -> "Lists":
        matrix = matrix.sorted_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32))

    @classmethod
    def joined(cls, first: "Lists", *others: "Lists") -> "Lists":
        """For each cluster, all that is in any of its lists."""
        return cls.from_sparse(sum((lists.to_sparse() for lists in others), first.to_sparse()))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Array:
        return self.lengths_of(slice(None))

    @property
    def total(self) -> int:
        return int(self.offsets[-1])

    def lengths_of(self, clusters: Array | slice) -> Array:
        return self.offsets[1:][clusters] - self.offsets[:-1][clusters]

    def total_in(self, clusters: Array | slice) -> int:
        """The number of pairs in these clusters' lists."""
        return int(self.lengths_of(clusters).sum())

    def sum_over(self, sizes: Array, start: int, stop: int) -> int:
        """The sum of the sizes of all members, in the lists of a run of clusters."""
        return int(sizes[self.members[self.offsets[start] : self.offsets[stop]]].sum())

    def pairs(self, clusters: Array | None = None) -> tuple[Array, Array]:
        """Each (i, j) with j in the list of i, for all i or for those in `clusters`."""
        if clusters is None:
            return np.repeat(np.arange(len(self)), self.lengths), self.members
        starts, lengths = self.offsets[clusters], self.lengths_of(clusters)
        return np.repeat(clusters, lengths), self.members[runs(starts, lengths)]

    def union(self, clusters: Array, *, with_own: bool = False) -> Array:
        """All that is in the lists of `clusters`, and if asked these too, in ascending order."""
        lists = native(self.offsets, np.int64), native(self.members, np.int32)
        _mark(*lists, native(clusters, np.int64), with_own, seen := np.zeros(len(self), bool))
        return seen.nonzero()[0]

    def where(self, chosen: Array) -> "Lists":
        """Only the members that a mask over `pairs()` picks."""
        return Lists(prefix_sum(chosen)[self.offsets], self.members[chosen])

    def upper(self) -> "Lists":
        """The pairs with i ≤ j, which are those that a symmetric matrix stores."""
        return self._upper

    @cached_property
    def _upper(self) -> "Lists":
        i, j = self.pairs()
        return self.where(i <= j)

    @cached_property
    def colors(self) -> Array:
        """For symmetric lists, a color for each cluster that none in its list has. The tree's
        order colors a grid regularly."""
        colors, taken_for = np.zeros(len(self), np.int64), np.full(len(self) + 1, -1)
        _first_fit(
            native(self.offsets, np.int64), native(self.members, np.int32), colors, taken_for
        )
        return colors

    def upper_paths(self) -> Array:
        """For each i of symmetric lists, the number of paths i, c, j with j ≥ i."""
        left = np.repeat(self.offsets[1:], self.lengths) - np.arange(len(self.members))
        return np.bincount(self.members, left, len(self))

    def blocks(self, clusters: Array) -> Blocks:
        """The lists of `clusters` as a batch, for compiled code."""
        members = self.pairs(clusters)[1].astype(np.int64)
        return Blocks.over(members, block_ids(clusters), self.lengths_of(clusters), 1)

    def to_sparse(self) -> csr_array:
        ones = np.ones(len(self.members), bool)
        return csr_array((ones, self.members, self.offsets), shape=(len(self), len(self)))


@compiled
def _first_fit(offsets: Array, members: Array, colors: Array, taken_for: Array) -> None:
    for i in range(len(colors)):
        for p in range(offsets[i], offsets[i + 1]):
            if members[p] < i:
                taken_for[colors[members[p]]] = i
        while taken_for[colors[i]] == i:
            colors[i] += 1


def children(clusters: Array, span: int = 2) -> Array:
    """The `span` clusters that each of these is made of."""
    if span == 1:
        return clusters
    return (span * clusters[:, None] + np.arange(span)).ravel()


def child_pairs(i: Array, j: Array) -> tuple[Array, Array]:
    """The four pairs of children of each pair."""
    return (2 * i[:, None] + [0, 0, 1, 1]).ravel(), (2 * j[:, None] + [0, 1, 0, 1]).ravel()
