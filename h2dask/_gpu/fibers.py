"""Clusters that take turns, so that one flush serves all that need a number from the device.

Each runs the ordinary per-cluster code on a stack of its own, and the C library switches between
them. A fiber has its own part of the workspace's scratch, and its own count of flops.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types

from h2dask._batch.closures import call_bound, entry_of
from h2dask._batch.workspace import BASE, BYTES, DEVICE_MARK, END, FLOPS, GUARD, TOP
from h2dask._gpu.memory import words_at
from h2dask._gpu.tape import (
    FIBER,
    FIBER_BYTES,
    MOST_FIBERS,
    STACK_BYTES,
    fiber_at,
    flush,
    free_scratch,
    has_enough,
    tape_at,
)
from h2dask._native.intrinsics import intrinsic
from h2dask._native.jit import inner

_WORD = types.int64
_getcontext: Any = types.ExternalFunction("getcontext", types.int32(_WORD))
_swapcontext: Any = types.ExternalFunction("swapcontext", types.int32(_WORD, _WORD))
_makecontext: Any = types.ExternalFunction("makecontext", types.void(*[_WORD] * 6))
_LINK, _STACK, _STACK_SIZE = 1, 2, 4  # the words of a ucontext_t, on Linux
_CONTEXT, _STATE, _ERROR = (FIBER.fields[x][1] for x in ("context", "state", "error"))  # type: ignore[index]
_USER_EXCEPTION = 1  # Numba's status


@inner
def _begin(address: int) -> None:
    fiber = fiber_at(tape_at(address).fiber)
    call_bound(fiber.closure, fiber.number)
    fiber.is_done = True


@intrinsic
def _raise_again(_: Any, error: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        described = builder.inttoptr(args[0], builder.function.args[1].type.pointee)
        status = SimpleNamespace(code=ir.IntType(32)(_USER_EXCEPTION), excinfoptr=described)
        context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(_WORD), build


@inner
def wait(tape: Any) -> None:
    """Return once all commands so far have run. Results last until the caller's next wait."""
    if tape.fiber:
        _swapcontext(tape.fiber + _CONTEXT, tape.main)
    else:
        flush(tape)


@inner
def on_main_stack(tape: Any, closure: int) -> None:
    if tape.fiber:
        fiber_at(tape.fiber).errand = closure
        _swapcontext(tape.fiber + _CONTEXT, tape.main)
    else:
        call_bound(closure, 0)


@inner
def _exchange(tape: Any, address: int) -> None:
    """Swap what a fiber has of its own with what is in use."""
    fiber, own, state = fiber_at(address), words_at(address + _STATE), words_at(tape.state)
    for k, word in enumerate((TOP, BASE, END, FLOPS, BYTES, GUARD, DEVICE_MARK)):
        own[k], state[word] = state[word], own[k]
    fiber.cost, fiber.paid, tape.cost, tape.paid = tape.cost, tape.paid, fiber.cost, fiber.paid


@inner
def _resume(tape: Any, address: int) -> None:
    """Run a fiber until it waits or ends."""
    fiber = fiber_at(address)
    _exchange(tape, address)
    while True:
        tape.fiber, fiber.errand = address, 0
        _swapcontext(tape.main, address + _CONTEXT)
        tape.fiber = 0
        if not fiber.errand:
            break
        call_bound(fiber.errand, 0)
    _exchange(tape, address)
    if fiber.error:
        _raise_again(fiber.error)


@inner
def _start(tape: Any, closure: int, number: int, room: int) -> int:
    """Make the next fiber, with so many bytes of the host's scratch."""
    f, address = tape.fiber_count, tape.fibers + tape.fiber_count * FIBER_BYTES
    fiber, own, context = (
        fiber_at(address),
        words_at(address + _STATE),
        words_at(address + _CONTEXT),
    )
    fiber.closure, fiber.number, fiber.is_done, fiber.error = closure, number, False, 0
    fiber.cost = fiber.paid = 0.0
    own[0] = own[1] = words_at(tape.state)[TOP] + f * room
    own[2], own[3], own[4], own[5], own[6] = own[0] + room, 0, 0, 0, 0
    _getcontext(address + _CONTEXT)
    context[_LINK], context[_STACK] = tape.main, tape.stacks + f * STACK_BYTES
    context[_STACK_SIZE] = STACK_BYTES
    # In C, its arguments are where to write its result, where to describe an error, and its own.
    _makecontext(
        address + _CONTEXT, entry_of(_begin, 1), 3, tape.spare, address + _ERROR, tape.itself
    )
    tape.fiber_count += 1
    return address


@inner
def for_each(tape: Any, count: int, closure: int) -> None:
    """Calls are begun until the tape has enough, and those are finished before any more."""
    state, most, begun = words_at(tape.state), max(min(count, MOST_FIBERS), 1), 0
    room = (state[END] - state[TOP]) // most & -64
    while begun < count:
        while not tape.fiber_count or (
            begun < count and tape.fiber_count < most and not has_enough(tape)
        ):
            _resume(tape, _start(tape, closure, begun, room))
            begun += 1
        is_running = True
        while is_running:
            flush(tape)
            is_running = False
            for f in range(tape.fiber_count):
                if not fiber_at(tape.fibers + f * FIBER_BYTES).is_done:
                    _resume(tape, tape.fibers + f * FIBER_BYTES)
                    is_running = True
        tape.fiber_count = 0
        free_scratch(tape)
