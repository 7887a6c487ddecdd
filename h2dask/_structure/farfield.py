"""Each cluster's whole far field, split into a ring that is read in full and a rest to sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from h2dask._policy.admissibility import NEAREST_SLACK, RING_GAP
from h2dask._structure.lists import Lists, child_pairs
from h2dask._structure.tree import Boxes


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
