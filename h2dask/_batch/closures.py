"""Calls out of compiled code: to a compiled function that is known only at run time, or to Python.

A closure is a function's address followed by a record of its own arguments. Loops that call one
are compiled once for all kernels, and need no Python between two blocks. Errors pass through.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array
from h2dask._batch.mat import Mat
from h2dask._batch.native import intrinsic
from h2dask._batch.workspace import Work

_INT64 = ir.IntType(64)
_WORDS, _DOUBLES = types.CPointer(types.int64), types.CPointer(types.float64)
_MOST_WORDS = 128


def work_type(number: Any) -> Any:
    return types.BaseTuple.from_types([_WORDS, types.CPointer(number)], Work)


def mat_type(number: Any) -> Any:
    return types.BaseTuple.from_types([types.CPointer(number), *[types.int64] * 3], Mat)


# A closure's arguments, which follow its record.
_ARGUMENTS = work_type(types.float64), mat_type(types.int64), mat_type(types.int64), _DOUBLES
_SIGNATURE = types.boolean(_WORDS, *_ARGUMENTS)


class Closure:
    """`function(record, work, rows, cols, out) -> bool`, with its record given.

    `binder(record, words)` is a `brief` entry point whose body is `bind(function, record, words)`.
    """

    def __init__(self, binder: Callable[[Any, Array], None], record: tuple[Any, ...]) -> None:
        self._record, self._words = record, np.zeros(_MOST_WORDS, np.int64)
        binder(record, self._words)
        self.address = self._words.ctypes.data  # valid while this object is alive


def new_function(context: Any, builder: Any, signature: Any, body: Callable[..., Any]) -> Any:
    """Write a function whose result is `body(its builder, its arguments)`, and give its address."""
    convention, result, kinds = context.call_conv, signature.return_type, signature.args
    name = builder.module.get_unique_name(builder.function.name + ".entry")
    entry = ir.Function(builder.module, convention.get_function_type(result, kinds), name)
    entry.linkage, own = "internal", ir.IRBuilder(entry.append_basic_block())
    value = body(own, convention.decode_arguments(own, kinds, entry))
    convention.return_value(own, context.get_return_value(own, result, value))
    return builder.ptrtoint(entry, _INT64)


def call_address(context: Any, builder: Any, address: Any, signature: Any, args: Any) -> Any:
    """Write a call to such a function."""
    convention, result, kinds = context.call_conv, signature.return_type, signature.args
    function = builder.inttoptr(address, convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, function, result, kinds, args)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


@intrinsic
def bind(typing: Any, function: Any, record: Any, words: Any) -> Any:
    """Write the closure of an `inner` function into `words`."""
    called = typing.resolve_function_type(function, (record, *_ARGUMENTS), {})

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        layout = ir.LiteralStructType([_INT64, args[1].type])
        assert context.get_abi_sizeof(layout) <= 8 * _MOST_WORDS

        def body(own: Any, given: Any) -> Any:
            stored = own.extract_value(own.load(own.bitcast(given[0], layout.as_pointer())), 1)
            return context.get_function(function, called)(own, [stored, *given[1:]])

        entry = new_function(context, builder, _SIGNATURE, body)
        closure = cgutils.make_anonymous_struct(builder, [entry, args[1]])
        start = context.make_array(words)(context, builder, args[2]).data
        builder.store(closure, builder.bitcast(start, layout.as_pointer()))
        return context.get_dummy_value()

    return types.none(function, record, words), build


@intrinsic
def call_closure(_: Any, closure: Any, work: Any, rows: Any, cols: Any, out: Any) -> Any:
    """Call the closure at this address."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.inttoptr(args[0], _INT64.as_pointer())
        return call_address(context, builder, builder.load(words), _SIGNATURE, [words, *args[1:]])

    return types.boolean(types.int64, *_ARGUMENTS), build


@intrinsic
def call_python(_: Any, function: Any, owner: Any, integers: Any) -> Any:
    """Take the GIL and call `function(owner, *integers)`. The first two are given by their `id`."""
    numbers = types.UniTuple(types.int64, len(integers))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python = context.get_python_api(builder)
        held = python.gil_ensure()
        callee, first = (builder.inttoptr(each, python.pyobj) for each in args[:2])
        rest = [python.long_from_longlong(each) for each in cgutils.unpack_tuple(builder, args[2])]
        result = python.call_function_objargs(callee, [first, *rest])
        for each in (result, *rest):
            python.decref(each)
        python.gil_release(held)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)  # Python's own error is still set
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, numbers), build


def array_at(address: int, count: int, dtype: DTypeLike) -> Array:
    """A view of memory that compiled code has lent to Python."""
    memory: Any = (ctypes.c_char * (1 << 40)).from_address(address)
    return np.frombuffer(memory, dtype, count)
