"""The part of a partition that joins two sets of points, for products from one to the other."""

from dataclasses import replace

import numpy as np

from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition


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
