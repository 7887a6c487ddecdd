"""The block partition: which pairs of clusters are near, which far, and which far ones closest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, ROW_SHIFT, Array, block_ids
from h2dask._policy.costs import CostModel, LevelLists
from h2dask._policy.thresholds import ETA, LEAST_GAP, NEAREST_SLACK, RING_GAP
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.tree import Boxes, Tree

# Mean near entries per row. 3D volumes stay near 5,000; past this the matrix is all but dense.
MOST_NEAR_PER_ROW = 24_000


@dataclass(frozen=True, eq=False)
class Partition:
    """Symmetric lists for each level. Every cluster is near itself, and the children of a near
    pair are near or far."""

    tree: Tree
    near: tuple[Lists, ...]
    far: tuple[Lists, ...]

    @property
    def top(self) -> int:
        """The first level with a far pair; one past the leaves if there is none."""
        return next((i for i, far in enumerate(self.far) if far.total), len(self.far))

    @property
    def basis_levels(self) -> range:
        """The levels whose clusters have a far field, from the leaves up."""
        return range(self.tree.depth, self.top - 1, -1)

    def sparsity_constant(self, level: int) -> int:
        return int(self.near[level].lengths.max())

    @property
    def is_volume(self) -> bool:
        """Whether clusters have as many neighbors as they do in three dimensions."""
        return bool(self.near[max(self.tree.depth - 1, 0)].lengths.mean() > 14)

    def typical_size(self, level: int) -> float:
        """A guess at a cluster's rows before any rank is known, for sizing tasks only."""
        leaf = self.tree.size / (1 << self.tree.depth)
        return min(leaf * 2 ** (self.tree.depth - level), max(leaf, 160 if self.is_volume else 64))

    @cached_property
    def near_entries(self) -> int:
        """Entries of the dense leaf blocks, both triangles, as if neighbors were of one size."""
        return int(self.near[-1].lengths @ self.tree.sizes(self.tree.depth) ** 2)

    def costs(self, sides: int, seconds_per_entry: float = 0, is_smooth: bool = False) -> CostModel:
        levels = (
            LevelLists(level, self.near[level].lengths.mean(), self.far[level].lengths.mean())
            for level in range(self.tree.depth, self.top - 2, -1)
        )
        shape = self.tree.size, self.near_entries, self.is_volume
        return CostModel(*shape, tuple(levels), sides, seconds_per_entry, is_smooth)

    @property
    def colors(self) -> tuple[Array, ...]:
        return tuple(near.colors for near in self.near)


def admissible(boxes: Boxes, i: Array, j: Array, eta: float) -> Array:
    """The paper's condition: the mean diameter is at most eta times the centers' distance."""
    diameters = boxes.diameters
    return (i != j) & ((diameters[i] + diameters[j]) / 2 <= eta * boxes.center_distances(i, j))


def _check_compresses(tree: Tree, level: int, near: Lists, dimension: int, has_ties: bool) -> None:
    """Later levels cannot shed neighbors, so these near pairs bound the leaves' in good time."""
    if (per_row := near.total * tree.size / 2 ** (level + tree.depth)) > MOST_NEAR_PER_ROW:
        raise ValueError(
            f"this problem will not compress: each of the {tree.size:,} points in {dimension} "
            f"dimensions would be stored densely against about {per_row:,.0f} others or more. "
            "h2dask suits points that fill up to 3 or 4 dimensions; project them onto fewer, use "
            "fewer points, raise `eta`, or lower `leaf_size`"
            + (". Each entry of `correction` adds a dense block too" * has_ties)
        )


def dual_traversal(
    tree: Tree, boxes: Sequence[Boxes], eta: float | None, joined: tuple[Array, Array] | None = None
) -> Partition:
    """Split near pairs level by level until they are admissible or are leaves. O(n).

    Pairs of positions that are `joined` stay near, however far apart they lie. Without an `eta`, so
    do clusters above the leaves that all but touch.
    """
    nears, fars, ties, (i, j) = [], [], None, np.zeros((2, 1), np.int64)
    if joined is not None and len(joined[0]):
        a, b = (np.searchsorted(tree.leaf_offsets, side, "right") - 1 for side in joined)
        ties = np.union1d(block_ids(a, b), block_ids(b, a))
    for level, own in enumerate(boxes):
        is_far, up = admissible(own, i, j, eta or ETA), tree.depth - level
        if eta is None and up:
            is_far &= own.gaps(i, j) >= LEAST_GAP * (own.diameters[i] + own.diameters[j]) / 2
        if ties is not None:
            tied = block_ids(ties >> ROW_SHIFT + up, (ties & COLUMN_MASK) >> up)
            is_far &= ~np.isin(block_ids(i, j), tied)
        fars.append(Lists.from_pairs(1 << level, i[is_far], j[is_far]))
        i, j = i[~is_far], j[~is_far]
        nears.append(Lists.from_pairs(1 << level, i, j))
        _check_compresses(tree, level, nears[-1], own.low.shape[1], ties is not None)
        if up:
            i, j = child_pairs(i, j)
    return Partition(tree, tuple(nears), tuple(fars))


@dataclass(frozen=True, eq=False)
class FarField:
    """For each level, two lists per cluster. A cluster's far field is its `ring`, and the
    `outer` lists of itself and all its ancestors.

    The ring holds the closest far points, where a short-range kernel has its few large entries.
    """

    ring: tuple[Lists, ...]
    outer: tuple[Lists, ...]


def split_far_field(levels: Sequence[Lists], boxes: Sequence[Boxes]) -> FarField:
    """From each level's far lists. O(n): only the children of a parent's ring are judged again."""
    rings, outers, (i, j) = [], [], np.zeros((2, 0), np.int64)
    for far, level in zip(levels, boxes, strict=False):
        own_i, own_j = far.pairs()
        i, j = child_pairs(i, j)
        i, j = np.concatenate([own_i, i]), np.concatenate([own_j, j])
        gaps = level.gaps(i, j)
        nearest = np.full(len(far), np.inf)
        np.minimum.at(nearest, i, gaps)
        # Strict inequalities, or a heap of repeated sites would all be in each other's rings.
        reach = np.maximum(RING_GAP * level.diameters, NEAREST_SLACK * nearest)
        close = gaps < reach[i]
        close[: len(own_i)] = True
        outers.append(Lists.from_pairs(len(far), i[~close], j[~close]))
        i, j = i[close], j[close]
        rings.append(Lists.from_pairs(len(far), i, j))
    return FarField(tuple(rings), tuple(outers))


def between(partition: Partition, count: int) -> Partition:
    """Only the blocks with one of the caller's first `count` points on one side, and one of the
    rest on the other. The first far pairs all stay, since they say which levels have bases."""
    tree = partition.tree
    is_first = tree.order < count

    def joining(lists: Lists, level: int) -> Lists:
        (i, j), starts = lists.pairs(), tree.offsets(level)[:-1]
        has_first = np.logical_or.reduceat(is_first, starts)
        has_rest = ~np.logical_and.reduceat(is_first, starts)
        return lists.where(has_first[i] & has_rest[j] | has_rest[i] & has_first[j])

    far = (joining(f, at) if at > partition.top else f for at, f in enumerate(partition.far))
    near = *partition.near[:-1], joining(partition.near[-1], tree.depth)
    return replace(partition, near=near, far=tuple(far))
