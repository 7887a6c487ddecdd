"""Writing a command to the tape: its lists, its term, and its place in a chain and a wave."""

from typing import Any

from h2dask._gpu import calls
from h2dask._gpu.commands import CHOLESKY, COMMAND, SUM, THIN_SUM, TILE, WIDE_SUM, command_at
from h2dask._gpu.fibers import wait
from h2dask._gpu.hazards import history, note_reading, note_writing
from h2dask._gpu.memory import SCRATCH, UNMARKED, View, end_of, indices_at, words_at
from h2dask._gpu.tape import BUFFER_BYTES, is_filled
from h2dask._native.jit import inner

MOST_LISTED = BUFFER_BYTES // 4  # bytes for one command
_COMMAND_BYTES = COMMAND.itemsize
# Clusters are seldom in step, and a panel is slow. So panels wait for a wave that others share.
_PANEL_WAVES = 4


@inner
def nothing() -> View:
    return View(0, 0, 0, 0, 0, 0)


@inner
def make_room(tape: Any) -> None:
    """Every command starts with this. Nothing waits from here until it is on the tape."""
    while is_filled(tape, 0.7):
        wait(tape)


@inner
def append(tape: Any, nbytes: int) -> int:
    """Room on the tape, by its address on the host."""
    if nbytes > MOST_LISTED:
        raise MemoryError("a block has too many rows or columns for a GPU")
    tape.used += (nbytes + 15) & -16
    return tape.buffer + tape.used - ((nbytes + 15) & -16)


@inner
def pointed_at(tape: Any, address: int) -> int:
    """The device's address for a place on the tape. A tape that has any cannot be saved."""
    tape.is_pinned = True
    return address + tape.shift


@inner
def listed_doubles(tape: Any, values: int, count: int) -> int:
    """A copy for the device, or 0 for 0. Likewise the next."""
    return values and pointed_at(tape, calls.memcpy(append(tape, 8 * count), values, 8 * count))


@inner
def listed_indices(tape: Any, words: int, count: int, padded: int) -> int:
    if not words:
        return 0
    address = append(tape, 4 * padded)
    source, target = words_at(words), indices_at(address)
    for p in range(count):
        target[p] = source[p]
    for p in range(count, padded):
        target[p] = source[0]
    return pointed_at(tape, address)


@inner
def _may_change(tape: Any, start: int) -> bool:
    """Tasks are pure, so all but their scratch and their outputs can be read at any time."""
    if start >= 0 or start & SCRATCH:
        return start < 0
    bounds = words_at(tape.outputs)
    for k in range(tape.output_count):  # noqa: SIM110  (Numba has no `any`)
        if bounds[2 * k] <= start < bounds[2 * k + 1]:
            return True
    return False


@inner
def _history(tape: Any, a: View) -> tuple[int, int, int, int]:
    if not _may_change(tape, a.start):
        return 0, 0, 0, 0
    return history(tape, a.start & UNMARKED, end_of(a) & UNMARKED)


@inner
def _new_command(tape: Any, kernel: int, target: View, keeps: bool) -> int:
    address = words_at(tape.commands)[tape.count] = append(tape, _COMMAND_BYTES)
    command, tape.count = command_at(address), tape.count + 1
    command.start, command.rows, command.cols = target.start & UNMARKED, target.rows, target.cols
    command.down, command.along, command.kind = target.down, target.along, target.kind
    command.kernel, command.keeps, command.first = kernel, keeps, 0
    return address


@inner
def _is_target(command: Any, a: View) -> bool:
    return (
        command.start == a.start & UNMARKED
        and command.rows == a.rows
        and command.cols == a.cols
        and command.along == a.along
        and command.kind == a.kind
    )


@inner
def submit(
    tape: Any, kernel: int, target: View, keeps: bool, term: int, a: View, b: View, chains: bool
) -> None:
    """Record a term that reads a and b, or with 0 none at all. One that `chains` joins the last
    command for its target, if that has not been read, and can wait for nothing or is late enough.
    A target on the host is new memory, which nothing else touches."""
    of_a, of_b = _history(tape, a), _history(tape, b)
    first, written, read, address = _history(tape, target)
    if target.start < 0 and not first:
        raise IndexError("a task has written to its inputs")
    wave = max(of_a[1], of_b[1]) + 1
    kernel = WIDE_SUM if kernel == SUM and min(target.rows, target.cols) > TILE else kernel
    kernel = THIN_SUM if kernel == SUM and chains and target.rows == 1 else kernel
    if chains and keeps and address and read <= written and _is_target(command_at(address), target):
        command = command_at(address)
        if not command.first:
            command.kernel, command.wave = kernel, max(command.wave, wave)
        address *= command.kernel == kernel and command.wave >= wave
    else:
        address = 0
    if not address:
        address, wave = _new_command(tape, kernel, target, keeps), max(wave, written + 1, read + 1)
        command_at(address).wave = wave + (-wave % _PANEL_WAVES if kernel >= CHOLESKY else 0)
    command = command_at(address)
    if term:
        words_at(term)[0] = 0
        if command.first:
            words_at(command.last)[0] = term - command.last
        else:
            command.first = term - address
        command.last = term
    tape.waves = max(tape.waves, command.wave)
    note_reading(of_a[0], end_of(a) & UNMARKED, command.wave)
    note_reading(of_b[0], end_of(b) & UNMARKED, command.wave)
    if first:
        note_writing(first, end_of(target) & UNMARKED, command.wave, address if chains else 0)


@inner
def also_writes(tape: Any, a: View) -> None:
    """The last command writes this scratch too. It was its `b`, or else is new."""
    wave = command_at(words_at(tape.commands)[tape.count - 1]).wave
    note_writing(_history(tape, a)[0], end_of(a) & UNMARKED, wave, 0)


@inner
def clear(tape: Any, a: View) -> None:
    if a.rows > 0 and a.cols > 0:
        make_room(tape)
        submit(tape, SUM, a, False, 0, nothing(), nothing(), True)
