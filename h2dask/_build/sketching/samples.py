"""What is done with samples Y = A Ω. A cluster's block holds Yᵀ on top of Ωᵀ.

Above the leaves both are in the children's orthonormal bases, in which the errors of lower levels
do not grow. As in the default construction, a cluster has a basis U, skeleton points s and weights
R = U[s]⁻¹, so that A[cluster, far] ≈ U R A[s, far].
"""

import math

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import divide_right, gemm, gemm_nt, left_singular, qr, triangular_factor
from h2dask._batch.lowrank import pivoted_gram_schmidt
from h2dask._batch.mat import (
    Mat,
    column,
    columns,
    copy,
    scale,
    scratch,
    sum_of_squares,
    transposed,
    window,
)
from h2dask._batch.native import Pointer, at, pointer
from h2dask._batch.table import Writer, emit, find, get, integers, join_members, table
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._matrix.algebra.supply import Pairs

BLOCK = 32  # samples that are drawn and carried together


@compiled
def _peel(
    state: Array, like: Array, tables: tuple[Array, ...], clusters: Array, i: Array, j: Array
) -> None:
    work = begin(state, like)
    blocks, samples, out = pointer(tables[0]), pointer(tables[1]), pointer(tables[2])
    for c in clusters:
        copy(work, get(work, samples, c, 0), get(work, out, c, 0))
    for p in range(len(i)):
        own, other = get(work, out, i[p], 0), get(work, samples, j[p], 0)
        y, omega = window(own, 0, 0, BLOCK, own.cols), window(other, BLOCK, 0, BLOCK, other.cols)
        block = find(work, blocks, i[p], j[p])
        if block.rows >= 0:
            gemm_nt(work, -1.0, omega, block, 1.0, y)
        else:
            gemm(work, -1.0, omega, get(work, blocks, j[p], i[p]), 1.0, y)
    lap(work, Phase.SKETCH.value)


def peel(
    workspace: Workspace,
    blocks: Batches,
    samples: Batches,
    clusters: Array,
    sizes: Array,
    pairs: Pairs,
) -> Bundle:
    """Y_i - Σ_j B_ij Ω_j: the samples without the part that the known blocks B explain."""
    out = Blocks.empty(block_ids(clusters), 2 * BLOCK, sizes, np.float64)
    tables = tuple(table(batches, np.float64) for batches in (blocks, samples, [out]))
    workspace.call(_peel, np.float64, tables, *(native(x, np.int64) for x in (clusters, *pairs)))
    return Bundle(vectors=out)


@inner
def _sampled_basis(work: Work, sets: Array, i: int, span: int, m: int, threshold: float) -> Mat:
    """The left singular vectors of cluster i's samples that pass the threshold."""
    y = scratch(work, BLOCK * len(sets), m)
    for s in range(len(sets)):
        joined = join_members(work, at(work.state, sets[s]), i, span, 2 * BLOCK, m)
        copy(work, window(joined, 0, 0, BLOCK, m), window(y, s * BLOCK, 0, BLOCK, m))
    values = take(work, work.real, m)
    vectors, k = left_singular(work, transposed(work, triangular_factor(work, y)), values), 0
    while k < vectors.cols and values[k] > threshold * math.sqrt(y.rows):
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
            scale(columns(candidates, left + p, 1), math.sqrt(sum_of_squares(columns(r, p, 1))))
        left += r.cols


@compiled
def _decompose(
    state: Array,
    like: Array,
    sets: Array,
    below: tuple[Array, ...],
    clusters: Array,
    sizes: Array,
    starts: Array,
    threshold: float,
    writers: tuple[Array, ...],
) -> None:
    work, is_leaf = begin(state, like), len(starts) > 0
    for job in range(len(clusters)):
        i, m, marked = clusters[job], sizes[job], mark(work)
        basis = _sampled_basis(work, sets, i, 1 if is_leaf else 2, m, threshold)
        k, candidates, order = basis.cols, take(work, work.state, m), take(work, work.state, m)
        copy(work, basis, emit(work.real, pointer(writers[0]), i, 0, m, k))
        if is_leaf:
            u = basis
            for p in range(m):
                candidates[p] = starts[job] + p
        else:
            u = _at_candidates(work, basis, i, pointer(below[0]), pointer(below[1]), candidates)

        choices = transposed(work, u)
        if not is_leaf:
            _weigh(work, choices, i, pointer(below[2]))
        pivoted_gram_schmidt(work, choices, 0.0, order)
        skeleton = emit(work.state, pointer(writers[1]), i, 0, k, 1)
        values = emit(work.real, pointer(writers[2]), i, 0, k, k)
        for p in range(k):
            skeleton.start[p] = candidates[order[p]]
            for q in range(k):
                column(values, q)[p] = column(u, q)[order[p]]
        weights, upper = emit(work.real, pointer(writers[3]), i, 0, k, k), scratch(work, k, k)
        qr(work, transposed(work, values), weights, upper)
        divide_right(work, weights, transposed(work, upper), False)
        release(work, marked)
    lap(work, Phase.SKELETONIZE.value)


def decompose(
    workspace: Workspace,
    clusters: Array,
    sizes: Array,
    starts: Array,
    threshold: float,
    skeletons: Batches,
    values: Batches,
    weights: Batches,
    *sample_sets: Batches,
) -> Bundle:
    """The interpolative decomposition of each cluster's samples: "bases", "skeletons", "values"
    U[s] and "weights". Leaves pass their first points as `starts`; the others pass the children's
    `skeletons`, `values` and `weights`."""
    count, square = len(clusters), int(sizes @ sizes)
    writers = {
        "bases": Writer(count, square, np.float64),
        "skeletons": Writer(count, int(sizes.sum()), np.int64),
        "values": Writer(count, square, np.float64),
        "weights": Writer(count, square, np.float64),
    }
    tables = [table(batches, np.float64) for batches in sample_sets]
    sets = np.array([each.ctypes.data for each in tables], np.int64)
    below = table(skeletons, np.int64), table(values, np.float64), table(weights, np.float64)
    lists = (native(x, np.int64) for x in (clusters, sizes, starts))
    outputs = tuple(writer.state for writer in writers.values())
    workspace.call(_decompose, np.float64, sets, below, *lists, threshold, outputs)
    return Bundle(**{name: writer.finish() for name, writer in writers.items()})
