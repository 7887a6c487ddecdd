"""The page on a real cluster and as a file, in a real browser; and what the scheduler keeps."""

import json
import logging.handlers
import os
import shutil
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
from distributed import Client, span

import h2dask
from h2dask._batch.workspace import Phase
from h2dask._profile import recorder
from h2dask._profile import recorder as spans
from h2dask._profile.calls import calling
from h2dask._profile.profile import Profile
from h2dask._profile.records import Call, Run, Stage
from h2dask._profile.summary import Summary
from h2dask._runtime import task
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask.dashboard import _live

DASHBOARDS = Path(__file__).parents[2] / "dashboards"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
N = 4096


def matrix(scheduler):
    points = np.random.default_rng(0).random((N, 2))
    kernel = h2dask.kernels.Exponential(0.1)
    return h2dask.from_kernel(points, kernel, nugget=0.1, scheduler=scheduler)


def until(condition):
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


def described(profile, folder):
    profile.to_json(folder / "profile.json")
    return json.loads((folder / "profile.json").read_text())["runs"]


@pytest.fixture(scope="module")
def client():
    """Not the suite's shared cluster, since these tests patch and kill its workers."""
    with Client(n_workers=2, threads_per_worker=1, **LOOPBACK) as client:
        yield client


def small_cluster(**options):
    size = {"n_workers": 1, "threads_per_worker": 1}
    return Client(processes=False, protocol="tcp://", **size, **LOOPBACK, **options)


@contextmanager
def browse(url, width=1400, *, may_close=False):
    """A tab on `url`, which must end without an error and without a request to another place."""
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright, from the test extra")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=quiet)
        tab, errors, requests = browser.new_page(viewport={"width": width, "height": 1300}), [], []
        tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
        tab.on("pageerror", lambda error: errors.append(str(error)))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(url)
        tab.wait_for_function("window.Bokeh?.documents[0]?.is_idle", timeout=120_000)
        yield tab
        browser.close()
    assert may_close or not errors
    assert all(r.startswith((url.rsplit("/", 1)[0], "data:")) for r in requests), requests


def drawn(tab, name):
    """The rows of a data source in the browser."""
    columns = tab.evaluate(
        """name => Object.entries(Bokeh.documents[0].get_model_by_name(name).data)
                         .map(([column, values]) => [column, Array.from(values)])""",
        name,
    )
    names, values = zip(*columns, strict=True)
    return [dict(zip(names, row, strict=True)) for row in zip(*values, strict=True)]


def headline(tab):
    return tab.locator("h2").inner_text()


def choose(tab, run):
    labels = tab.locator("option").all_inner_texts()
    tab.locator("select").select_option(label=next(x for x in labels if f"{run['kind']}," in x))
    until(lambda: headline(tab).startswith(f"{run['kind']}: {len(run['tasks']):,} tasks in"))


