"""Graphs that are wired as ever, but whose steps only count their time, and whose results only
weigh."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from dask.sizeof import sizeof
from dask.typing import Key

from h2dask._batch.blocks import Array, Blocks, Bundle, block_ids
from h2dask._build import distributed_tree
from h2dask._cli.bench.projection.model import Job, Model, any_memory, clusters_of
from h2dask._cli.bench.projection.replay import Costs, Part
from h2dask._factor.color import SIZE, SKELETON, STATS
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Call, Deferred
from h2dask._runtime.cluster.halos import Want
from h2dask._runtime.cluster.submission import Plan, pack
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Outcome, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._vectors.partitioned import Partitioned

_SECONDS_PER_CUT, _SECONDS_PER_CUT_BYTE = 2e-4, 5e-10


class Weight(NamedTuple):
    """In the place of a batch."""

    nbytes: int
    rows: int


def _bundle(parts: Mapping[str, Any]) -> Bundle:
    """Of lists of weights."""
    return Bundle(**parts)


_spent: list[tuple[float, float]] = []  # the seconds of a task's steps, and of those in Python


def _act(seconds: float, python: float, parts: Mapping[str, Weight], *_: Any, **__: Any) -> Bundle:
    _spent.append((seconds, python))
    return _bundle({part: [weight] for part, weight in parts.items()})


def act_out(
    plan: Plan, assignments: Mapping[Key, str | None]
) -> tuple[dict[Key, Part], dict[Key, Any]]:
    """Each task's cost and result. `assignments` are those of earlier results."""
    values = dict(plan.inputs)
    parts = {
        key: Part(assignments.get(key, plan.assignments.get(key)), None, sizeof(value))
        for key, value in values.items()
    }
    needs = {key: task.dependencies for key, task in plan.tasks.items()}
    for key in filter(plan.tasks.get, TopologicalSorter(needs).static_order()):
        values[key] = plan.tasks[key](values)
        seconds, python = map(sum, zip((0.0, 0.0), *_spent, strict=True))
        shape = sizeof(values[key]), (*needs[key],), plan.priorities.get(key, 0)
        parts[key] = Part(plan.assignments[key], seconds, *shape, python)
        _spent.clear()
    return {key: parts[key] for key in (*plan.inputs, *plan.tasks)}, values


class _Unread(Deferred):
    """A step's arguments. They are sent, and what they need is waited for, but none is made."""

    def __init__(self, call: Call) -> None:
        self.call, self.keys = call, call.keys

    def resolve(self, _: Mapping[Any, Any]) -> None:
        pass


def _weighed_table(job: Job, engine: Engine) -> Partitioned:
    graph, n, width = Graph("upload", engine), job.n, job.points.shape[1] + 2
    top, depth, workers = (
        distributed_tree.top_level(engine, n, width),
        job.tree.depth,
        engine.workers,
    )
    piece = _bundle({"rows": [Weight(8 * width * n >> top, 1 << depth - top)]})
    pieces = (graph.variable(piece, workers[i * len(workers) >> top]) for i in range(1 << top))
    field = Field(np.arange(1 << depth) >> depth - top, tuple(pieces))
    return Partitioned(engine, graph.run([field]).kept(field), (n, width), np.float64)


def _costs(job: Job, model: Model, kind: str, stage: Stage, clusters: Array) -> dict[str, float]:
    if stage.name == "thin":
        nbytes = 8 * (job.points.shape[1] + 2) * tuning().tier_rows
        return {"seconds": 4 * nbytes * _SECONDS_PER_CUT_BYTE, "rows": nbytes}
    terms = job.terms(kind, stage.level, clusters)
    return {name: float(c @ terms) for name, c in model.stages[kind, stage.name].items()}


def _rows(batch: Weight | Blocks) -> int:
    return len(batch) if isinstance(batch, Blocks) else batch.rows


