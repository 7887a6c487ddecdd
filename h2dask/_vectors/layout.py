"""Where the rows of a partitioned array lie among its blocks."""

from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, prefix_sum


def rows_bundle(rows: Array, first: int, bounds: Array) -> Bundle:
    """The rows between these `bounds`, as blocks from number `first` on."""
    ids = block_ids(first + np.arange(len(bounds) - 1))
    return Bundle(rows=Blocks.over(rows.ravel(), ids, rows.shape[1], np.diff(bounds)))


def covered(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The fewest runs that hold the same rows as these, in ascending order."""
    starts, stops = np.sort(starts), np.sort(stops)
    is_gap = np.ones(len(starts) + 1, bool)
    is_gap[1:-1] = starts[1:] > stops[:-1]
    return starts[is_gap[:-1]], stops[is_gap[1:]]


class Layout(NamedTuple):
    """Rows in `count` blocks of equal height, and the `columns` of them that an array has."""

    height: int
    count: int  # type: ignore[assignment]
    columns: slice | int
    dtype: np.dtype

    def start(self, block: Any) -> Any:
        return block * self.height // self.count

    def block(self, row: Any) -> Any:
        return ((row + 1) * self.count - 1) // self.height

    def take(self, batches: Batches, starts: Array, stops: Array) -> Array:
        """These runs of rows one after another, from batches that each hold some of the blocks."""
        places, found = prefix_sum(stops - starts), {}
        for batch in filter(len, batches):
            blocks, width = batch.i, batch.rows[0]
            low = np.maximum(starts, self.start(blocks[0]))
            lengths = np.minimum(stops, self.start(blocks[-1] + 1)) - low
            low, lengths, targets = (x[lengths > 0] for x in (low, lengths, places[:-1] - starts))
            at = blocks.searchsorted(first := self.block(low))
            last = self.block(low + lengths - 1)
            if (blocks.take(at + last - first, mode="clip") != last).any():
                break
            sources = batch.index[at, OFFSET] // width + low - self.start(first)
            rows = batch.data.reshape(-1, width)[:, self.columns]
            for a, b, size in np.column_stack([sources, targets + low, lengths]).tolist():
                found[b] = rows[a : a + size]
        if sum(map(len, found.values())) != places[-1]:
            raise LookupError("a task lacks some of its rows")
        parts = [found[place] for place in sorted(found)]
        return np.ascontiguousarray(np.concatenate(parts) if parts[1:] else parts[0], self.dtype)

    def pick(self, bundle: Bundle, starts: Array, stops: Array) -> Array:
        return self.take(bundle["rows"], starts, stops)
