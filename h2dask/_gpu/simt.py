"""What kernels are written with: a team of threads, registers, shuffles, barriers, tensor cores.

Each of the last three is a call to an outside symbol. `ptx` defines those for a GPU. A team of one
thread, as `replay` has, never reaches them.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from h2dask._native.intrinsics import Pointer, intrinsic
from h2dask._native.linking import linking_options

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 32
_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
# LLVM must not move a barrier or a shuffle, so it sees these functions only once they are inlined.
OPTIONS = linking_options(optimized=False) | {"fastmath": {"contract"}, "error_model": "numpy"}

for _symbol in "h2dask_shuffle", "h2dask_barrier", "h2dask_mma":
    binding.add_symbol(_symbol, ctypes.cast(ctypes.CDLL(None).abort, ctypes.c_void_p).value)


def kernel(function: Function) -> Function:
    """A kernel, or a part of one."""
    return cast(Function, register_jitable(**OPTIONS)(function))


class Team(NamedTuple):
    """The thread that is running, among those of its block."""

    lane: int
    lanes: int
    warp: int
    warps: int
    shared: int  # the address of the block's shared memory


def _call(builder: Any, symbol: str, result: Any, args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


@intrinsic
def shuffle(_: Any, value: Any, lane: Any) -> Any:
    """Another lane's double or small integer. All lanes of the warp must call it."""
    kind = types.float64 if isinstance(value, types.Float) else types.int64

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def moved(word: Any) -> Any:
            return _call(builder, "h2dask_shuffle", _INT32, [word, builder.trunc(args[1], _INT32)])

        if kind == types.int64:
            return builder.sext(moved(builder.trunc(args[0], _INT32)), _INT64)
        halves = builder.bitcast(args[0], ir.VectorType(_INT32, 2))
        for k in map(_INT32, range(2)):
            halves = builder.insert_element(halves, moved(builder.extract_element(halves, k)), k)
        return builder.bitcast(halves, _DOUBLE)

    return kind(kind, types.int64), build


_barrier: Any = types.ExternalFunction("h2dask_barrier", types.void())
# Four sums += a 16 by 4 block times a 4 by 8 one, with the lanes' shares as in PTX's m16n8k4.
mma: Any = types.ExternalFunction(
    "h2dask_mma", types.void(types.CPointer(types.float64), *[types.float64] * 3)
)


@kernel
def barrier(team: Team) -> None:
    """Wait for all threads of the block that have not returned."""
    if team.lanes > 1:
        _barrier()


@kernel
def warp_sum(team: Team, value: float) -> float:
    """The sum over the warp, with the same bits in each lane."""
    step = team.lanes >> 1
    while step:
        value += shuffle(value, team.lane ^ step)
        step >>= 1
    return value


@intrinsic
def registers(_: Any, count: Any) -> Any:
    """A thread's own doubles. They stay in registers if every index is a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Pointer:
        room = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLE, count.literal_value))
        return builder.bitcast(room, _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(count), build


@intrinsic
def unrolled(typing: Any, count: Any, function: Any, arguments: Any) -> Any:
    """`function(k, *arguments)` for each k below a constant. LLVM unrolls only short loops."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    called = typing.resolve_function_type(function, (types.int64, *arguments), {})

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[2]), arguments, called.args[1:], strict=True)
        rest = [context.cast(builder, *each) for each in given]
        for k in range(count.literal_value):
            context.get_function(function, called)(builder, [_INT64(k), *rest])
        return context.get_dummy_value()

    return types.none(count, function, arguments), build


@intrinsic
def afresh(_: Any, value: Any) -> Any:
    """A small integer, as if it were new each time. LLVM would keep all that follows from it in
    registers, from one turn of a loop to the next."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, word = ir.FunctionType(_INT32, [_INT32]), builder.trunc(args[0], _INT32)
        return builder.sext(builder.asm(kind, "", "=r,0", [word], side_effect=True), _INT64)

    return types.int64(types.int64), build
