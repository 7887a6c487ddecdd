"""Keeping a face near all that it reaches. The tree knows only its center."""

import numpy as np
from scipy.sparse import csr_array

from h2dask._batch.blocks import Array
from h2dask._structure.lists import child_pairs
from h2dask._structure.tree import kd_tree


def within_reach(points: Array, reaches: Array, leaf_size: int) -> csr_array:
    """A pattern that joins each two leaves of these points' tree, if a point of one may be within
    the reach of a point of the other. It has one entry for each such pair."""
    tree, boxes = kd_tree(points, leaf_size)
    i = j = np.zeros(1, np.int64)
    for level in range(1, tree.depth + 1):
        longest = np.maximum.reduceat(reaches[tree.order], tree.offsets(level)[:-1])
        i, j = child_pairs(i, j)
        is_close = boxes[level].gaps(i, j) < np.maximum(longest[i], longest[j])
        i, j = i[is_close], j[is_close]
    firsts = tree.order[tree.leaf_offsets[:-1]]
    return csr_array((np.ones(len(i), bool), (firsts[i], firsts[j])), (tree.size, tree.size))
