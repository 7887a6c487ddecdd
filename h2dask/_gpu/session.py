"""The memory behind a compiled tape, and one task's use of it."""

import mmap
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.device import kind_of
from h2dask._batch.workspace import Phase, Workspace
from h2dask._gpu import entry, tape
from h2dask._gpu.commands import KERNELS
from h2dask._gpu.hazards import SEGMENT

_MOST_OUTPUTS = 1 << 16
_ROOMS = {  # bytes
    "outputs": 16 * _MOST_OUTPUTS,
    "commands": 8 * tape.MOST_COMMANDS,
    "launches": 16 * KERNELS * tape.MOST_WAVES,
    "segments": SEGMENT.itemsize * tape.MOST_SEGMENTS,
    "chunks": 8 * tape.MOST_CHUNKS,
    "spare": 64,
    "fibers": tape.FIBER_BYTES * tape.MOST_FIBERS,
    "main": tape.FIBER_BYTES,
    "stacks": tape.STACK_BYTES * tape.MOST_FIBERS,
    "owed": 8 * len(Phase),
}


class Saved(NamedTuple):
    """What one task has launched, and the memory that this needs."""

    launches: Array | None  # or None if they cannot be run again
    chunks: list[int]  # which the receiver must release
    arrays: list[Any]
    state: Array


def _mapped(nbytes: int) -> Array:
    """Zeros in small pages, most of which are never touched."""
    return np.frombuffer(mmap.mmap(-1, nbytes, mmap.MAP_PRIVATE), np.int64)


class Session:
    """`chunk` is its first scratch, and `words` are the fields that the device has filled in."""

    def __init__(self, chunk: Any, words: dict[str, int], kept: Any) -> None:
        self._tape, self._kept = np.zeros((), tape.TAPE), (chunk, kept)
        self.address, self.arrays = self._tape.ctypes.data, list[Any]()
        self._rooms = {name: _mapped(nbytes) for name, nbytes in _ROOMS.items()}
        self._rooms["operations"] = np.array(entry.operations())
        self._rooms["chunks"][0], self._saved = chunk.start, _mapped(32 * tape.MOST_SAVED)
        words = words | {name: room.ctypes.data for name, room in self._rooms.items()}
        words |= {"itself": self.address, "chunk_count": 1, "chunk_bytes": chunk.nbytes}
        for name, value in words.items():
            self._tape[name] = value
        self._unmetered = self._state = Workspace(0).state
        self._outputs = 0
        self.end()

    @property
    def status(self) -> int:
        return self._tape["status"].item()

    def begin(self, state: Array | None, *, saves: bool) -> None:
        self._state = self._unmetered if state is None else state
        self._tape["state"] = self._state.ctypes.data
        if saves:  # in scratch of its own
            self._tape["saved"], self._tape["end"] = self._saved.ctypes.data, 0

    def may_write(self, *arrays: Any) -> None:
        for array in arrays:
            bounds = self._rooms["outputs"].reshape(-1, 2)
            bounds[self._outputs] = array.address, array.address + array.nbytes
            self._tape["output_count"] = self._outputs = self._outputs + 1

    def copy_runs(self, source: Any, target: Any, starts: Array, sizes: Array) -> None:
        a, out = ((x.address, kind_of(x.dtype)) if x else (0, 0) for x in (source, target))
        entry.copy_runs(self.address, a, out, native(starts, np.int64), native(sizes, np.int64))
        self.arrays.append(source)

    def flush(self) -> None:
        if self._tape["count"]:
            entry.run_all(self.address)

    def spoil(self) -> None:
        """The host has had a hand in this task, so its launches alone would not repeat it."""
        self._tape["is_pinned"] = True

    def saved(self) -> Saved:
        launches = self._saved[: 4 * self._tape["saved_count"]].reshape(-1, 4).copy()
        chunks = self._rooms["chunks"][1 : self._tape["chunk_count"]].tolist()
        self._tape["chunk_count"] = 1
        whole = None if self._tape["is_pinned"] else launches
        return Saved(whole, chunks, self.arrays, self._state.copy())

    def end(self) -> None:
        entry.rewind(self.address)
        self.arrays, self._outputs = [], 0
