"""Each task's scratch memory, and the meter that compiled code ticks as it works."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch import device
from h2dask._batch.blocks import Array
from h2dask._batch.device import ON_DEVICE, TAPE, Device
from h2dask._native.intrinsics import (
    Pointer,
    address,
    at,
    itemsize,
    nanoseconds,
    pointer,
    reals_per_number,
)
from h2dask._native.jit import CHECKED, inner

Result = TypeVar("Result")


class Phase(IntEnum):
    """What time is spent on. A task's time outside all of these is its "overhead"."""

    EVALUATE = 0
    SKETCH = 1
    SKELETONIZE = 2
    COUPLE = 3
    ORTHOGONALIZE = 4
    COMPRESS = 5
    MULTIPLY = 6
    GATHER = 7
    AUGMENT = 8
    PROJECT = 9
    ELIMINATE = 10
    MERGE = 11
    FORWARD = 12
    BACKWARD = 13
    SPLIT = 14
    COPY = 15  # a GPU casts a batch or closes its gaps,
    MARSHAL = 16  # the host records its commands,
    WAIT = 17  # and waits for them longer than the device takes


# The words of a workspace's state; nanoseconds, flops and bytes of each phase follow.
# Once all above `DEVICE_MARK` is released, so is all scratch on a GPU.
TOP, BASE, END, _CLOCK, FLOPS, BYTES, GUARD, DEVICE_MARK, _PHASES = range(TAPE + 1, TAPE + 10)
_ALIGNMENT = 64
_CANARY = 0x5AFE5AFE5AFE5AFE  # follows each piece of scratch when bounds are checked
_FIRST_SIZE = 1 << 25  # pages that are never touched cost only address space


class WorkspaceFull(MemoryError):
    """Compiled code ran out of scratch memory."""


@cache
def _like(dtype: np.dtype) -> Array:
    return np.empty(0, dtype)


def meter_of(state: Array) -> Array:
    """Each phase's nanoseconds, flops and bytes."""
    return state[_PHASES:].reshape(-1, 3)


class Workspace:
    """Scratch memory that is reused from task to task, because fresh pages are slow."""

    def __init__(self, size: int = _FIRST_SIZE) -> None:
        self.state = np.zeros(_PHASES + 3 * len(Phase), np.int64)
        self.meter = meter_of(self.state)
        self._staging = np.empty(0)
        self.device: Device | None = None  # of the task that has borrowed it
        self.recording: Any = None  # to which the task's commands are saved
        self._reserve(size)

    def _reserve(self, size: int) -> None:
        self._memory = np.empty(size, np.uint8)
        start = self._memory.ctypes.data
        self.state[BASE] = start + -start % _ALIGNMENT
        self.state[END] = start + size

    def attempt(self, function: Callable[..., Result], /, *args: Any, **named: Any) -> Result:
        """`function(self, *args)`, which must be pure: it is run again if memory has to grow."""
        while True:
            try:
                if self.device is None:
                    return function(self, *args, **named)
                with self.device.session(self.state, self.recording):
                    return function(self, *args, **named)
            except WorkspaceFull:
                size = max(4 * self._memory.size, 1 << 10)
                self._reserve(0)  # so that the old and the new never count together
                self._reserve(size)

    def call(
        self, kernel: Callable[..., Result], dtype: DTypeLike, /, *args: Any, **named: Any
    ) -> Result:
        """Run a compiled `kernel(state, like, ...)` that starts with `begin(state, like)`."""
        return kernel(self.state, _like(np.dtype(dtype)), *args, **named)

    def run(
        self, kernel: Callable[..., Result], dtype: DTypeLike, /, *args: Any, **named: Any
    ) -> Result:
        """As `call`, on the task's device. The kernel must reach numbers only through primitives,
        and write only to scratch and to what `empty` gave."""
        if self.device is None:
            return kernel(self.state, _like(np.dtype(dtype)), *args, **named)
        booked = self.meter[:, 0].sum()
        result = self.device.run(self.state, lambda: self.call(kernel, dtype, *args, **named))
        rest = time.perf_counter_ns() - self.state[_CLOCK] - (self.meter[:, 0].sum() - booked)
        self.meter[Phase.MARSHAL, 0] += max(rest, 0)  # since `begin`, so without any compiling
        return result

    def empty(self, size: int, dtype: DTypeLike) -> Any:
        """An array for a result, on the task's device."""
        return (self.device or np).empty(size, dtype)

    def staging(self, size: int, dtype: DTypeLike = np.float64) -> Array:
        """Reused memory that, unlike scratch, lasts from one compiled call to the next."""
        doubles = size * np.dtype(dtype).itemsize // 8
        if self._staging.size < doubles:
            self._staging = np.empty(2 * doubles)
        return self._staging[:doubles].view(dtype)

    @contextmanager
    def phase(self, phase: Phase, flops: float = 0, nbytes: float = 0) -> Iterator[None]:
        """Meter work done in Python. It must not call compiled code that ticks the meter."""
        start = time.perf_counter_ns()
        yield
        self.meter[phase] += (time.perf_counter_ns() - start, int(flops), int(nbytes))