def check_drawing(tab, run):
    costs = {(str(x["level"]), p): c for x in run["levels"] for p, c in x["phases"].items()}
    bars, rates, dots = (drawn(tab, name) for name in ("times", "rates", "roofline"))
    seconds = pytest.approx({key: cost["seconds"] for key, cost in costs.items()})
    assert {(bar["level"], bar["phase"]): bar["seconds"] for bar in bars} == seconds
    scale = 1e3 if "milliseconds" in tab.evaluate(TIMES_TITLE) else 1
    assert all(b["right"] - b["left"] == pytest.approx(scale * b["seconds"]) for b in bars)
    assert rates and dots
    for point in rates:
        cost = costs[point["level"], point["phase"]]
        assert point["gflops"] == pytest.approx(cost["flops"] / cost["seconds"] / 1e9)
        assert point["gigabytes"] == pytest.approx(cost["bytes"] / cost["seconds"] / 1e9)
    for dot in dots:
        cost = costs[dot["level"], dot["phase"]]
        assert not cost["bytes"] or dot["intensity"] == pytest.approx(cost["flops"] / cost["bytes"])
    (roof,) = drawn(tab, "rate_ceilings")
    assert roof["gflops"] == pytest.approx(run["ceilings"]["flops_per_second"] / 1e9)
    assert roof["gigabytes"] == pytest.approx(run["ceilings"]["bytes_per_second"] / 1e9)
    for what in ("produced", "kept", "transferred"):
        expected = [level[f"{what}_bytes"] for level in run["levels"]]
        assert [bar["bytes"] for bar in drawn(tab, what)] == expected
    sparsity = [x["text"] for x in drawn(tab, "facts") if x["fact"].startswith("sparsity")]
    assert sparsity == [str(level.get("sparsity_constant", "–")) for level in run["levels"]]
    assert all(cell["reached"] == pytest.approx(cell["right"]) for cell in drawn(tab, "progress"))
    tasks = drawn(tab, "tasks")
    threads = {(task["worker"], task["thread"]) for task in run["tasks"]}
    assert len({bar["lane"] for bar in tasks}) == len(threads)

    line, critical = drawn(tab, "path"), [run["tasks"][p] for p in run["critical_path"]]
    ratio = (critical[-1]["start"] + critical[-1]["seconds"]) / line[-1]["time"]
    assert ratio == pytest.approx(1, rel=0.01) or ratio == pytest.approx(1e-3, rel=0.01)
    busy = sum(task["seconds"] for task in run["tasks"])
    assert busy + sum(run["idle"].values()) == pytest.approx(
        run["seconds"] * run["threads"], rel=0.02
    )
    assert tab.get_by_text(f"The critical path has {len(critical):,} task").is_visible()

    colors = {(mark["phase"], mark["color"]) for mark in bars + rates + dots + tasks}
    assert len(colors) == len({color for _, color in colors}) == len(run["phases"])
    for phase, cost in run["phases"].items():
        row = tab.locator("tr", has=tab.get_by_text(phase, exact=True))
        words = "not judged" if cost["limit"] == "unknown" else f"{cost['limit']}-bound"
        assert words in row.inner_text()
    assert tab.get_by_text("counted from block shapes").is_visible()
    # The longest bar is painted, not only held as data.
    longest = max(bars, key=lambda bar: bar["seconds"])
    until(lambda: tab.evaluate(PIXEL, longest) == longest["color"])


TIMES_TITLE = "Bokeh.documents[0].get_model_by_name('times_title').text"
PIXEL = """bar => {
    const range = Bokeh.documents[0].get_model_by_name("times_range")
    const view = [...Bokeh.index.all_views()].find(view => view.model.x_range === range)
    const x = view.frame.x_scale.compute((bar.left + bar.right) / 2)
    const y = view.frame.y_scale.compute(bar.level)
    const [r, g, b] = view.canvas_view.primary.ctx.getImageData(x, y, 1, 1).data
    return "#" + [r, g, b].map(value => value.toString(16).padStart(2, "0")).join("")
}"""


def listed(client):
    calls = recorder.recorder_of(client.cluster.scheduler).calls.values()
    return [_live._label(call) for call in reversed(calls)]


def hold_upper_levels(gate):
    """On a worker: tasks of level 3 and above do not end until the file `gate` exists."""
    report = task.report

    def held(token, record):
        until(lambda: record.stage.level > 3 or gate.exists())
        report(token, record)

    task.report = held


