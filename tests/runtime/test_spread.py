"""Tasks that hold few of the points give the bits of those that hold all. The workers here are only
planned, so that there can be many."""

from dataclasses import replace
from unittest import mock

import dask.local
import numpy as np
import pytest

import h2dask
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._build.skeleton import graph
from h2dask._entries.source import KernelSource
from h2dask._factor.graph import factor
from h2dask._matrix.exact import product_on
from h2dask._policy.plans import FactorPlan, plan_on_demand
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._solve.sweep import solve
from h2dask._vectors import inputs
from h2dask._vectors.partitioned import Partitioned

KERNEL, N = h2dask.kernels.Exponential(0.1), 12_001
_RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def small_subdomains(tune):
    tune(subdomain_points=300)
    tune(dealt_rows=300)
    tune(tier_rows=300)


def planned(workers):
    return Engine(dask.local.get_sync, None, workers, tuple(map(str, range(workers))))


@pytest.mark.parametrize("workers", [1, 3, 8])
@pytest.mark.parametrize(
    "points",
    [
        _RNG.standard_cauchy((N, 3)),
        np.sort(_RNG.random((N, 1)), axis=0),
        np.argwhere(np.ones((64, 64))) / 3,
        _RNG.integers(-1, 2, (N, 2)) * _RNG.choice([-1.0, 1.0], (N, 2)),
        np.ones((1000, 2)),
    ],
    ids=["outliers", "sorted", "grid", "nine sites", "one site"],
)
def test_the_tree_and_its_boxes_are_those_of_one_thread(points, workers):
    metric = np.diag(np.arange(1.0, points.shape[1] + 1))
    expected = Geometry.of(points, 32, None, metric)
    found = Geometry.of(inputs.distribute(points, planned(workers)), 32, None, metric)
    for part in (lambda g: g.tree.order, lambda g: g.points, lambda g: g.coordinates):
        assert np.array_equal(part(found).fetch(), part(expected))
    for each in (found, Geometry.around(found.partition, found.coordinates)):
        np.testing.assert_equal([*map(vars, each.boxes)], [*map(vars, expected.boxes)])


@pytest.mark.parametrize("leaf_size", [16, 1000], ids=["small leaves", "larger than subdomains"])
def test_ranks_are_probed_without_fetching_the_points(monkeypatch, leaf_size):
    points = _RNG.normal(size=(N, 2)) / 8
    monkeypatch.delattr(Partitioned, "fetch")

    def spectra(points):
        whole = Geometry.of(points, leaf_size, None)
        for geometry in whole, whole.with_larger_leaves().with_eta(0.6):
            probe = Problem.of_kernel(geometry, KERNEL, np.broadcast_to(0.1, N)).probe(1e-3)
            yield probe.ranks(1e-3), probe._spectra

    found, expected = ([*spectra(x)] for x in (inputs.distribute(points, planned(3)), points))
    np.testing.assert_equal(found, expected)
    assert found[0][0]


@pytest.mark.parametrize("seconds", [1e-6, 1e-3])
def test_threads_may_cut_the_tree_above_its_subdomains_or_below(monkeypatch, seconds):
    points = _RNG.random((4000, 2))
    monkeypatch.setattr("h2dask._build.geometry._SECONDS_PER_SPLIT", seconds)
    found, expected = (
        Geometry.of(points, 32, None, engine=e)
        for e in (Engine(dask.local.get_sync, None, 64), None)
    )
    assert np.array_equal(found.tree.order, expected.tree.order)


def built(points, engine):
    geometry = Geometry.of(points, 32, None)
    geometry = replace(geometry, landmarks=np.array([7, N // 2, N - 5]))
    problem = Problem.of_kernel(geometry, KERNEL, np.broadcast_to(0.1, N))
    plan = plan_on_demand(problem, 1e-6)._replace(exact_columns=0)
    return problem.carry_out(plan, engine)


@pytest.mark.parametrize(("candidates", "builds"), [(256, 1), (1, 2)])
def test_tasks_hold_few_points_unless_their_samples_need_more(
    monkeypatch, candidates, builds, tune
):
    points, x, engine = _RNG.random((N, 1)), _RNG.random((N, 1)), planned(16)
    expected = product_on(built(points, here := Engine.choose("synchronous")), here)(x)
    held, of_rows = [], KernelSource.of_rows

    def noted(source, *parts):
        held.append(len(np.unique(np.concatenate(parts)[:, -1])))
        return of_rows(source, *parts)

    tune(candidates=candidates)
    monkeypatch.setattr(KernelSource, "of_rows", noted)
    monkeypatch.setattr(Engine, "shards", lambda self, count, *_: self.runs(count, 0))
    with mock.patch.object(graph, "Graph", side_effect=Graph) as graphs:
        matrix = built(inputs.distribute(points, engine), engine)
    assert np.array_equal(product_on(matrix, engine)(x), expected)
    assert graphs.call_count == builds and np.median(held) < N / 4


@pytest.mark.parametrize("workers", [3, 8])
def test_a_factor_has_the_same_bits_on_any_workers(monkeypatch, workers):
    points, b = _RNG.normal(size=(N, 2)) / 8, _RNG.random((N, 1))
    here, there = Engine.choose("synchronous"), planned(workers)
    monkeypatch.setattr(Engine, "shards", lambda self, count, *_: self.runs(count, 0))
    monkeypatch.setattr(Engine, "strips", lambda _, field, *__: field.shards())
    monkeypatch.setattr(Engine, "best_width", lambda *_: None)

    def results(points, engine):
        matrix = built(points, engine)
        factors = factor(matrix, FactorPlan(1e-4, np.dtype(float)), engine)
        return solve(factors, b, engine)[0], product_on(matrix, engine)(b)

    np.testing.assert_equal(results(inputs.distribute(points, there), there), results(points, here))


def test_repeated_sites_are_found_across_workers():
    points = _RNG.integers(-40, 40, (N, 2)) * _RNG.choice([-0.5, 0.5], (N, 2))
    found, expected = (
        Problem.of_kernel(Geometry.of(p, 32, None), KERNEL, np.zeros(N)).singular
        for p in (inputs.distribute(points, planned(5)), points)
    )
    sites = len(np.unique(points + 0.0, axis=0))
    assert found == expected and f"in all: {N - sites:,})" in found
