"""The ragged batch: blocks of any shapes in one flat buffer."""

import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from h2dask._batch.device import Device

Array = NDArray[Any]
Allocate = Callable[[int, DTypeLike], Any]  # as `np.empty`, here or on a GPU

ID, ROWS, COLS, OFFSET = range(4)  # the columns of a batch's index
ROW_SHIFT = 32
COLUMN_MASK = (1 << ROW_SHIFT) - 1
_HANDLE = struct.Struct("4q")
_copying = threading.Lock()


def block_ids(i: ArrayLike, j: ArrayLike = 0) -> Array:
    """The ids of blocks (i, j). A block that belongs to one cluster i is (i, 0)."""
    return np.asarray(i, np.int64) << ROW_SHIFT | np.asarray(j, np.int64)


def prefix_sum(sizes: ArrayLike) -> Array:
    """Offsets of consecutive runs, with the total at the end."""
    sizes = np.asarray(sizes)
    offsets = np.zeros(sizes.size + 1, np.int64)
    sizes.cumsum(dtype=np.int64, out=offsets[1:])
    return offsets


def runs(starts: Array, sizes: Array) -> Array:
    """The ranges start .. start + size, joined."""
    offsets = prefix_sum(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.finfo(dtype).dtype


def like_kind(precision: DTypeLike, kind: DTypeLike) -> np.dtype:
    """The type with this precision that is complex if `kind` is."""
    least = np.complex64 if np.dtype(kind).kind == "c" else np.float32
    return np.result_type(real_dtype(precision), least)


@cache
def type_code(dtype: np.dtype, on_device: bool = False) -> int:
    return on_device << 16 | ord(dtype.kind) << 8 | dtype.itemsize


def locator(array: Any) -> int:
    """What `array_start` takes to find a live array, here or on a GPU."""
    return id(array) if isinstance(array, np.ndarray) else array.address


def native(array: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """The array as compiled code expects it; what came over the network is often unaligned."""
    array = np.asarray(array, dtype)
    return array if array.flags.carray else array.copy()


class Blocks:
    """Column-major blocks in the flat buffer `data`, with one `index` row each, sorted by id. The
    buffer may be on a `device`; the index never is."""

    _copy: "Blocks | None" = None  # on a GPU

    def __init__(self, index: Array, data: Any) -> None:
        is_native = not isinstance(data, np.ndarray) or (
            data.flags.aligned and data.flags.c_contiguous
        )
        self._hold(native(index, np.int64), data if is_native else data.copy())

    def _hold(self, index: Array, data: Any) -> None:
        self.index, self.data, self.nbytes = index, data, index.nbytes + data.nbytes
        # For `table`: where the two arrays are, the number of blocks, and the data's type.
        self.device: Device | None = None if isinstance(data, np.ndarray) else data.device
        kind = type_code(data.dtype, self.device is not None)
        self.handle = _HANDLE.pack(id(index), len(index), locator(data), kind)

    @classmethod
    def unchecked(cls, index: Array, data: Array) -> "Blocks":
        """The batch of two arrays that were made here, and so are `native`."""
        batch = cls.__new__(cls)
        batch._hold(index, data)
        return batch

    @classmethod
    def over(cls, data: Array, ids: Array, rows: ArrayLike, cols: ArrayLike) -> "Blocks":
        """Blocks that lie in `data` one after another, in the order of `ids`."""
        index, size = _laid_out(ids, rows, cols)
        if size > data.size:
            raise ValueError("the blocks are larger than their buffer")
        return cls(index, data)

    @classmethod
    def empty(
        cls,
        ids: Array,
        rows: ArrayLike,
        cols: ArrayLike,
        dtype: DTypeLike,
        allocate: Allocate = np.empty,
    ) -> "Blocks":
        """Blocks of these shapes, yet to be filled."""
        index, size = _laid_out(ids, rows, cols)
        return cls.unchecked(index, allocate(size, dtype))

    @classmethod
    def zeros(
        cls,
        ids: Array,
        rows: ArrayLike,
        cols: ArrayLike,
        dtype: DTypeLike,
        allocate: Allocate = np.empty,
    ) -> "Blocks":
        """Blocks of these shapes, to be added to."""
        batch = cls.empty(ids, rows, cols, dtype, allocate)
        if batch.device is None:
            batch.data.fill(0)
        else:
            batch.device.clear(batch.data)
        return batch

    @classmethod
    def of(cls, blocks: Mapping[tuple[int, int], Array], dtype: DTypeLike) -> "Blocks":
        """A copy of two-dimensional arrays, keyed by (i, j)."""
        keys = np.array(list(blocks), np.int64).reshape(-1, 2)
        shapes = np.array([block.shape for block in blocks.values()], np.int64).reshape(-1, 2)
        batch = cls.empty(block_ids(*keys.T), shapes[:, 0], shapes[:, 1], dtype)
        for key, target in batch.items():
            target[...] = blocks[key]
        return batch

    @property
    def i(self) -> Array:
        return self.index[:, ID] >> ROW_SHIFT

    @property
    def j(self) -> Array:
        return self.index[:, ID] & COLUMN_MASK

    @property
    def rows(self) -> Array:
        return self.index[:, ROWS]

    @property
    def cols(self) -> Array:
        return self.index[:, COLS]

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, (self.index, self.on(None).data)  # the handle is of this process only

    def on(self, device: Device | None) -> "Blocks":
        """The same batch on a GPU, or with None in this process's memory."""
        if device is self.device:
            return self
        data = self.data if self.device is None else self.data.get()
        return Blocks.unchecked(self.index, data if device is None else device.upload(data))

    def kept_on(self, device: Device) -> "Blocks":
        """As `on`, for a batch from another worker. The copy lasts as long as the batch does."""
        if device is self.device:
            return self
        with _copying:
            if self._copy is None or self._copy.device is not device:
                self._copy = self.on(device)
            return self._copy

    def items(self) -> Iterator[tuple[tuple[int, int], Array]]:
        """Each (i, j) with a view of its block."""
        for key, rows, cols, offset in self.index.tolist():
            view = self.data[offset : offset + rows * cols].reshape(cols, rows).T
            yield (key >> ROW_SHIFT, key & COLUMN_MASK), view

    def select(self, chosen: Array | slice) -> "Blocks":
        """A compact copy of the blocks that a mask picks, in which they lie in order."""
        ids, rows, cols, offsets = self.index[chosen].T
        if self.device is not None:
            return Blocks.over(self.device.gather(self.data, offsets, rows * cols), ids, rows, cols)
        spans = zip(offsets.tolist(), (offsets + rows * cols).tolist(), strict=True)
        data = np.concatenate([self.data[:0], *(self.data[a:b] for a, b in spans)])
        return Blocks.over(data, ids, rows, cols)

    def split(self, row: int) -> tuple["Blocks", "Blocks"]:
        """Views of the rows before this one and of the rest, for blocks that lie in order."""
        count = self.index[:, ID].searchsorted(row << ROW_SHIFT)
        rest, offset = self.index[count:].copy(), self.index.item(count, OFFSET)
        rest[:, OFFSET] -= offset
        return Blocks(self.index[:count], self.data[:offset]), Blocks(rest, self.data[offset:])

    def astype(self, dtype: DTypeLike) -> "Blocks":
        """A real type takes the real part, which is all that bases have."""
        if self.data.dtype == dtype:
            return self
        data = self.data if self.device or np.dtype(dtype).kind == "c" else self.data.real
        return Blocks(self.index, data.astype(dtype))


def _laid_out(ids: Array, rows: ArrayLike, cols: ArrayLike) -> tuple[Array, int]:
    """The index of blocks that lie one after another, and the entries of them all."""
    index = np.zeros((len(ids) + 1, 4), np.int64)
    own = index[:-1]
    own[:, ID], own[:, ROWS], own[:, COLS] = ids, rows, cols
    (own[:, ROWS] * own[:, COLS]).cumsum(out=index[1:, OFFSET])
    return sorted_by_id(own), index.item(-1, OFFSET)


def sorted_by_id(index: Array) -> Array:
    return index.take(index[:, ID].argsort(kind="stable"), 0)


Batches = Sequence[Blocks]


def _as_tuple(batches: Any) -> tuple[Blocks, ...]:
    return batches if isinstance(batches, tuple) else tuple(batches)  # a `Tabled` keeps its table


class Bundle:
    """Batches by name: what a task returns."""

    def __init__(self, **parts: Blocks | Iterable[Blocks]) -> None:
        self.parts = {
            name: (part,) if type(part) is Blocks else _as_tuple(part)
            for name, part in parts.items()
        }

    def __getitem__(self, name: str) -> tuple[Blocks, ...]:
        return self.parts[name]

    @property
    def nbytes(self) -> int:
        return sum([batch.nbytes for part in self.parts.values() for batch in part])
