"""Which blocks a structure calls for, and their shapes.

A store holds no offsets. Compiled code reads blocks by address, so every index and layout is made
here from a structure that has been checked, and cannot disagree with it.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import ROW_SHIFT, Array, Blocks, block_ids, prefix_sum
from h2dask._matrix.algebra.graph import basis_rows
from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition
from h2dask._structure.schedule import Schedule


class Shapes(NamedTuple):
    """Blocks in the order of their ids, which is the order in which they are stored."""

    ids: Array
    rows: Array
    cols: Array

    @classmethod
    def of_pairs(cls, pairs: Lists, sizes: Array, sides: int) -> "Shapes":
        i, j = pairs.upper().pairs()
        return cls(block_ids(i, j), sizes[i], sides * sizes[j])

    @classmethod
    def of_clusters(cls, rows: Array, cols: Array) -> "Shapes":
        return cls(block_ids(np.arange(len(rows))), rows, cols)

    @property
    def entries(self) -> int:
        return int(self.rows @ self.cols)

    def between(self, start: int, stop: int) -> "Shapes":
        """The shapes of the blocks of the clusters from `start` to `stop`."""
        chosen = slice(*np.searchsorted(self.ids, [start << ROW_SHIFT, stop << ROW_SHIFT]))
        return Shapes(self.ids[chosen], self.rows[chosen], self.cols[chosen])


def matrix_shapes(
    partition: Partition, ranks: Mapping[int, Array], basis_parts: Collection[str], sides: int
) -> dict[tuple[str, int], Shapes]:
    """The shapes of the blocks, by name and level. If the bases have weights, only they are
    stored."""
    depth, levels, shapes = partition.tree.depth, partition.basis_levels, {}
    on_demand = "weights" in basis_parts
    if not on_demand:
        shapes["near", depth] = Shapes.of_pairs(
            partition.near[depth], partition.tree.sizes(depth), sides
        )
    for level in levels:
        k = ranks[level]
        shapes["bases", level] = Shapes.of_clusters(basis_rows(partition, ranks, level), k)
        if "strengths" in basis_parts:
            shapes["strengths", level] = Shapes.of_clusters(k, np.ones_like(k))
        if on_demand:
            shapes["weights", level] = Shapes.of_clusters(k, k)
        else:
            shapes["couplings", level] = Shapes.of_pairs(partition.far[level], k, sides)
    return shapes


class Pivots(NamedTuple):
    """For each cluster of a factor's level: its unknowns, and how they divide."""

    sizes: Array
    skeleton_sizes: Array
    positive: Array


def layouts(schedule: Schedule, pivots: Pivots, start: int, stop: int) -> Blocks:
    """The layouts of a run of clusters, as `_factor.panel` describes them."""
    clusters = np.arange(start, stop)
    i, j = schedule.near.pairs(clusters)
    j = j[np.lexsort((schedule.ordinals_of(j), i != j, i))]
    later = schedule.colors[j] > schedule.colors[i]
    ends = prefix_sum(np.where(later, pivots.sizes[j], pivots.skeleton_sizes[j]))
    bounds = schedule.near.offsets[start : stop + 1] - schedule.near.offsets[start]
    parts = np.stack([schedule.ordinals_of(j), ends[:-1] - ends[bounds[i - start]]], axis=1)
    closing = np.stack([pivots.positive[clusters], np.diff(ends[bounds])], axis=1)
    columns = np.insert(parts, bounds[1:], closing, axis=0)
    return Blocks.over(columns.ravel(), block_ids(clusters), 2, np.diff(bounds) + 1)


def factor_shapes(
    schedule: Schedule, sizes: Array, skeleton_sizes: Array, sides: int
) -> dict[str, Shapes]:
    i, j = schedule.near.pairs()
    parts = np.where(schedule.colors[j] > schedule.colors[i], sizes[j], skeleton_sizes[j])
    widths = np.diff(prefix_sum(parts)[schedule.near.offsets])
    return {
        "transforms": Shapes.of_clusters(sizes, sides * sizes),
        "panels": Shapes.of_clusters(sizes - skeleton_sizes, sides * widths),
    }
