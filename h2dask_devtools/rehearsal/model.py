"""The seconds and bytes of each step, fitted at sizes that run, and jobs that only act them out.

A step's cost is a polynomial without negative terms, in its clusters' numbers of neighbors and its
level's ranks. The ranks come from the build's own probe, which takes any size.
"""

import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple
from unittest import mock

import dask.local
import numpy as np
from scipy.optimize import nnls

import h2dask
from h2dask._batch.blocks import COLUMN_MASK, Array, Blocks, Bundle, block_ids
from h2dask._build import inputs
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._factor import divided_stages
from h2dask._factor.color import SIZE, SKELETON, STATS
from h2dask._factor.graph import factor
from h2dask._factor.solve import solve
from h2dask._policy.plans import LEAF_SIZE, FactorPlan, plan_on_demand
from h2dask._policy.thresholds import BUILD_RATIO, FACTOR_RATIO
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph, Outcome
from h2dask._runtime.halos import Want
from h2dask._runtime.parcels import pack
from h2dask._runtime.records import Stage
from h2dask._structure.partition import dual_traversal
from h2dask._structure.tree import Cluster, kd_tree
from h2dask.kernels import Exponential
from h2dask_devtools.rehearsal.costs import Costs

KERNELS = {"covariance-2d": Exponential(0.1), "covariance-3d": Exponential(0.2)}  # the paper's
NUGGET, DOUBLE = 1e-2, np.dtype(np.float64)
_SECONDS_PER_CUT, _SECONDS_PER_CUT_BYTE = 2e-4, 5e-10
_POWERS = [(a, b) for a in range(4) for b in range(4 - a)]


class Job:
    """The default build, factorization and one sweep of a problem, without their checks."""

    def __init__(self, name: str, n: int) -> None:
        points, kernel = h2dask.gallery.problem(name, n).points, KERNELS[name]
        self.name, self.n, marks = name, n, [time.thread_time()]
        Cluster.root(points).split_to(1, n)
        marks.append(time.thread_time())
        tree, boxes = kd_tree(points, LEAF_SIZE)
        marks.append(time.thread_time())
        self.partition, self.tree = dual_traversal(tree, boxes, None), tree
        geometry = Geometry(points, points, boxes, self.partition)
        far_field, _ = geometry.far_field, self.partition.colors
        marks.append(time.thread_time())
        points = points.take(tree.order, 0)
        geometry = replace(geometry, points=points, coordinates=points)
        vars(geometry)["far_field"] = far_field
        self.problem = Problem.of_kernel(geometry, kernel, np.broadcast_to(NUGGET, n))
        self._root, self._tree, self._lists, self._scales = np.diff([*marks, time.thread_time()])
        self.serial = self._tree + self._lists + self._scales  # before one thread's first graph
        self.share = 1.0  # the largest of the latest factor, as a multiple of the even one
        self.thresholds = [
            self.problem.scales.threshold(None, each, DOUBLE)
            for each in (BUILD_RATIO, FACTOR_RATIO)
        ]
        self.ranks = self.problem.probe(self.thresholds[0]).ranks(self.thresholds[0])
        self.skeletons = self.problem.costs.skeletons(self.ranks)

    def before(self, engine: Engine, per_byte: float) -> float:
        """The seconds before a cluster's first graph. The top of the tree is split level by level,
        one worker reorders the points, and they are passed on while the client makes the lists."""
        if self.n < inputs.MANY:
            return self.serial
        points, order = self.problem.geometry.points.nbytes, self.tree.order.nbytes
        top, whole = math.log2(engine.threads), (points + order) * per_byte
        splits = self._root * (2 - 2 / engine.threads) + 2 * whole
        subtrees = self._tree * (1 - top / self.tree.depth) / engine.threads + order * per_byte
        passing = whole * math.ceil(math.log2(len(engine.workers)))
        return splits + subtrees + self._scales + max(self._lists, passing)

    def packed_bytes(self, value: Any) -> int:
        """What travels of an input. Many points are on the workers already."""

        def number_of(part: Any) -> int | None:
            is_long = type(part) is np.ndarray and part.shape[:1] == (self.n,)
            return 0 if is_long and self.n >= inputs.MANY else None

        return len(pack(value, number_of).data)

    def steps(self, engine: Engine) -> Iterator[str]:
        """Do one part after another, and name each when it is done."""
        matrix = self.problem.carry_out(
            plan_on_demand(self.problem, self.thresholds[0])._replace(exact_columns=0), engine
        )
        yield "build"
        factors = factor(matrix, FactorPlan(self.thresholds[1], DOUBLE), engine)
        yield "factor"
        for kind in ("first solve", "solve"):
            solve(factors, np.ones((self.n, 1)), engine)
            yield kind
        held = Counter[str | None]()
        for piece in (piece for field in factors.fields for piece in field.pieces):
            held[piece.worker] += piece.nbytes
        self.share = max(held.values()) * len(engine.workers) / held.total()

    def shape(self, kind: str, level: int) -> tuple[float, float]:
        """A cluster's directions as it enters a level, and as it leaves it."""
        ranks = self.ranks if kind == "build" else self.skeletons
        leaf = self.tree.size / (1 << self.tree.depth)
        size = leaf if level == self.tree.depth else 2 * ranks.get(level + 1, 0)
        return size, min(ranks.get(level, 0), size)

    @cached_property
    def _features(self) -> list[Array]:
        """For each level and cluster, counts of the blocks and terms that it may have to form."""
        features = []
        for near, far, colors in zip(
            self.partition.near, self.partition.far, self.partition.colors, strict=True
        ):
            (i, j), every = near.pairs(), near.lengths / 10
            earlier, upper = (near.where(x).lengths / 10 for x in (colors[j] < colors[i], i <= j))
            linear = np.ones(len(near)), far.upper().lengths / 10, every, earlier, upper
            features.append(np.c_[*linear, every**2, every * earlier, near.upper_paths() / 100])
        return features

    def terms(self, kind: str, level: int, clusters: Array) -> Array:
        size, rank = (count / 64 for count in self.shape(kind, level))
        powers = [size**a * rank**b for a, b in _POWERS]
        return np.append(1, np.outer(self._features[level][clusters].sum(0), powers))