@pytest.mark.slow
def test_the_live_page_follows_a_run(client, tmp_path):
    url, gate = h2dask.dashboard.install(client), tmp_path / "gate"
    with browse(url) as tab, ThreadPoolExecutor(1) as pool:
        assert tab.locator(".navbar a[href=h2dask]").is_visible()
        A = matrix(client)
        client.run(hold_upper_levels, gate)
        try:
            pending = pool.submit(h2dask.factorize, A)
            until(lambda: headline(tab).startswith("factor: running") and drawn(tab, "times"))
            cells = drawn(tab, "progress")
            assert any(cell["reached"] > cell["left"] for cell in cells)
            assert all(cell["reached"] == cell["left"] for cell in cells if cell["level"] == "3")
        finally:
            gate.touch()
        F = pending.result()
        F.solve(np.ones(N))
        until(lambda: headline(tab).startswith("solve") and "running" not in headline(tab))
        until(lambda: tab.locator("option").all_inner_texts()[1:] == listed(client))
        runs = described(F.profile, tmp_path)
        assert [run["kind"] for run in runs] == ["build", "factor", "solve"]
        assert runs[1]["ceilings"]["place"] == "the workers" and runs[1]["ceilings"]["threads"] == 2
        choose(tab, runs[0])
        choose(tab, runs[1])
        check_drawing(tab, runs[1])  # the report's test does this for each kind of run


