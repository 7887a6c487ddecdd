"""Skeletons and orthonormal bases, by interpolative decomposition against the far field.

For a cluster with orthonormal basis U, skeleton points s and weights R,

    A[cluster, far] ≈ U R A[s, far].

A parent works on its candidates c, with W = diag(R_left, R_right). It finds s among them with
W A[c, far] ≈ V R A[s, far], and V holds its transfer matrices.
"""

import numpy as np

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import divide_right, gemm, qr
from h2dask._batch.lowrank import SKETCH_COPIES, fold, pivoted_gram_schmidt, unpermuted
from h2dask._batch.mat import (
    Mat,
    clear,
    column,
    columns,
    dense,
    epsilon,
    scratch,
    sum_of_squares,
    transposed,
    window,
)
from h2dask._batch.native import Pointer, advance, pointer
from h2dask._batch.table import Writer, emit, get, table, vacant
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._build.sample import FlatFarField, choose_columns, most_columns
from h2dask._matrix.source import Request, Source

MOST_CANDIDATES = 8000
_TEST_COLUMNS = 32
_NOISE = 32  # errors below this many roundings of the block cannot be told from rank
_EFFORT_STEP = 3


@inner
def _weighted(work: Work, weights: Pointer, i: int, is_leaf: bool, a: Mat) -> Mat:
    """W a, which at a leaf is a itself."""
    if is_leaf:
        return a
    out, top = scratch(work, a.rows, a.cols), 0
    for child in range(2 * i, 2 * i + 2):
        r = get(work, weights, child, 0)
        gemm(
            work,
            1.0,
            r,
            window(a, top, 0, r.rows, a.cols),
            0.0,
            window(out, top, 0, r.rows, a.cols),
        )
        top += r.rows
    return out


@inner
def _sketch(work: Work, a: Mat, weights: Pointer, width: int, seed: int) -> Mat:
    """At most `width` columns with about the Gram matrix of a diag(weights)."""
    out = scratch(work, a.rows, min(width, a.cols))
    if a.cols > width:
        clear(out)
        fold(work, a, weights, seed, out)
    else:
        for j in range(a.cols):
            source, target = column(a, j), column(out, j)
            for i in range(a.rows):
                target[i] = weights[j] * source[i]
    return out


@inner
def _rank(weighted: Mat, left: float, allowed: float, sketch_width: float) -> int:
    """The fewest leading columns that leave a squared error of at most `allowed`."""
    rank = weighted.cols
    while rank:
        left += sum_of_squares(columns(weighted, rank - 1, 1))
        # A skeleton fits the sketch better than the matrix, by about this factor.
        if left > allowed * (1 - (rank - 1) / sketch_width) ** 2:
            break
        rank -= 1
    return rank


