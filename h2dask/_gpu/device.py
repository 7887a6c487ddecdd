"""A GPU as tasks see it: its arrays, and the tapes that it lends."""

import mmap
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array, native
from h2dask._batch.device import ON_DEVICE, TAPE, kind_of
from h2dask._batch.workspace import Phase, Workspace
from h2dask._gpu import entry
from h2dask._gpu import tape as sizes
from h2dask._gpu.calls import DriverError
from h2dask._gpu.commands import KERNELS
from h2dask._gpu.hazards import SEGMENT
from h2dask._gpu.memory import UNMARKED

_MOST_OUTPUTS = 32  # arrays of one task


class DeviceArray:
    """A flat array on a GPU. `owner` keeps its memory."""

    def __init__(
        self, device: "Device", owner: Any, start: int, size: int, dtype: np.dtype
    ) -> None:
        self.device, self.size, self.dtype, self.nbytes = device, size, dtype, size * dtype.itemsize
        self.start, self.address, self._owner = start, start | ON_DEVICE, owner

    def __getitem__(self, span: slice) -> "DeviceArray":
        first, stop, _ = span.indices(self.size)
        start = self.start + first * self.dtype.itemsize
        return DeviceArray(self.device, self._owner, start, stop - first, self.dtype)

    def get(self) -> Array:
        out = np.empty(self.size, self.dtype)
        self.device.transfer(out.ctypes.data, self.start, self.nbytes)
        return out

    def astype(self, dtype: DTypeLike) -> "DeviceArray":
        """A real type takes the real parts."""
        return self.device.gather(self, np.zeros(1), np.array([self.size]), dtype)


class Tape:
    """The memory behind a compiled tape. The host's is mapped lazily, and mostly never touched."""

    def __init__(self, device: "Device") -> None:
        self.record = np.zeros((), sizes.TAPE)
        rooms = {
            "outputs": 16 * _MOST_OUTPUTS,
            "commands": 8 * sizes.MOST_COMMANDS,
            "launches": 16 * KERNELS * sizes.MOST_WAVES,
            "segments": SEGMENT.itemsize * sizes.MOST_SEGMENTS,
            "chunks": 8 * sizes.MOST_CHUNKS,
            "spare": 64,
            "fibers": sizes.FIBER_BYTES * sizes.MOST_FIBERS,
            "main": sizes.FIBER_BYTES,
            "stacks": sizes.STACK_BYTES * sizes.MOST_FIBERS,
            "owed": 8 * len(Phase),
        }
        self._rooms = {
            name: np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), np.int64)
            for name, size in rooms.items()
        }
        self._rooms["operations"] = np.array(entry.operations())
        self._scratch = device.empty(device.chunk_bytes, np.uint8)
        self._rooms["chunks"][0], self.address = self._scratch.start, self.record.ctypes.data
        words, self._kept = device.equipment()
        words |= {name: room.ctypes.data for name, room in self._rooms.items()}
        words["itself"] = self.address
        for name, value in (words | {"chunk_count": 1, "chunk_bytes": device.chunk_bytes}).items():
            self.record[name] = value
        self.own_state = Workspace(0).state  # for work outside any task's meter
        entry.rewind(self.address, False)

    def serve(self, state: Array, outputs: Sequence[DeviceArray]) -> None:
        bounds = [end for x in outputs for end in (x.address, x.address + x.nbytes)]
        self._rooms["outputs"][: _MOST_OUTPUTS * 2][: len(bounds)] = bounds
        self.record["state"], self.record["output_count"] = state.ctypes.data, len(outputs)
        state[TAPE] = self.address


class Device(ABC):
    """Each thread works on a stream of its own, and has waited for it when a call returns."""

    chunk_bytes: int  # of scratch, which is asked for in multiples of this
    identity = ""  # which tells the devices of one machine apart, in any process

    def __init__(self, name: str) -> None:
        self.name, self._lock = name, threading.Lock()
        self._idle: list[Tape] = []
        self._constants: dict[int, DeviceArray] = {}  # by the `id` of the host's array

    @abstractmethod
    def allocate(self, nbytes: int) -> tuple[Any, int]:
        """An object that keeps so many bytes, and their address."""

    @abstractmethod
    def transfer(self, target: int, source: int, nbytes: int) -> None:
        """Copy to or from the host."""

    @abstractmethod
    def clear(self, array: DeviceArray) -> None:
        """Write zeros, before anything else that this thread asks for."""

    @abstractmethod
    def equipment(self) -> tuple[dict[str, int], Any]:
        """The words of a new tape that depend on the device, and what keeps them valid."""

    @abstractmethod
    def free_bytes(self) -> float:
        """What this process may still take."""

    def enter(self) -> None:  # noqa: B027
        """Make it this thread's device."""

    def explain(self, status: int) -> str:
        return f"status {status}"

    def empty(self, size: int, dtype: DTypeLike) -> DeviceArray:
        dtype, size = np.dtype(dtype), int(size)
        owner, start = self.allocate(max(size * dtype.itemsize, 1))
        assert start == start & UNMARKED
        return DeviceArray(self, owner, start, size, dtype)

    def upload(self, array: Array) -> DeviceArray:
        array, out = native(array), self.empty(array.size, array.dtype)
        self.transfer(out.start, array.ctypes.data, array.nbytes)
        return out

    def constant(self, array: Array) -> int:
        with self._lock:
            if id(array) not in self._constants:
                self._constants[id(array)] = self.upload(array)
                weakref.finalize(array, self._constants.pop, id(array))
            return self._constants[id(array)].address

    def gather(
        self, array: DeviceArray, starts: Array, sizes: Array, dtype: DTypeLike | None = None
    ) -> DeviceArray:
        out = self.empty(sizes.sum(), array.dtype if dtype is None else dtype)
        ends = ((each.address, kind_of(each.dtype)) for each in (array, out))
        runs = *ends, native(starts, np.int64), native(sizes, np.int64)
        self._with_tape(None, [out], lambda tape: entry.copy_runs(tape.address, *runs))
        return out

    def run(self, state: Array, outputs: Sequence[Any], record: Callable[[], Any]) -> Any:
        return self._with_tape(state, outputs, lambda _: record())

    def _with_tape(
        self, state: Array | None, outputs: Sequence[DeviceArray], record: Callable[[Tape], Any]
    ) -> Any:
        self.enter()
        try:
            tape = self._idle.pop()
        except IndexError:
            tape = Tape(self)
        state = tape.own_state if state is None else state
        tape.serve(state, outputs)
        try:
            result = record(tape)
            entry.rewind(tape.address, True)
            return result
        except BaseException as error:
            entry.rewind(tape.address, False)
            if isinstance(error, DriverError):
                cause = self.explain(tape.record["status"].item())
                raise RuntimeError(f"{self.name} has failed: {cause}") from None
            raise
        finally:
            state[TAPE] = 0
            self._idle.append(tape)
