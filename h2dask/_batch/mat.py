"""One block as compiled code sees it: a column-major view, and elementwise operations on it.

Bases are real whatever the matrix is, so code that chooses them works on real views. A block of a
nonsymmetric matrix has two sides, one beside the other: that of A, and then that of Aᵀ.
"""

from typing import NamedTuple

from h2dask._batch import device
from h2dask._batch.blocks import Array
from h2dask._batch.device import on_device
from h2dask._batch.workspace import Work, count_flops, count_traffic, hold, host, take
from h2dask._native.intrinsics import (
    Pointer,
    advance,
    array_start,
    as_doubles,
    as_reals,
    at,
    itemsize,
    pointer,
    reals_per_number,
)
from h2dask._native.jit import CHECKED, inner
from h2dask._native.loops import TILE, add_tile_transposed, axpy, dot, scaled_copy


class Mat(NamedTuple):
    """Entry (i, j) is `start[i + j * stride]`. A block that is absent has `rows == -1`."""

    start: Pointer
    rows: int
    cols: int
    stride: int


@inner
def dense(start: Pointer, rows: int, cols: int) -> Mat:
    return Mat(start, rows, cols, max(rows, 1))


@inner
def block_in(array: Array, offset: int, rows: int, cols: int) -> Mat:
    """The block that starts at this entry of a flat array."""
    if CHECKED:
        hold(min(offset, rows, cols) >= 0 and offset + rows * cols <= array.size)
    return dense(advance(pointer(array), offset), rows, cols)


@inner
def block_at(work: Work, located: int, rows: int, cols: int) -> Mat:
    """The block at the start of the array that has this `locator`."""
    return dense(at(work.real, array_start(located)), rows, cols)


@inner
def scratch(work: Work, rows: int, cols: int) -> Mat:
    if on_device(work.real):
        where = device.scratch(work, rows * cols * itemsize(work.real))
        return dense(at(work.real, where), rows, cols)
    return dense(take(work, work.real, rows * cols), rows, cols)


@inner
def doubles(work: Work, count: int) -> Pointer:
    """Scratch on the host, as for the factors of a block's rows or columns."""
    return take(work, as_doubles(work.real), count)


@inner
def column(a: Mat, j: int) -> Pointer:
    if CHECKED:
        hold(0 <= j < max(a.cols, 1))
    return advance(a.start, j * a.stride)


@inner
def columns(a: Mat, first: int, count: int) -> Mat:
    if CHECKED:
        hold(min(first, count, a.rows) >= 0 and first + count <= a.cols)
    return Mat(advance(a.start, first * a.stride), a.rows, count, a.stride)


@inner
def window(a: Mat, top: int, left: int, rows: int, cols: int) -> Mat:
    if CHECKED:
        hold(min(top, left, rows, cols) >= 0 and top + rows <= a.rows and left + cols <= a.cols)
    return Mat(advance(a.start, top + left * a.stride), rows, cols, a.stride)


@inner
def rows_of(a: Mat, top: int, count: int) -> Mat:
    return window(a, top, 0, count, a.cols)


@inner
def diagonal_of(a: Mat) -> Mat:
    """The diagonal of a tall or square block, as one row."""
    return Mat(a.start, 1, a.cols, a.stride + 1)


@inner
def equal(a: Mat, b: Mat) -> bool:
    if a.rows != b.rows or a.cols != b.cols:
        return False
    for j in range(a.cols):
        for i in range(a.rows):
            if column(a, j)[i] != column(b, j)[i]:
                return False
    return True


@inner
def epsilon(work: Work) -> float:
    """The spacing of numbers near 1, at the working precision."""
    return 2.0**-52 if itemsize(as_reals(work.real)) == 8 else 2.0**-23


@inner
def touch(work: Work, a: Mat) -> None:
    count_traffic(work, a.start, a.rows * a.cols)


@inner
def _as_vector(a: Mat, b: Mat) -> tuple[int, int]:
    """The rows and columns to loop over: one long column, if neither block has gaps."""
    if CHECKED:
        hold(0 <= a.rows <= b.rows and 0 <= a.cols <= b.cols)
    if a.stride == a.rows and b.stride == a.rows:
        return a.rows * a.cols, 1
    return a.rows, a.cols


@inner
def clear(work: Work, a: Mat) -> None:
    if on_device(a.start):
        device.clear(work, a)
        return
    rows, cols = _as_vector(a, a)
    for j in range(cols):
        target = column(a, j)
        for i in range(rows):
            target[i] = 0


@inner
def zeros(work: Work, rows: int, cols: int) -> Mat:
    out = scratch(work, rows, cols)
    clear(work, out)
    return out


@inner
def identity(work: Work, a: Mat) -> None:
    if on_device(a.start):
        device.identity(work, a)
        return
    clear(work, a)
    for j in range(min(a.rows, a.cols)):
        column(a, j)[j] = 1


@inner
def copy(work: Work, a: Mat, out: Mat) -> None:
    """out = a, in the top left corner of `out`. Either may be on a GPU."""
    if on_device(a.start) or on_device(out.start):
        device.combine(work, 1.0, a, False, False, out)
        return
    rows, cols = _as_vector(a, out)
    for j in range(cols):
        scaled_copy(rows, 1.0, column(a, j), column(out, j))
    touch(work, a)
    count_traffic(work, out.start, rows * cols)