def _clusters(shard: Shard, named: Mapping[str, Any]) -> Array:
    if "ordinals" in named:
        return named["ordinals"] & COLUMN_MASK
    return named.get("clusters", shard.clusters)


def planned(workers: int, threads: int = 1) -> Engine:
    assigned = tuple(map(str, range(workers)))
    return Engine(dask.local.get_sync, None, workers * threads, assigned)


class Model:
    """For each kind of run and stage, the coefficients of "seconds", of those in "python", and of
    each part's bytes."""

    def __init__(self, jobs: Sequence[Job], workers: int = 4) -> None:
        samples = defaultdict(list)
        for job in jobs:
            for stage, terms, costs in _measure(job, planned(workers)):
                samples[stage].append((terms, costs))
        self.stages: dict[tuple[str, str], dict[str, Array]] = {}
        for stage, rows in samples.items():
            terms = np.array([terms for terms, _ in rows])
            seen = {name: np.array([c.get(name, 0) for _, c in rows]) for name in rows[0][1]}
            self.stages[stage] = {name: _fit(terms, cost) for name, cost in seen.items()}


def _fit(terms: Array, costs: Array) -> Array:
    """Halfway between absolute errors, which only large steps feel, and relative ones."""
    weights = 1 / np.sqrt(costs + 0.1 * costs.mean() + 1e-12)
    scales = np.abs(terms).max(axis=0) + 1e-12
    return nnls(terms / scales * weights[:, None], costs * weights, maxiter=10_000)[0] / scales


def _measure(job: Job, engine: Engine) -> list[tuple[tuple[str, str], Array, dict[str, float]]]:
    """Each step's terms and costs. One that comes twice counts by its faster run, since fresh pages
    and other programs can double a step's time."""
    samples, add = dict[Any, Any](), Graph.add

    def keep(task: Any, key: tuple[str, str], terms: Array, costs: dict[str, float]) -> None:
        if task not in samples or costs["seconds"] < samples[task][2]["seconds"]:
            samples[task] = key, terms, costs

    def timed(note: Callable[[dict], None], function: Callable, *args: Any, **named: Any) -> Any:
        start, began = time.thread_time(), time.perf_counter()
        result = function(*args, **named)
        seconds, passed = time.thread_time() - start, time.perf_counter() - began
        python = seconds * max(1 - 1e-9 * args[0].meter[:, 0].sum() / passed, 0)
        parts = result.parts if isinstance(result, Bundle) else {}
        sizes = {part: sum(batch.nbytes for batch in batches) for part, batches in parts.items()}
        note({"seconds": seconds, "python": python, **sizes})
        return result

    def noted(
        graph: Graph, stage: Stage, shard: Shard, function: Callable, /, *args: Any, **named: Any
    ) -> Piece:
        if stage.name != "halo":
            key = graph.kind, stage.name
            terms = job.terms(graph.kind, stage.level, _clusters(shard, named))
            task = graph.kind, stage, shard.number, terms.tobytes()
            function = partial(timed, partial(keep, task, key, terms), function)
        return add(graph, stage, shard, function, *args, **named)

    with mock.patch.object(Graph, "add", noted), _any_memory():
        with mock.patch.object(divided_stages, "pays_to_divide", lambda *_: False):
            list(job.steps(engine))
        with mock.patch.object(divided_stages, "pays_to_divide", lambda _, x: x.count <= 128):
            list(islice(job.steps(engine), 2))
    return list(samples.values())


