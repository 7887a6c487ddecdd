"""Large clusters are shared among tasks, which changes no bit."""

import dask
import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from runs import runs_of

import h2dask
from h2dask import kernels
from h2dask._runtime.field import Shard, by_weight

SQUARE = uniform(2500)


def skewed(X, Y):
    return kernels.Exponential(0.1)(X, Y) * (1 + 0.5 * np.subtract.outer(X[:, 0], Y[:, 1]))


def stage_names(F):
    return {stage.name for run in runs_of(F, "factor") for stage in run.planned}


@pytest.mark.parametrize(
    ("points", "kernel", "symmetric"),
    [
        pytest.param(uniform(2500, 3), kernels.Exponential(0.2), True, id="definite"),
        pytest.param(SQUARE, kernels.Laplace2D(), True, id="indefinite"),
        pytest.param(np.vstack([SQUARE, [1e6, 1e6]]), kernels.Exponential(0.1), True, id="hub"),
        pytest.param(SQUARE, skewed, False, id="nonsymmetric", marks=pytest.mark.slow),
        pytest.param(SQUARE, kernels.Wave2D(9), True, id="complex", marks=pytest.mark.slow),
    ],
)
def test_dividing_changes_no_bit(points, kernel, symmetric, monkeypatch, tune):
    options = {"nugget": 0.01, "tol": 1e-7, "leaf_size": 48, "symmetric": symmetric}
    A, b = h2dask.from_kernel(points, kernel, **options), normal(len(points))
    whole = h2dask.factorize(A, 1e-7, scheduler="synchronous")
    assert "strip" not in stage_names(whole)
    assert residual(dense(points, kernel, 0.01), whole.solve(b), b) < 0.02
    tune(divided=True)
    monkeypatch.setattr("h2dask._factor.context.SECONDS_PER_FLOP", 1e-9)  # so that it is sharded
    for threads in 1, 3:
        with dask.config.set(num_workers=threads):
            F = h2dask.factorize(A, 1e-7)
        assert stage_names(F) >= {"sum", "pivot", "strip", "assemble", "project"}
        np.testing.assert_equal((F.solve(b), F.slogdet()), (whole.solve(b), whole.slogdet()))


def test_the_tasks_that_assemble_leave_the_work_to_the_others(tune):
    A = h2dask.from_kernel(uniform(4000, 3), kernels.Exponential(0.2), nugget=0.01, tol=1e-6)

    def flops(*names):
        (run,) = runs_of(h2dask.factorize(A, 1e-6, scheduler="synchronous"), "factor")
        records = [x for x in run.records.values() if x.stage.name in names]
        return sum(cost.flops for x in records for cost in x.phases.values())

    whole = flops("eliminate")
    tune(divided=True)
    assert flops("assemble") < 0.3 * whole
    assert whole < flops("sum", "pivot", "strip", "assemble", "project") < 1.2 * whole


def test_shards_by_weight():
    shards = [Shard(0, 0, 5, "a"), Shard(1, 5, 10, "b")]
    assert by_weight(shards, np.arange(10, 0, -1)) == [Shard(0, 0, 3, "a"), Shard(1, 3, 10, "b")]
    assert by_weight(shards, np.ones(10)) == shards
    assert by_weight([*shards, shards[1]], np.r_[100, np.ones(9)])[0][1:3] == (0, 1)
