"""The model and the replay behind the projected speed-ups."""

import pytest

from h2dask._cli.bench import projection
from h2dask._cli.bench.projection.model import Job, Model
from h2dask._cli.bench.projection.replay import Costs, Network, Part, replay
from h2dask._runtime.graph import Graph

FREE, INSTANT = Costs(*[0] * 8), Network(0, 0)


def diamond(workers, nbytes=100):
    """One task, then two, then one, on these workers. Each takes a second."""
    needs = (), (0,), (0,), (1, 2)
    return {n: Part(workers[n], 1.0, nbytes, needs[n]) for n in range(4)}


def test_a_second_worker_helps_until_the_network_costs_more_than_it_gains():
    one, two = diamond("aaaa"), diamond("aaba")
    assert (replay(one, FREE, INSTANT), replay(two, FREE, INSTANT)) == (4, 3)
    for costs, network in (FREE, Network(0.1, 0)), (FREE, Network(0, 9)):
        assert replay(one, costs, network) == 4 < replay(two, costs, network)
    for costs in FREE._replace(fetch=9), FREE._replace(byte=0.1):
        assert replay(one, costs, INSTANT) == 4 < replay(two, costs, INSTANT)


def test_a_result_takes_its_bytes_and_a_round_trip_to_reach_another_worker():
    pair = {0: Part("a", 0.0, 100), 1: Part("b", 0.0, 0, (0,))}
    assert replay(pair, FREE, Network(seconds_per_byte=0.01, latency=0)) == 1
    assert replay(pair, FREE, Network(seconds_per_byte=0, latency=0.5)) == 1
    assert replay(pair, FREE._replace(fetch=1), INSTANT) == 1


def test_a_chain_waits_between_its_tasks_and_a_crowd_waits_for_the_scheduler():
    chain = {n: Part("a", 0.0, 0, (n - 1,) if n else ()) for n in range(11)}
    crowd = {n: Part(str(n), 0.0, 0) for n in range(10)}
    assert [replay(each, FREE._replace(hop=1), INSTANT) for each in (chain, crowd)] == [10, 0]
    for costs in FREE._replace(scheduler=1), FREE._replace(submit=1):
        assert replay(crowd, costs, INSTANT) == 10  # though each has a worker to itself


def test_threads_gain_nothing_on_what_holds_the_gil():
    def seconds(python, threads):
        four = {n: Part("a", 1.0, 0, python=python) for n in range(4)}
        return replay(four, FREE, INSTANT, threads)

    assert seconds(0, 4) == 1 < seconds(0.25, 4) < seconds(1, 4) == seconds(0.25, 1) == 4


def test_a_worker_sends_to_one_reader_at_a_time():
    readers = {n: Part(str(n), 0.0, 0, ("input",)) for n in range(8)}
    assert replay({"input": Part("a", None, 100)} | readers, FREE, Network(0.01, 0)) == 8


@pytest.mark.slow
def test_a_replay_has_the_tasks_and_bytes_of_a_real_cluster(client, monkeypatch):
    runs, run = [], Graph.run
    model = Model([Job("covariance-2d", 1 << power) for power in (12, 14)])

    def noted(*args, **named):
        runs.append((outcome := run(*args, **named)).run)
        return outcome

    monkeypatch.setattr(Graph, "run", noted)
    job, costs = Job("covariance-2d", 1 << 15), Costs(*[0] * 8)
    arguments = job, model, 2, costs, Network()
    real = projection.really(job, client, costs)
    assert projection.replayed(*arguments).tasks == pytest.approx(real.tasks, rel=0.2)
    kept = [
        sum(record.nbytes for record in run.records.values() if record.stage in run.kept)
        for run in runs
        if run.kind == "factor"
    ]
    assert kept[1] == pytest.approx(kept[0], rel=0.3)
