"""A GPU as tasks see it: its arrays, the tapes that it lends, and launches that are kept."""

import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array, native
from h2dask._batch.device import ON_DEVICE, TAPE
from h2dask._batch.workspace import Phase, Workspace, meter_of
from h2dask._gpu import entry
from h2dask._gpu.calls import DriverError
from h2dask._gpu.session import Saved, Session


class _Thread(threading.local):
    session: Session | None = None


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
        self.device.settle()
        self.device.transfer(out.ctypes.data, self.start, self.nbytes)
        return out

    def set(self, values: Array) -> None:
        values = native(values, self.dtype)
        assert values.size == self.size
        self.device.settle()
        self.device.transfer(self.start, values.ctypes.data, self.nbytes)

    def astype(self, dtype: DTypeLike) -> "DeviceArray":
        """A real type takes the real parts."""
        return self.device.gather(self, np.zeros(1), np.array([self.size]), dtype)


class Device(ABC):
    """Each thread works on a stream of its own, and has waited for it when its session ends."""

    chunk_bytes: int  # of scratch, which is asked for in multiples of this
    model = ""
    identity = ""  # which tells the devices of one machine apart, in any process

    def __init__(self, name: str) -> None:
        self.name, self._lock, self._thread = name, threading.RLock(), _Thread()
        self._idle: list[Session] = []
        self._constants: dict[int, DeviceArray] = {}  # by the `id` of the host's array

    @abstractmethod
    def allocate(self, nbytes: int) -> tuple[Any, int]:
        """An object that keeps so many bytes, and their address."""

    @abstractmethod
    def transfer(self, target: int, source: int, nbytes: int) -> None:
        """Copy to or from the host."""

    @abstractmethod
    def release(self, start: int) -> None:
        """Free memory that a tape has allocated."""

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

    def _new(self, size: int, dtype: DTypeLike) -> DeviceArray:
        dtype, size = np.dtype(dtype), int(size)
        array = DeviceArray(self, *self.allocate(max(size * dtype.itemsize, 1)), size, dtype)
        if session := self._thread.session:  # its commands may not have run when it is dropped
            session.arrays.append(array)
        return array

    def empty(self, size: int, dtype: DTypeLike) -> DeviceArray:
        array = self._new(size, dtype)
        if session := self._thread.session:
            session.may_write(array)
        return array

    def upload(self, array: Array) -> DeviceArray:
        array, out = native(array), self._new(array.size, array.dtype)
        self.transfer(out.start, array.ctypes.data, array.nbytes)
        if session := self._thread.session:
            session.spoil()
        return out

    def constant(self, array: Array) -> int:
        with self._lock:
            if id(array) not in self._constants:
                self._constants[id(array)] = self.upload(array)
                weakref.finalize(array, self._constants.pop, id(array))
            return self._constants[id(array)].address

    def clear(self, array: DeviceArray) -> None:
        with self.session() as session:
            session.copy_runs(None, array, np.zeros(1), np.array([array.size]))

    def gather(
        self, array: DeviceArray, starts: Array, sizes: Array, dtype: DTypeLike | None = None
    ) -> DeviceArray:
        with self.session() as session:
            out = self.empty(sizes.sum(), array.dtype if dtype is None else dtype)
            session.copy_runs(array, out, starts, sizes)
        return out

    def settle(self) -> None:
        """Before the host reads or writes an array, this thread's commands must have run."""
        if session := self._thread.session:
            session.flush()
            session.spoil()

    @contextmanager
    def session(self, state: Array | None = None, recording: Any = None) -> Iterator[Session]:
        if self._thread.session:
            yield self._thread.session
            return
        self.enter()
        try:
            session = self._idle.pop()
        except IndexError:
            session = Session(self._new(self.chunk_bytes, np.uint8), *self.equipment())
        self._thread.session = session
        try:
            session.begin(state, saves=recording is not None)
            yield session
            session.flush()
            if recording is not None:
                recording.add(session.saved())
        except DriverError:
            raise RuntimeError(f"{self.name} has failed: {self.explain(session.status)}") from None
        finally:
            self._thread.session = None
            session.end()
            self._idle.append(session)

    def run(self, state: Array, record: Callable[[], Any]) -> Any:
        with self.session(state) as session:
            state[TAPE] = session.address
            try:
                return record()
            finally:
                state[TAPE] = 0


def _release(device: Device, tasks: list[Saved]) -> None:
    for task in tasks:
        for chunk in task.chunks:
            device.release(chunk)


class Recording:
    """Tasks are added as they end, which is an order that they can run in."""

    def __init__(self, device: Device) -> None:
        self.device, self._tasks = device, list[Saved]()
        weakref.finalize(self, _release, device, self._tasks).atexit = False

    def add(self, task: Saved) -> None:
        self._tasks.append(task)

    @property
    def is_whole(self) -> bool:
        return all(task.launches is not None for task in self._tasks)

    @cached_property
    def _launches(self) -> Array:
        return np.concatenate([task.launches for task in self._tasks])

    @cached_property
    def _meter(self) -> Array:
        """What the device did the first time."""
        meter = np.sum([meter_of(task.state) for task in self._tasks], axis=0)
        meter[[Phase.MARSHAL, Phase.WAIT]] = 0
        return meter

    def run(self, workspace: Workspace) -> None:
        """Its time is shared among the phases as it was the first time."""
        with self.device.session(workspace.state) as session:
            duration = entry.run_saved(session.address, self._launches)
        shares = self._meter[:, 0] / max(self._meter[:, 0].sum(), 1)
        workspace.meter += np.column_stack([(duration * shares).astype(int), self._meter[:, 1:]])
