"""Skeletons and orthonormal bases, by interpolative decomposition against the far field.

For a cluster with orthonormal basis U, skeleton points s and weights R,

    A[cluster, far] ≈ U R A[s, far].

A parent works on its candidates c, with W = diag(R_left, R_right). It finds s among them with
W A[c, far] ≈ V R A[s, far], and V holds its transfer matrices.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import divide_right, gemm, qr
from h2dask._batch.lowrank import SKETCH_COPIES, fold, pivoted_gram_schmidt, unpermuted
from h2dask._batch.mat import (
    Mat,
    block_in,
    clear,
    column,
    columns,
    epsilon,
    rows_of,
    scale,
    scratch,
    sum_of_squares,
    transposed,
    window,
)
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.records import Integers, Numbers, finished, pointers, states, tables
from h2dask._batch.short import dot, scaled_copy
from h2dask._batch.table import Writer, emit, get, vacant
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._build.sample import Below, Effort, FlatFarField, Sample, choose_columns
from h2dask._matrix.data import Noise
from h2dask._matrix.source import Request, Source

MOST_CANDIDATES = 8000
_TEST_COLUMNS, _TEST_SLACK = 32, 3
_NOISE = 32  # errors below this many roundings of the block cannot be told from rank
_NOISE_MARGIN = 2.5  # and likewise, this many times the entries' own noise
_EFFORT_STEP = 3


class Skeletons(NamedTuple):
    """What a level's clusters get."""

    skeletons: Integers  # s
    bases: Numbers  # V
    weights: Numbers  # R
    scales: Numbers  # the norms of R's columns
    strengths: Numbers  # the norms of the rows of R A[s, far]


