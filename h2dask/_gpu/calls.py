"""Calls by address, to C and to the CUDA driver, which need no GIL.

A tape without a driver is one for `replay`, and its "device" memory is the C library's.
"""

from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._gpu.memory import singles_at, words_at
from h2dask._native.intrinsics import intrinsic, nanoseconds
from h2dask._native.jit import inner

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
STREAM = 2  # CUDA's name for the calling thread's own stream
OUT_OF_MEMORY = 2
_WORD = types.int64
_malloc: Any = types.ExternalFunction("malloc", _WORD(_WORD))
_free: Any = types.ExternalFunction("free", types.void(_WORD))
_memset: Any = types.ExternalFunction("memset", _WORD(_WORD, types.int32, _WORD))
memcpy: Any = types.ExternalFunction("memcpy", _WORD(_WORD, _WORD, _WORD))


class Driver(IntEnum):
    """The functions in a tape's table, by their symbols."""

    cuMemAllocAsync = 0
    cuMemFreeAsync = 1
    cuMemcpyHtoDAsync_v2 = 2
    cuLaunchKernel = 3
    cuStreamSynchronize = 4
    cuEventRecord = 5
    cuEventElapsedTime = 6


class DriverError(RuntimeError):
    """A call to the CUDA driver has failed. The tape's `status` has its code."""


@intrinsic
def _call(_: Any, function: Any, arguments: Any) -> Any:
    """Call a C function of integers and pointers that returns an `int`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[1]), arguments, strict=True)
        words = [context.cast(builder, value, kind, _WORD) for value, kind in given]
        kind = ir.FunctionType(_INT32, [_INT64] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), words)

    return types.int32(_WORD, arguments), build


@inner
def _check(tape: Any, status: int) -> None:
    if status:
        tape.status = status
        if status == OUT_OF_MEMORY:
            raise MemoryError("the GPU has no room for a task's scratch")
        raise DriverError


@inner
def _function(tape: Any, which: Driver) -> int:
    return words_at(tape.driver)[which.value]


@inner
def allocate(tape: Any, nbytes: int) -> int:
    if not tape.driver:
        start = _malloc(nbytes)
        _check(tape, 0 if start else OUT_OF_MEMORY)
        return _memset(start, 255, nbytes)  # NaN, so that reading before writing shows
    _check(tape, _call(_function(tape, Driver.cuMemAllocAsync), (tape.spare, nbytes, STREAM)))
    return words_at(tape.spare)[0]


@inner
def free(tape: Any, start: int) -> None:
    if tape.driver:
        _call(_function(tape, Driver.cuMemFreeAsync), (start, STREAM))
    else:
        _free(start)


@inner
def send(tape: Any, copy: int, nbytes: int) -> None:
    """Copy the start of the buffer to the device."""
    if tape.driver:
        copying = copy, tape.buffer, nbytes, STREAM
        _check(tape, _call(_function(tape, Driver.cuMemcpyHtoDAsync_v2), copying))
    elif copy != tape.buffer:
        memcpy(copy, tape.buffer, nbytes)


@inner
def start_clock(tape: Any) -> None:
    if tape.driver:
        _check(tape, _call(_function(tape, Driver.cuEventRecord), (tape.started, STREAM)))


@inner
def launch(
    tape: Any, function: int, blocks: int, threads: int, given: tuple[int, int, int]
) -> None:
    words = words_at(tape.spare)
    for k in range(3):
        words[k], words[3 + k] = tape.spare + 8 * (3 + k), given[k]
    arguments = function, blocks, 1, 1, threads, 1, 1, 0, STREAM, tape.spare, 0
    _check(tape, _call(_function(tape, Driver.cuLaunchKernel), arguments))


@inner
def finish(tape: Any, start: int) -> int:
    """Wait for the device, and return its nanoseconds since the clock's `start`."""
    if not tape.driver:
        return nanoseconds() - start
    _check(tape, _call(_function(tape, Driver.cuEventRecord), (tape.ended, STREAM)))
    _check(tape, _call(_function(tape, Driver.cuStreamSynchronize), (STREAM,)))
    timing = tape.spare, tape.started, tape.ended
    _check(tape, _call(_function(tape, Driver.cuEventElapsedTime), timing))
    return int(1e6 * singles_at(tape.spare)[0])
