"""Choosing the columns that stand for a cluster's far field.

A cluster's candidates are its children's skeletons, or at a leaf its points. The clusters of its
ring give all their candidates. The rest of the far field is sampled twice: once to choose the
skeleton, and once more to test it. Each column has a weight for the points that it stands for.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.jit import compiled, inner
from h2dask._batch.lowrank import random_bits
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.table import get, integers
from h2dask._batch.workspace import Phase, Work, begin, lap
from h2dask._structure.farfield import FarField
from h2dask._structure.lists import Lists
from h2dask._structure.tree import Tree

_CHUNK = 1 << 19  # entries evaluated at a time, to be sketched while they are in cache
_BASE_SAMPLES, _SAMPLES_PER_CANDIDATE = 64, 2
_TEST_SHARE = 0.5


class FlatFarField(NamedTuple):
    """All levels' lists in one, where cluster i of a level has number 2**level - 1 + i."""

    leaf_offsets: Array
    ring_offsets: Array
    ring: Array
    outer_offsets: Array
    outer: Array

    @classmethod
    def of(cls, tree: Tree, far_field: FarField) -> "FlatFarField":
        def flat(levels: tuple[Lists, ...]) -> tuple[Array, Array]:
            lengths = np.concatenate([lists.lengths for lists in levels])
            return prefix_sum(lengths), np.concatenate([lists.members for lists in levels])

        return cls(tree.leaf_offsets, *flat(far_field.ring), *flat(far_field.outer))

    def aligned(self) -> tuple[Array, ...]:
        return tuple(map(native, self))


class _Columns(NamedTuple):
    points: Pointer
    weights: Pointer


@inner
def _uniform(seed: int, counter: int) -> float:
    return random_bits(seed, counter) * 2.0**-63


@inner
def _candidates(
    work: Work,
    leaves: Pointer,
    skeletons: Pointer,
    scales: Pointer,
    is_leaf: bool,
    i: int,
    out: _Columns,
    end: int,
) -> int:
    """Append cluster i's candidates at `end`, and return the new end."""
    if is_leaf:
        for point in range(leaves[i], leaves[i + 1]):
            out.points[end], out.weights[end] = point, 1.0
            end += 1
        return end
    for child in range(2 * i, 2 * i + 2):
        skeleton, weights = integers(skeletons, child), get(work, scales, child, 0)
        for p in range(skeleton.rows):
            out.points[end], out.weights[end] = skeleton.start[p], weights.start[p]
            end += 1
    return end


@inner
def _draw(first: int, size: int, expected: float, seed: int, out: _Columns, end: int) -> int:
    """Append about `expected` of `size` points, one from each stratum."""
    count = int(expected + _uniform(seed, -1))
    for s in range(count):
        out.points[end] = first + min(int((s + _uniform(seed, s)) * size / count), size - 1)
        out.weights[end] = (size / expected) ** 0.5
        end += 1
    return end


@compiled
def choose_columns(
    state: Array,
    like: Array,
    far_field: tuple[Array, ...],
    skeletons: Array,
    scales: Array,
    level: int,
    depth: int,
    clusters: Array,
    effort: int,
    request: tuple[Array, ...],
    weights: tuple[Array, Array],
    tests_from: Array,
) -> int:
    """Fill in a request for as many of `clusters` as make a chunk, and return how many.

    Also gives each row and column its weight, and each job the column where its test begins.
    """
    work = begin(state, like)
    leaf_offsets, ring_offsets, ring, outer_offsets, outer = far_field
    row_offsets, col_offsets = request[1], request[3]
    rows = _Columns(pointer(request[0]), pointer(weights[0]))
    cols = _Columns(pointer(request[2]), pointer(weights[1]))
    known = pointer(leaf_offsets), pointer(skeletons), pointer(scales), level == depth
    row_offsets[0] = col_offsets[0] = entries = jobs = 0
    while jobs < len(clusters) and entries < _CHUNK:
        i, end = clusters[jobs], col_offsets[jobs]
        node = (1 << level) - 1 + i
        row_offsets[jobs + 1] = _candidates(work, *known, i, rows, row_offsets[jobs])
        m = row_offsets[jobs + 1] - row_offsets[jobs]
        for p in range(ring_offsets[node], ring_offsets[node + 1]):
            end = _candidates(work, *known, ring[p], cols, end)
        for testing in range(2):
            tests_from[jobs] = end - col_offsets[jobs]
            budget = effort * (_BASE_SAMPLES + _SAMPLES_PER_CANDIDATE * m) / 2
            for up in range(level):
                ancestor, shift = ((node + 1) >> up) - 1, depth - level + up
                pieces = outer_offsets[ancestor + 1] - outer_offsets[ancestor]
                for p in range(outer_offsets[ancestor], outer_offsets[ancestor + 1]):
                    first = leaf_offsets[outer[p] << shift]
                    size = leaf_offsets[(outer[p] + 1) << shift] - first
                    expected = budget * 0.7**up / pieces  # the farther, the smoother
                    seed = random_bits(node, 2 * (p * 64 + effort) + testing)
                    if expected < size:
                        share = _TEST_SHARE if testing else 1.0
                        end = _draw(first, size, share * expected, seed, cols, end)
                    elif not testing:  # read in full, which leaves nothing to test
                        for point in range(first, first + size):
                            cols.points[end], cols.weights[end] = point, 1.0
                            end += 1
        col_offsets[jobs + 1] = end
        entries += max(m, 1) * (end - col_offsets[jobs])
        jobs += 1
    lap(work, Phase.SKETCH.value)
    return jobs


def most_columns(n: int) -> int:
    """A bound on a request's columns: a full chunk, and one more cluster's two samples."""
    return _CHUNK + 2 * n