@inner
def add(work: Work, a: Mat, out: Mat) -> None:
    """out += a, in the top left corner of `out`."""
    if on_device(out.start):
        device.combine(work, 1.0, a, False, True, out)
        return
    rows, cols = _as_vector(a, out)
    for j in range(cols):
        axpy(rows, 1.0, column(a, j), column(out, j))
    touch(work, a)
    count_flops(work, rows * cols)


@inner
def add_transposed(work: Work, a: Mat, out: Mat) -> None:
    """out += aᵀ, in the top left corner of `out`."""
    if on_device(out.start):
        device.combine(work, 1.0, a, True, True, out)
        return
    if CHECKED:
        hold(0 <= a.rows <= out.cols and 0 <= a.cols <= out.rows)
    rows, cols = a.rows - a.rows % TILE, a.cols - a.cols % TILE
    for j in range(0, cols, TILE):
        for i in range(0, rows, TILE):
            add_tile_transposed(
                advance(column(a, j), i), a.stride, advance(column(out, i), j), out.stride
            )
    for j in range(0 if rows < a.rows else cols, a.cols):
        i = rows if j < cols else 0
        while i < a.rows:
            column(out, i)[j] += column(a, j)[i]
            i += 1
    touch(work, a)
    count_flops(work, a.rows * a.cols)


@inner
def clone(work: Work, a: Mat) -> Mat:
    """A scratch copy."""
    out = scratch(work, a.rows, a.cols)
    copy(work, a, out)
    return out


@inner
def on_host(work: Work, a: Mat) -> Mat:
    """The block where it can be indexed: itself, or a copy that has waited for the GPU."""
    if not on_device(a.start):
        return a
    out = dense(take(work, a.start, a.rows * a.cols), a.rows, a.cols)
    device.combine(work, 1.0, a, False, False, out)
    return out


@inner
def put_back(work: Work, changed: Mat, a: Mat) -> None:
    """Give a block the values of what `on_host` made of it."""
    if on_device(a.start):
        device.combine(work, 1.0, changed, False, False, a)


@inner
def transposed(work: Work, a: Mat) -> Mat:
    """A scratch copy of aᵀ."""
    out = zeros(work, a.cols, a.rows)
    add_transposed(work, a, out)
    return out


@inner
def scale(work: Work, a: Mat, factor: float) -> None:
    if on_device(a.start):
        device.combine(work, factor, a, False, False, a)
        return
    rows, cols = _as_vector(a, a)
    for j in range(cols):
        scaled_copy(rows, factor, column(a, j), column(a, j))


@inner
def sum_of_squares(work: Work, a: Mat) -> float:
    """‖a‖²_F, summed in double precision."""
    if on_device(a.start):
        found = doubles(work, 1)
        device.sum_of_squares(work, a, found)
        return found[0]
    rows, cols = _as_vector(a, a)
    total = 0.0
    for j in range(cols):
        total += dot(rows, column(a, j), column(a, j))
    return total


@inner
def column_norms(work: Work, a: Mat, out: Mat) -> None:
    """Write the norm of each of a's columns, in a real block of one row."""
    if on_device(a.start):
        device.column_norms(work, a, out)
        return
    for j in range(a.cols):
        column(out, j)[0] = dot(a.rows, column(a, j), column(a, j)) ** 0.5


@inner
def take_rows(work: Work, a: Mat, chosen: Pointer, out: Mat) -> None:
    """out = a[chosen], for as many rows as `out` has."""
    if on_device(a.start):
        device.pick(work, a, chosen, 0, 0, 0, out)
        return
    for j in range(out.cols):
        source, target = column(a, j), column(out, j)
        for p in range(out.rows):
            target[p] = source[chosen[p]]


@inner
def take_columns(work: Work, a: Mat, chosen: Pointer, factors: Pointer, out: Mat) -> None:
    """out = a[:, chosen] diag(factors), for as many columns as `out` has."""
    if on_device(a.start):
        device.pick(work, a, 0, chosen, 0, factors, out)
        return
    for j in range(out.cols):
        scaled_copy(a.rows, factors[j], column(a, chosen[j]), column(out, j))
    count_traffic(work, a.start, a.rows * out.cols)


@inner
def scale_columns(work: Work, a: Mat, factors: Pointer, out: Mat) -> None:
    """out = a diag(factors), in the first columns of `out`. They may be the same block."""
    if on_device(a.start):
        device.pick(work, a, 0, 0, 0, factors, columns(out, 0, a.cols))
        return
    for j in range(a.cols):
        scaled_copy(a.rows, factors[j], column(a, j), column(out, j))


@inner
def divide_rows(work: Work, a: Mat, divisors: Pointer) -> None:
    """a = diag(divisors)⁻¹ a."""
    factors = doubles(work, a.rows)
    for p in range(a.rows):
        factors[p] = 1 / divisors[p]
    if on_device(a.start):
        device.pick(work, a, 0, 0, factors, 0, a)
        return
    for j in range(a.cols):
        entries = column(a, j)
        for p in range(a.rows):
            entries[p] *= factors[p]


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
