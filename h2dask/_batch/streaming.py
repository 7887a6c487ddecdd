"""Products of a block with a few vectors, in a pass for each.

Solves and matvecs are little else. BLAS waits for each short column to arrive; these loops ask
for memory well ahead, and so run on into the next block of the batch.
"""

from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, column, rows_of, scratch, touch
from h2dask._batch.native import CACHE_LINE, Pointer, advance, itemsize, prefetch
from h2dask._batch.workspace import Work, count_flops, is_scratch, mark, release

FEW_VECTORS = 4  # past which a matrix product is faster than a pass for each
_AHEAD, _MOST_FETCHED = 16 << 10, 256 << 10  # bytes


@inner
def fetch(work: Work, a: Mat) -> None:
    """Ask for a whole block at once. BLAS reads a small one in an order that hides no latency."""
    size = itemsize(a.start)
    if a.stride * a.cols * size <= _MOST_FETCHED and not is_scratch(work, a.start):
        for p in range(0, a.stride * a.cols, CACHE_LINE // size):
            prefetch(advance(a.start, p))


@inner
def fetch_ahead(start: Pointer, count: int) -> None:
    """While these entries are read, ask for as many that lie further on."""
    size = itemsize(start)
    for p in range(0, count, CACHE_LINE // size):
        prefetch(advance(start, p + _AHEAD // size))


@inner
def _four_columns(a: Mat, j: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    return column(a, j), column(a, j + 1), column(a, j + 2), column(a, j + 3)


@inner
def add_dots(alpha: float, a: Mat, x: Pointer, y: Pointer) -> None:
    """y += alpha aᵀ x."""
    whole = a.cols - a.cols % 4
    for j in range(0, whole, 4):
        fetch_ahead(column(a, j), 4 * a.rows)
        c0, c1, c2, c3 = _four_columns(a, j)
        s0 = s1 = s2 = s3 = 0.0
        for i in range(a.rows):
            s0 += c0[i] * x[i]
            s1 += c1[i] * x[i]
            s2 += c2[i] * x[i]
            s3 += c3[i] * x[i]
        y[j] += alpha * s0
        y[j + 1] += alpha * s1
        y[j + 2] += alpha * s2
        y[j + 3] += alpha * s3
    for j in range(whole, a.cols):
        c0, s0 = column(a, j), 0.0
        for i in range(a.rows):
            s0 += c0[i] * x[i]
        y[j] += alpha * s0


@inner
def add_columns(alpha: float, a: Mat, x: Pointer, y: Pointer) -> None:
    """y += alpha a x."""
    whole = a.cols - a.cols % 4
    for j in range(0, whole, 4):
        fetch_ahead(column(a, j), 4 * a.rows)
        c0, c1, c2, c3 = _four_columns(a, j)
        s0, s1, s2, s3 = alpha * x[j], alpha * x[j + 1], alpha * x[j + 2], alpha * x[j + 3]
        for i in range(a.rows):
            y[i] += s0 * c0[i] + s1 * c1[i] + s2 * c2[i] + s3 * c3[i]
    for j in range(whole, a.cols):
        c0, s0 = column(a, j), alpha * x[j]
        for i in range(a.rows):
            y[i] += s0 * c0[i]


@inner
def _both_ways(a: Mat, x: Mat, y: Pointer, u: Pointer, v: Mat, is_cached: bool) -> None:
    """y += a xᵀ and v = uᵀ a, where x and v are one row."""
    whole = a.cols - a.cols % 4
    for j in range(0, whole, 4):
        if not is_cached:
            fetch_ahead(column(a, j), 4 * a.rows)
        (c0, c1, c2, c3), xs, vs = _four_columns(a, j), _four_columns(x, j), _four_columns(v, j)
        x0, x1, x2, x3 = xs[0][0], xs[1][0], xs[2][0], xs[3][0]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(a.rows):
            a0, a1, a2, a3, w = c0[i], c1[i], c2[i], c3[i], u[i]
            s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
            y[i] += x0 * a0 + x1 * a1 + x2 * a2 + x3 * a3
        vs[0][0], vs[1][0], vs[2][0], vs[3][0] = s0, s1, s2, s3
    for j in range(whole, a.cols):
        c0, x0, s0 = column(a, j), column(x, j)[0], 0.0
        for i in range(a.rows):
            s0 += u[i] * c0[i]
            y[i] += x0 * c0[i]
        column(v, j)[0] = s0


@inner
def apply_both_ways(work: Work, a: Mat, x: Mat, y: Mat, u: Mat, v: Mat) -> None:
    """y += x aᵀ and v = u a, with one reading of a for each row of the others."""
    marked = mark(work)
    sums, given = scratch(work, a.rows, 1).start, scratch(work, a.rows, 1).start
    for k in range(x.rows):
        for i in range(a.rows):
            sums[i], given[i] = 0, column(u, i)[k]
        is_cached = k > 0 or is_scratch(work, a.start)
        _both_ways(a, rows_of(x, k, 1), sums, given, rows_of(v, k, 1), is_cached)
        for i in range(a.rows):
            column(y, i)[k] += sums[i]
    release(work, marked)
    count_flops(work, 4 * x.rows * a.rows * a.cols)
    for operand in a, x, y, u, v:
        touch(work, operand)
