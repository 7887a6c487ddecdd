"""BLAS and LAPACK on views. Each call counts its flops and bytes, and frees its own scratch.

A GPU leaves the rare ones to the host: `triangular_factor`, `eigh` and `left_singular` fetch their
blocks, and `lu` and `divide_by_lu` must be given blocks that are there.
"""

from numpy.linalg import LinAlgError

from h2dask._batch import device
from h2dask._batch.device import on_device
from h2dask._batch.householder import MOST_COLUMNS, small_qr
from h2dask._batch.mat import (
    Mat,
    clear,
    clone,
    column,
    columns,
    identity,
    on_host,
    put_back,
    rows_of,
    scratch,
    touch,
    transposed,
    window,
)
from h2dask._batch.products import product
from h2dask._batch.tiles import suits_tiles
from h2dask._batch.workspace import Work, count_flops, host, mark, release, take
from h2dask._native.intrinsics import Pointer, as_blas_ints, routine
from h2dask._native.jit import inner

_N, _T, _L, _R, _U, _V, _S = map(ord, "NTLRUVS")
_trsm = routine("blas", "trsm", "sdcz")
_syrk, _getrf = routine("blas", "syrk"), routine("lapack", "getrf", "sdcz")
_potrf, _pstrf, _geqrt, _gemqrt, _syevd, _gesdd = (
    routine("lapack", x) for x in ("potrf", "pstrf", "geqrt", "gemqrt", "syevd", "gesdd")
)
_PANEL = 32  # columns of work space per row that let LAPACK use its blocked code
_BAND = 24  # columns of a triangle that are one product


@inner
def gemm(work: Work, alpha: float, a: Mat, b: Mat, beta: float, c: Mat) -> None:
    """c = alpha a b + beta c, for beta 0 or 1."""
    product(work, _N, _N, alpha, a, b, beta, c)


@inner
def gemm_tn(work: Work, alpha: float, a: Mat, b: Mat, beta: float, c: Mat) -> None:
    """c = alpha aᵀ b + beta c, for beta 0 or 1."""
    product(work, _T, _N, alpha, a, b, beta, c)


@inner
def gemm_nt(work: Work, alpha: float, a: Mat, b: Mat, beta: float, c: Mat) -> None:
    """c = alpha a bᵀ + beta c, for beta 0 or 1."""
    product(work, _N, _T, alpha, a, b, beta, c)


@inner
def gram(work: Work, a: Mat) -> Mat:
    """aᵀ a, both triangles, in scratch."""
    n = a.cols
    g = scratch(work, n, n)
    if on_device(a.start):
        gemm_tn(work, 1.0, a, a, 0.0, g)
        return g
    if a.rows and suits_tiles(a, n):
        marked, rows = mark(work), transposed(work, a)
        for first in range(0, n, _BAND):
            top = max(min(first, n - _BAND), 0)  # so that no product is too short for a tile
            band = window(g, top, first, n - top, min(_BAND, n - first))
            gemm(work, 1.0, rows_of(rows, top, band.rows), columns(a, first, band.cols), 0.0, band)
        release(work, marked)
    else:
        _syrk((_L, _T, n, a.rows, 1.0, a.start, a.stride, 0.0, g.start, g.stride))
        count_flops(work, n * n * a.rows)
        touch(work, a)
    for j in range(n):
        for i in range(j):
            g.start[i + j * n] = g.start[j + i * n]
    return g