@compiled
def _decompose(
    state: Array,
    like: Array,
    child_weights: Array,
    is_leaf: bool,
    clusters: Array,
    request: tuple[Array, ...],
    scales: tuple[Array, Array],
    tests_from: Array,
    blocks: Array,
    threshold: float,
    writers: tuple[Array, ...],
    passed: Array,
) -> None:
    """Write out each cluster whose skeleton also fits the columns held back for the test."""
    work, start, below = begin(state, like), pointer(blocks), pointer(child_weights)
    rows, row_offsets, _, col_offsets = request
    skeletons, bases = pointer(writers[0]), pointer(writers[1])
    weights, norms = pointer(writers[2]), pointer(writers[3])
    for job in range(len(clusters)):
        i, marked, split = clusters[job], mark(work), tests_from[job]
        m = row_offsets[job + 1] - row_offsets[job]
        block = dense(start, m, col_offsets[job + 1] - col_offsets[job])
        start = advance(start, m * block.cols)
        row_scales = advance(pointer(scales[0]), row_offsets[job])
        col_scales = advance(pointer(scales[1]), col_offsets[job])

        width = SKETCH_COPIES * (m // 2 + 8)
        sketch = transposed(work, _sketch(work, columns(block, 0, split), col_scales, width, i))
        held_back = columns(block, split, block.cols - split)
        test = _sketch(work, held_back, advance(col_scales, split), _TEST_COLUMNS, ~i)
        lap(work, Phase.SKETCH.value)

        for p in range(m):
            candidate = column(sketch, p)
            for s in range(sketch.rows):
                candidate[s] *= row_scales[p]
        allowed = max(threshold**2, (_NOISE * epsilon(work)) ** 2 * sum_of_squares(sketch))
        order = take(work, work.state, m)
        lower = pivoted_gram_schmidt(work, sketch, allowed / 16, order)
        for j in range(lower.cols):
            for p in range(j, m):
                column(lower, j)[p] /= row_scales[order[p]]
        weighted = _weighted(work, below, i, is_leaf, unpermuted(work, lower, order))
        k = _rank(weighted, allowed / 16, allowed, width if split > width else np.inf)
        basis, r = vacant(work.real, bases, m, k), vacant(work.real, weights, k, k)
        qr(work, columns(weighted, 0, k), basis, r)
        divide_right(work, r, window(lower, 0, 0, k, k), False)

        at_skeleton, coefficients = scratch(work, k, test.cols), scratch(work, k, test.cols)
        for j in range(test.cols):
            for p in range(k):
                column(at_skeleton, j)[p] = column(test, j)[order[p]]
        gemm(work, 1.0, r, at_skeleton, 0.0, coefficients)
        error = _weighted(work, below, i, is_leaf, test)
        allowed = max(allowed, (_NOISE * epsilon(work)) ** 2 * sum_of_squares(error))
        gemm(work, -1.0, basis, coefficients, 1.0, error)
        passed[job] = k == m or sum_of_squares(error) <= 2 * allowed
        if passed[job]:
            emit(work.real, bases, i, 0, m, k)
            emit(work.real, weights, i, 0, k, k)
            skeleton, norm = (
                emit(work.state, skeletons, i, 0, k, 1),
                emit(work.real, norms, i, 0, k, 1),
            )
            for p in range(k):
                skeleton.start[p] = rows[row_offsets[job] + order[p]]
                norm.start[p] = sum_of_squares(columns(r, p, 1)) ** 0.5
        release(work, marked)
        lap(work, Phase.SKELETONIZE.value)


def _candidate_counts(far_field: FlatFarField, skeletons: Batches, clusters: Array) -> Array:
    if not skeletons:
        return np.diff(far_field.leaf_offsets)[clusters]
    counts = np.zeros(clusters[-1] + 1, np.int64)
    for batch in skeletons:
        mine = batch.i // 2 <= clusters[-1]
        np.add.at(counts, batch.i[mine] // 2, batch.rows[mine])
    if counts.max() > MOST_CANDIDATES:
        raise ValueError(
            f"this problem will not compress: ranks have passed {MOST_CANDIDATES // 2:,}. The "
            "kernel is too rough, noisy or oscillatory for this accuracy, or the points have too "
            "many dimensions; pass a larger `tol`, or lower `eta`"
        )
    return counts[clusters]


def skeletonize(
    workspace: Workspace,
    source: Source,
    far_field: FlatFarField,
    level: int,
    clusters: Array,
    threshold: float,
    effort: int,
    skeletons: Batches,
    scales: Batches,
    weights: Batches,
) -> Bundle:
    """One shard of one level, given the level below: `skeletons` and `scales` of the ring's
    children and its own, and `weights` of its own. All are empty at the leaves.

    Clusters that fail their test try again with more samples, at worst with every far point.
    """
    sizes, count = _candidate_counts(far_field, skeletons, clusters), len(clusters)
    linear, square = int(sizes.sum()), int(sizes @ sizes)
    writers = {
        "skeletons": Writer(count, linear, np.int64),
        "bases": Writer(count, square, np.float64),
        "weights": Writer(count, square, np.float64),
        "scales": Writer(count, linear, np.float64),
    }
    outputs = tuple(writer.state for writer in writers.values())
    depth, columns_bound = (
        (len(far_field.leaf_offsets) - 1).bit_length() - 1,
        most_columns(len(source.order)),
    )
    room = tuple(np.empty(size, np.int64) for size in (linear, count + 1, columns_bound, count + 1))
    room_scales, tests_from = (np.empty(linear), np.empty(columns_bound)), np.empty(count, np.int64)
    known = far_field.aligned(), table(skeletons, np.int64), table(scales, np.float64), level, depth
    below = table(weights, np.float64), level == depth

    pending = np.array(clusters, np.int64)
    while len(pending):
        passed, done = np.zeros(len(pending), bool), 0
        while done < len(pending):
            choice = pending[done:], effort, room, room_scales, tests_from
            jobs = workspace.call(choose_columns, np.float64, *known, *choice)
            request = Request(room[0], room[1][: jobs + 1], room[2], room[3][: jobs + 1])
            blocks = workspace.staging(request.offsets[-1])
            source.fill(workspace, request, blocks)
            chunk = pending[done : done + jobs], room, room_scales, tests_from, blocks
            workspace.call(
                _decompose, np.float64, *below, *chunk, threshold, outputs, passed[done:]
            )
            done += jobs
        pending, effort = pending[~passed], _EFFORT_STEP * effort
    return Bundle(**{name: writer.finish() for name, writer in writers.items()})
