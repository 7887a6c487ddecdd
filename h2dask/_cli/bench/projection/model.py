"""The seconds and bytes of each step, fitted at sizes that run.

A step's cost is a polynomial without negative terms, in its clusters' numbers of neighbors and its
level's ranks. The ranks come from the build's own probe, which takes any size.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from unittest import mock

import dask.local
import numpy as np
from scipy.optimize import nnls

import h2dask
from h2dask._batch.blocks import COLUMN_MASK, Array, Bundle
from h2dask._build.distributed_tree import table_of, top_level, views_of
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._cli.bench.harness import (
    timed,
)
from h2dask._cli.bench.projection.replay import Costs
from h2dask._factor.graph import factor
from h2dask._policy.plans import LEAF_SIZE, FactorPlan, plan_on_demand
from h2dask._policy.thresholds import BUILD_RATIO, FACTOR_RATIO
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._solve.sweep import solve
from h2dask._structure.medians import Bracket, Histogram, Median, Sample
from h2dask._structure.partition import dual_traversal
from h2dask._structure.schedule import patterns_of
from h2dask._structure.tree import kd_tree
from h2dask._vectors import inputs
from h2dask._vectors.partitioned import Partitioned

DOUBLE = np.dtype(np.float64)
_FIRST_GRAPHS = 12  # small ones, or picks of a few rows, for the checks and scales
_POWERS = [(a, b) for a in range(4) for b in range(4 - a)]


class Job:
    """The default build, factorization and one sweep of a problem, without their checks."""

    def __init__(self, name: str, n: int) -> None:
        points, kernel = h2dask.gallery.problem(name, n).points, h2dask.gallery.RECIPES[name].kernel
        self.name, self.n, self.points = name, n, points
        bracket = Bracket.of([Sample.of(points)], n // 2)
        self._root = timed(
            lambda: Median.of([Histogram.of(points, bracket)], bracket).halves(points, 0)
        )[1]
        (self.tree, boxes), self._tree = timed(lambda: kd_tree(points, LEAF_SIZE))
        self.partition, lists = timed(lambda: dual_traversal(self.tree, boxes, None))
        points = points.take(self.tree.order, 0)
        geometry, nugget = Geometry(points, points, boxes, self.partition), np.broadcast_to(0.01, n)
        self._lists = lists + timed(lambda: (geometry.far_field, patterns_of(self.partition)))[1]
        self.problem, self._scales = timed(lambda: Problem.of_kernel(geometry, kernel, nugget))
        self.serial = self._tree + self._lists + self._scales  # before one thread's first graph
        self.thresholds = [
            self.problem.scales.threshold(None, each, DOUBLE)
            for each in (BUILD_RATIO, FACTOR_RATIO)
        ]
        self.ranks = self.problem.probe(self.thresholds[0]).ranks(self.thresholds[0])
        self.skeletons = self.problem.costs.skeletons(self.ranks)

    def before(self, engine: Engine, costs: Costs, per_byte: float) -> float:
        """The seconds before a cluster's first graph, for points that lie on its workers: rounds
        for the top of the tree, the exchange, the subtrees, and the client's lists."""
        width = self.points.shape[1] + 2
        chunks = len(inputs.input_runs(engine, self.n, self.points.nbytes))
        top, task = top_level(engine, self.n, width), costs.submit + costs.scheduler
        rounds = top * (5 * costs.hop + (3 * chunks + 2) * task + self._root / chunks)
        exchange = (chunks << top) * task + 8 * width * self.n / chunks * per_byte
        subtrees = self._tree * (1 - top / self.tree.depth) / min(1 << top, engine.threads)
        scales = self._scales / min(1 << top, engine.threads) + _FIRST_GRAPHS * costs.graph
        return rounds + exchange + subtrees + scales + self._lists

    def table_on(self, engine: Engine) -> Partitioned:
        return table_of(inputs.distribute(self.points, engine), self.tree.depth, None)

    def steps(self, engine: Engine) -> Iterator[str]:
        """Place the points. The iterator does one part after another, and names each when done."""
        return self._steps(self.table_on(engine) if engine.remote else None, engine)

    def _steps(self, table: Partitioned | None, engine: Engine) -> Iterator[str]:
        problem = self.problem
        if table is not None:
            _, points, order = views_of(table, self.points.shape[1])
            geometry = replace(problem.geometry, points=points, coordinates=points)
            source = replace(problem.source, order=order, points=points)  # type: ignore[call-arg]
            problem = replace(problem, geometry=geometry, source=source)
        plan = plan_on_demand(self.problem, self.thresholds[0])._replace(exact_columns=0)
        matrix = problem.carry_out(plan, engine)
        yield "build"
        factors = factor(matrix, FactorPlan(self.thresholds[1], DOUBLE), engine)
        yield "factor"
        for kind in ("first solve", "solve"):
            solve(factors, np.ones((self.n, 1)), engine)
            yield kind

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


def clusters_of(shard: Shard, named: Mapping[str, Any]) -> Array:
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
    """Each step's terms and costs. The faster of two runs counts, since fresh pages and other
    programs can double a step's time."""
    samples, add = dict[Any, Any](), Graph.add

    def keep(task: Any, key: tuple[str, str], terms: Array, costs: dict[str, float]) -> None:
        if task not in samples or costs["seconds"] < samples[task][2]["seconds"]:
            samples[task] = key, terms, costs

    def metered(note: Callable[[dict], None], function: Callable, *args: Any, **named: Any) -> Any:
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
        if graph.kind not in ("upload", "tree") and stage.name not in ("halo", "thin"):
            key = graph.kind, stage.name
            terms = job.terms(graph.kind, stage.level, clusters_of(shard, named))
            task = graph.kind, stage, shard.number, terms.tobytes()
            function = partial(metered, partial(keep, task, key, terms), function)
        return add(graph, stage, shard, function, *args, **named)

    with mock.patch.object(Graph, "add", noted), any_memory():
        list(job.steps(engine))
        list(job.steps(engine))
    return list(samples.values())


@contextmanager
def any_memory() -> Iterator[None]:
    """As on a cluster, where nothing is forecast."""
    with (
        mock.patch("h2dask._build.skeleton.graph.free_memory", lambda _: np.inf),
        mock.patch("h2dask._factor.context.free_memory", lambda _: np.inf),
    ):
        yield
