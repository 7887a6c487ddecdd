"""The one type for points, nuggets and vectors whose rows may lie in several pieces.

On a cluster the pieces stay on the workers, and only `fetch` brings an array here. Arithmetic is
deferred to the next graph that needs its result, and runs a subdomain at a time. An array that is
too small for tasks to pay is one NumPy array, and its arithmetic is done at once.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import dask
import numpy as np

from h2dask._batch.blocks import Array, Bundle, runs
from h2dask._batch.workspace import Workspace
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.cluster.halos import distinct
from h2dask._runtime.cluster.placement import ASSIGNED
from h2dask._runtime.cluster.waiting import check_alive, wait_for
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Outcome, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import subdomain_bounds
from h2dask._vectors import columns
from h2dask._vectors.layout import Layout, rows_bundle

Value = TypeVar("Value")
Vectors = Any  # an (n, k) NumPy array in the caller's order, or a `Partitioned` one in the tree's
_MOST_DEFERRED = 12  # operations in sequence, each of which keeps its operands alive
_SECONDS_PER_BYTE = 2e-9


class Span:
    """As an operand, it stands for the slice of rows that a function is working on."""


class _Slot(NamedTuple):
    """An operand that is a program's input, or the result of an earlier step."""

    number: int


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: tuple[Any, ...]


def _run(_: Any, program: list[_Step], bounds: Array, *inputs: Array) -> list[Any]:
    """The last step's result for each subdomain between these bounds."""
    results = []
    for start, stop in pairwise(bounds.tolist()):
        values = [rows[start - bounds[0] : stop - bounds[0]] for rows in inputs]
        for function, operands in program:
            own = (values[x.number] if isinstance(x, _Slot) else x for x in operands)
            values.append(function(*(slice(start, stop) if x is Span else x for x in own)))
            if isinstance(values[-1], np.ndarray):  # a sum's bits follow its operands' layout
                values[-1] = np.asarray(values[-1], order="C")
        results.append(values[-1])
    return results


def _combine(_: Workspace, first: int, program: list[_Step], bounds: Array, *rows: Array) -> Bundle:
    return rows_bundle(np.concatenate(_run(None, program, bounds, *rows)), first, bounds)


def _side_by_side(*parts: Array) -> Array:
    return np.hstack(parts)