@inner
def _weighted(work: Work, weights: Pointer, i: int, is_leaf: bool, a: Mat) -> Mat:
    """W a, which at a leaf is a itself."""
    if is_leaf:
        return a
    out, top = scratch(work, a.rows, a.cols), 0
    for child in range(2 * i, 2 * i + 2):
        r = get(work, weights, child, 0)
        gemm(work, 1.0, r, rows_of(a, top, r.rows), 0.0, rows_of(out, top, r.rows))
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
            scaled_copy(a.rows, weights[j], column(a, j), column(out, j))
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
    inputs: Below,
    outputs: Skeletons,
    is_leaf: bool,
    clusters: Array,
    sample: Sample,
    blocks: Array,
    threshold: float,
    noise: Noise,
    is_final: bool,
    passed: Array,
) -> None:
    """Write out each cluster whose skeleton also fits the columns held back for the test."""
    work, start, out = begin(state, like), 0, pointers(outputs)
    below, row_offsets, col_offsets = (
        pointer(inputs.weights),
        sample.row_offsets,
        sample.col_offsets,
    )
    for job in range(len(clusters)):
        i, marked, split = clusters[job], mark(work), sample.tests_from[job]
        m = row_offsets[job + 1] - row_offsets[job]
        block = block_in(blocks, start, m, col_offsets[job + 1] - col_offsets[job])
        start += m * block.cols
        row_scales = block_in(sample.row_weights, row_offsets[job], m, 1).start
        col_scales = block_in(sample.col_weights, col_offsets[job], split, 1).start
        test_scales = block_in(sample.col_weights, col_offsets[job] + split, block.cols - split, 1)

        width = SKETCH_COPIES * (3 * m // 8 + 8)
        sketch = transposed(work, _sketch(work, columns(block, 0, split), col_scales, width, i))
        held_back = columns(block, split, block.cols - split)
        test = _sketch(work, held_back, test_scales.start, _TEST_COLUMNS, ~i)
        lap(work, Phase.SKETCH.value)

        for p in range(m):
            scale(columns(sketch, p, 1), row_scales[p])
        blur = max(_NOISE * epsilon(work), _NOISE_MARGIN * noise.relative) ** 2
        entries = dot(m, row_scales, row_scales) * dot(split, col_scales, col_scales)
        floor = blur * sum_of_squares(sketch) + (_NOISE_MARGIN * noise.absolute) ** 2 * entries
        allowed = max(threshold**2, floor)
        order = take(work, work.state, m)
        lower = pivoted_gram_schmidt(work, sketch, allowed / 16, order)
        for j in range(lower.cols):
            for p in range(j, m):
                column(lower, j)[p] /= row_scales[order[p]]
        weighted = _weighted(work, below, i, is_leaf, unpermuted(work, lower, order))
        k = _rank(weighted, allowed / 16, allowed, width if split > width else np.inf)
        basis, r = vacant(work.real, out.bases, m, k), vacant(work.real, out.weights, k, k)
        qr(work, columns(weighted, 0, k), basis, r)
        fitted = transposed(work, r)
        divide_right(work, r, window(lower, 0, 0, k, k), False)

        at_skeleton, coefficients = scratch(work, k, test.cols), scratch(work, k, test.cols)
        for j in range(test.cols):
            for p in range(k):
                column(at_skeleton, j)[p] = column(test, j)[order[p]]
        gemm(work, 1.0, r, at_skeleton, 0.0, coefficients)
        error = _weighted(work, below, i, is_leaf, test)
        allowed = max(allowed, blur * sum_of_squares(error))
        gemm(work, -1.0, basis, coefficients, 1.0, error)
        passed[job] = is_final or k == m or sum_of_squares(error) <= _TEST_SLACK * allowed
        if passed[job]:
            emit(work.real, out.bases, i, 0, m, k)
            emit(work.real, out.weights, i, 0, k, k)
            # A sample understates the weak directions that were fitted to it; the test does not.
            strengths, tested = (
                emit(work.real, out.strengths, i, 0, k, 1),
                transposed(work, coefficients),
            )
            skeleton = emit(work.state, out.skeletons, i, 0, k, 1)
            norm = emit(work.real, out.scales, i, 0, k, 1)
            for p in range(k):
                skeleton.start[p] = sample.rows[row_offsets[job] + order[p]]
                squares = (
                    sum_of_squares(columns(fitted, p, 1)),
                    sum_of_squares(columns(tested, p, 1)),
                )
                strengths.start[p] = max(squares[0], squares[1]) ** 0.5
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


def _evaluate(
    workspace: Workspace, source: Source, sample: Sample, jobs: int
) -> tuple[Sample, Array]:
    """The sampled blocks, as real ones. A column becomes one for each side, and for each of its
    real and imaginary parts, so that one real basis spans them all."""
    tops, lefts = sample.row_offsets[: jobs + 1], sample.col_offsets[: jobs + 1]
    request = Request(rows=sample.rows, row_offsets=tops, cols=sample.cols, col_offsets=lefts)
    parts = 1 + source.is_complex
    blocks = workspace.staging(source.sides * parts * request.entries)
    if source.sides * parts == 1:
        source.fill(workspace, request, blocks)
        return sample, blocks
    offsets, one_side = request.offsets, np.empty(request.entries, source.dtype)
    for side in range(source.sides):
        source.fill(workspace, request, one_side, side)
        for job in np.flatnonzero(np.diff(offsets)).tolist():
            span, m = slice(offsets[job], offsets[job + 1]), tops[job + 1] - tops[job]
            given = one_side[span].view(np.float64).reshape(-1, m, parts)
            target = blocks.reshape(-1, source.sides * parts)[span]
            target.reshape(-1, source.sides, parts, m)[:, side] = given.transpose(0, 2, 1)
    copies = source.sides * parts
    return sample._replace(
        col_offsets=copies * lefts,
        col_weights=sample.col_weights[: lefts[-1]].repeat(copies),
        tests_from=copies * sample.tests_from[:jobs],
    ), blocks


def skeletonize(
    workspace: Workspace,
    *,
    source: Source,
    far_field: FlatFarField,
    level: int,
    clusters: Array,
    threshold: float,
    noise: Noise,
    effort: Effort,
    below: Below,
) -> Bundle:
    """The `Skeletons` of one shard of one level.

    Clusters that fail their test try again with more samples, at worst with every far point.
    """
    sizes, count = _candidate_counts(far_field, below.skeletons, clusters), len(clusters)
    linear, square = int(sizes.sum()), int(sizes @ sizes)
    writers = Skeletons(
        skeletons=Writer(count, linear, np.int64),
        bases=Writer(count, square, np.float64),
        weights=Writer(count, square, np.float64),
        scales=Writer(count, linear, np.float64),
        strengths=Writer(count, linear, np.float64),
    )
    known, outputs, far_field = tables(below, np.float64), states(writers), far_field.aligned()
    sample, pending = Sample.room(count, linear, len(source.order)), np.array(clusters, np.int64)
    attempt = 0
    while len(pending):
        passed, done = np.zeros(len(pending), bool), 0
        while done < len(pending):
            jobs = workspace.call(
                choose_columns,
                np.float64,
                far_field=far_field,
                below=known,
                number=level,
                depth=far_field.depth,
                clusters=pending[done:],
                effort=effort.times(_EFFORT_STEP**attempt),
                attempt=attempt,
                sample=sample,
            )
            real, blocks = _evaluate(workspace, source, sample, jobs)
            workspace.call(
                _decompose,
                np.float64,
                inputs=known,
                outputs=outputs,
                is_leaf=level == far_field.depth,
                clusters=pending[done : done + jobs],
                sample=real,
                blocks=blocks,
                threshold=threshold,
                noise=noise,
                is_final=attempt + 1 >= effort.attempts,
                passed=passed[done:],
            )
            done += jobs
        pending, attempt = pending[~passed], attempt + 1
    return Bundle(**finished(writers))
