"""Vectors in the tree's order that lie on the workers, each worker with a run of subdomains.

Arithmetic is deferred to the next graph that needs its result, so that it costs no graph of its
own. Only a few numbers for each subdomain come to the client.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._matrix import vectors
from h2dask._matrix.tree_vectors import Span, TreeVectors, Work, in_steps, steps_within
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.outcome import Outcome
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import read_run, rows_bundle

_MOST_DEFERRED = 12  # operations in sequence, each of which keeps its operands alive


def _subdomains(batches: Batches, start: int, stop: int) -> list[Array]:
    blocks = {i: block.T for batch in batches for (i, _), block in batch.items()}
    return [blocks[i] for i in range(start, stop)]


def _cut(rows: Array, bounds: Array) -> list[Array]:
    return np.split(np.ascontiguousarray(rows).reshape(len(rows), -1), bounds[1:-1] - bounds[0])


class _Slot(NamedTuple):
    """An operand that is a program's input, or the result of an earlier step."""

    number: int


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: tuple[Any, ...]


def _run(_: Workspace, program: list[_Step], bounds: Array, *inputs: list[Array]) -> list[Any]:
    """The last step's result for each subdomain."""
    results = []
    for number, ends in enumerate(pairwise(bounds.tolist())):
        values = [each[number] for each in inputs]
        for function, operands in program:
            own = (values[x.number] if isinstance(x, _Slot) else x for x in operands)
            values.append(function(*(slice(*ends) if x is Span else x for x in own)))
            if isinstance(values[-1], np.ndarray):  # a sum's bits follow its operands' layout
                values[-1] = np.asarray(values[-1], order="C")
        results.append(values[-1])
    return results


def _combine(
    workspace: Workspace, first: int, program: list[_Step], bounds: Array, *inputs: list[Array]
) -> Bundle:
    return rows_bundle(np.concatenate(_run(workspace, program, bounds, *inputs)), first, bounds)


def _compute(workspace: Workspace, first: int, bounds: Array, *step_args: Any) -> Bundle:
    return rows_bundle(in_steps(workspace, *step_args), first, bounds)


