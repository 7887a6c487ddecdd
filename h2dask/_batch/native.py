"""What Numba lacks: pointer arithmetic, a clock, and cacheable calls to SciPy's BLAS and LAPACK."""

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic
Pointer = Any  # a typed address, which exists only inside compiled code

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_ADDRESS = ir.IntType(8).as_pointer()


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The first element of an array. The caller keeps the array alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def advance(_: Any, start: Any, count: Any) -> Any:
    """`start + count`, in elements."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return start(start, types.int64), build


@intrinsic
def address(_: Any, start: Any) -> Any:
    """A pointer as an integer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], _INT64)

    return types.int64(start), build


@intrinsic
def at(_: Any, like: Any, where: Any) -> Any:
    """An integer as a pointer of the type of `like`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], args[0].type)

    return like(like, types.int64), build


@intrinsic
def as_int32(_: Any, start: Any) -> Any:
    """The same memory as LAPACK's integers."""
    result = types.CPointer(types.int32)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(start), build


@intrinsic
def itemsize(_: Any, start: Any) -> Any:
    """Bytes per element."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _INT64(start.dtype.bitwidth // 8)

    return types.int64(start), build


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The double with this bit pattern."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), build


# CPython's own performance counter needs no GIL and exists on every platform.
_CLOCK_RETURNS = sys.version_info < (3, 13)
_clock = ctypes.pythonapi["_PyTime_GetPerfCounter" if _CLOCK_RETURNS else "PyTime_PerfCounterRaw"]
binding.add_symbol("h2dask_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


def _call(builder: Any, symbol: str, result: Any, args: list[Any]) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


@intrinsic
def nanoseconds(_: Any) -> Any:
    """`time.perf_counter_ns`, up to its origin."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _CLOCK_RETURNS:
            return _call(builder, "h2dask_clock", _INT64, [])
        now = cgutils.alloca_once(builder, _INT64)
        _call(builder, "h2dask_clock", _INT32, [now])
        return builder.load(now)

    return types.int64(), build


@intrinsic
def prefetch(_: Any, start: Any) -> Any:
    """Ask for a line to be brought to the second-level cache. Any address is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        read, locality, data = _INT32(0), _INT32(2), _INT32(1)
        where = builder.bitcast(args[0], _ADDRESS)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [where, read, locality, data])
        return context.get_dummy_value()

    return types.none(start), build


def routine(library: str, name: str) -> Any:
    """A routine of "blas" or "lapack", named without its precision letter.

    The result takes a tuple of the Fortran arguments by value, with letters as their codes, and
    picks the precision from the first real pointer. LAPACK's `info` is left out and returned.
    Calling by symbol name, not by address, is what lets Numba cache the caller.
    """
    for letter in "sd":
        where = get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        binding.add_symbol(f"h2dask_{letter}{name}", where)

    def typer(_: Any, arguments: Any) -> Any:
        pointees = [kind.dtype for kind in arguments if isinstance(kind, types.CPointer)]
        real = next(kind for kind in pointees if isinstance(kind, types.Float))

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            references = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True):
                if not isinstance(kind, types.CPointer):
                    target = real if isinstance(kind, types.Float) else types.int32
                    value = context.cast(builder, value, kind, target)
                    value = cgutils.alloca_once_value(builder, value)
                references.append(builder.bitcast(value, _ADDRESS))
            info = cgutils.alloca_once_value(builder, _INT32(0))
            if library == "lapack":
                references.append(builder.bitcast(info, _ADDRESS))
            letter = "d" if real.bitwidth == 64 else "s"
            _call(builder, f"h2dask_{letter}{name}", ir.VoidType(), references)
            return builder.load(info)

        return types.int32(arguments), build

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)
