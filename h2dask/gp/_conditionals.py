"""The compiled part of Vecchia's likelihood: each group's density given its neighbors.

A group's sites are its neighbors and then its own members, with the covariance K = L Lᵀ. The own
rows of L⁻¹ Z are independent given the neighbors. If K changes by dK, then with B = L⁻¹ dK L⁻ᵀ,
L⁻¹ changes by minus B's lower half times L⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, prefix_sum
from h2dask._batch.linalg import cholesky, divide_right, gemm, gemm_nt
from h2dask._batch.mat import Mat, block_in, clone, column, columns, rows_of, scratch, zeros
from h2dask._batch.workspace import Phase, Work, begin, lap, mark, release
from h2dask._native.jit import compiled, inner
from h2dask._native.loops import axpy


class Groups(NamedTuple):
    """Group g has the sites `rows[offsets[g]:offsets[g + 1]]`, of which the last `owns[g]` are its
    members. It stands for `weights[g]` groups."""

    rows: Array
    offsets: Array
    owns: Array
    weights: Array

    @classmethod
    def joined(cls, parts: list["Groups"]) -> "Groups":
        rows, _, owns, weights = map(np.concatenate, zip(*parts, strict=True))
        sizes = np.concatenate([np.diff(part.offsets) for part in parts])
        return cls(rows, prefix_sum(sizes), owns, weights)

    def run(self, start: int, stop: int) -> "Groups":
        offsets, some = self.offsets[start : stop + 1], slice(start, stop)
        rows = self.rows[offsets[0] : offsets[-1]]
        return Groups(rows, offsets - offsets[0], self.owns[some], self.weights[some])


class Sums(NamedTuple):
    """log det K and Zᵀ K⁻¹ Z, their changes for each parameter's step, and ½ tr(Bᵢ Bⱼ). The change
    of Zᵀ K⁻¹ Z is `halves` plus its transpose."""

    logdet: Array
    gram: Array
    traces: Array
    halves: Array
    information: Array

    @classmethod
    def zeros(cls, width: int, steps: int) -> "Sums":
        shapes = [1], [width, width], [steps], [steps, width, width], [steps, steps]
        return cls(*(np.zeros(shape) for shape in shapes))


@compiled
def first_distinct(ranked: Array, most: int, size: int) -> Array:
    """The first `most` different entries of each row, which has so many, all below `size`."""
    chosen, taken_by = np.empty((len(ranked), most), np.int64), np.zeros(size, np.int64)
    for row in range(len(ranked)):
        count = 0
        for k in range(ranked.shape[1]):
            if count < most and taken_by[ranked[row, k]] != row + 1:
                taken_by[ranked[row, k]], chosen[row, count] = row + 1, ranked[row, k]
                count += 1
    return chosen


@inner
def _add_changes(work: Work, changes: Mat, white: Mat, weight: float, sums: Sums) -> None:
    """`changes` has the own rows of B for each parameter in turn, and `white` is (L⁻¹ Z)ᵀ."""
    steps, width = len(sums.traces), white.rows
    own = changes.rows // steps
    first = changes.cols - own
    for j in range(own):
        entries = column(changes, first + j)
        for p in range(steps):
            for i in range(j):
                entries[p * own + i] = 0.0
            sums.traces[p] += weight * entries[p * own + j]
            entries[p * own + j] /= 2
    moved = scratch(work, changes.rows, width)
    gemm_nt(work, 1.0, changes, white, 0.0, moved)
    for p in range(steps):
        half = block_in(sums.halves, p * width * width, width, width)
        gemm(work, -weight, columns(white, first, own), rows_of(moved, p * own, own), 1.0, half)
        for q in range(p + 1):
            total = 0.0
            for j in range(changes.cols):
                entries = column(changes, j)
                for i in range(own):
                    total += entries[p * own + i] * entries[q * own + i]
                if j >= first:
                    total += entries[p * own + j - first] * entries[q * own + j - first]
            sums.information[p, q] += weight * total
            sums.information[q, p] = sums.information[p, q]


@compiled
def add_groups(
    state: Array,
    like: Array,
    groups: Groups,
    blocks: Array,
    kernels: Array,
    nuggets: Array,
    noise: Array,
    Z: Array,
    sums: Sums,
) -> bool:
    """Add the groups to `sums`, and return False if a covariance is singular.

    Model 0 is the one in question, and model p + 1 has parameter p moved by a step. Model m has
    the kernel's blocks in row `kernels[m]` of `blocks`, and the nugget `nuggets[m] * noise`. The
    rows of `blocks` after the first are overwritten.
    """
    work, done, steps, width = begin(state, like), 0, len(kernels) - 1, Z.shape[1]
    for g in range(len(groups.owns)):
        marked, start, own = mark(work), groups.offsets[g], groups.owns[g]
        size, weight = groups.offsets[g + 1] - start, groups.weights[g]
        block = block_in(blocks, done, size, size)
        root, white = clone(work, block), scratch(work, width, size)
        for j in range(size):
            column(root, j)[j] += nuggets[0] * noise[groups.rows[start + j]]
            for i in range(width):
                column(white, j)[i] = Z[groups.rows[start + j], i]
        if not cholesky(work, root):
            return False
        divide_right(work, white, root, True)
        members = columns(white, size - own, own)
        gemm_nt(work, weight, members, members, 1.0, block_in(sums.gram, 0, width, width))
        for j in range(size - own, size):
            sums.logdet[0] += 2 * weight * math.log(column(root, j)[j])
        if steps:
            inverse, changes = zeros(work, own, size), zeros(work, steps * own, size)
            for i in range(own):
                column(inverse, size - own + i)[i] = 1.0
            divide_right(work, inverse, root, False)
            for p in range(steps):
                change = rows_of(changes, p * own, own)
                if kernels[p + 1]:
                    other = block_in(blocks, kernels[p + 1] * blocks.shape[1] + done, size, size)
                    axpy(size * size, -1.0, block.start, other.start)
                    gemm(work, 1.0, inverse, other, 0.0, change)
                for j in range(size if nuggets[p + 1] != nuggets[0] else 0):
                    more = (nuggets[p + 1] - nuggets[0]) * noise[groups.rows[start + j]]
                    axpy(own, more, column(inverse, j), column(change, j))
            divide_right(work, changes, root, True)
            _add_changes(work, changes, white, weight, sums)
        done += size * size
        release(work, marked)
    lap(work, Phase.ELIMINATE.value)
    return True
