"""Skeletons and orthonormal bases, by interpolative decomposition against the far field.

For a cluster with orthonormal basis U, skeleton points s and weights R,

    A[cluster, far] ≈ U R A[s, far].

A parent works on its candidates c, with W = diag(R_left, R_right). It finds s among them with
W A[c, far] ≈ V R A[s, far], and V holds its transfer matrices.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Bundle, native
from h2dask._batch.closures import bound, for_each
from h2dask._batch.linalg import divide_right, gemm, qr
from h2dask._batch.lowrank import (
    SKETCH_COPIES,
    fold,
    pivoted_gram_schmidt,
    unpermuted,
)
from h2dask._batch.mat import (
    Mat,
    block_in,
    column_norms,
    columns,
    copy,
    divide_rows,
    doubles,
    epsilon,
    on_host,
    rows_of,
    scale_columns,
    scratch,
    sum_of_squares,
    take_part,
    take_rows,
    transposed,
    window,
    zeros,
)
from h2dask._batch.table import (
    HostNumbers,
    Integers,
    Numbers,
    Writer,
    emit,
    finished,
    get,
    pointers,
    states,
    tables,
)
from h2dask._batch.workspace import (
    Phase,
    Work,
    Workspace,
    begin,
    lap,
    mark,
    release,
    take,
)
from h2dask._build.skeleton.far_field import FlatFarField
from h2dask._build.skeleton.sample import Below, Level, Sample, candidate_count, choose_columns
from h2dask._entries.evaluator import Evaluator, evaluate
from h2dask._entries.source import Source
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import brief, compiled, inner
from h2dask._native.loops import dot
from h2dask._policy.sampling import TEST_COLUMNS, Oversampling
from h2dask._policy.thresholds import NOISE_MARGIN, ROUNDINGS, TEST_SLACK, Noise

MOST_CANDIDATES = 8000
_MOST_ATTEMPTS = 40  # long before which a sample has every far point, and nothing left to test


class Skeletons(NamedTuple):
    """What a level's clusters get."""

    skeletons: Integers  # s
    bases: Numbers  # V
    weights: Numbers  # R
    scales: HostNumbers  # the norms of R's columns
    strengths: HostNumbers  # the norms of the rows of R A[s, far]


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
def _sketch(
    work: Work, entries: Evaluator, sample: Sample, start: int, stop: int, width: int, seed: int
) -> Mat:
    """At most `width` columns with about the Gram matrix of these weighted columns of the sample.
    Each gives one for each side, and for each of its real and imaginary parts, so that one real
    basis spans them all. A sketch that has room for all takes them whole."""
    m, count, parts = sample.rows.rows, stop - start, entries.parts
    copies, step = entries.sides * parts, max(entries.chunk // max(m, 1), 1)
    sketch = _blank(work, m, min(width, copies * count))
    for first in range(start, stop, step):
        marked, some = mark(work), rows_of(sample.cols, first, min(step, stop - first))
        block = evaluate(work, entries, sample.rows, some)
        weights = rows_of(sample.col_weights, first, some.rows)
        for number in range(copies):
            values = columns(block, number // parts * some.rows, some.rows)
            if parts > 1:
                pairs, values = values, scratch(work, m, some.rows)
                take_part(work, pairs, number % 2, values)
            left = number * count + first - start
            if copies * count > width:
                fold(work, values, weights, left, seed, sketch)
            else:
                scale_columns(work, values, weights.start, columns(sketch, left, some.rows))
        release(work, marked)
        lap(work, Phase.SKETCH.value)
    return sketch


@inner
def _rank(work: Work, weighted: Mat, left: float, allowed: float, sketch_width: float) -> int:
    """The fewest leading columns that leave a squared error of at most `allowed`."""
    rank, norms = weighted.cols, scratch(work, 1, weighted.cols)
    column_norms(work, weighted, norms)
    norms = on_host(work, norms)
    while rank:
        left += norms.start[rank - 1] ** 2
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
    sketch = transposed(work, _sketch(work, entries, sample, 0, sample.tests_from, width, i))
    test = _sketch(work, entries, sample, sample.tests_from, sample.cols.rows, TEST_COLUMNS, ~i)
    scale_columns(work, sketch, row_scales, sketch)
    blur = max(ROUNDINGS * epsilon(work), NOISE_MARGIN * noise.relative) ** 2
    count = dot(m, row_scales, row_scales) * dot(sample.tests_from, col_scales, col_scales) * copies
    floor = blur * sum_of_squares(work, sketch) + (NOISE_MARGIN * noise.absolute) ** 2 * count
    allowed = max(threshold**2, floor)
    order = take(work, work.state, m)
    lower = pivoted_gram_schmidt(work, sketch, allowed / 16, order)
    in_order = doubles(work, m)
    for p in range(m):
        in_order[p] = row_scales[order[p]]
    divide_rows(work, lower, in_order)
    weighted = _weighted(work, below, i, is_leaf, unpermuted(work, lower, order))
    is_folded = copies * sample.tests_from > width
    k = _rank(work, weighted, allowed / 16, allowed, width if is_folded else np.inf)
    basis, r = scratch(work, m, k), scratch(work, k, k)
    qr(work, columns(weighted, 0, k), basis, r)
    fitted = transposed(work, r)
    divide_right(work, r, window(lower, 0, 0, k, k), False)

    at_skeleton, coefficients = scratch(work, k, test.cols), scratch(work, k, test.cols)
    take_rows(work, test, order, at_skeleton)
    gemm(work, 1.0, r, at_skeleton, 0.0, coefficients)
    error = _weighted(work, below, i, is_leaf, test)
    allowed = max(allowed, blur * sum_of_squares(work, error))
    gemm(work, -1.0, basis, coefficients, 1.0, error)
    if not (is_final or k == m or sum_of_squares(work, error) <= TEST_SLACK * allowed):
        return False

    copy(work, basis, emit(work.real, out.bases, i, 0, m, k))
    copy(work, r, emit(work.real, out.weights, i, 0, k, k))
    norms = scratch(work, 1, 3 * k)
    for number, block in enumerate((r, fitted, transposed(work, coefficients))):
        column_norms(work, block, columns(norms, number * k, k))
    found = on_host(work, norms).start
    skeleton = emit(work.state, out.skeletons, i, 0, k, 1)
    scales = emit(work.real, out.scales, i, 0, k, 1)
    strengths = emit(work.real, out.strengths, i, 0, k, 1)
    for p in range(k):
        skeleton.start[p], scales.start[p] = sample.rows.start[order[p]], found[p]
        # A sample understates the weak directions that were fitted to it; the test does not.
        strengths.start[p] = max(found[k + p], found[2 * k + p])
    return True


@inner
def _take_cluster(
    p: int,
    work: Work,
    entries: Evaluator,
    level: Level,
    clusters: Pointer,
    threshold: float,
    noise: Noise,
    oversampling: Oversampling,
    out: Skeletons,
) -> None:
    i = clusters[p]
    for attempt in range(_MOST_ATTEMPTS):
        marked, sample = mark(work), choose_columns(work, level, i, oversampling, attempt)
        is_final = attempt + 1 >= min(oversampling.attempts, _MOST_ATTEMPTS)
        passed = _decompose(work, entries, level, i, sample, threshold, noise, is_final, out)
        release(work, marked)
        lap(work, Phase.SKELETONIZE.value)
        if passed:
            break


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
    arguments = work, entries, level, pointer(clusters), threshold, noise, oversampling, out
    for_each(work, len(clusters), bound(_take_cluster, arguments))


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
    known, far_field, count = (
        tables(below, np.float64, workspace.device),
        far_field.aligned(),
        len(clusters),
    )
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
        skeletons=Writer(count, linear, np.int64, workspace, on_host=True),
        bases=Writer(count, square, np.float64, workspace),
        weights=Writer(count, square, np.float64, workspace),
        scales=Writer(count, linear, np.float64, workspace, on_host=True),
        strengths=Writer(count, linear, np.float64, workspace, on_host=True),
    )
    workspace.run(
        _skeletonize,
        np.float64,
        entries=source.evaluator(workspace.device),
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
