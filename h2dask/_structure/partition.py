"""The block partition: which pairs of clusters are near, and which are far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, ROW_SHIFT, Array, block_ids, native
from h2dask._batch.jit import compiled
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.tree import Boxes, Tree

# Mean near entries per row. 3D volumes stay near 5,000; past this the matrix is all but dense.
MOST_NEAR_PER_ROW = 24_000
_ETA = 0.9
# Of their mean diameter. On a grid, clusters that meet at a corner just pass the paper's condition,
# and their ranks are half as large again.
_LEAST_GAP = 0.16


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
        return next((i for i, far in enumerate(self.far) if len(far.members)), len(self.far))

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
        """Entries of the dense leaf blocks, both triangles."""
        sizes = self.tree.sizes(self.tree.depth)
        i, j = self.near[-1].pairs()
        return int(sizes[i] @ sizes[j])

    @cached_property
    def colors(self) -> tuple[Array, ...]:
        return tuple(map(color, self.near))


@compiled
def _first_fit(offsets: Array, members: Array, colors: Array, taken_for: Array) -> None:
    for i in range(len(colors)):
        for p in range(offsets[i], offsets[i + 1]):
            if members[p] < i:
                taken_for[colors[members[p]]] = i
        while taken_for[colors[i]] == i:
            colors[i] += 1


def color(near: Lists) -> Array:
    """For each cluster in turn, the first color that no neighbor has. The tree's order colors a
    grid regularly."""
    colors, taken_for = np.zeros(len(near), np.int64), np.full(len(near) + 1, -1)
    _first_fit(native(near.offsets, np.int64), native(near.members, np.int32), colors, taken_for)
    return colors


def admissible(boxes: Boxes, i: Array, j: Array, eta: float) -> Array:
    """The paper's condition: the mean diameter is at most eta times the centers' distance."""
    diameters = boxes.diameters
    return (i != j) & ((diameters[i] + diameters[j]) / 2 <= eta * boxes.center_distances(i, j))


def dual_traversal(
    tree: Tree, boxes: list[Boxes], eta: float | None, joined: tuple[Array, Array] | None = None
) -> Partition:
    """Split near pairs level by level until they are admissible or are leaves. O(n).

    Pairs of positions that are `joined` stay near, however far apart they lie. Without an `eta`,
    so do clusters above the leaves that all but touch.
    """
    near, far, ties = [], [], np.zeros(0, np.int64)
    if joined is not None:
        a, b = (np.searchsorted(tree.leaf_offsets, side, "right") - 1 for side in joined)
        ties = np.union1d(block_ids(a, b), block_ids(b, a))
    i = j = np.zeros(1, np.int64)
    for level in range(tree.depth + 1):
        is_far = admissible(boxes[level], i, j, eta or _ETA)
        if eta is None and level < tree.depth:
            diameters = boxes[level].diameters
            is_far &= boxes[level].gaps(i, j) >= _LEAST_GAP * (diameters[i] + diameters[j]) / 2
        if len(ties):
            up = tree.depth - level
            tied = block_ids(ties >> ROW_SHIFT + up, (ties & COLUMN_MASK) >> up)
            is_far &= ~np.isin(block_ids(i, j), tied)
        far.append(Lists.from_pairs(1 << level, i[is_far], j[is_far]))
        i, j = i[~is_far], j[~is_far]
        near.append(Lists.from_pairs(1 << level, i, j))
        # Later levels cannot shed neighbors, so this bounds the leaves' rows in good time.
        per_row = len(i) * tree.size / 2 ** (level + tree.depth)
        if per_row > MOST_NEAR_PER_ROW:
            raise ValueError(
                f"this problem will not compress: each of the {tree.size:,} points in "
                f"{boxes[0].low.shape[1]} dimensions would be stored densely against about "
                f"{per_row:,.0f} others or more. h2dask suits points that fill up to 3 or 4 "
                "dimensions; project them onto fewer, use fewer points, raise `eta`, or lower "
                "`leaf_size`"
                + (". Each entry of `correction` adds a dense block too" * bool(len(ties)))
            )
        if level < tree.depth:
            i, j = child_pairs(i, j)
    return Partition(tree, tuple(near), tuple(far))
