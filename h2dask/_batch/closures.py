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

from h2dask._batch import device
from h2dask._batch.blocks import Array
from h2dask._batch.mat import Mat
from h2dask._batch.workspace import Work, mark, release
from h2dask._native.intrinsics import call_address, intrinsic, new_function
from h2dask._native.jit import inner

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
STEP = types.none(types.int64, types.int64)  # of a `bound` function: its closure, and p


class Closure:
    """`function(record, work, rows, cols, out) -> bool`, with its record given.

    `binder(record, words)` is a `brief` entry point whose body is `bind(function, record, words)`.
    """

    def __init__(self, binder: Callable[[Any, Array], None], record: tuple[Any, ...]) -> None:
        self._record, self._words = record, np.zeros(_MOST_WORDS, np.int64)
        binder(record, self._words)
        self.address = self._words.ctypes.data  # valid while this object is alive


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
def _call_python(_: Any, function: Any, owner: Any, integers: Any) -> Any:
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


@intrinsic
def bound(typing: Any, function: Any, arguments: Any) -> Any:
    """The address of a closure for `function(p, *arguments)`, valid until the caller returns."""
    called = typing.resolve_function_type(function, (types.int64, *arguments), {})

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        layout = ir.LiteralStructType([_INT64, args[1].type])

        def body(own: Any, given: Any) -> Any:
            stored = own.extract_value(own.load(own.inttoptr(given[0], layout.as_pointer())), 1)
            rest = cgutils.unpack_tuple(own, stored, len(arguments))
            context.get_function(function, called)(own, [given[1], *rest])
            return context.get_dummy_value()

        entry = new_function(context, builder, STEP, body)
        closure = cgutils.make_anonymous_struct(builder, [entry, args[1]])
        return builder.ptrtoint(cgutils.alloca_once_value(builder, closure), _INT64)

    return types.int64(function, arguments), build


@intrinsic
def call_bound(_: Any, closure: Any, p: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.load(builder.inttoptr(args[0], _INT64.as_pointer()))
        call_address(context, builder, entry, STEP, args)
        return context.get_dummy_value()

    return STEP, build


@intrinsic
def entry_of(typing: Any, function: Any, count: Any) -> Any:
    """The address of an `inner` function of so many integers, which returns nothing."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    signature = types.none(*[types.int64] * count.literal_value)
    called = typing.resolve_function_type(function, signature.args, {})

    def build(context: Any, builder: Any, *_: Any) -> Any:
        return new_function(context, builder, signature, context.get_function(function, called))

    return types.int64(function, count), build


@intrinsic
def call_entry(_: Any, entry: Any, integers: Any) -> Any:
    """Call what `entry_of` gave."""
    kinds = types.UniTuple(types.int64, len(integers))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        call_address(context, builder, args[0], types.none(*kinds), values)
        return context.get_dummy_value()

    return types.none(types.int64, kinds), build


@inner
def for_each(work: Work, count: int, closure: int) -> None:
    """Call a `bound` function for each p below `count`. No call may depend on another: on a GPU
    they take turns, so that one wait for the device serves them all."""
    if device.on_device(work.real):
        device.for_each(work, count, closure)
        return
    for p in range(count):
        marked = mark(work)
        call_bound(closure, p)
        release(work, marked)


@inner
def _into_python(_: int, function: int, owner: int, integers: tuple[int, ...]) -> None:
    _call_python(function, owner, integers)


@inner
def call_python(work: Work, function: int, owner: int, integers: tuple[int, ...]) -> None:
    """As `_call_python`, but never on the small stack that `for_each` gives a call."""
    closure = bound(_into_python, (function, owner, integers))
    if work.state[device.TAPE]:
        device.on_main_stack(work, closure)
    else:
        call_bound(closure, 0)


def array_at(address: int, count: int, dtype: DTypeLike) -> Array:
    """A view of memory that compiled code has lent to Python."""
    memory: Any = (ctypes.c_char * (1 << 40)).from_address(address)
    return np.frombuffer(memory, dtype, count)