@pytest.mark.slow
def test_the_page_lists_the_users_calls_keeps_the_choice_and_tells_of_the_end():
    points, kernel = np.random.default_rng(0).random((N, 2)), h2dask.kernels.Exponential(0.1)
    with small_cluster() as client, browse(h2dask.dashboard.install(client), may_close=True) as tab:
        assert "No calls yet" in headline(tab) and not tab.locator("canvas:visible").count()
        h2dask.solve(points, kernel, points[:, 0], nugget=0.1, scheduler=client)
        gp = h2dask.gp.GaussianProcess(kernel, 0.1, scheduler=client).fit(points, points[:, 0])
        for _ in range(4):
            gp.predict(points[:1])
        with pytest.raises(np.linalg.LinAlgError):
            h2dask.solve(points // 0.5, kernel, points[:, 0], scheduler=client)
        until(lambda: "failed with LinAlgError" in headline(tab))
        labels = tab.locator("option").all_inner_texts()[1:]
        names = [label.split()[1].rstrip(",") for label in labels]
        assert names == ["h2dask.solve", *["predict"] * 4, "fit", "h2dask.solve"]
        tab.locator("select").select_option(label=labels[-2])
        until(lambda: headline(tab).startswith("fit"))
        tab.reload()
        until(lambda: headline(tab).startswith("fit"))
        client.shutdown()
        until(tab.get_by_text("The cluster has closed").is_visible)


@pytest.mark.slow
def test_dasks_task_stream_names_each_level_and_color(client):
    with browse(client.dashboard_link.replace("status", "individual-task-stream")) as tab:
        h2dask.factorize(matrix(client))
        bars = """[...Bokeh.documents[0].all_models].filter(model => model.data?.worker_thread)
                  .flatMap(({data}) => Array.from(data.name, (name, k) => [name, data.color[k]]))"""
        until(lambda: "eliminate_L5_c1" in dict(tab.evaluate(bars)))
        assert len({dict(tab.evaluate(bars))[f"eliminate_L6_c{c}"] for c in range(4)}) > 2


def test_a_very_long_call_keeps_its_latest_graphs(monkeypatch):
    monkeypatch.setattr(recorder, "_RECORDS_KEPT", 0)
    monkeypatch.setattr(recorder, "_LEAST_RUNS_KEPT", 2)
    with small_cluster() as client:
        with calling("long"):
            h2dask.factorize(matrix(client))
        (call,) = recorder.recorder_of(client.cluster.scheduler).calls.values()
        assert len(call.runs) == 2 and "no longer kept" in call.remarks[0]


def test_the_report_opens_on_a_slow_kernel_and_fits_a_small_screen(tmp_path):
    def slow(X, Y):
        time.sleep(2e-3)
        return h2dask.kernels.Exponential(0.1)(X, Y)

    began = time.perf_counter()
    A, ended = (
        h2dask.from_kernel(np.random.default_rng(0).random((1500, 2)), slow, nugget=1),
        time.perf_counter(),
    )
    (profile := h2dask.factorize(A).profile).to_html(tmp_path / "report.html")
    assert described(profile, tmp_path)[0]["seconds"] > 0.95 * (ended - began)
    with browse((tmp_path / "report.html").as_uri(), width=1024) as tab:
        assert (
            headline(tab).startswith("build") and tab.get_by_text("of it on entries").is_visible()
        )
        assert tab.evaluate("document.documentElement.scrollWidth") <= 1024


def test_the_report_opens_offline_and_keeps_text_as_text(tmp_path):
    F = h2dask.factorize(matrix("threads"), scheduler="threads")
    F.solve(np.ones(N))
    title = "</title></script><img src=x onerror='window.ran=1'> $$x$$ & {{ 7*7 }} é"
    F.profile.to_html(tmp_path / "report.html", title=title)
    with browse((tmp_path / "report.html").as_uri()) as tab:
        assert tab.title() == title and tab.get_by_text(title, exact=True).is_visible()
        assert tab.evaluate("window.ran") is None
        for run in described(F.profile, tmp_path):
            choose(tab, run)
            check_drawing(tab, run)


def test_an_empty_profile_still_writes_its_files(tmp_path):
    Profile([]).to_html(tmp_path / "report.html")
    assert "No calls were recorded" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert described(Profile([]), tmp_path) == []


def test_stock_panes_name_levels_and_phases(client):
    with span("a user's span"):
        h2dask.factorize(matrix(client))
    scheduler = client.cluster.scheduler
    assert {
        "near_L6",
        "eliminate_L6_c0",
        "eliminate_L6_c1",
        "merge_L5",
    } <= scheduler.task_prefixes.keys()
    wanted = {("execute", "eliminate_L6_c0", "gather", x) for x in ("seconds", "flops", "bytes")}
    (own,) = scheduler.extensions["spans"].find_by_tags("a user's span")
    until(lambda: wanted <= own.cumulative_worker_metrics.keys())


def counted(workspace, *after):
    with workspace.phase(Phase.GATHER, flops=1000, nbytes=80):
        return np.zeros(500)


def test_transfers_are_counted_once_for_the_level_that_needs_them(client):
    graph = Graph("factor", Engine.choose(client))
    here, there = graph.engine.workers
    source = graph.whole(graph.add(Stage("merge", 2), Shard(0, 0, 1, here), counted))
    readers = [graph.add(Stage("merge", 1), Shard(s, 0, 1, there), counted, source) for s in (0, 1)]
    summary = Summary(Call.of(graph.run(fetch=readers).run))
    moved = len({record.worker for record in summary.records}) > 1  # unless Dask stole them
    assert [summary.volumes[level].transferred for level in (2, 1)] == [0, 4000 * moved]


def noted(workspace, log):
    with log.open("a") as file:
        file.write("ran\n")
    return counted(workspace)


def die_once(workspace, log, _):
    if log.read_text() == "ran\n":
        time.sleep(0.2)  # for the first record to leave
        os._exit(1)
    return counted(workspace)


def test_a_lost_worker_is_shown_and_its_tasks_are_counted_once(client, tmp_path):
    graph, log = Graph("factor", Engine.choose(client)), tmp_path / "log"
    shard = Shard(0, 0, 1, graph.engine.workers[0])
    first = graph.add(Stage("merge", 1), shard, noted, log)
    second = graph.add(Stage("merge", 0), shard, die_once, log, graph.whole(first))
    summary = Summary(Call.of(graph.run(fetch=[second]).run))
    assert log.read_text() == "ran\n" * 2
    assert len(summary.records) == 2 and summary.phases["gather"][1:] == (2000, 160)
    assert "1 worker lost" in str(Profile([summary.call])) and "1 task again" in str(
        Profile([summary.call])
    )
    assert summary.waits.idle["loss"] > summary.waits.idle["scheduler"]
    client.wait_for_workers(2)


def test_the_scheduler_stays_bounded_over_many_solves(monkeypatch):
    monkeypatch.setattr(spans, "GROUPS_KEPT", 40)
    with small_cluster() as client:
        F, scheduler = h2dask.factorize(matrix(client)), client.cluster.scheduler
        for _ in range(25):
            F.solve(np.ones(N))
        calls = recorder.recorder_of(scheduler).calls.values()
        assert [call.name for call in calls] == [
            "build",
            "factor",
            *["solve"] * recorder.CALLS_KEPT,
        ]
        kinds = {run.kind for call in calls for run in call.runs}
        kept = scheduler.extensions["spans"].spans
        assert set(kept) == {f"h2dask-{kind}" for kind in kinds}
        assert len(kept["h2dask-solve"].groups) <= 40 + len(F._latest_solve[0].runs[0].planned)
        assert len(kept["h2dask-solve"].metadata["collections"]) < 10


def test_a_run_whose_client_leaves_is_ended():
    with small_cluster() as client:
        calls = recorder.recorder_of(client.cluster.scheduler).calls
        leaver = Client(client.cluster, set_as_default=False)
        with recorder.recording(Run("left", "factor", 0.0, 1, {}), leaver):
            (call,) = calls.values()
            assert call.seconds is None
            leaver.close()
        until(lambda: call.ending == "interrupted" and call.runs[0].seconds is not None)


def test_installing_twice_under_a_prefix():
    with small_cluster(scheduler_kwargs={"http_prefix": "/team/dask"}) as client:
        url = h2dask.dashboard.install(client)
        assert url.endswith("/team/dask/h2dask") and h2dask.dashboard.install(client) == url
        assert fetch(url).count('href="h2dask"') == 1
        assert fetch(url.removesuffix("h2dask") + "system").count('href="h2dask"') == 1


def test_changed_hooks_are_reported_and_the_solver_works(monkeypatch):
    with small_cluster() as client:
        monkeypatch.delattr("distributed.dashboard.core.BokehApplication")
        with pytest.warns(RuntimeWarning, match="private dashboard hooks have changed.*to_html"):
            assert h2dask.dashboard.install(client) is None
        A = matrix(client)
        np.testing.assert_allclose(A @ h2dask.factorize(A).solve(np.ones(N)), 1, atol=1e-3)


def test_install_needs_a_client_and_a_dashboard():
    with pytest.raises(TypeError, match="pass a `distributed.Client`"):
        h2dask.dashboard.install("tcp://127.0.0.1:8786")
    bare = small_cluster(scheduler_kwargs={"dashboard": False})
    with bare as client, pytest.warns(RuntimeWarning, match="no dashboard"):
        assert h2dask.dashboard.install(client) is None


@pytest.mark.parametrize("way", ["preload.py", "dask.yaml"])
@pytest.mark.slow
def test_a_scheduler_starts_with_the_page(way):
    settings = {"distributed.scheduler.preload": [str(DASHBOARDS / way)]}
    if way == "dask.yaml":
        scheduler = yaml.safe_load((DASHBOARDS / way).read_text())["distributed"]["scheduler"]
        settings = {"distributed.scheduler.preload": scheduler["preload"]}
    with dask.config.set(settings), small_cluster() as client:
        assert 'href="h2dask"' in fetch(client.dashboard_link.replace("/status", "/h2dask"))
        assert until(lambda: recorder.recorder_of(client.cluster.scheduler).ceilings).threads == 1


@pytest.mark.slow  # as the examples are
def test_the_demo_runs():
    options = f"--n {N} --workers 1 --port 0 --rounds 1 --pause 0".split()
    demo = [sys.executable, DASHBOARDS / "demo.py", *options]
    link, outcome = subprocess.check_output(demo, text=True).splitlines()
    assert link.startswith("Open http://127.0.0.1:") and "/h2dask " in link
    assert float(outcome.split()[-1]) < 1e-4


def test_a_cluster_with_the_page_closes_quietly():
    logged = logging.handlers.BufferingHandler(1000)
    logged.setLevel(logging.ERROR)
    logging.getLogger("distributed").addHandler(logged)
    try:
        with small_cluster() as client:
            assert h2dask.dashboard.install(client)
    finally:
        logging.getLogger("distributed").removeHandler(logged)
    assert not [record.getMessage() for record in logged.buffer]