@inner
def cholesky(work: Work, a: Mat) -> bool:
    """a = L Lᵀ, in place in the lower triangle. False if a is not positive definite."""
    if on_device(a.start):
        return device.cholesky(work, a, 0.0, 0) == a.rows
    count_flops(work, a.rows**3 // 3)
    return _potrf((_L, a.rows, a.start, a.stride)) == 0


@inner
def divide_right(work: Work, b: Mat, lower: Mat, transpose: bool) -> None:
    """b = b L⁻¹, or b L⁻ᵀ."""
    if on_device(b.start):
        device.divide_right(work, b, lower, transpose)
        return
    shape = _R, _L, _T if transpose else _N, _N, b.rows, b.cols
    _trsm(shape + (1.0, lower.start, lower.stride, b.start, b.stride))
    count_flops(work, b.rows * b.cols * b.cols)
    touch(work, b)


@inner
def lu(work: Work, a: Mat, swaps: Pointer) -> None:
    """L U in the place of a, once each row p in turn has been swapped with row `swaps[p]`."""
    rows = as_blas_ints(take(work, work.state, a.rows))
    _getrf((a.rows, a.cols, a.start, a.stride, rows))
    for p in range(a.rows):
        swaps[p] = rows[p] - 1
    count_flops(work, 2 * a.rows**3 // 3)


@inner
def divide_by_lu(work: Work, left: Mat, right: Mat, factors: Mat) -> None:
    """left = left L⁻ᵀ, and right = right U⁻¹."""
    rest = left.rows, left.cols, 1.0, factors.start, factors.stride
    _trsm((_R, _L, _T, _U) + rest + (left.start, left.stride))
    _trsm((_R, _U, _N, _N) + rest + (right.start, right.stride))
    count_flops(work, 2 * left.rows * left.cols * left.cols)


@inner
def pivoted_cholesky(work: Work, g: Mat, smallest: float, order: Pointer) -> Mat:
    """A lower trapezoidal L, in the place of g, with g[order, order] ≈ L Lᵀ.

    It stops when no diagonal entry above `smallest` is left.
    """
    if on_device(g.start):
        return columns(g, 0, device.cholesky(work, g, smallest, order))
    n, marked = g.rows, mark(work)
    largest = 0.0
    for j in range(n):
        order[j] = j
        largest = max(largest, column(g, j)[j])
    if not largest > smallest:  # LAPACK takes its first pivot without asking
        return columns(g, 0, 0)
    pivots = as_blas_ints(take(work, work.state, n + 1))
    found = as_blas_ints(take(work, work.state, 1))
    _pstrf((_L, n, g.start, g.stride, pivots, found, smallest, take(work, work.real, 2 * n)))
    rank = found[0] + 0
    for j in range(n):
        order[j] = pivots[j] - 1
    for j in range(rank):
        clear(work, window(g, 0, j, j, 1))
    count_flops(work, n * rank * rank)
    release(work, marked)
    return columns(g, 0, rank)


@inner
def _upper_triangle(a: Mat, r: Mat) -> None:
    for j in range(r.cols):
        source, target = column(a, j), column(r, j)
        for i in range(r.rows):
            target[i] = source[i] if i <= j else 0


@inner
def _reflectors(work: Work, a: Mat) -> Mat:
    """Overwrite a by Householder's QR. Returns the blocks' triangular factors, in scratch."""
    k = min(a.rows, a.cols)
    t = scratch(work, min(k, 8 if k < 64 else _PANEL), k)
    if k:
        space = take(work, work.real, t.rows * a.cols)
        _geqrt((a.rows, a.cols, t.rows, a.start, a.stride, t.start, t.stride, space))
    count_flops(work, 2 * a.rows * a.cols * k)
    return t


@inner
def qr(work: Work, a: Mat, q: Mat, r: Mat) -> None:
    """a = q r, for a tall a. Columns of q past a's complete the basis; r may have no rows."""
    if on_device(q.start):
        device.qr(work, a, q, r)
        return
    if a.cols <= min(a.rows, MOST_COLUMNS):
        small_qr(work, a, q, r)
        return
    marked, v = mark(work), clone(work, a)
    t = _reflectors(work, v)
    _upper_triangle(v, r)
    identity(work, q)
    space, first = take(work, work.real, t.rows * q.cols), t.cols
    while first:  # backward, so that each block of reflectors meets only a trailing corner
        count = (first - 1) % t.rows + 1
        first -= count
        corner, block = window(q, first, first, q.rows - first, q.cols - first), column(t, first)
        shape = _L, _N, corner.rows, corner.cols, count, count
        below = window(v, first, first, corner.rows, count)
        _gemqrt(shape + (below.start, v.stride, block, t.stride, corner.start, q.stride, space))
    count_flops(work, 2 * a.rows * a.cols * q.cols)
    release(work, marked)


@inner
def triangular_factor(work: Work, a: Mat) -> Mat:
    """The R of a = Q R, in scratch. Overwrites a."""
    r, marked = scratch(work, min(a.rows, a.cols), a.cols), mark(work)
    here, triangle = on_host(work, a), on_host(work, r)
    _reflectors(host(work), here)
    _upper_triangle(here, triangle)
    put_back(work, triangle, r)
    release(work, marked)
    return r


@inner
def eigh(work: Work, a: Mat, values: Pointer) -> None:
    """Overwrite a symmetric a by its eigenvectors; the eigenvalues ascend."""
    n, marked = a.rows, mark(work)
    here = on_host(work, a)
    size, int_size = 1 + (6 + _PANEL) * n + 2 * n * n, 3 + 5 * n
    space = (
        take(work, work.real, size),
        size,
        as_blas_ints(take(work, work.state, int_size)),
        int_size,
    )
    if _syevd((_V, _L, n, here.start, here.stride, values) + space):
        raise LinAlgError("an eigendecomposition failed; check for overflow, and rescale")
    put_back(work, here, a)
    count_flops(work, 4 * n**3)
    release(work, marked)


@inner
def left_singular(work: Work, a: Mat, values: Pointer) -> Mat:
    """The left singular vectors in scratch; the values descend. Overwrites a."""
    k = min(a.rows, a.cols)
    u = scratch(work, a.rows, k)
    if k:
        marked, size = mark(work), 4 * k * k + (7 + _PANEL) * (a.rows + a.cols)
        a, left, right = on_host(work, a), on_host(work, u), take(work, work.real, k * a.cols)
        shape = _S, a.rows, a.cols, a.start, a.stride, values, left.start, left.stride, right, k
        space = take(work, work.real, size), size, as_blas_ints(take(work, work.state, 8 * k))
        if _gesdd(shape + space):
            raise LinAlgError("an SVD failed; check for overflow, and rescale")
        put_back(work, left, u)
        count_flops(work, 6 * max(a.rows, a.cols) * k * k + 8 * k**3)
        release(work, marked)
    return u
