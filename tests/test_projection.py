"""The model, the rehearsal and the replay behind the projected speed-ups."""

import importlib
from pathlib import Path

import pytest

from h2dask._runtime.graph import Graph


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return lambda name: importlib.import_module(f"rehearsal.{name}")


def test_replay_counts_queues_hops_and_transfers(load):
    """One task, then two, then one. Each takes a second and makes 100 bytes."""
    Part, replay = load("replay").Part, load("replay").replay
    one, two = (
        {n: Part(homes[n], 1.0, 100, needs) for n, needs in enumerate([(), (0,), (0,), (1, 2)])}
        for homes in ("aaaa", "aaba")
    )
    free, instant = load("costs").Costs(*[0] * 8), load("costs").Network(0, 0)
    assert (replay(one, free, instant), replay(two, free, instant)) == (4, 3)
    slow, network = free._replace(hop=0.5, fetch=0.125), load("costs").Network(0.01, 0.0625)
    assert replay(one, slow, network) == 4 + 2 * 0.5
    assert replay(two, slow, network) == 3 + 2 * (0.5 + 0.125 + 1 + 2 * 0.0625)
    assert (
        replay(one, free._replace(scheduler=2, submit=0.25), instant) == 1 + 1 + 2 + 1 + 4 + 1 + 2
    )


@pytest.mark.slow
def test_a_rehearsal_has_the_tasks_and_bytes_of_a_real_cluster(load, client, monkeypatch):
    Job, perform, runs, run = load("model").Job, load("perform"), [], Graph.run
    model = load("model").Model([Job("covariance-2d", 1 << power) for power in (12, 14)])

    def noted(*args, **named):
        runs.append((outcome := run(*args, **named)).run)
        return outcome

    monkeypatch.setattr(Graph, "run", noted)
    job, costs = Job("covariance-2d", 1 << 15), load("costs").Costs(*[0] * 8)
    arguments = job, model, 2, costs, load("costs").Network()
    real = perform.really(job, client)
    rehearsed, replayed = perform.rehearsed(*arguments), perform.replayed(*arguments)
    assert rehearsed.tasks == replayed.tasks == pytest.approx(real.tasks, rel=0.2)
    kept = [
        sum(record.nbytes for record in run.records.values() if record.stage in run.kept)
        for run in runs
        if run.kind == "factor"
    ]
    assert kept[1] == kept[2] == pytest.approx(kept[0], rel=0.3)
    assert rehearsed.seconds["factor"] > rehearsed.work["factor"] / 2  # the workers did sleep
