"""The product of two blocks, by whichever method suits their shapes.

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
from h2dask._batch.jit import brief, inner
from h2dask._batch.mat import Mat, clear, columns, touch, transposed
from h2dask._batch.native import (
    Pointer,
    advance,
    as_reals,
    call_address,
    intrinsic,
    itemsize,
    nanoseconds,
    new_function,
    reals_per_number,
    routine,
)
from h2dask._batch.streaming import FEW_VECTORS, add_columns, add_dots, fetch
from h2dask._batch.tiles import multiply, suits_tiles
from h2dask._batch.workspace import Work, count_flops, leave_out, mark, release, take

_N, _gemm = ord("N"), routine("blas", "gemm", "sdcz")
_NUMBERS = np.float32, np.float64, np.complex64, np.complex128
# The table has an address for each of those, or 0, and then the `id`s that `call_python` needs.
_SYMBOL, _LOADER, _OWNER = "h2dask_products", len(_NUMBERS), len(_NUMBERS) + 1
_INT64 = ir.IntType(64)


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