def _act_cutting(_: Any, bundles: Sequence[Any], wants: Sequence[Mapping[str, Want]]) -> Bundle:
    parts = {
        f"{number}.{part}": [
            Weight(int(batch.nbytes * want.share(_rows(batch))), len(want.rows))
            for batch in bundle[part]
        ]
        for number, (bundle, own) in enumerate(zip(bundles, wants, strict=True))
        for part, want in own.items()
    }
    halo = _bundle(parts)
    python = _SECONDS_PER_CUT * len(parts)
    _spent.append((python + _SECONDS_PER_CUT_BYTE * halo.nbytes, python))
    return halo


def _weighed(value: Any, nbytes: int) -> Any:
    """An input that travels as so many bytes."""
    if not isinstance(value, Bundle):
        return _bundle({"bulk": [Weight(nbytes, 1)]})
    ratio = nbytes / value.nbytes
    return _bundle(
        {
            part: [Weight(int(ratio * batch.nbytes), len(batch)) for batch in batches]
            for part, batches in value.parts.items()
        }
    )


def _answer(job: Job, stage: Stage, clusters: Array) -> Any:
    """What the client would have fetched."""
    size, rank = map(round, job.shape("build" if stage.name == "ranks" else "factor", stage.level))
    if stage.name == "ranks":
        return np.full(len(clusters), rank)
    if stage.name == "summary":
        stats = np.zeros((len(clusters), STATS))
        stats[:, SIZE], stats[:, SKELETON] = size, rank
        return stats
    sizes = job.tree.sizes(stage.level)[clusters]
    return Bundle(vectors=Blocks.over(np.zeros(sizes.sum()), block_ids(clusters), 1, sizes))


class Ledger:
    """What the client has sent and fetched, and the seconds that the steps were given."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.client_bytes, self.work, self.acting = 0, 0.0, 0.0  # `acting` is this file's own


@contextmanager
def acting(job: Job, model: Model, dask_costs: Costs) -> Iterator[Ledger]:
    """In this block graphs are wired as ever, but only acted out."""
    ledger, add, given, run = Ledger(), Graph.add, Graph.given, Graph.run
    places: dict[Any, tuple[Stage, Array]] = {}

    def acted(
        graph: Graph, stage: Stage, shard: Shard, function: Callable, /, *args: Any, **named: Any
    ) -> Piece:
        if stage.name == "halo":
            return add(graph, stage, shard, _act_cutting, *args, **named)
        start, clusters = time.thread_time(), clusters_of(shard, named)
        costs = _costs(job, model, graph.kind, stage, clusters)
        seconds, python = costs.pop("seconds"), costs.pop("python", 0)
        ledger.work += dask_costs.pace * seconds
        slowdown = dask_costs.pace * dask_costs.slowdown
        seconds, python = slowdown * seconds, slowdown * min(python, seconds)
        parts = {part: Weight(int(nbytes), len(clusters)) for part, nbytes in costs.items()}
        ledger.acting += time.thread_time() - start
        piece = add(
            graph,
            stage,
            shard,
            partial(_act, seconds, python, parts),
            _Unread(Call(dict, *args, **named)),
        )
        places[piece.key] = stage, clusters
        return piece

    def weighed(graph: Graph, value: Any, worker: str | None = None) -> Piece:
        ledger.client_bytes += (nbytes := len(pack(value).data))
        return given(graph, _weighed(value, nbytes), worker)

    def answered(graph: Graph, keep: Any = (), fetch: Any = (), levels: Any = None) -> Outcome:
        fetch = list(fetch)
        outcome = run(graph, keep, fetch, levels)
        answers = {piece.key: _answer(job, *places[piece.key]) for piece in fetch}
        ledger.client_bytes += sum(answer.nbytes for answer in answers.values())
        places.clear()
        return replace(outcome, _values=answers)

    with (
        mock.patch.multiple(Graph, add=acted, given=weighed, run=answered),
        mock.patch.object(job, "table_on", partial(_weighed_table, job)),
        any_memory(),
    ):
        yield ledger
