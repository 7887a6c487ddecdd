"""Basis augmentation: the directions that a cluster's far field and its fill need together.

By default both are truncated at once, which takes the fewest. A named method follows the paper: it
keeps V, and finds a thin C with C Cᵀ ≈ Y Yᵀ, for Y = (I - V Vᵀ) F. C's leading left singular
vectors are then Y's.
"""

import math
from enum import IntEnum

from h2dask._batch.linalg import (
    eigh,
    gemm,
    gemm_tn,
    gram,
    left_singular,
    pivoted_cholesky,
    qr,
    triangular_factor,
)
from h2dask._batch.lowrank import pivoted_gram_schmidt, random_bits, unpermuted
from h2dask._batch.mat import (
    Mat,
    add_transposed,
    column,
    columns,
    copy,
    diagonal_of,
    doubles,
    epsilon,
    on_host,
    put_back,
    rows_of,
    scale_columns,
    scratch,
    sum_of_squares,
    take_columns,
    transposed,
    zeros,
)
from h2dask._batch.workspace import Work, take
from h2dask._native.jit import inner
from h2dask._policy.sampling import FILL_SAMPLES, SPARE_FILL_SAMPLES
from h2dask._policy.thresholds import FAINT


class Augment(IntEnum):
    AUTO = 0
    QR = 1
    GRAM = 2
    RANDOMIZED = 3


@inner
def _project_off(work: Work, basis: Mat, a: Mat) -> None:
    """a = (I - V Vᵀ) a."""
    coefficients = scratch(work, basis.cols, a.cols)
    gemm_tn(work, 1.0, basis, a, 0.0, coefficients)
    gemm(work, -1.0, basis, coefficients, 1.0, a)


@inner
def _by_gram(work: Work, basis: Mat, a: Mat, threshold: float) -> Mat:
    half = gram(work, transposed(work, a))
    _project_off(work, basis, half)
    g, order = transposed(work, half), take(work, work.state, a.rows)
    _project_off(work, basis, g)
    return unpermuted(work, pivoted_cholesky(work, g, threshold**2 / 64, order), order)


@inner
def _by_qr(work: Work, y: Mat, threshold: float) -> Mat:
    r, order = triangular_factor(work, transposed(work, y)), take(work, work.state, y.rows)
    return unpermuted(work, pivoted_gram_schmidt(work, r, threshold**2 / 16, order), order)