class RemoteVectors(TreeVectors):
    """Vectors whose `value` is a field with the part "rows", a deferred step, or a whole array."""

    def __init__(
        self, order: Array, engine: Engine, columns: int, dtype: np.dtype, value: Any
    ) -> None:
        super().__init__(order, columns, dtype)
        self.engine, self.value = engine, value
        self._fields: WeakKeyDictionary[Graph, Field] = WeakKeyDictionary()  # yet to be computed

    @property
    def _depth(self) -> int:
        operands = self.value.operands if isinstance(self.value, _Step) else ()
        return max((x._depth + 1 for x in operands if isinstance(x, RemoteVectors)), default=0)

    def runs(self, graph: Graph) -> list[Shard]:
        """A run of subdomains for each worker, beside the clusters that they hold."""
        return graph.engine.runs(len(self.bounds) - 1, len(self) * self.shape[1] * 8)

    def stage(self, name: str, graph: Graph) -> Stage:
        return graph.fresh(name, (len(self.bounds) - 1).bit_length() - 1)

    def bounds_of(self, shard: Shard) -> Array:
        return self.bounds[shard.start : shard.stop + 1]

    def map(self, function: Callable[..., Array], *operands: Any) -> TreeVectors:
        samples = (
            np.zeros((1, x.shape[1]), x.dtype) if isinstance(x, RemoteVectors) else x
            for x in operands
        )
        with np.errstate(all="ignore"):
            row = function(*(slice(0, 1) if x is Span else x for x in samples))
        step = _Step(function, operands)
        result = RemoteVectors(self.order, self.engine, row.shape[1], row.dtype, step)
        if result._depth > _MOST_DEFERRED:
            _ = result.norms
        return result

    def like(self, array: Array) -> TreeVectors:
        columns = array.shape[1] if array.ndim > 1 else 1
        return RemoteVectors(self.order, self.engine, columns, array.dtype, array)

    def read(self, graph: Graph, shard: Shard) -> Argument:
        if not isinstance(self.value, Field | _Step):
            bounds = self.bounds_of(shard)
            rows = read_run(graph, self.value, shard, bounds)
            return graph.record(_cut, rows=rows, bounds=bounds)
        batches = graph.read(self._field(graph), "rows", shard)
        return graph.record(_subdomains, batches=batches, start=shard.start, stop=shard.stop)

    def computed(self, graph: Graph, name: str, work: Work) -> TreeVectors:
        count, stage, shares = len(self.bounds) - 1, self.stage(name, graph), []
        for shard in graph.engine.shards(count, work.seconds):
            bounds = self.bounds_of(shard)
            arguments = shard.start, bounds, work.function, steps_within(bounds, work.step)
            own = work.args(shard, bounds[0], bounds[-1])
            shares.append((shard.clusters, graph.add(stage, shard, _compute, *arguments, *own)))
        field = Field.of(count, shares)
        field = graph.run([field]).kept(field)
        return RemoteVectors(self.order, graph.engine, work.columns, work.dtype, field)

    def _field(self, graph: Graph) -> Field:
        if isinstance(self.value, Field):
            return self.value
        if graph not in self._fields:
            (inputs, program), stage = _compile(self.value), self.stage("combine", graph)
            shares = []
            for run in self.runs(graph):
                arguments = program, self.bounds_of(run), *(x.read(graph, run) for x in inputs)
                shares.append(
                    (run.clusters, graph.add(stage, run, _combine, run.start, *arguments))
                )
            self._fields[graph] = Field.of(len(self.bounds) - 1, shares)
        return self._fields[graph]

    def _summarize(self, graph: Graph, step: _Step) -> list[Piece]:
        inputs = [x for x in step.operands if isinstance(x, RemoteVectors)]
        program, stage = [_with_slots(step, inputs)], self.stage("summarize", graph)
        return [
            graph.add(
                stage, s, _run, program, self.bounds_of(s), *(x.read(graph, s) for x in inputs)
            )
            for s in self.runs(graph)
        ]

    def summaries(self, function: Callable[..., Any], *operands: Any) -> list[Any]:
        """Operands that were deferred are computed, and kept."""
        graph = Graph("vectors", self.engine)
        pieces = self._summarize(graph, _Step(function, operands))
        deferred = {x for x in operands if isinstance(x, RemoteVectors) and graph in x._fields}
        outcome = graph.run([x._fields[graph] for x in deferred], pieces)
        for x in deferred:
            x.value = outcome.kept(x._fields.pop(graph))
        return [each for piece in pieces for each in outcome.value(piece)]

    def finish(self, graph: Graph, levels: Any = None) -> Outcome:
        """Run the graph that makes their field, and learn their norms on the way."""
        pieces = self._summarize(graph, _Step(vectors.norms, (self,)))
        outcome = graph.run([self.value], pieces, levels)
        self.value, parts = outcome.kept(self.value), map(outcome.value, pieces)
        with np.errstate(invalid="ignore"):
            self.norms = vectors.norms(np.array([each for part in parts for each in part]))
        return outcome


def _with_slots(step: _Step, known: Sequence[RemoteVectors]) -> _Step:
    operands = (_Slot(known.index(x)) if isinstance(x, RemoteVectors) else x for x in step.operands)
    return _Step(step.function, tuple(operands))


def _compile(last: _Step) -> tuple[list[RemoteVectors], list[_Step]]:
    """The vectors that a deferred step rests on, and the steps from them to its result."""
    inputs, deferred = list[RemoteVectors](), list[RemoteVectors]()
    _visit(last, inputs, deferred)
    steps = *(x.value for x in deferred), last
    return inputs, [_with_slots(step, [*inputs, *deferred]) for step in steps]


def _visit(step: _Step, inputs: list[RemoteVectors], deferred: list[RemoteVectors]) -> None:
    for x in step.operands:
        if isinstance(x, RemoteVectors) and x not in inputs and x not in deferred:
            if isinstance(x.value, _Step):
                _visit(x.value, inputs, deferred)
            (deferred if isinstance(x.value, _Step) else inputs).append(x)
