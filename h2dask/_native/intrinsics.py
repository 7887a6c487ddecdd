"""What Numba lacks: pointer arithmetic, a clock, and cacheable calls to SciPy's BLAS and LAPACK."""

import ctypes
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import scipy.linalg
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from numba.extending import intrinsic as _intrinsic
from threadpoolctl import threadpool_info

intrinsic: Any = _intrinsic
Pointer = Any  # a typed address, which exists only inside compiled code

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_ADDRESS = ir.IntType(8).as_pointer()


def _processor_features() -> list[str]:
    """LLVM's names for them, such as "+avx2". There are none if Numba is told to avoid AVX."""
    with suppress(RuntimeError):  # LLVM cannot tell on some systems
        if getattr(config, "ENABLE_AVX", True):
            return binding.get_host_cpu_features().flatten().split(",")
    return []


CACHE_LINE = 64  # bytes
_FEATURES = _processor_features()
HAS_AVX512 = "+avx512f" in _FEATURES
REGISTER_BYTES = 64 if HAS_AVX512 else 32
# Where `tiles` is faster than BLAS, for the reasons given there.
PREFERS_TILES = HAS_AVX512 or (
    "+avx2" in _FEATURES
    and any(library.get("architecture") in ("Haswell", "Zen") for library in threadpool_info())
)

# From 1.18, SciPy can be built to export BLAS and LAPACK with 64-bit integers.
_BLAS = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
BLAS_BITS = 64 if _BLAS.get("cython blas ilp64") else 32
_BLAS_INT = types.int64 if BLAS_BITS == 64 else types.int32
_TOO_LARGE = (
    "a block is too large for the 32-bit integers of SciPy's BLAS; loosen `tol`, lower "
    "`leaf_size`, or pass fewer right-hand sides at a time"
)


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
def array_start(_: Any, identity: Any) -> Any:
    """The address of the first element of the live array with this `id`, as `PyArray_DATA` gives
    it. Asking in Python takes microseconds, and a task has dozens of arrays. An array on a GPU is
    known by its address, which is negative."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        field = builder.add(args[0], _INT64(object.__basicsize__))
        field = builder.inttoptr(field, _INT64.as_pointer())
        is_address = builder.icmp_signed("<", args[0], _INT64(0))
        own = cgutils.alloca_once_value(builder, args[0])
        return builder.load(builder.select(is_address, own, field))

    return types.int64(types.int64), build


def real_type(number: Any) -> Any:
    return number.underlying_float if isinstance(number, types.Complex) else number


def _view(element: Callable[[Any], Any]) -> Any:
    """The compiled function that gives the same memory with another type of element."""

    def typer(_: Any, start: Any) -> Any:
        result = types.CPointer(element(start.dtype))

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(result))

        return result(start), build

    return intrinsic(typer)


as_reals, as_doubles = _view(real_type), _view(lambda _: types.float64)
as_blas_ints = _view(lambda _: _BLAS_INT)  # LAPACK's integers may take a whole word each


@intrinsic
def reals_per_number(_: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _INT64(1 + isinstance(start.dtype, types.Complex))

    return types.int64(start), build


@intrinsic
def itemsize(_: Any, start: Any) -> Any:
    """Bytes per element."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _INT64(start.dtype.bitwidth // 8)

    return types.int64(start), build


# The C library's clocks need no GIL. Windows has only the one of standard C.
_POSIX, _TIME_UTC = hasattr(time, "CLOCK_MONOTONIC"), 1
_clock = ctypes.CDLL(None).clock_gettime if _POSIX else ctypes.CDLL("ucrtbase")._timespec64_get
binding.add_symbol("h2dask_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


def _call(builder: Any, symbol: str, result: Any, args: list[Any]) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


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
def nanoseconds(_: Any) -> Any:
    """`time.perf_counter_ns`, up to its origin."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        long = ir.IntType(8 * ctypes.sizeof(ctypes.c_long))
        now = cgutils.alloca_once(builder, ir.LiteralStructType([_INT64, long]))
        arguments = [_INT32(time.CLOCK_MONOTONIC), now] if _POSIX else [now, _INT32(_TIME_UTC)]
        _call(builder, "h2dask_clock", _INT32, arguments)
        seconds, rest = cgutils.unpack_tuple(builder, builder.load(now), 2)
        return builder.add(builder.mul(seconds, _INT64(10**9)), builder.sext(rest, _INT64))

    return types.int64(), build


def ask_for(builder: Any, start: Any) -> None:
    """Write code that has a line brought to the second-level cache. Any address is safe."""
    read, locality, data = _INT32(0), _INT32(2), _INT32(1)
    where = builder.bitcast(start, _ADDRESS)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [where, read, locality, data])


@intrinsic
def prefetch(_: Any, start: Any) -> Any:
    """`ask_for`, in compiled code."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ask_for(builder, args[0])
        return context.get_dummy_value()

    return types.none(start), build


def _check_sizes(context: Any, builder: Any, integers: list[Any]) -> None:
    """Raise where one would wrap around in 32 bits, and LAPACK would write where it should not."""
    wraps = cgutils.false_bit
    for value in integers:
        narrowed = builder.sext(builder.trunc(value, _INT32), _INT64)
        wraps = builder.or_(wraps, builder.icmp_signed("!=", narrowed, value))
    with builder.if_then(wraps, likely=False):
        context.call_conv.return_user_exc(builder, OverflowError, (_TOO_LARGE,))


_LETTERS = {types.float32: "s", types.float64: "d", types.complex64: "c", types.complex128: "z"}


def routine(library: str, name: str, letters: str = "sd") -> Any:
    """A routine of "blas" or "lapack", named without its precision letter.

    The result takes a tuple of the Fortran arguments by value, with letters as their codes, and
    picks the precision from the first pointer to numbers. LAPACK's `info` is left out and returned.
    Calling by symbol name, not by address, is what lets Numba cache the caller.
    """
    for letter in letters:
        where = get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        binding.add_symbol(f"h2dask_{letter}{name}", where)

    def typer(_: Any, arguments: Any) -> Any:
        pointees = [kind.dtype for kind in arguments if isinstance(kind, types.CPointer)]
        real = next(kind for kind in pointees if kind in _LETTERS)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            references, values = [], cgutils.unpack_tuple(builder, args[0])
            if BLAS_BITS == 32:
                _check_sizes(context, builder, [value for value in values if value.type == _INT64])
            for kind, value in zip(arguments, values, strict=True):
                if not isinstance(kind, types.CPointer):
                    target = real if isinstance(kind, types.Float) else _BLAS_INT
                    value = context.cast(builder, value, kind, target)
                    value = cgutils.alloca_once_value(builder, value)
                references.append(builder.bitcast(value, _ADDRESS))
            info = cgutils.alloca_once_value(builder, ir.IntType(BLAS_BITS)(0))
            if library == "lapack":
                references.append(builder.bitcast(info, _ADDRESS))
            _call(builder, f"h2dask_{_LETTERS[real]}{name}", ir.VoidType(), references)
            return builder.load(info)

        return _BLAS_INT(arguments), build

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)
