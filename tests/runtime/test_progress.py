"""The progress bar and the compilation notice: for people, and never into a pipe."""

import gc
import io
import logging
import sys
import time
import uuid

import dask
import numba
import pytest
from distributed import Client

from h2dask._profile import progress
from h2dask._profile import progress as compiling
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    monkeypatch.setattr(compiling, "_announced", set())


def linger(_, text, seconds, *after):
    """A task that lasts until `text` is on the screen."""
    deadline = time.monotonic() + seconds
    while text not in sys.stderr.getvalue() and time.monotonic() < deadline:
        time.sleep(0.01)


def run(*tasks, scheduler="synchronous"):
    """Each (function, *arguments) in turn, from level 7 up."""
    graph, before = Graph("factor", Engine.choose(scheduler)), []
    for number, task in enumerate(tasks):
        piece = graph.add(Stage("merge", 7 - number), Shard(0, 0, 1, None), *task, *before)
        before = [graph.whole(piece)]
    return graph.run(fetch=[piece]).run


@pytest.fixture
def client():
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", **options) as client:
        yield client


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_long_run_shows_a_bar(screen, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", screen())
    run((linger, "", 0), (linger, "1/2 tasks", 30))
    shown = sys.stderr.getvalue()
    assert "h2dask factor  50%" in shown and "level 7" in shown
    assert shown.endswith("\r") and not capsys.readouterr().out  # it wipes itself


def test_a_short_run_shows_none(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 600)
    monkeypatch.setattr(sys, "stderr", Terminal())
    run((linger, "", 0))
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize(("screen", "setting"), [(io.StringIO, None), (Terminal, False)])
def test_nothing_goes_into_a_pipe_or_against_the_setting(screen, setting, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", screen())
    with dask.config.set({"h2dask.progress": setting}):
        run((compile_afresh, "h2dask._example"), (linger, "tasks", 0.2))
    assert not sys.stderr.getvalue() and not capsys.readouterr().out


def compile_afresh(_, module, *after):
    def kernel():
        return 1

    kernel.__module__ = module
    return numba.njit(kernel)()


def test_compiling_is_announced_once_and_is_its_own_phase(monkeypatch, caplog):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with caplog.at_level(logging.INFO, "h2dask"):
        run((compile_afresh, "someone_else"))
        assert "compiling" not in sys.stderr.getvalue()
        twice = [(compile_afresh, "h2dask._example")] * 2
        records = run(*twice, (linger, "", 0)).records.values()
    assert sys.stderr.getvalue().count("compiling kernels") == 1
    assert caplog.text.count("compiling kernels") == 1
    assert ["compile" in record.phases for record in records] == [True, True, False]


def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails():
    def kernel():
        return object()

    before, kernel.__module__ = gc.get_threshold(), "h2dask._example"
    compile_afresh(None, "h2dask._example")
    with pytest.raises(numba.TypingError):
        numba.njit(kernel)()
    assert gc.get_threshold() == before


def test_loading_the_cache_is_not_announced(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", Terminal())
    name = f"kernel_{uuid.uuid4().hex}"
    (tmp_path / f"{name}.py").write_text("def kernel():\n    return 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    kernel = __import__(name).kernel
    monkeypatch.setitem(sys.modules, "h2dask._example", sys.modules[name])
    kernel.__module__ = "h2dask._example"
    for _ in range(2):
        compiling._announced.clear()
        numba.njit(cache=True)(kernel)()
    assert sys.stderr.getvalue().count("compiling kernels") == 1


def compile_and_linger(workspace, *after):
    compile_afresh(workspace, "h2dask._example")
    linger(workspace, "on the workers", 30)


def test_a_cluster_shows_its_bar_and_its_compiling_at_the_client(client, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    run((linger, "", 0), (linger, "1/3 tasks", 30), (compile_and_linger,), scheduler=client)
    shown = sys.stderr.getvalue()
    assert "1/3 tasks" in shown and "compiling kernels on the workers" in shown
