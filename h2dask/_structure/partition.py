"""The block partition: which pairs of clusters are near, and which are far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, ROW_SHIFT, Array, block_ids
from h2dask._policy.admissibility import ETA, LEAST_GAP
from h2dask._policy.costs import CostModel, LevelLists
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


def split_pairs(
    boxes: Sequence[Boxes], i: Array, j: Array, eta: float | None, ties: Array | None = None
) -> Iterator[tuple[Lists, Lists]]:
    """The near and the far lists of each level of `boxes`, from the pairs to judge on the first.

    The pairs of leaves whose ids are `ties` stay near. Without an `eta`, so do clusters above the
    leaves that all but touch.
    """
    for up, level in zip(reversed(range(len(boxes))), boxes, strict=True):
        is_far, count = admissible(level, i, j, eta or ETA), len(level.low)
        if eta is None and up:
            diameters = level.diameters
            is_far &= level.gaps(i, j) >= LEAST_GAP * (diameters[i] + diameters[j]) / 2
        if ties is not None:
            tied = block_ids(ties >> ROW_SHIFT + up, (ties & COLUMN_MASK) >> up)
            is_far &= ~np.isin(block_ids(i, j), tied)
        far = Lists.from_pairs(count, i[is_far], j[is_far])
        i, j = i[~is_far], j[~is_far]
        yield Lists.from_pairs(count, i, j), far
        if up:
            i, j = child_pairs(i, j)


def check_compresses(
    pairs: int, level: int, *, size: int, depth: int, dimension: int, has_ties: bool = False
) -> None:
    """Later levels cannot shed neighbors, so these near pairs bound the leaves' in good time."""
    if (per_row := pairs * size / 2 ** (level + depth)) > MOST_NEAR_PER_ROW:
        raise ValueError(
            f"this problem will not compress: each of the {size:,} points in {dimension} "
            f"dimensions would be stored densely against about {per_row:,.0f} others or more. "
            "h2dask suits points that fill up to 3 or 4 dimensions; project them onto fewer, use "
            "fewer points, raise `eta`, or lower `leaf_size`"
            + (". Each entry of `correction` adds a dense block too" * has_ties)
        )


def dual_traversal(
    tree: Tree,
    boxes: Sequence[Boxes],
    eta: float | None,
    joined: tuple[Array, Array] | None = None,
    enough: float = np.inf,
) -> Partition:
    """Split near pairs level by level until they are admissible or are leaves. O(n).

    Pairs of positions that are `joined` stay near, however far apart they lie. It stops early at
    the level `enough`, or else at the first one below that with a far pair.
    """
    nears, fars, ties, root = [], [], None, np.zeros(1, np.int64)
    if joined is not None and len(joined[0]):
        a, b = (np.searchsorted(tree.leaf_offsets, side, "right") - 1 for side in joined)
        ties = np.union1d(block_ids(a, b), block_ids(b, a))
    shape = {"size": tree.size, "depth": tree.depth, "dimension": boxes[0].low.shape[1]}
    for level, (near, far) in enumerate(split_pairs(boxes, root, root, eta, ties)):
        check_compresses(near.total, level, **shape, has_ties=ties is not None)
        nears.append(near)
        fars.append(far)
        if level >= enough and any(each.total for each in fars):
            break
    return Partition(tree, tuple(nears), tuple(fars))