_local = threading.local()
_idle: list[Workspace] = []


def thread_workspace() -> Workspace:
    """The workspace of the task that this thread is in, or outside any task, the thread's own."""
    if getattr(_local, "workspace", None) is None:
        _local.workspace = Workspace()
    return _local.workspace


class borrowed_workspace:  # noqa: N801  (a generator would cost each task more)
    """A workspace that nothing else is using, with its meter at zero.

    The one that was returned last is lent first. So the few large tasks at the top of the tree
    share a few workspaces, and do not leave a large one behind in each of many threads.
    """

    def __init__(self, device: Device | None = None, recording: Any = None) -> None:
        self._device, self._recording = device, recording

    def __enter__(self) -> Workspace:
        try:
            self._own = _idle.pop()
        except IndexError:
            self._own = Workspace()
        self._own.meter.fill(0)
        self._own.device, self._own.recording = self._device, self._recording
        self._outer, _local.workspace = getattr(_local, "workspace", None), self._own
        return self._own

    def __exit__(self, *_: object) -> None:
        _local.workspace = self._outer
        self._own.recording = None
        _idle.append(self._own)


class Work(NamedTuple):
    """A workspace as compiled code sees it. `real` only carries the type of its numbers, and
    whether they are `on_device`."""

    state: Pointer
    real: Pointer


@inner
def begin(state: Array, like: Array) -> Work:
    """Start a kernel: all scratch is free, and the clock runs."""
    words = pointer(state)
    words[TOP] = words[BASE]
    words[FLOPS] = words[BYTES] = words[GUARD] = words[DEVICE_MARK] = 0
    words[_CLOCK] = nanoseconds()
    return Work(words, at(pointer(like), ON_DEVICE * (words[TAPE] != 0)))


@inner
def host(work: Work) -> Work:
    """The same workspace, for blocks in the host's memory."""
    return Work(work.state, at(work.real, 0))


@inner
def hold(within_bounds: bool) -> None:
    if not within_bounds:
        raise IndexError("compiled code went out of bounds")


@inner
def _check_guards(work: Work, marked: int) -> int:
    """Check the guards of the scratch taken since `marked`, and return the last one before them."""
    place = work.state[GUARD]
    while place >= marked:
        hold(at(work.state, place)[0] == _CANARY)
        place = at(work.state, place)[1]
    return place


@inner
def take(work: Work, like: Pointer, count: int) -> Pointer:
    """Scratch on the host for `count` elements of the type of `like`, valid until `release`."""
    start = work.state[TOP]
    end = start + ((count * itemsize(like) + 24 * CHECKED + _ALIGNMENT - 1) & -_ALIGNMENT)
    if end > work.state[END]:
        raise WorkspaceFull
    work.state[TOP] = end
    if CHECKED:
        hold(count >= 0)
        guard = at(work.state, start + ((count * itemsize(like) + 7) & -8))
        guard[0], guard[1], work.state[GUARD] = _CANARY, work.state[GUARD], address(guard)
    return at(like, start)


@inner
def mark(work: Work) -> int:
    return work.state[TOP]


@inner
def release(work: Work, marked: int) -> None:
    """Free the scratch taken since `mark`."""
    if CHECKED:
        work.state[GUARD] = _check_guards(work, marked)
    work.state[TOP] = marked
    if marked < work.state[DEVICE_MARK]:
        device.recycle(work)


@inner
def count_flops(work: Work, flops: int) -> None:
    """`flops` are those of real numbers; a complex product and sum takes four times as many."""
    work.state[FLOPS] += flops * reals_per_number(work.real) * reals_per_number(work.real)


@inner
def is_scratch(work: Work, start: Pointer) -> bool:
    return work.state[BASE] <= address(start) < work.state[END]


@inner
def count_traffic(work: Work, start: Pointer, count: int) -> None:
    """Count an operand's bytes, unless it is scratch, which is meant to stay in cache."""
    if not is_scratch(work, start):
        work.state[BYTES] += count * itemsize(start)


@inner
def lap(work: Work, phase: int) -> None:
    """Book all time, flops and bytes since the last lap to `phase` (pass `Phase.X.value`)."""
    if CHECKED:
        _check_guards(work, work.state[BASE])
    words, row = work.state, _PHASES + 3 * phase
    if words[TAPE]:  # the time is the device's, and is not known yet
        device.lap(work, phase)
    else:
        now = nanoseconds()
        words[row] += now - words[_CLOCK]
        words[_CLOCK] = now
    words[row + 1] += words[FLOPS]
    words[row + 2] += words[BYTES]
    words[FLOPS] = words[BYTES] = 0


@inner
def book(state: Pointer, phase: int, duration: int) -> None:
    """Add so many nanoseconds to a phase."""
    state[_PHASES + 3 * phase] += duration


@inner
def leave_out(work: Work, duration: int) -> None:
    """Keep so many nanoseconds from the next lap, since they are booked elsewhere."""
    work.state[_CLOCK] += duration
