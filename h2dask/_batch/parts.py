"""Blocks that hold several things: real and imaginary parts, or the two sides of a matrix.

Bases are real whatever the matrix is, so code that chooses them works on real views. A block of a
nonsymmetric matrix has two sides, one beside the other: that of A, and then that of Aᵀ.
"""

from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, column, columns, scratch
from h2dask._batch.native import as_reals, reals_per_number
from h2dask._batch.workspace import Work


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
    out = scratch(real_work(work), a.rows, parts * a.cols)
    for j in range(out.cols):
        source, target = as_reals(column(a, j // parts)), column(out, j)
        for i in range(a.rows):
            target[i] = source[width * i + j % parts]
    return out


@inner
def promoted(work: Work, a: Mat) -> Mat:
    """A real block in the workspace's own type, in scratch."""
    out = scratch(work, a.rows, a.cols)
    for j in range(a.cols):
        source, target = column(a, j), column(out, j)
        for i in range(a.rows):
            target[i] = source[i]
    return out
