"""The ragged batch: blocks of any shapes in one flat buffer."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]

ID, ROWS, COLS, OFFSET = range(4)  # the columns of a batch's index
ROW_SHIFT = 32
COLUMN_MASK = (1 << ROW_SHIFT) - 1


def block_ids(i: ArrayLike, j: ArrayLike = 0) -> Array:
    """The ids of blocks (i, j). A block that belongs to one cluster i is (i, 0)."""
    return np.asarray(i, np.int64) << ROW_SHIFT | np.asarray(j, np.int64)


def prefix_sum(sizes: ArrayLike) -> Array:
    """Offsets of consecutive runs, with the total at the end."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def runs(starts: Array, sizes: Array) -> Array:
    """The ranges start .. start + size, joined."""
    offsets = prefix_sum(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.finfo(dtype).dtype


def like_kind(precision: DTypeLike, kind: DTypeLike) -> np.dtype:
    """The type with this precision that is complex if `kind` is."""
    return np.result_type(
        real_dtype(precision), np.complex64 if np.dtype(kind).kind == "c" else "f4"
    )


def native(array: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """The array as compiled code expects it; what came over the network is often unaligned."""
    return np.require(np.asarray(array), dtype, ["C", "A", "W"])


class Blocks:
    """Column-major blocks in the flat buffer `data`, with one `index` row each, sorted by id."""

    def __init__(self, index: Array, data: Array) -> None:
        self.index = native(index, np.int64)
        self.data = np.require(data, None, ["C", "A"])

    @classmethod
    def over(cls, data: Array, ids: Array, rows: ArrayLike, cols: ArrayLike) -> "Blocks":
        """Blocks that lie in `data` one after another, in the order of `ids`."""
        index = np.empty((len(ids), 4), np.int64)
        index[:, ID], index[:, ROWS], index[:, COLS] = ids, rows, cols
        sizes = index[:, ROWS] * index[:, COLS]
        index[:, OFFSET] = sizes.cumsum() - sizes
        if sizes.sum() > data.size:
            raise ValueError("the blocks are larger than their buffer")
        return cls(sorted_by_id(index), data)

    @classmethod
    def empty(cls, ids: Array, rows: ArrayLike, cols: ArrayLike, dtype: DTypeLike) -> "Blocks":
        """Blocks of these shapes, yet to be filled."""
        size = np.broadcast_to(np.multiply(rows, cols, dtype=np.int64), len(ids)).sum()
        return cls.over(np.empty(size, dtype), ids, rows, cols)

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

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.data.nbytes

    @cached_property
    def handle(self) -> tuple[int, int, int]:
        """Where the index is, its length, and where the data is."""
        return self.index.ctypes.data, len(self.index), self.data.ctypes.data

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, (self.index, self.data)  # the handle is of this process only

    def items(self) -> Iterator[tuple[tuple[int, int], Array]]:
        """Each (i, j) with a view of its block."""
        for key, rows, cols, offset in self.index.tolist():
            view = self.data[offset : offset + rows * cols].reshape(cols, rows).T
            yield (key >> ROW_SHIFT, key & COLUMN_MASK), view

    def select(self, chosen: Array) -> "Blocks":
        """A compact copy of the blocks that a mask picks."""
        ids, rows, cols, offsets = self.index[chosen].T
        spans = zip(offsets.tolist(), (offsets + rows * cols).tolist(), strict=True)
        data = np.concatenate([self.data[:0], *(self.data[a:b] for a, b in spans)])
        return Blocks.over(data, ids, rows, cols)

    def astype(self, dtype: DTypeLike) -> "Blocks":
        """A real type takes the real part, which is all that bases have."""
        data = self.data if np.dtype(dtype).kind == "c" else self.data.real
        return Blocks(self.index, data.astype(dtype, copy=False))


def sorted_by_id(index: Array) -> Array:
    ids = index[:, ID]
    return index if (ids[1:] > ids[:-1]).all() else index[np.argsort(ids, kind="stable")]


Batches = Sequence[Blocks]


class Bundle:
    """Batches by name: what a task returns."""

    def __init__(self, **parts: Blocks | Iterable[Blocks]) -> None:
        self.parts = {
            name: (part,) if isinstance(part, Blocks) else tuple(part)
            for name, part in parts.items()
        }

    def __getitem__(self, name: str) -> tuple[Blocks, ...]:
        return self.parts[name]

    @property
    def nbytes(self) -> int:
        return sum(batch.nbytes for part in self.parts.values() for batch in part)