class Partitioned:
    """An (n,) or (n, k) array that never changes. It has NumPy's arithmetic with others of its
    kind, with numbers, and with arrays that have a number for each column.

    Its `value` is a NumPy array, a field with the part "rows", or a deferred step. Vectors know the
    tree's `order`, which is the caller's index of each row.
    """

    __array_ufunc__ = None  # so that NumPy's arrays leave the operators to this class

    def __init__(
        self, engine: Engine, value: Any, shape: tuple[int, ...], dtype: Any, order: Any = None
    ) -> None:
        self.engine, self.value, self.order = engine, value, order
        self.shape, self.ndim, self.dtype = shape, len(shape), np.dtype(dtype)
        self.nbytes = int(np.prod(shape)) * self.dtype.itemsize
        self.bounds = subdomain_bounds(shape[0])
        self.base: Partitioned | None = None  # whose `_columns` it is
        self._columns: slice | int = slice(None)
        self._pending: WeakKeyDictionary[Graph, Field] = WeakKeyDictionary()

    @classmethod
    def of(cls, array: Any, engine: Engine, order: Any = None) -> "Partitioned":
        return (
            array if isinstance(array, cls) else cls(engine, array, array.shape, array.dtype, order)
        )

    def like(self, array: Any) -> "Partitioned":
        """An array in the same order, as an operand."""
        return self.of(array, self.engine, self.order)

    def columns(self, chosen: slice | int, dtype: Any = None) -> "Partitioned":
        """A view of some columns of a computed field."""
        shape = len(self), *np.arange(self.shape[1])[chosen].shape
        view = Partitioned(self.engine, self.value, shape, dtype or self.dtype)
        view.base, view._columns = self, chosen
        return view

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.value, np.ndarray)

    @property
    def _is_slight(self) -> bool:
        """Whether this thread had better do its arithmetic."""
        engine = self.engine
        is_shared = engine.shares_memory and engine.threads > 1
        return not engine.remote and not (is_shared and self.nbytes > tuning().shared_vector_bytes)

    def _layout(self, field: Field) -> Layout:
        return Layout(len(self), len(field.owner), self._columns, self.dtype)

    def runs(self, graph: Graph) -> list[Shard]:
        """Runs of subdomains: those of its pieces, or else one beside each worker's clusters."""
        count, engine = len(self.bounds) - 1, graph.engine
        if isinstance(self.value, Field):
            shards, up = self.value.shards(), len(self.value.owner) // count
            return [s._replace(start=s.start // up, stop=s.stop // up) for s in shards]
        if engine.remote:
            return engine.runs(count, self.nbytes)
        return engine.shards(count, self.nbytes * _SECONDS_PER_BYTE)

    def bounds_of(self, run: Shard) -> Array:
        return self.bounds[run.start : run.stop + 1]

    def stage(self, name: str, graph: Graph) -> Stage:
        return graph.fresh(name, (len(self.bounds) - 1).bit_length() - 1)

    def read(
        self, graph: Graph, shard: Shard, starts: Any, stops: Any, *, halo: bool = True
    ) -> Argument:
        """These runs of rows one after another, as an argument for a task of `shard`."""
        if self._is_whole:
            return graph.constant(self.value[starts:stops], shard.worker)
        starts, stops = (np.array(each, np.int64, ndmin=1) for each in (starts, stops))
        layout = self._layout(field := self._field(graph))
        first, last = layout.block(starts), layout.block(stops - 1)
        blocks = distinct([runs(first, last + 1 - first)])
        batches = graph.read(field, "rows", shard, blocks, halo=halo)
        return graph.record(Layout.take, layout, batches, starts, stops)

    def read_run(self, graph: Graph, run: Shard) -> Argument:
        """The rows of a run of subdomains, as an argument for its task."""
        return self.read(graph, run, self.bounds[run.start], self.bounds[run.stop])

    def fetch(self, span: slice = slice(None)) -> Array:
        """A run of rows, by default all, as a NumPy array in this process."""
        if self._is_whole:
            return self.value[span]
        return self._downloaded[span] if self.engine.remote else self._fetch(span)

    @cached_property
    def _downloaded(self) -> Array:
        return self._fetch(slice(None))

    def _fetch(self, span: slice) -> Array:
        field, (start, stop, _) = self._computed(), span.indices(len(self))
        ends = self._layout(field).start(np.array([(s.start, s.stop) for s in field.shards()]))
        starts, stops = ends.clip(start, stop).T
        return self._picked(starts[starts < stops], stops[starts < stops])

    def _picked(self, starts: Array, stops: Array) -> Array:
        """These runs of rows, which ascend, and each lie in one piece."""
        layout = self._layout(field := self._computed())
        numbers, at = np.unique(field.owner[layout.block(starts)], return_index=True)
        pieces = [field.pieces[number] for number in numbers]
        if (client := self.engine.client) is None:
            return layout.take([x for piece in pieces for x in piece.value["rows"]], starts, stops)
        check_alive(field.futures)
        wait_for(client, field.futures)
        futures, own = [], (np.split(ends, at[1:]) for ends in (starts, stops))
        for piece, *ends in zip(pieces, *own, strict=True):
            # An idle worker must not steal one, and its piece with it.
            beside: Any = {"workers": piece.worker, "allow_other_workers": bool(piece.worker)}
            with dask.annotate(**{ASSIGNED: piece.worker}):
                futures.append(client.submit(layout.pick, piece.value, *ends, pure=False, **beside))
        wait_for(client, futures)
        return np.concatenate(client.gather(futures))

    def __getitem__(self, index: Any) -> Any:
        """Some columns, by `[:, columns]`; or as a NumPy array, the rows with these numbers."""
        if isinstance(index, tuple):
            assert index[0] == slice(None)
            every = np.arange(self.shape[1])
            is_all = np.array_equal(every[index[1]], every)
            return self if is_all else self.map(operator.getitem, self, index)
        if self._is_whole:
            return self.value[index]
        some, places = np.unique(index.astype(np.int64), return_inverse=True)
        nothing = np.empty((0, *self.shape[1:]), self.dtype)
        return (self._picked(some, some + 1) if len(index) else nothing)[places]

    def map(self, function: Callable[..., Array], *operands: Any) -> "Partitioned":
        """`function(*operands)`, with some rows in the place of each operand of this kind. Each
        row of the (n, k) result must follow from the same row of those."""
        inputs = [x for x in operands if isinstance(x, Partitioned)]
        if all(x._is_slight and x._is_whole for x in (self, *inputs)):
            if any(x is Span for x in operands):
                return self.like(np.concatenate(self.summaries(function, *operands)))
            own = (x.value if isinstance(x, Partitioned) else x for x in operands)
            return self.like(np.ascontiguousarray(function(*own)))
        program, samples = [_with_slots(step := _Step(function, operands), inputs)], []
        for x in inputs:
            samples.append(np.zeros((1, *x.shape[1:]), x.dtype))
        with np.errstate(all="ignore"):
            (row,) = _run(None, program, np.arange(2), *samples)[0]
        result = Partitioned(self.engine, step, (len(self), len(row)), row.dtype, self.order)
        if result._depth > _MOST_DEFERRED:
            result._computed()
        return result

    def summaries(self, function: Callable[..., Any], *operands: Any) -> list[Any]:
        """`function(*operands)` for each subdomain. Deferred operands are computed, and kept."""
        step = _Step(function, operands)
        inputs = [x for x in operands if isinstance(x, Partitioned)]
        if all(x._is_slight and x._is_whole for x in (self, *inputs)):
            return _run(None, [_with_slots(step, inputs)], self.bounds, *(x.value for x in inputs))
        graph = Graph("vectors", self.engine.on(CPU))
        pieces = self._summarize(graph, step)
        deferred = {x for x in inputs if graph in x._pending}
        outcome = graph.run([x._pending[graph] for x in deferred], pieces)
        for x in deferred:
            x.value = outcome.kept(x._pending.pop(graph))
        return [each for piece in pieces for each in outcome.value(piece)]

    def _summarize(self, graph: Graph, step: _Step) -> list[Piece]:
        inputs = [x for x in step.operands if isinstance(x, Partitioned)]
        program, stage = graph.constant([_with_slots(step, inputs)]), self.stage("summarize", graph)
        return [
            graph.add(
                stage, s, _run, program, self.bounds_of(s), *(x.read_run(graph, s) for x in inputs)
            )
            for s in self.runs(graph)
        ]

    def finish(self, graph: Graph, pieces: dict[Shard, Piece], levels: Any = None) -> Outcome:
        """Run the graph that makes these pieces of its value, and learn its norms on the way."""
        self.value = Field.of(len(self.bounds) - 1, [(s.clusters, p) for s, p in pieces.items()])
        norms = self._summarize(graph, _Step(columns.norms, (self,)))
        outcome = graph.run([self.value], norms, levels)
        self.value, parts = outcome.kept(self.value), map(outcome.value, norms)
        with np.errstate(invalid="ignore"):
            self.norms = columns.norms(np.array([each for part in parts for each in part]))
        return outcome

    @cached_property
    def norms(self) -> Array:
        return columns.norms(np.array(self.summaries(columns.norms, self)))

    @property
    def _depth(self) -> int:
        operands = self.value.operands if isinstance(self.value, _Step) else ()
        return max((x._depth + 1 for x in operands if isinstance(x, Partitioned)), default=0)

    def _computed(self) -> Field:
        if isinstance(self.value, _Step):
            _ = self.norms
        return self.value

    def _field(self, graph: Graph) -> Field:
        """Its pieces. If it is deferred, this graph will make them."""
        if isinstance(self.value, Field):
            return self.value
        if graph not in self._pending:
            (inputs, program), stage, shares = (
                _compile(self.value),
                self.stage("combine", graph),
                [],
            )
            for run in self.runs(graph):
                own = run.start, program, self.bounds_of(run)
                rows = (x.read_run(graph, run) for x in inputs)
                shares.append((run.clusters, graph.add(stage, run, _combine, *own, *rows)))
            self._pending[graph] = Field.of(len(self.bounds) - 1, shares)
        return self._pending[graph]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this array may lie on the workers; `fetch` it first")

    __reduce__ = __iter__ = __array__

    def __array_function__(self, function: Any, _: Any, args: Any, named: Any) -> Any:
        if function is np.iscomplexobj:
            return self.dtype.kind == "c"
        if function is np.hstack:
            return self.map(_side_by_side, *args[0]) if len(args[0]) > 1 else self
        if function in (np.zeros_like, np.where) and not named:
            return self.map(function, *args)
        return NotImplemented

    def __add__(self, other: Any) -> "Partitioned":
        return self.map(operator.add, self, other)

    def __sub__(self, other: Any) -> "Partitioned":
        return self.map(operator.sub, self, other)

    def __mul__(self, other: Any) -> "Partitioned":
        return self.map(operator.mul, self, other)

    def __rmul__(self, other: Any) -> "Partitioned":
        return self.map(operator.mul, other, self)

    def __truediv__(self, other: Any) -> "Partitioned":
        return self.map(operator.truediv, self, other)

    def conj(self) -> "Partitioned":
        return self.map(np.conj, self) if self.dtype.kind == "c" else self

    def astype(self, dtype: Any, copy: bool = False) -> "Partitioned":
        return self if dtype == self.dtype else self.map(np.asarray, self, dtype)

    def any(self) -> bool:
        return bool(self.norms.any())


def _with_slots(step: _Step, known: Sequence[Partitioned]) -> _Step:
    operands = (_Slot(known.index(x)) if isinstance(x, Partitioned) else x for x in step.operands)
    return _Step(step.function, tuple(operands))


def _compile(last: _Step) -> tuple[list[Partitioned], list[_Step]]:
    """The arrays that a deferred step rests on, and the steps from them to its result."""
    inputs, deferred = list[Partitioned](), list[Partitioned]()
    _visit(last, inputs, deferred)
    steps = *(x.value for x in deferred), last
    return inputs, [_with_slots(step, [*inputs, *deferred]) for step in steps]


def _visit(step: _Step, inputs: list[Partitioned], deferred: list[Partitioned]) -> None:
    for x in step.operands:
        if isinstance(x, Partitioned) and x not in inputs and x not in deferred:
            if isinstance(x.value, _Step):
                _visit(x.value, inputs, deferred)
            (deferred if isinstance(x.value, _Step) else inputs).append(x)


def summaries(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """`function(span, *rows)` for each subdomain, with its slice and those rows of each array. It
    runs where the first partitioned one lies."""
    first = next((x for x in arrays if isinstance(x, Partitioned)), None)
    if first is None:
        first = Partitioned.of(arrays[0], Engine.choose("synchronous"))
    return first.summaries(function, Span, *map(first.like, arrays))


def fetched(value: Value) -> Value:
    """An array, or one of our records, with all that is partitioned brought into this process."""
    record: Any = value
    if isinstance(value, Partitioned):
        return record.fetch()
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
    """Whether all its rows are equal. Such an array is never partitioned."""
    if isinstance(array, Partitioned):
        return False
    return not array.strides[0] or bool((array == array[0]).all())


@columns.norms.register
@columns.magnitudes.register  # since the norms are often known already
def _norms(x: Partitioned) -> Array:
    return x.norms


@columns.is_finite.register
def _is_finite(x: Partitioned) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.isfinite(x.norms).all())


@columns.dots.register
def _dots(a: Partitioned, b: Partitioned) -> Array:
    return np.sum(a.summaries(columns.dots, a, b), axis=0)


@columns.by_rows.register
def _by_rows(x: Partitioned, function: Callable[..., Array], *others: Any) -> Partitioned:
    return x.map(function, x, *others)


@columns.in_order_of.register
def _in_order_of(x: Partitioned, array: Array) -> Partitioned:
    return x.like(array[fetched(x.order)])
