"""A task's tape: the commands that its primitives have recorded, and running them in waves.

The per-cluster code runs on the host as it does for a CPU, but its primitives only write commands
(`recording`), each in the first wave that its operands allow (`hazards`). The tape is flushed when
the host needs a number, when it is full, and at the end: one copy takes it to the device, and each
wave is then one launch for each kernel. So a color's clusters are marshaled into batches of any
sizes, as in the paper, and no algorithm is written twice.
"""

from typing import Any

from h2dask._batch.closures import call_entry
from h2dask._batch.device import ON_DEVICE
from h2dask._batch.workspace import BYTES, FLOPS, Phase, book
from h2dask._gpu import calls
from h2dask._gpu.commands import KERNELS, WIDE_SUM, command_at, tile_count
from h2dask._gpu.hazards import SEGMENT, forget
from h2dask._gpu.memory import SCRATCH, UNMARKED, doubles_at, layout, pieces, words_at
from h2dask._gpu.simt import LANES
from h2dask._native.intrinsics import nanoseconds
from h2dask._native.jit import inner

BUFFER_BYTES, RESULT_BYTES = 16 << 20, 4 << 20
MOST_COMMANDS, MOST_SEGMENTS, MOST_WAVES, MOST_CHUNKS = 1 << 17, 1 << 19, 1 << 13, 1 << 14
MOST_SAVED = 1 << 16
MOST_FIBERS, STACK_BYTES = 256, 256 << 10
# Scratch cannot be used again until its commands have run. Past this, no new cluster is begun.
_SCRATCH_IN_FLIGHT = 192 << 20
_SAVED_CHUNK = 1 << 20
_ALIGNMENT, _SEGMENT_BYTES, _PHASES = 128, SEGMENT.itemsize, len(Phase)
_FLOPS_PER_BYTE = 8  # that take as long, for sharing a flush's time among phases

tape_at, TAPE = layout(
    operations="i8",  # the table that `_batch.device` calls through; it must come first
    itself="i8",
    state="i8",  # of the workspace
    outputs="i8",  # the start and the end of each array that the task may write
    output_count="i8",
    # What the device reads: commands, terms and lists. It has a copy, `shift` bytes further on.
    buffer="i8",
    used="i8",
    shift="i8",
    commands="i8",  # their addresses on the host
    count="i8",
    waves="i8",
    launches="i8",  # room to sort them
    # Host memory that the device writes to. The first word is set by an entry that is not finite.
    results="i8",
    results_used="i8",
    segments="i8",
    segments_end="i8",
    root="i8",
    # Scratch on the device. The first chunk is kept from task to task.
    chunks="i8",
    chunk_count="i8",
    chunk_bytes="i8",
    top="i8",
    end="i8",
    taken="i8",
    driver="i8",  # a table, or 0 for a replay
    kernels="i8",  # each one's function and warps; or the function that replays them all
    started="i8",  # events
    ended="i8",
    spare="i8",  # words for the arguments and results of calls
    status="i8",
    flushes="i8",
    fibers="i8",
    fiber_count="i8",  # in flight
    fiber="i8",  # that is running, or 0
    main="i8",  # the context that it returns to
    stacks="i8",
    # While a run is being saved: room for its launches, and how many there are. No memory is freed.
    saved="i8",
    saved_count="i8",
    is_pinned="i8",  # whether a command points into the buffer or the results
    cost="f8",  # of the commands since the last lap or flush
    owed="i8",  # each phase's cost since the last flush
    paid="f8",  # nanoseconds of the device since the last lap
)
fiber_at, FIBER = layout(
    closure="i8",
    number="i8",
    is_done="i8",
    error="i8",  # where Numba describes an exception
    errand="i8",  # a closure to be called on the main stack
    cost="f8",  # these two as in the tape, while another fiber runs
    paid="f8",
    state="(8,)i8",
    context="(640,)i8",  # a ucontext_t
)
FIBER_BYTES = FIBER.itemsize


@inner
def is_filled(tape: Any, share: float) -> bool:
    """Whether any part of the tape has passed this share of its room."""
    return (
        tape.used + 16 * tape.count > share * BUFFER_BYTES
        or tape.count > share * MOST_COMMANDS
        or tape.segments_end - tape.segments > share * MOST_SEGMENTS * _SEGMENT_BYTES
        or tape.waves > share * MOST_WAVES
    )


@inner
def has_enough(tape: Any) -> bool:
    """Whether it is time to run what there is, and begin nothing new."""
    return tape.taken > _SCRATCH_IN_FLIGHT or is_filled(tape, 0.3)


@inner
def take_scratch(tape: Any, nbytes: int) -> int:
    nbytes = (nbytes + _ALIGNMENT - 1) & -_ALIGNMENT
    if tape.top + nbytes > tape.end:
        if tape.chunk_count == MOST_CHUNKS:
            raise MemoryError("a task has too much scratch on the GPU")
        unit = _SAVED_CHUNK if tape.saved else tape.chunk_bytes
        size = unit * pieces(nbytes, unit)
        tape.top = words_at(tape.chunks)[tape.chunk_count] = calls.allocate(tape, size)
        tape.end, tape.chunk_count = tape.top + size, tape.chunk_count + 1
    tape.top, tape.taken = tape.top + nbytes, tape.taken + nbytes
    return tape.top - nbytes | SCRATCH | ON_DEVICE


