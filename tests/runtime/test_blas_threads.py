"""Tasks see one BLAS thread, whichever thread calls, and the user's limits come back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

from h2dask._native.process import most_callers
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.task import one_blas_thread


def limits(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def seen_by_a_task(scheduler, look=limits):
    graph = Graph("test", Engine.choose(scheduler))
    piece = graph.add(Stage("look", 0), Shard(0, 0, 1, None), look)
    return graph.run(fetch=[piece]).value(piece)


def test_the_limit_holds_from_any_thread_and_on_workers_in_this_process():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        threadpool_limits(2, "blas"),
        ThreadPoolExecutor(1) as other,
        Client(processes=False, n_workers=1, set_as_default=False, **loopback) as client,
    ):
        for scheduler in ("threads", "synchronous", client):
            assert seen_by_a_task(scheduler) == {1} and limits() == {2}
            assert other.submit(seen_by_a_task, scheduler).result() == {1} and limits() == {2}


def test_a_limit_that_was_raised_between_two_graphs_is_lowered_again():
    for threads in 1, 2:
        with threadpool_limits(threads, "blas"):
            assert seen_by_a_task("threads") == {1} and limits() == {threads}


class PerThread:
    """As MKL is."""

    def __init__(self):
        self.own = threading.local()

    def get_num_threads(self):
        return getattr(self.own, "threads", 8)

    def set_num_threads(self, threads):
        self.own.threads = threads


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_a_limit_that_each_thread_has_is_set_in_each(monkeypatch, scheduler):
    library = PerThread()
    library.set_num_threads(3)
    monkeypatch.setattr(one_blas_thread, "_libraries", [library])
    assert seen_by_a_task(scheduler, lambda _: library.get_num_threads()) == 1
    assert library.get_num_threads() == 3


def test_no_more_threads_call_blas_than_it_was_built_for():
    is_openblas = any(pool["internal_api"] == "openblas" for pool in threadpool_info())
    assert (most_callers() < 10_000) == is_openblas
    with dask.config.set(num_workers=10_000):
        assert Engine.choose("threads").threads == min(most_callers(), 10_000)
