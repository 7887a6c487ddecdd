"""What is done with samples Y = A Ω. A cluster's block holds each side's Yᵀ, on top of Ωᵀ.

Above the leaves both are in the children's orthonormal bases, in which the errors of lower levels
do not grow. As in the default construction, a cluster has a basis U, skeleton points s and weights
R = U[s]⁻¹, so that A[cluster, far] ≈ U R A[s, far].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import OFFSET, ROWS, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.linalg import divide_right, gemm, gemm_nt, left_singular, qr, triangular_factor
from h2dask._batch.lowrank import pivoted_gram_schmidt
from h2dask._batch.mat import (
    Mat,
    column,
    columns,
    copy,
    rows_of,
    scale,
    scratch,
    side_of,
    sum_of_squares,
    transposed,
    window,
)
from h2dask._batch.table import (
    Integers,
    Numbers,
    Writer,
    addresses,
    emit,
    finished,
    get,
    integers,
    nth_table,
    pointers,
    states,
    table,
    tables,
)
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._matrix.algebra.couplings import Kind, Pairs
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import compiled, inner

BLOCK = 32  # samples that are drawn and carried together


class _Peeling(NamedTuple):
    blocks: Numbers
    samples: Numbers
    out: Numbers


class Chosen(NamedTuple):
    """What a level's clusters get."""

    bases: Numbers  # U
    skeletons: Integers  # s
    values: Numbers  # U[s]
    weights: Numbers  # R


@compiled
def _peel(
    state: Array, like: Array, peeling: _Peeling, clusters: Array, i: Array, j: Array, sides: int
) -> None:
    work, known = begin(state, like), pointers(peeling)
    for c in clusters:
        copy(work, get(work, known.samples, c, 0), get(work, known.out, c, 0))
    for p in range(len(i)):
        omega = rows_of(get(work, known.samples, j[p], 0), sides * BLOCK, BLOCK)
        both = get(work, known.blocks, min(i[p], j[p]), max(i[p], j[p]))
        for side in range(sides):
            y = rows_of(get(work, known.out, i[p], 0), side * BLOCK, BLOCK)
            if i[p] <= j[p]:
                gemm_nt(work, -1.0, omega, side_of(both, side, sides), 1.0, y)
            else:
                gemm(work, -1.0, omega, side_of(both, sides - 1 - side, sides), 1.0, y)
    lap(work, Phase.SKETCH.value)


def peel(
    workspace: Workspace,
    *,
    blocks: Batches,
    samples: Batches,
    clusters: Array,
    sizes: Array,
    pairs: Pairs,
    kind: Kind,
) -> Bundle:
    """Y_i - Σ_j B_ij Ω_j: the samples without the part that the known blocks B explain."""
    out = Blocks.empty(block_ids(clusters), (kind.sides + 1) * BLOCK, sizes, kind.dtype)
    workspace.call(
        _peel,
        kind.dtype,
        peeling=tables(_Peeling(blocks=blocks, samples=samples, out=[out]), kind.dtype),
        clusters=native(clusters, np.int64),
        i=native(pairs[0], np.int64),
        j=native(pairs[1], np.int64),
        sides=kind.sides,
    )
    return Bundle(vectors=out)


@inner
def _sampled_basis(
    work: Work, sets: Array, height: int, i: int, span: int, m: int, threshold: float
) -> Mat:
    """The left singular vectors of cluster i's samples that pass the threshold. Each set has
    `height` real rows of them."""
    y = scratch(work, height * len(sets), m)
    for s in range(len(sets)):
        samples, left = nth_table(sets, s), 0
        for member in range(span * i, span * (i + 1)):
            block = rows_of(get(work, samples, member, 0), 0, height)
            copy(work, block, window(y, s * height, left, height, block.cols))
            left += block.cols
    values = take(work, work.real, m)
    vectors, k = left_singular(work, transposed(work, triangular_factor(work, y)), values), 0
    while k < vectors.cols and values[k] > threshold * math.sqrt(BLOCK * len(sets)):
        k += 1
    return columns(vectors, 0, k)