@inner
def free_scratch(tape: Any) -> None:
    """Its commands must have run."""
    tape.taken = 0
    if tape.saved:
        return
    while tape.chunk_count > 1:
        tape.chunk_count -= 1
        calls.free(tape, words_at(tape.chunks)[tape.chunk_count])
    tape.top = words_at(tape.chunks)[0]
    tape.end = tape.top + tape.chunk_bytes


@inner
def erase(tape: Any) -> None:
    tape.used = tape.count = tape.waves = 0
    tape.results_used = 8
    forget(tape)


@inner
def meter(tape: Any, flops: int, nbytes: int) -> None:
    words_at(tape.state)[FLOPS] += flops
    words_at(tape.state)[BYTES] += nbytes
    tape.cost += flops + _FLOPS_PER_BYTE * nbytes


@inner
def lap(tape: Any, phase: int) -> None:
    doubles_at(tape.owed)[phase] += tape.cost
    book(words_at(tape.state), phase, int(tape.paid))
    tape.cost = tape.paid = 0.0


@inner
def _share(tape: Any, duration: int) -> None:
    """Phases that run together on the device share its time by their flops and bytes."""
    owed, total = doubles_at(tape.owed), tape.cost + 1e-300
    for phase in range(_PHASES):
        total += owed[phase]
    for f in range(tape.fiber_count):
        total += fiber_at(tape.fibers + f * FIBER_BYTES).cost
    for phase in range(_PHASES):
        book(words_at(tape.state), phase, int(duration * (owed[phase] / total)))
        owed[phase] = 0.0
    for f in range(tape.fiber_count):
        fiber = fiber_at(tape.fibers + f * FIBER_BYTES)
        fiber.paid, fiber.cost = fiber.paid + duration * (fiber.cost / total), 0.0
    tape.paid, tape.cost = tape.paid + duration * (tape.cost / total), 0.0


@inner
def _sort(tape: Any) -> int:
    """Append the commands by wave and kernel, each after its first tile, and return where. Each
    launch gets two words in `launches`: where its commands end, and its number of tiles."""
    start = tape.buffer + tape.used
    launches, listed = words_at(tape.launches), words_at(start)
    for k in range(2 * KERNELS * (tape.waves + 1)):
        launches[k] = 0
    for c in range(tape.count):
        command = command_at(words_at(tape.commands)[c])
        launches[2 * (KERNELS * command.wave + command.kernel)] += 1
    total = 0
    for k in range(KERNELS * (tape.waves + 1)):
        launches[2 * k], total = total, total + launches[2 * k]
    for c in range(tape.count):
        address = words_at(tape.commands)[c]
        k = 2 * (KERNELS * command_at(address).wave + command_at(address).kernel)
        listed[2 * launches[k]], listed[2 * launches[k] + 1] = (
            launches[k + 1],
            address - start - 16 * launches[k],
        )
        launches[k] += 1
        launches[k + 1] += tile_count(command_at(address))
    return tape.used


@inner
def launch(tape: Any, kernel: int, listed: int, count: int, tiles: int) -> None:
    if tape.driver:
        function, warps = words_at(tape.kernels)[2 * kernel], words_at(tape.kernels)[2 * kernel + 1]
        blocks = tiles if kernel >= WIDE_SUM else pieces(tiles, warps)
        calls.launch(tape, function, blocks, LANES * warps, (listed, count, tiles))
    else:
        call_entry(tape.kernels, (kernel, listed, count, tiles, tape.flushes + count))


@inner
def _launch(tape: Any, listed: int, wave: int, kernel: int) -> None:
    launches, k = words_at(tape.launches), 2 * (KERNELS * wave + kernel)
    first, tiles = launches[k - 2], launches[k + 1]
    if not tiles:
        return
    launch(tape, kernel, listed + 16 * first, launches[k] - first, tiles)
    tape.is_pinned |= tape.saved_count == MOST_SAVED
    if tape.saved and not tape.is_pinned:
        row, tape.saved_count = words_at(tape.saved + 32 * tape.saved_count), tape.saved_count + 1
        row[0], row[1], row[2], row[3] = kernel, listed + 16 * first, launches[k] - first, tiles


@inner
def flush(tape: Any) -> None:
    """Run all commands, and wait for them."""
    if not tape.count:
        return
    nbytes, copy = tape.used + 16 * tape.count, tape.buffer + tape.shift
    if tape.saved and not tape.is_pinned:
        copy = take_scratch(tape, nbytes) & UNMARKED
    listed, start = copy + _sort(tape), nanoseconds()
    calls.send(tape, copy, nbytes)
    calls.start_clock(tape)
    for wave in range(1, tape.waves + 1):
        for turn in range(KERNELS):  # in any order, so a replay varies it
            _launch(tape, listed, wave, turn if (tape.flushes + wave) & 1 else KERNELS - 1 - turn)
    busy = calls.finish(tape, start)
    book(words_at(tape.state), Phase.WAIT.value, max(nanoseconds() - start - busy, 0))
    _share(tape, busy)
    tape.flushes += 1
    erase(tape)
    if words_at(tape.results)[0]:
        words_at(tape.results)[0] = 0
        raise ValueError(
            "the kernel is not finite between some of these points; with device='cpu' the error "
            "names them. Rescale the points or the kernel, or merge points that all but coincide"
        )
