"""The replay behind the projected speed-ups, on graphs whose time is known."""

import importlib
from pathlib import Path

import pytest

import h2dask
from h2dask._runtime.records import Record, Run, Stage


@pytest.fixture
def projection(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("projection")


def fork_and_join(homes):
    """One task, then two, then one. Each takes a second and makes 100 bytes."""
    run, stage = Run("token", "factor", 0, 2, {}), Stage("step", 0)
    for number, needs in enumerate([(), (0,), (0,), (1, 2)]):
        run.add(Record(stage, number, "", 0, 0, 1.0, 100, {}))
        run.needs[stage, number] = tuple((stage, need) for need in needs)
        run.homes[stage, number] = homes[number]
    return run


def test_replay_counts_queues_hops_and_transfers(projection):
    free = projection.Costs(0, 0, 0, 0, 0, 0)
    one, two = (projection.Rehearsal(fork_and_join(homes), 0, 0) for homes in ("aaaa", "aaba"))
    assert (projection.traffic(one.run), projection.traffic(two.run)) == (0, 200)
    assert (projection.replay(one, free), projection.replay(two, free)) == (4, 3)
    assert projection.replay(two, free, cores=1) == 4
    slow = free._replace(hop=0.5, fetch=0.25, byte=0.01)
    assert projection.replay(one, slow) == 4 + 2 * 0.5
    assert projection.replay(two, slow) == 3 + 2 * (0.5 + 0.25 + 1)
    assert projection.replay(two, free._replace(scheduler=2)) == 1 + 2 + 1 + 2 + 2 + 1 + 2


def test_a_rehearsal_has_the_tasks_and_traffic_of_a_real_cluster(projection, client):
    problem = h2dask.gallery.problem("covariance-2d", 1 << 14)
    rehearsed = projection.rehearse(problem, 2)[0].run
    real = h2dask.factorize(problem.build(scheduler=client), problem.factor_tol)._data.runs[-1]
    assert rehearsed.planned == real.planned
    received = sum(record.received for record in real.records.values())
    assert 0 < projection.traffic(rehearsed) == pytest.approx(received, rel=0.1)
