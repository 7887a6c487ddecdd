"""The model, the rehearsal and the replay behind the projected speed-ups."""

import pytest

from h2dask._runtime.graph import Graph
from h2dask_devtools.rehearsal import perform
from h2dask_devtools.rehearsal.costs import Costs, Network
from h2dask_devtools.rehearsal.model import Job, Model
from h2dask_devtools.rehearsal.replay import Part, replay


def test_replay_counts_queues_hops_and_transfers():
    """One task, then two, then one. Each takes a second and makes 100 bytes."""
    one, two = (
        {
            n: Part(assignments[n], 1.0, 100, needs)
            for n, needs in enumerate([(), (0,), (0,), (1, 2)])
        }
        for assignments in ("aaaa", "aaba")
    )
    free, instant = Costs(*[0] * 8), Network(0, 0)
    assert (replay(one, free, instant), replay(two, free, instant)) == (4, 3)
    slow, network = free._replace(hop=0.5, fetch=0.125), Network(0.01, 0.0625)
    assert replay(one, slow, network) == 4 + 2 * 0.5
    assert replay(two, slow, network) == 3 + 2 * (0.5 + 0.125 + 1 + 2 * 0.0625)
    assert (
        replay(one, free._replace(scheduler=2, submit=0.25), instant) == 1 + 1 + 2 + 1 + 4 + 1 + 2
    )


def test_replay_counts_the_gil_and_the_senders_link():
    free, instant = Costs(*[0] * 8), Network(0, 0)
    four = {n: Part("a", 1.0, 0, python=0.25) for n in range(4)}
    assert [replay(four, free, instant, threads) for threads in (1, 4)] == [4, 1.75]
    readers = {n: Part(str(n), 1.0, 0, ("input",)) for n in range(8)}
    assert replay({"input": Part("a", None, 100)} | readers, free, Network(0.01, 0)) == 8 + 1


@pytest.mark.slow
def test_a_rehearsal_has_the_tasks_and_bytes_of_a_real_cluster(client, monkeypatch):
    runs, run = [], Graph.run
    model = Model([Job("covariance-2d", 1 << power) for power in (12, 14)])

    def noted(*args, **named):
        runs.append((outcome := run(*args, **named)).run)
        return outcome

    monkeypatch.setattr(Graph, "run", noted)
    job, costs = Job("covariance-2d", 1 << 15), Costs(*[0] * 8)
    arguments = job, model, 2, costs, Network()
    real = perform.really(job, client, costs)
    rehearsed, replayed = perform.rehearsed(*arguments), perform.replayed(*arguments)
    assert rehearsed.tasks == replayed.tasks == pytest.approx(real.tasks, rel=0.2)
    kept = [
        sum(record.nbytes for record in run.records.values() if record.stage in run.kept)
        for run in runs
        if run.kind == "factor"
    ]
    assert kept[1] == kept[2] == pytest.approx(kept[0], rel=0.3)
    assert rehearsed.seconds["factor"] > rehearsed.work["factor"] / 2  # the workers did sleep