@contextmanager
def _any_memory() -> Iterator[None]:
    """As on a cluster, where nothing is forecast."""
    with (
        mock.patch("h2dask._build.graph.free_memory", lambda _: np.inf),
        mock.patch("h2dask._factor.watch.free_memory", lambda _: np.inf),
    ):
        yield


class Weight(NamedTuple):
    """In the place of a batch."""

    nbytes: int
    rows: int


def _bundle(parts: Mapping[str, Any]) -> Bundle:
    """Of lists of weights."""
    return Bundle(**parts)


class _Clock(threading.local):
    """Where steps spend their seconds: asleep, unless a replay collects them."""

    def spend(self, seconds: float, python: float) -> None:
        time.sleep(seconds)


clock = _Clock()


def _act(seconds: float, python: float, parts: Mapping[str, Weight], *_: Any, **__: Any) -> Bundle:
    clock.spend(seconds, python)
    return _bundle({part: [weight] for part, weight in parts.items()})


def _act_cutting(_: Any, bundles: Sequence[Any], wants: Sequence[Mapping[str, Want]]) -> Bundle:
    parts = {
        f"{number}.{part}": [
            Weight(int(batch.nbytes * want.share(batch.rows)), len(want.rows))
            for batch in bundle[part]
        ]
        for number, (bundle, own) in enumerate(zip(bundles, wants, strict=True))
        for part, want in own.items()
    }
    halo = _bundle(parts)
    python = _SECONDS_PER_CUT * len(parts)
    clock.spend(python + _SECONDS_PER_CUT_BYTE * halo.nbytes, python)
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
    """In this block graphs are wired as ever, but steps only take time and results only weigh."""
    ledger, add, given, run = Ledger(), Graph.add, Graph.given, Graph.run
    places: dict[Any, tuple[Stage, Array]] = {}

    def acted(
        graph: Graph, stage: Stage, shard: Shard, _: Callable, /, *args: Any, **named: Any
    ) -> Piece:
        if stage.name == "halo":
            return add(graph, stage, shard, _act_cutting, *args, **named)
        start, clusters = time.thread_time(), _clusters(shard, named)
        terms = job.terms(graph.kind, stage.level, clusters)
        costs = {name: float(c @ terms) for name, c in model.stages[graph.kind, stage.name].items()}
        seconds, python = costs.pop("seconds"), costs.pop("python", 0)
        ledger.work += dask_costs.pace * seconds
        slowdown = dask_costs.pace * dask_costs.slowdown
        seconds, python = slowdown * seconds, slowdown * min(python, seconds)
        parts = {part: Weight(int(nbytes), len(clusters)) for part, nbytes in costs.items()}
        ledger.acting += time.thread_time() - start
        piece = add(graph, stage, shard, partial(_act, seconds, python, parts), *args, **named)
        places[piece.key] = stage, clusters
        return piece

    def weighed(graph: Graph, value: Any, worker: str | None = None) -> Piece:
        ledger.client_bytes += (nbytes := job.packed_bytes(value))
        return given(graph, _weighed(value, nbytes), worker)

    def answered(graph: Graph, keep: Any = (), fetch: Any = (), levels: Any = None) -> Outcome:
        fetch = list(fetch)
        outcome = run(graph, keep, fetch, levels)
        answers = {piece.key: _answer(job, *places[piece.key]) for piece in fetch}
        ledger.client_bytes += sum(answer.nbytes for answer in answers.values())
        places.clear()
        return replace(outcome, _values=answers)

    with mock.patch.multiple(Graph, add=acted, given=weighed, run=answered), _any_memory():
        yield ledger