@inner
def _at_candidates(
    work: Work, basis: Mat, i: int, skeletons: Pointer, values: Pointer, candidates: Pointer
) -> Mat:
    """A parent's basis at its children's skeleton points, which are listed in `candidates`."""
    out, top = scratch(work, basis.rows, basis.cols), 0
    for child in range(2 * i, 2 * i + 2):
        u, points = get(work, values, child, 0), integers(skeletons, child)
        transfer = window(basis, top, 0, u.rows, basis.cols)
        gemm(work, 1.0, u, transfer, 0.0, window(out, top, 0, u.rows, basis.cols))
        for p in range(u.rows):
            candidates[top + p] = points.start[p]
        top += u.rows
    return out


@inner
def _weigh(work: Work, candidates: Mat, i: int, weights: Pointer) -> None:
    """Scale each candidate's column by the root of how many points it stands for."""
    left = 0
    for child in range(2 * i, 2 * i + 2):
        r = get(work, weights, child, 0)
        for p in range(r.cols):
            scale(
                work,
                columns(candidates, left + p, 1),
                math.sqrt(sum_of_squares(work, columns(r, p, 1))),
            )
        left += r.cols


@compiled
def _decompose(
    state: Array,
    like: Array,
    sets: Array,
    height: int,
    inputs: Chosen,
    clusters: Array,
    sizes: Array,
    starts: Array,
    threshold: float,
    outputs: Chosen,
) -> None:
    work, is_leaf = begin(state, like), len(starts) > 0
    below, out = pointers(inputs), pointers(outputs)
    for job in range(len(clusters)):
        i, m, marked = clusters[job], sizes[job], mark(work)
        basis = _sampled_basis(work, sets, height, i, 1 if is_leaf else 2, m, threshold)
        k, candidates, order = basis.cols, take(work, work.state, m), take(work, work.state, m)
        copy(work, basis, emit(work.real, out.bases, i, 0, m, k))
        if is_leaf:
            u = basis
            for p in range(m):
                candidates[p] = starts[job] + p
        else:
            u = _at_candidates(work, basis, i, below.skeletons, below.values, candidates)

        choices = transposed(work, u)
        if not is_leaf:
            _weigh(work, choices, i, below.weights)
        pivoted_gram_schmidt(work, choices, 0.0, order)
        skeleton = emit(work.state, out.skeletons, i, 0, k, 1)
        values = emit(work.real, out.values, i, 0, k, k)
        for p in range(k):
            skeleton.start[p] = candidates[order[p]]
            for q in range(k):
                column(values, q)[p] = column(u, q)[order[p]]
        weights, upper = emit(work.real, out.weights, i, 0, k, k), scratch(work, k, k)
        qr(work, transposed(work, values), weights, upper)
        divide_right(work, weights, transposed(work, upper), False)
        release(work, marked)
    lap(work, Phase.SKELETONIZE.value)


def _as_reals(batch: Blocks) -> Blocks:
    """A complex row as two real ones."""
    if batch.data.dtype.kind != "c":
        return batch
    index = batch.index.copy()
    index[:, [ROWS, OFFSET]] *= 2
    return Blocks(index, batch.data.view(np.float64))


def sample_sets(*sets: Batches) -> Sequence[Batches]:
    return sets


def decompose(
    workspace: Workspace,
    *,
    clusters: Array,
    sizes: Array,
    starts: Array,
    threshold: float,
    below: Chosen,
    samples: Sequence[Batches],
    kind: Kind,
) -> Bundle:
    """The interpolative decomposition of each cluster's samples. Leaves pass their first points
    as `starts`; the others pass what was chosen `below`."""
    count, square = len(clusters), int(sizes @ sizes)
    writers = Chosen(
        bases=Writer(count, square, np.float64),
        skeletons=Writer(count, int(sizes.sum()), np.int64),
        values=Writer(count, square, np.float64),
        weights=Writer(count, square, np.float64),
    )
    real = [[*map(_as_reals, batches)] for batches in samples]
    sets = [table(batches, np.float64) for batches in real]
    workspace.call(
        _decompose,
        np.float64,
        sets=addresses(sets),
        height=BLOCK * kind.sides * (kind.dtype.itemsize // 8),
        inputs=tables(below, np.float64),
        clusters=native(clusters, np.int64),
        sizes=native(sizes, np.int64),
        starts=native(starts, np.int64),
        threshold=threshold,
        outputs=states(writers),
    )
    return Bundle(**finished(writers))
