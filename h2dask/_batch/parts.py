"""Blocks that hold several things: real and imaginary parts, or the two sides of a matrix.

Bases are real whatever the matrix is, so code that chooses them works on real views. A block of a
nonsymmetric matrix has two sides, one beside the other: that of A, and then that of Aᵀ.
"""

from h2dask._batch import device
from h2dask._batch.device import on_device
from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, column, columns, scratch, take_rows
from h2dask._batch.native import as_reals, reals_per_number
from h2dask._batch.workspace import Work, host, take


@inner
def side_of(a: Mat, side: int, sides: int) -> Mat:
    if sides == 1 or a.rows < 0:
        return a
    return columns(a, side * (a.cols >> 1), a.cols >> 1)


@inner
def real_work(work: Work) -> Work:
    """The same workspace, for real numbers of the same precision."""
    return Work(work.state, as_reals(work.real))


@inner
def real_columns(work: Work, a: Mat, parts: int) -> Mat:
    """Each column's real part, and if `parts` is 2, its imaginary part after it. A real block is
    returned as it is."""
    width = reals_per_number(a.start)
    if width == 1 or a.rows < 0:
        return Mat(as_reals(a.start), a.rows, a.cols, a.stride)
    real = real_work(work if on_device(a.start) else host(work))
    out = scratch(real, a.rows, parts * a.cols)
    reals = Mat(as_reals(a.start), 2 * a.rows, a.cols, 2 * a.stride)
    for part in range(parts if a.cols else 0):
        take_part(work, reals, part, Mat(column(out, part), a.rows, a.cols, parts * out.stride))
    return out


@inner
def take_part(work: Work, pairs: Mat, part: int, out: Mat) -> None:
    """The real or the imaginary parts, from a real block that has a complex entry as two rows."""
    chosen = take(work, work.state, out.rows)
    for p in range(out.rows):
        chosen[p] = 2 * p + part
    take_rows(work, pairs, chosen, out)


@inner
def promoted(work: Work, a: Mat) -> Mat:
    """A real block in the workspace's own type, in scratch."""
    out = scratch(work, a.rows, a.cols)
    if on_device(a.start):
        device.combine(work, 1.0, a, False, False, out)
        return out
    for j in range(a.cols):
        source, target = column(a, j), column(out, j)
        for i in range(a.rows):
            target[i] = source[i]
    return out
