"""The product of two blocks, by whichever method suits their shapes.

Solves and matvecs are little else. BLAS waits for each short column to arrive; these loops ask
for memory well ahead, and so run on into the next block of the batch.

It is long, and nearly every entry point calls it. Numba would compile it into each of them, so it
is compiled apart, once for each type of number, and called through a table of addresses.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from h2dask._batch import device
from h2dask._batch.blocks import Array
from h2dask._batch.closures import call_python, mat_type, work_type
from h2dask._batch.mat import Mat, clear, column, columns, rows_of, scratch, touch, transposed
from h2dask._batch.tiles import multiply, suits_tiles
from h2dask._batch.workspace import Work, count_flops, is_scratch, leave_out, mark, release, take
from h2dask._native.intrinsics import (
    CACHE_LINE,
    Pointer,
    advance,
    as_reals,
    call_address,
    intrinsic,
    itemsize,
    nanoseconds,
    new_function,
    prefetch,
    reals_per_number,
    routine,
)
from h2dask._native.jit import brief, inner

FEW_VECTORS = 4  # past which a matrix product is faster than a pass for each
_AHEAD, _MOST_FETCHED = 16 << 10, 256 << 10  # bytes
_N, _gemm = ord("N"), routine("blas", "gemm", "sdcz")
_NUMBERS = np.float32, np.float64, np.complex64, np.complex128
# The table has an address for each of those, or 0, and then the `id`s that `call_python` needs.
_SYMBOL, _LOADER, _OWNER = "h2dask_products", len(_NUMBERS), len(_NUMBERS) + 1
_INT64 = ir.IntType(64)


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


@inner
def _copy_strided(count: int, x: Pointer, x_step: int, y: Pointer, y_step: int) -> None:
    for i in range(count):
        y[i * y_step] = x[i * x_step]


@inner
def _add_by_rows(work: Work, op_b: int, alpha: float, a: Mat, b: Mat, c: Mat) -> None:
    """A pass over b for each row of a. GEMM would copy b before reading it."""
    marked, has_gaps = mark(work), a.stride > 1 or c.stride > 1
    x = take(work, work.real, a.cols) if has_gaps else a.start
    y = take(work, work.real, c.cols) if has_gaps else c.start
    for k in range(c.rows):
        if has_gaps:
            _copy_strided(a.cols, advance(a.start, k), a.stride, x, 1)
            _copy_strided(c.cols, advance(c.start, k), c.stride, y, 1)
        if op_b == _N:
            add_dots(alpha, b, x, y)
        else:
            add_columns(alpha, b, x, y)
        if has_gaps:
            _copy_strided(c.cols, y, 1, advance(c.start, k), c.stride)
    release(work, marked)


@inner
def _product(
    work: Work, op_a: int, op_b: int, alpha: float, a: Mat, b: Mat, beta: float, c: Mat
) -> None:
    depth = a.cols if op_a == _N else a.rows
    outer = (a.rows if op_a == _N else a.cols), (b.cols if op_b == _N else b.rows)
    if outer[0] != c.rows or outer[1] != c.cols or depth != (b.rows if op_b == _N else b.cols):
        raise IndexError("the shapes of a product do not agree")
    if c.rows == 0 or c.cols == 0 or depth == 0:
        if beta == 0:
            clear(work, c)
        return
    is_tiled = suits_tiles(a, c.rows)
    if op_a == _N and (c.rows == 1 or (c.rows <= FEW_VECTORS and not is_tiled)):
        if beta == 0:
            clear(work, c)
        _add_by_rows(work, op_b, alpha, a, b, c)
    elif is_tiled:
        fetch(work, columns(b, 0, min(b.cols, 8)))  # the tiles ask for the rest
        marked, (down, along) = mark(work), (1, b.stride) if op_b == _N else (b.stride, 1)
        multiply(
            work, alpha, a if op_a == _N else transposed(work, a), b.start, down, along, beta, c
        )
        release(work, marked)
    else:
        fetch(work, b)
        shape = op_a, op_b, c.rows, c.cols, depth
        _gemm(shape + (alpha, a.start, a.stride, b.start, b.stride, beta, c.start, c.stride))
    count_flops(work, 2 * c.rows * c.cols * depth)
    touch(work, a)
    touch(work, b)
    touch(work, c)


def _argument_types(number: Any) -> tuple[Any, ...]:
    op, factor, block = types.int64, types.float64, mat_type(number)
    return work_type(number), op, op, factor, block, block, factor, block


@intrinsic
def _address_of(typing: Any, function: Any, like: Any) -> Any:
    kinds = _argument_types(like.dtype)
    called = typing.resolve_function_type(function, kinds, {})

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        body = context.get_function(function, called)
        return new_function(context, builder, types.none(*kinds), body)

    return types.int64(function, like), build


@intrinsic
def _call(_: Any, where: Any, arguments: Any) -> Any:
    kinds = _argument_types(arguments[0][1].dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        call_address(context, builder, args[0], types.none(*kinds), values)
        return context.get_dummy_value()

    return types.none(types.int64, types.Tuple(kinds)), build


@intrinsic
def _table(_: Any) -> Any:
    """By symbol and not by address, so that callers can be cached."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.module.globals.get(_SYMBOL)
        if words is None:
            words = ir.GlobalVariable(builder.module, ir.ArrayType(_INT64, _OWNER + 1), _SYMBOL)
        return builder.bitcast(words, _INT64.as_pointer())

    return types.CPointer(types.int64)(), build


@brief
def _entry(like: Array) -> int:
    return _address_of(_product, like)


def _load(words: Array, place: int) -> None:
    words[place] = _entry(np.empty(0, _NUMBERS[place]))


_words = np.zeros(_OWNER + 1, np.int64)
_words[_LOADER:] = id(_load), id(_words)
binding.add_symbol(_SYMBOL, _words.ctypes.data)
# Never freed, since compiled code may outlive this module's names, at exit or after a reload.
ctypes.pythonapi.Py_IncRef(ctypes.py_object((_words, _load)))


@inner
def product(
    work: Work, op_a: int, op_b: int, alpha: float, a: Mat, b: Mat, beta: float, c: Mat
) -> None:
    """c = alpha a b + beta c, for beta 0 or 1. Each `op` is the code of BLAS's letter, N or T."""
    if device.on_device(work.real):
        device.product(work, op_a != _N, op_b != _N, alpha, a, b, beta != 0, c)
        return
    table, is_double = _table(), itemsize(as_reals(work.real)) == 8
    place = 2 * (reals_per_number(work.real) - 1) + is_double
    if not table[place]:
        start = nanoseconds()
        call_python(work, table[_LOADER], table[_OWNER], (place,))
        leave_out(work, nanoseconds() - start)
    _call(table[place], (work, op_a, op_b, alpha, a, b, beta, c))
