"""Arrays with a row for each point, of which each worker holds a run, and the client none.

Tasks read the rows that they need, and the client can pick a few. To any other code one acts as the
NumPy array, which is then fetched. So forgetting one costs memory, and nothing else.
"""

import dataclasses
import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, prefix_sum, runs
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.halos import distinct
from h2dask._runtime.placement import ASSIGNED
from h2dask._runtime.spread_lists import SpreadLists
from h2dask._runtime.waiting import check_alive, wait_for

Value = TypeVar("Value")
MOST_PICKED = 1 << 18  # rows; for more, the whole array is fetched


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

    def view(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows[:, self.columns], self.dtype)

    def take(self, batches: Batches, starts: Array, stops: Array) -> Array:
        """These runs of rows one after another, from batches that each hold some of the blocks."""
        batches, places, taken = [*filter(len, batches)], prefix_sum(stops - starts), 0
        out = np.empty((places[-1], width := batches[0].rows[0]), batches[0].data.dtype)
        for batch in batches:
            blocks = batch.i
            low = np.maximum(starts, self.start(blocks[0]))
            lengths = np.minimum(stops, self.start(blocks[-1] + 1)) - low
            low, lengths, targets = (x[lengths > 0] for x in (low, lengths, places[:-1] - starts))
            at = blocks.searchsorted(first := self.block(low))
            last = self.block(low + lengths - 1)
            if (blocks.take(at + last - first, mode="clip") != last).any():
                break
            sources = batch.index[at, OFFSET] // width + low - self.start(first)
            rows = batch.data.reshape(-1, width)
            for a, b, size in np.column_stack([sources, targets + low, lengths]).tolist():
                out[b : b + size] = rows[a : a + size]
            taken += lengths.sum()
        if taken != len(out):
            raise LookupError("a task lacks some of its rows")
        return self.view(out)


def _pick(bundle: Bundle, layout: Layout, starts: Array, stops: Array) -> Array:
    return layout.take(bundle["rows"], starts, stops)


class RemoteArray(NDArrayOperatorsMixin):
    """The pieces of `field` are runs of subdomains, and have the part "rows"."""

    def __init__(
        self, engine: Engine, field: Field, shape: tuple[int, ...], dtype: Any, columns: Any = None
    ) -> None:
        self.engine, self.field, self.shape, self.dtype = engine, field, shape, np.dtype(dtype)
        self.ndim, self.size = len(shape), int(np.prod(shape))
        self.nbytes, self.base = self.size * self.dtype.itemsize, None
        columns = slice(None) if columns is None else columns
        self.layout = Layout(shape[0], len(field.owner), columns, self.dtype)

    def columns(self, chosen: slice | int, dtype: Any = None) -> "RemoteArray":
        """Some of its columns, as an array whose `base` it is."""
        shape = len(self), *np.arange(self.shape[1])[chosen].shape
        view: Any = RemoteArray(self.engine, self.field, shape, dtype or self.dtype, chosen)
        view.base = self
        return view

    def read(
        self, graph: Graph, shard: Shard, starts: Any, stops: Any, *, halo: bool = True
    ) -> Argument:
        """These runs of rows one after another, as an argument for a task of `shard`."""
        starts, stops = (np.array(each, np.int64, ndmin=1) for each in (starts, stops))
        first, last = self.layout.block(starts), self.layout.block(stops - 1)
        blocks = distinct([runs(first, last + 1 - first)])
        batches = graph.read(self.field, "rows", shard, blocks, halo=halo)
        return graph.record(Layout.take, self.layout, batches, starts, stops)

    def _picked(self, starts: Array, stops: Array) -> Array:
        """These runs of rows, which ascend, and each lie in one piece."""
        check_alive(self.field.futures)
        numbers, at = np.unique(self.field.owner[self.layout.block(starts)], return_index=True)
        own = zip(numbers, np.split(starts, at[1:]), np.split(stops, at[1:]), strict=True)
        calls: Any = [(self.field.pieces[number], self.layout, *ends) for number, *ends in own]
        if (client := self.engine.client) is None:
            return np.concatenate([_pick(piece.value, *rest) for piece, *rest in calls])
        wait_for(client, self.field.futures)
        futures = []
        for piece, *rest in calls:  # an idle worker must not steal one, and its piece with it
            beside: Any = {"workers": piece.worker, "allow_other_workers": bool(piece.worker)}
            with dask.annotate(**{ASSIGNED: piece.worker}):
                futures.append(client.submit(_pick, piece.value, *rest, pure=False, **beside))
        wait_for(client, futures)
        return np.concatenate(client.gather(futures))

    @cached_property
    def fetched(self) -> Array:
        ends = self.layout.start(np.array([(s.start, s.stop) for s in self.field.shards()]))
        return self._picked(*ends.T)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        """A few rows are picked where they lie."""
        rows, *rest = index if isinstance(index, tuple) else (index,)
        is_few = isinstance(rows, np.ndarray) and rows.ndim == 1 and len(rows) <= MOST_PICKED
        if "fetched" in vars(self) or not is_few or rows.dtype.kind != "i":
            return self.fetched[index]
        some, places = np.unique(rows.astype(np.int64), return_inverse=True)
        nothing = np.empty((0, *self.shape[1:]), self.dtype)
        return (self._picked(some, some + 1) if len(rows) else nothing)[(places, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.fetched, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        return getattr(ufunc, method)(*map(fetched, inputs), **named)

    def __iter__(self) -> Any:
        return iter(self.fetched)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.fetched, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.fetched,)


def read_run(graph: Graph, array: Array, shard: Shard, ends: Sequence[int] | Array) -> Argument:
    """The rows from the first to the last of `ends` as an argument, wherever the array is."""
    if isinstance(array, RemoteArray):
        return array.read(graph, shard, ends[0], ends[-1])
    return graph.constant(array[ends[0] : ends[-1]], shard.worker)


def fetched(value: Value) -> Value:
    """A value, or one of our records, with all its arrays and lists in this process."""
    record: Any = value
    if isinstance(value, RemoteArray | SpreadLists):
        return record.fetched
    if type(value) is tuple:
        items: Any = tuple(map(fetched, record))
        return value if all(map(operator.is_, items, record)) else items
    if not type(value).__module__.startswith("h2dask."):
        return value
    is_dataclass = dataclasses.is_dataclass(value)
    names = getattr(value, "__dataclass_fields__" if is_dataclass else "_fields", ())
    old = {name: getattr(value, name, None) for name in names}
    changes = {name: new for name in names if (new := fetched(old[name])) is not old[name]}
    if not changes:
        return value
    return dataclasses.replace(record, **changes) if is_dataclass else record._replace(**changes)


def is_uniform(array: Array) -> bool:
    """Whether all its rows are equal. Such an array is never left on a worker."""
    if isinstance(array, RemoteArray):
        return False
    return not array.strides[0] or bool((array == array[0]).all())