@inner
def _by_sampling(work: Work, y: Mat, threshold: float, seed: int) -> Mat:
    """Y Ω for random signs Ω, which doubles in width until it has columns to spare."""
    samples = FILL_SAMPLES
    while samples < y.cols:
        signs, sketch = scratch(work, y.cols, samples), scratch(work, y.rows, samples)
        drawn = on_host(work, signs)
        for p in range(y.cols * samples):
            drawn.start[p] = (random_bits(seed, p) >> 40 & 2) - 1
        put_back(work, drawn, signs)
        gemm(work, 1 / math.sqrt(samples), y, signs, 0.0, sketch)
        root = _by_qr(work, sketch, threshold)
        if root.cols + max(SPARE_FILL_SAMPLES, root.cols // 2) <= samples:
            return root
        samples *= 2
    return _by_qr(work, y, threshold)


@inner
def _leading_by_svd(work: Work, root: Mat, threshold: float, most: int) -> Mat:
    values = take(work, work.real, root.cols)
    vectors, count = left_singular(work, root, values), 0
    while count < min(vectors.cols, most) and values[count] > threshold:
        count += 1
    return columns(vectors, 0, count)


@inner
def _leading_by_eigh(work: Work, root: Mat, threshold: float, most: int) -> Mat:
    """The same span from Cᵀ C, which is faster, and as safe as the Gram matrix that C came from."""
    p, count = root.cols, 0
    vectors, squares = scratch(work, p, p), take(work, work.real, p)
    gemm_tn(work, 1.0, root, root, 0.0, vectors)
    eigh(work, vectors, squares)
    while count < min(p, most) and squares[p - 1 - count] > threshold**2:
        count += 1
    out = scratch(work, root.rows, count)
    gemm(work, 1.0, root, columns(vectors, p - count, count), 0.0, out)
    return out


@inner
def _fill_directions(
    work: Work, basis: Mat, fill: Mat, threshold: float, method: int, seed: int
) -> Mat:
    """Columns that span V̄ = truncSVD((I - V Vᵀ) F), in scratch. Overwrites the fill."""
    squares, eps = sum_of_squares(work, fill), epsilon(work)
    threshold = max(threshold, 2 * eps * math.sqrt(squares))  # below this is rounding
    if squares <= threshold**2 or basis.cols == basis.rows:
        return columns(basis, 0, 0)
    _project_off(work, basis, fill)
    most = basis.rows - basis.cols
    if method == Augment.GRAM.value:
        return _leading_by_eigh(work, _by_gram(work, basis, fill, threshold), threshold, most)
    if method == Augment.RANDOMIZED.value:
        root = _by_sampling(work, fill, threshold, seed)
    else:
        root = _by_qr(work, fill, threshold)
    return _leading_by_svd(work, root, threshold, most)


@inner
def leading(work: Work, rows: Mat, threshold: float) -> Mat:
    """Columns that span the right singular vectors of `rows` above the threshold, as Stewart's
    QLP finds them: a pivoted root, and a second pivoted step that grades it. Overwrites `rows`."""
    threshold = max(threshold, 2 * epsilon(work) * math.sqrt(sum_of_squares(work, rows)))
    order = take(work, work.state, rows.cols)
    root = unpermuted(work, pivoted_gram_schmidt(work, rows, threshold**2 / 8, order), order)
    graded = pivoted_cholesky(work, gram(work, root), threshold**2, order)
    pivots, factors = on_host(work, diagonal_of(graded)), doubles(work, graded.cols)
    for j in range(graded.cols):
        factors[j] = 1 / column(pivots, j)[0]
    scale_columns(work, graded, factors, graded)
    out = scratch(work, root.rows, graded.cols)
    gemm(work, 1.0, root, unpermuted(work, graded, order), 0.0, out)
    return out


@inner
def _stacked(work: Work, basis: Mat, strengths: Mat, fill: Mat, threshold: float) -> Mat:
    """[V diag(strengths), F]ᵀ, in scratch."""
    chosen, factors, count = take(work, work.state, basis.cols), doubles(work, basis.cols), 0
    for j in range(basis.cols):
        if strengths.start[j] > FAINT * threshold:
            chosen[count], factors[count] = j, strengths.start[j]
            count += 1
    far, out = scratch(work, basis.rows, count), zeros(work, count + fill.cols, basis.rows)
    take_columns(work, basis, chosen, factors, far)
    add_transposed(work, far, out)
    add_transposed(work, fill, rows_of(out, count, fill.cols))
    return out


@inner
def truncated(
    work: Work,
    basis: Mat,
    strengths: Mat,
    fill: Mat,
    threshold: float,
    method: int | None,
    seed: int,
) -> Mat:
    """Columns that span Ṽ = [V, V̄], in scratch. This is the paper's truncSVD."""
    if method is None:
        return leading(work, _stacked(work, basis, strengths, fill, threshold), threshold)
    far = leading(work, _stacked(work, basis, strengths, columns(fill, 0, 0), threshold), threshold)
    both = complement(work, far)
    extra = _fill_directions(work, columns(both, 0, far.cols), fill, threshold, method, seed)
    copy(work, extra, columns(both, far.cols, extra.cols))
    return columns(both, 0, far.cols + extra.cols)


@inner
def complement(work: Work, directions: Mat) -> Mat:
    """An orthogonal matrix, in scratch, whose first columns span these."""
    q = scratch(work, directions.rows, directions.rows)
    qr(work, directions, q, scratch(work, 0, 0))
    return q
