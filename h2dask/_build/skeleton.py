"""Skeletons and orthonormal bases, by interpolative decomposition against the far field.

For a cluster with orthonormal basis U, skeleton points s and weights R,

    A[cluster, far] ≈ U R A[s, far].

A parent works on its candidates c, with W = diag(R_left, R_right). It finds s among them with
W A[c, far] ≈ V R A[s, far], and V holds its transfer matrices.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Bundle, native
from h2dask._batch.evaluator import Evaluator, evaluate
from h2dask._batch.jit import brief, compiled, inner
from h2dask._batch.linalg import divide_right, gemm, qr
from h2dask._batch.lowrank import (
    SKETCH_COPIES,
    pivoted_gram_schmidt,
    random_bits,
    scatter,
    unpermuted,
)
from h2dask._batch.mat import (
    Mat,
    block_in,
    column,
    columns,
    epsilon,
    rows_of,
    scale,
    scratch,
    sum_of_squares,
    transposed,
    window,
    zeros,
)
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.records import Integers, Numbers, finished, pointers, states, tables
from h2dask._batch.short import dot, scaled_copy
from h2dask._batch.table import Writer, emit, get, vacant
from h2dask._batch.workspace import (
    Phase,
    Work,
    Workspace,
    begin,
    count_flops,
    lap,
    mark,
    release,
    take,
)
from h2dask._build.far_field import FlatFarField
from h2dask._build.sample import Below, Level, Sample, candidate_count, choose_columns
from h2dask._matrix.source import Source
from h2dask._policy.sampling import TEST_COLUMNS, Oversampling
from h2dask._policy.thresholds import NOISE_MARGIN, ROUNDINGS, TEST_SLACK, Noise

MOST_CANDIDATES = 8000
_MOST_ATTEMPTS = 40  # long before which a sample has every far point, and nothing left to test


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
def _blank(work: Work, rows: int, cols: int) -> Mat:
    """Zeros, in columns that each start a cache line."""
    return rows_of(zeros(work, (rows + 7) & -8, cols), 0, rows)


@inner
def _fold(values: Pointer, weight: float, number: int, count: int, seed: int, sketch: Mat) -> None:
    """Add column `number` of `count` to a sketch, which takes it whole if it has room for all."""
    if count > sketch.cols:
        scatter(values, sketch.rows, 0.5 * weight, random_bits(seed, number), sketch)
    else:
        scaled_copy(sketch.rows, weight, values, column(sketch, number))


@inner
def _sketches(
    work: Work, entries: Evaluator, sample: Sample, width: int, seed: int
) -> tuple[Mat, Mat]:
    """At most `width` columns with about the Gram matrix of the weighted sample, and likewise a
    few for the test. A column of the sample gives one for each side, and for each of its real and
    imaginary parts, so that one real basis spans them all."""
    m, split, parts = sample.rows.rows, sample.tests_from, entries.parts
    copies, step = entries.sides * parts, max(entries.chunk // max(m, 1), 1)
    fitted, tested = copies * split, copies * (sample.cols.rows - split)
    sketch, test = _blank(work, m, min(width, fitted)), _blank(work, m, min(TEST_COLUMNS, tested))
    for first in range(0, sample.cols.rows, step):
        marked, some = mark(work), rows_of(sample.cols, first, min(step, sample.cols.rows - first))
        block, part = evaluate(work, entries, sample.rows, some), scratch(work, m, 1).start
        for j in range(first, first + some.rows):
            for copy in range(copies):
                values = column(block, copy // parts * some.rows + j - first)
                if parts > 1:
                    for p in range(m):
                        part[p] = values[2 * p + copy % 2]
                    values = part
                weight, number = sample.col_weights.start[j], copies * j + copy
                if j < split:
                    _fold(values, weight, number, fitted, seed, sketch)
                else:
                    _fold(values, weight, number - fitted, tested, ~seed, test)
        count_flops(work, 2 * SKETCH_COPIES * block.rows * block.cols)
        release(work, marked)
        lap(work, Phase.SKETCH.value)
    return sketch, test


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


@inner
def _decompose(
    work: Work,
    entries: Evaluator,
    level: Level,
    i: int,
    sample: Sample,
    threshold: float,
    noise: Noise,
    is_final: bool,
    out: Skeletons,
) -> bool:
    """Write out cluster i's skeleton, if it also fits the columns held back for the test."""
    below, is_leaf = level.below.weights, level.number == level.depth
    m, row_scales, col_scales = sample.rows.rows, sample.row_weights, sample.col_weights.start
    width, copies = SKETCH_COPIES * (3 * m // 8 + 8), entries.sides * entries.parts
    sketch, test = _sketches(work, entries, sample, width, i)
    sketch = transposed(work, sketch)
    for p in range(m):
        scale(columns(sketch, p, 1), row_scales[p])
    blur = max(ROUNDINGS * epsilon(work), NOISE_MARGIN * noise.relative) ** 2
    count = dot(m, row_scales, row_scales) * dot(sample.tests_from, col_scales, col_scales) * copies
    floor = blur * sum_of_squares(sketch) + (NOISE_MARGIN * noise.absolute) ** 2 * count
    allowed = max(threshold**2, floor)
    order = take(work, work.state, m)
    lower = pivoted_gram_schmidt(work, sketch, allowed / 16, order)
    for j in range(lower.cols):
        for p in range(j, m):
            column(lower, j)[p] /= row_scales[order[p]]
    weighted = _weighted(work, below, i, is_leaf, unpermuted(work, lower, order))
    is_folded = copies * sample.tests_from > width
    k = _rank(weighted, allowed / 16, allowed, width if is_folded else np.inf)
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
    if not (is_final or k == m or sum_of_squares(error) <= TEST_SLACK * allowed):
        return False

    emit(work.real, out.bases, i, 0, m, k)
    emit(work.real, out.weights, i, 0, k, k)
    skeleton = emit(work.state, out.skeletons, i, 0, k, 1)
    norms = emit(work.real, out.scales, i, 0, k, 1)
    # A sample understates the weak directions that were fitted to it; the test does not.
    strengths, tested = emit(work.real, out.strengths, i, 0, k, 1), transposed(work, coefficients)
    for p in range(k):
        skeleton.start[p] = sample.rows.start[order[p]]
        squares = sum_of_squares(columns(fitted, p, 1)), sum_of_squares(columns(tested, p, 1))
        strengths.start[p] = max(squares[0], squares[1]) ** 0.5
        norms.start[p] = sum_of_squares(columns(r, p, 1)) ** 0.5
    return True


@compiled
def _skeletonize(
    state: Array,
    like: Array,
    entries: Evaluator,
    far_field: FlatFarField,
    below: Below,
    outputs: Skeletons,
    number: int,
    depth: int,
    clusters: Array,
    threshold: float,
    noise: Noise,
    oversampling: Oversampling,
) -> None:
    work, (n, dimension), out = begin(state, like), far_field.coordinates.shape, pointers(outputs)
    points = block_in(far_field.coordinates, 0, dimension, n)
    level = Level(pointers(far_field), pointers(below), number, depth, points)
    for i in clusters:
        for attempt in range(_MOST_ATTEMPTS):
            marked, sample = mark(work), choose_columns(work, level, i, oversampling, attempt)
            is_final = attempt + 1 >= min(oversampling.attempts, _MOST_ATTEMPTS)
            passed = _decompose(work, entries, level, i, sample, threshold, noise, is_final, out)
            release(work, marked)
            lap(work, Phase.SKELETONIZE.value)
            if passed:
                break


@brief
def _count_candidates(
    leaf_offsets: Array, skeletons: Array, is_leaf: bool, clusters: Array
) -> tuple[int, int, int]:
    """The most that a cluster has, the sum for all, and the sum of squares."""
    most = linear = square = 0
    for i in clusters:
        m = candidate_count(pointer(leaf_offsets), pointer(skeletons), is_leaf, i)
        most, linear, square = max(most, m), linear + m, square + m * m
    return most, linear, square


def skeletonize(
    workspace: Workspace,
    *,
    source: Source,
    far_field: FlatFarField,
    level: int,
    clusters: Array,
    threshold: float,
    noise: Noise,
    oversampling: Oversampling,
    below: Below,
) -> Bundle:
    """The `Skeletons` of one shard of one level.

    Clusters that fail their test try again with more samples, at worst with every far point.
    """
    known, far_field, count = tables(below, np.float64), far_field.aligned(), len(clusters)
    clusters, is_leaf = native(clusters, np.int64), level == far_field.depth
    most, linear, square = _count_candidates(
        far_field.leaf_offsets, known.skeletons, is_leaf, clusters
    )
    if most > MOST_CANDIDATES and not is_leaf:
        raise ValueError(
            f"this problem will not compress: ranks have passed {MOST_CANDIDATES // 2:,}. The "
            "kernel is too rough, noisy or oscillatory for this accuracy, or the points have too "
            "many dimensions; pass a larger `tol`, or lower `eta`"
        )
    writers = Skeletons(
        skeletons=Writer(count, linear, np.int64),
        bases=Writer(count, square, np.float64),
        weights=Writer(count, square, np.float64),
        scales=Writer(count, linear, np.float64),
        strengths=Writer(count, linear, np.float64),
    )
    workspace.call(
        _skeletonize,
        np.float64,
        entries=source.evaluator(),
        far_field=far_field,
        below=known,
        outputs=states(writers),
        number=level,
        depth=far_field.depth,
        clusters=clusters,
        threshold=float(threshold),
        noise=noise,
        oversampling=oversampling,
    )
    return Bundle(**finished(writers))
