"""Products of one vector with a block that comes from memory and is read once.

Solves and matvecs are little else. BLAS waits for each short column to arrive; these loops ask
for memory well ahead, and so run on into the next block of the batch.
"""

from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, column
from h2dask._batch.native import CACHE_LINE, Pointer, advance, itemsize, prefetch
from h2dask._batch.workspace import Work, is_scratch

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
    fetch_ahead(column(a, j), 4 * a.rows)
    return column(a, j), column(a, j + 1), column(a, j + 2), column(a, j + 3)


@inner
def add_dots(alpha: float, a: Mat, x: Pointer, y: Pointer) -> None:
    """y += alpha aᵀ x."""
    whole = a.cols - a.cols % 4
    for j in range(0, whole, 4):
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
        c0, c1, c2, c3 = _four_columns(a, j)
        s0, s1, s2, s3 = alpha * x[j], alpha * x[j + 1], alpha * x[j + 2], alpha * x[j + 3]
        for i in range(a.rows):
            y[i] += s0 * c0[i] + s1 * c1[i] + s2 * c2[i] + s3 * c3[i]
    for j in range(whole, a.cols):
        c0, s0 = column(a, j), alpha * x[j]
        for i in range(a.rows):
            y[i] += s0 * c0[i]
