"""The ways into a tape: from a task's compiled code, through a table, and from Python."""

from typing import Any, get_type_hints

from numba import types
from numba.core import cgutils

from h2dask._batch.blocks import Array
from h2dask._batch.device import OPERATIONS, VIEW
from h2dask._batch.workspace import Phase
from h2dask._gpu import calls, chains, factorizations, fibers, recording, tape
from h2dask._gpu.commands import TILE
from h2dask._gpu.memory import View, doubles_at, number_bytes, packed
from h2dask._gpu.tape import erase, flush, free_scratch, tape_at
from h2dask._native.intrinsics import intrinsic, nanoseconds, new_function
from h2dask._native.jit import brief, compiled

_MODULES = recording, factorizations, fibers, chains, tape
_FUNCTIONS = tuple(next(vars(m)[name] for m in _MODULES if name in vars(m)) for name in OPERATIONS)
_PHASES = len(Phase)
_TYPES = {
    int: types.int64,
    float: types.float64,
    View: types.NamedUniTuple(types.int64, len(VIEW), View),
}


@intrinsic
def _addresses(typing: Any) -> Any:
    """A function for each of `OPERATIONS`. It takes what its annotations say, after the tape."""
    found = typing.resolve_function_type(typing.resolve_value_type(tape_at), (types.int64,), {})
    result = types.UniTuple(types.int64, len(_FUNCTIONS))

    def entry(context: Any, builder: Any, function: Any) -> Any:
        kinds = [_TYPES[hint] for hint in [*get_type_hints(function).values()][1:-1]]
        kind = typing.resolve_value_type(function)
        called = typing.resolve_function_type(kind, (found.return_type, *kinds), {})

        def body(own: Any, given: Any) -> Any:
            record = own.inttoptr(given[0], context.get_value_type(found.return_type))
            value = context.get_function(kind, called)(own, [record, *given[1:]])
            return value if called.return_type == types.int64 else cgutils.intp_t(0)

        return new_function(context, builder, types.int64(types.int64, *kinds), body)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, result, [entry(context, builder, f) for f in _FUNCTIONS])

    return result(), build


@brief
def operations() -> tuple[int, ...]:
    return _addresses()


@brief
def rewind(address: int) -> None:
    """Leave the tape ready for the next task, after an error too."""
    own = tape_at(address)
    own.fiber = own.fiber_count = own.saved = own.saved_count = own.is_pinned = 0
    own.output_count = 0
    for phase in range(_PHASES):
        doubles_at(own.owed)[phase] = 0.0
    own.cost = own.paid = 0.0
    erase(own)
    free_scratch(own)


@compiled
def run_saved(address: int, launches: Array) -> int:
    """Returns the device's nanoseconds."""
    own, start = tape_at(address), nanoseconds()
    calls.start_clock(own)
    for p in range(len(launches)):
        tape.launch(own, launches[p, 0], launches[p, 1], launches[p, 2], launches[p, 3])
    return calls.finish(own, start)


@compiled
def run_all(address: int) -> None:
    flush(tape_at(address))


@brief
def copy_runs(
    address: int, source: tuple[int, int], target: tuple[int, int], starts: Array, sizes: Array
) -> None:
    """Runs of one array, one after another in the other. Each is an address and a kind. A source
    at 0 gives zeros."""
    own, done, p = tape_at(address), 0, 0
    while p < len(starts):
        start, size, p = starts[p], sizes[p], p + 1
        while p < len(starts) and starts[p] == start + size:
            size, p = size + sizes[p], p + 1
        for rows, cols in (TILE, size // TILE), (size % TILE, 1):
            a = packed(source[0] + start * number_bytes(source[1]), rows, cols, source[1])
            out = packed(target[0] + done * number_bytes(target[1]), rows, cols, target[1])
            if source[0]:
                recording.copy(own, a, out)
            else:
                chains.clear(own, out)
            start, done = start + rows * cols, done + rows * cols
    tape.lap(own, Phase.COPY.value)
