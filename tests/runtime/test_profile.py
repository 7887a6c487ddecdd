"""The meters' counts, the verdicts, and the profile as a table and as JSON."""

import json
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from meshes import box, soup

import h2dask
from h2dask._batch.workspace import Phase
from h2dask._native.intrinsics import PREFERS_TILES
from h2dask._profile import ceilings, frames
from h2dask._profile.calls import collecting_calls
from h2dask._profile.frames import _cells, frame
from h2dask._profile.profile import Profile
from h2dask._profile.records import Call, Ceilings, Cost, Record, Run, Stage
from h2dask._profile.reporting import local_runs
from h2dask._profile.summary import Summary, judge
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph

KERNEL = h2dask.kernels.Exponential(0.1)
ROOF = Ceilings(bytes_per_second=10e9, flops_per_second=40e9, threads=1, place="a test")


def factored(n):
    points = np.random.default_rng(0).random((n, 2))
    F = h2dask.factorize(h2dask.from_kernel(points, KERNEL, nugget=0.1))
    F.solve(np.ones(n))
    return F


def runs_of(profile, folder):
    profile.to_json(folder / "profile.json")
    return {run["kind"]: run for run in json.loads((folder / "profile.json").read_text())["runs"]}


@pytest.fixture(scope="module")
def F():
    return factored(3000)


@pytest.fixture(scope="module")
def runs(F, tmp_path_factory):
    return runs_of(F.profile, tmp_path_factory.mktemp("profile"))


def test_counts_of_a_single_block(tmp_path):
    n = 20
    runs = runs_of(factored(n).profile, tmp_path)
    assert runs["build"]["phases"]["evaluate"]["bytes"] == 8 * n * n  # written once
    # With Q = I: D Q and Qᵀ (D Q) at 2n³ each, Cholesky at n³/3, and Q L⁻ᵀ at n³.
    transposing = n * n * PREFERS_TILES  # our own products form Qᵀ, by adding it to zeros
    assert runs["factor"]["phases"]["eliminate"]["flops"] == 5 * n**3 + n**3 // 3 + transposing
    assert runs["factor"]["phases"]["project"]["flops"] == 0  # no skeleton is left
    for sweep in ("forward", "backward"):  # one product with the n by n transform, and vectors
        cost = runs["solve"]["phases"][sweep]
        assert 2 * n * n <= cost["flops"] <= 2 * n * n + 2 * n
        assert 8 * n * n <= cost["bytes"] <= 8 * (n * n + 6 * n)


def test_counts_do_not_depend_on_the_scheduler(F, runs, tmp_path):
    serial = h2dask.factorize(F._matrix, scheduler="synchronous")
    other = runs_of(serial.profile, tmp_path)["factor"]["phases"]
    for phase in ("gather", "augment", "project", "eliminate", "merge"):
        cost = runs["factor"]["phases"][phase]
        assert other[phase]["flops"] == cost["flops"] > 0
        assert other[phase]["bytes"] == cost["bytes"] > 0


def test_phase_times_add_up_to_task_time(runs):
    assert list(runs) == ["build", "factor", "solve"]
    for run in runs.values():
        for task in run["tasks"]:
            seconds = [cost["seconds"] for cost in task["phases"].values()]
            assert min(seconds) >= 0  # so the kernels' own clocks booked no more than there was
            assert sum(seconds) == pytest.approx(task["seconds"])
        whole = pytest.approx(sum(task["seconds"] for task in run["tasks"]))
        assert sum(cost["seconds"] for cost in run["phases"].values()) == whole
        assert sum(c["seconds"] for x in run["levels"] for c in x["phases"].values()) == whole


def test_json_describes_levels_memory_and_dependencies(F, runs):
    run = runs["factor"]
    assert sum(level["kept_bytes"] for level in run["levels"]) == F.nbytes
    assert sum(level["kept_bytes"] for level in runs["build"]["levels"]) == F._matrix.nbytes
    assert max(level["max_rank"] for level in run["levels"]) == F._matrix.max_rank
    assert all(level["transferred_bytes"] == 0 for level in run["levels"])
    leaves = run["levels"][0]
    colors = {
        t["color"]
        for t in run["tasks"]
        if (t["stage"], t["level"]) == ("eliminate", leaves["level"])
    }
    assert colors == set(range(leaves["colors"]))
    assert runs["solve"]["levels"][0]["sparsity_constant"] == leaves["sparsity_constant"]
    assert any(task["needs"] for task in run["tasks"])
    assert all(need < p for p, task in enumerate(run["tasks"]) for need in task["needs"])


def test_the_table_has_a_row_for_each_level(F, runs):
    tables = str(F.profile).split("\n\n")
    assert [table.split(":")[0] for table in tables] == list(runs)
    _, header, *rows, _, shares = (x.split() for x in tables[1].splitlines() if x[-1] != ".")
    scale = 1e3 if "milliseconds" in tables[1] else 1
    for row, level in zip(rows, runs["factor"]["levels"], strict=True):
        cells = dict(zip(header, row, strict=True))
        assert int(cells["level"]) == level["level"]
        seconds = level["phases"].get("gather", {"seconds": 0})["seconds"]
        assert float(cells["gather"].replace("-", "0")) == pytest.approx(scale * seconds, abs=0.051)
    assert sum(int(share[:-1]) for share in shares[1:]) == pytest.approx(100, abs=4)
    assert str(pickle.loads(pickle.dumps(F.profile))) == str(F.profile)


@pytest.mark.parametrize(
    ("phase", "flops", "nbytes", "roof", "limit"),
    [
        ("gather", 30e9, 1e9, ROOF, "compute"),
        ("gather", 12e9, 8e9, ROOF, "bandwidth"),
        ("gather", 4e9, 1e9, ROOF, "overhead"),
        ("gather", 30e9, 1e9, None, "unknown"),
        ("evaluate", 0, 1e8, ROOF, "unknown"),  # a user's function
        ("compress", 0, 0, ROOF, "unknown"),
        ("overhead", 0, 0, None, "overhead"),
    ],
)
def test_verdicts(phase, flops, nbytes, roof, limit):
    assert judge(phase, Cost(1.0, flops, nbytes), roof).limit == limit


def test_the_bandwidth_probe_outgrows_the_cache_on_all_threads(monkeypatch):
    asked = []
    monkeypatch.setattr(ceilings, "_cache_bytes", lambda: 20 << 20)
    monkeypatch.setattr(ceilings, "_rate", lambda _, *rest: asked.append(rest) or (1.0, 1.0))
    ceilings._probe(2, 2)
    assert sorted(amount for amount, _ in asked) == [40 << 20] * 2 + [2 * 384**3] * 2
    assert {barrier.parties for _, barrier in asked} == {2}


def test_a_probe_that_lost_its_core_says_so():
    _, share = ceilings._rate(lambda: time.sleep(0.05), 1, threading.Barrier(1))
    summary, disturbed = Summary(Call.of(made_up(1))), ROOF._replace(cpu_share=share)
    assert "too low" in frame(summary, disturbed)["phases"]["text"]
    assert "too low" not in frame(summary, ROOF)["phases"]["text"]


def made_up(tasks, worker=""):
    stage = Stage("eliminate", 3, 0)
    run = Run("token", "factor", 0.0, 1, {stage: max(tasks, 1)}, seconds=float(tasks))
    for number in range(tasks):
        run.needs[stage, number] = ()
        run.add(Record(stage, number, worker, 1, number, 1.0, 0, {"gather": Cost(1.0, 5, 0)}))
    return run


def test_idle_time_is_split_by_what_the_critical_path_was_doing():
    """On two workers: a, then b beside c, which had to fetch; then d, which needs both."""
    stage, run = (
        Stage("merge", 0),
        Run("token", "factor", 100.0, 2, {Stage("merge", 0): 4}, seconds=12.0),
    )
    tasks = [
        ("x", 1, 2, 0, ()),
        ("x", 3, 1, 0, (0,)),
        ("y", 5, 4, 1.5, (0,)),
        ("x", 10, 1, 0.5, (1, 2)),
    ]
    for number, (worker, start, seconds, fetching, needs) in enumerate(tasks):
        phases = {"merge": Cost(seconds, 0, 0)}
        run.add(Record(stage, number, worker, 1, 100 + start, seconds, 0, phases, 0, fetching))
        run.needs[stage, number] = tuple((stage, need) for need in needs)
    waits = Summary(Call.of(run)).waits
    assert [record.shard for record in waits.path] == [0, 2, 3]
    assert waits.seconds == {"imbalance": 7, "scheduler": 3, "transfer": 2, "client": 0, "loss": 0}
    assert waits.idle == {"imbalance": 7, "scheduler": 5.5, "transfer": 3.5, "client": 0, "loss": 0}

    later = {task: record._replace(start=record.start + 15) for task, record in run.records.items()}
    both = Summary(
        replace(
            Call.of(run),
            seconds=27.0,
            runs=[run, replace(run, start=115.0, began=15.0, records=later)],
        )
    )
    assert both.waits.idle == {
        "imbalance": 14,
        "scheduler": 11,
        "transfer": 7,
        "client": 6,
        "loss": 0,
    }
    assert "for the client <b>11%</b>" in frame(both, None)["lead"]["text"]


def test_a_verdict_says_how_much_room_there_is():
    slow = Cost(1.0, 0.25 * ROOF.flops_per_second, 0)
    assert judge("gather", slow, ROOF) == ("compute", "25% of the GEMM ceiling", 4)


def test_another_hosts_run_is_not_judged_by_this_machine(tmp_path):
    run = made_up(2, worker="tcp://elsewhere:1")
    run.cluster = "closed"
    described = runs_of(Profile([Call.of(run)]), tmp_path)["factor"]
    assert described["ceilings"] is None and described["phases"]["gather"]["limit"] == "unknown"


def test_a_long_timeline_keeps_its_time_in_few_bars():
    records = list(made_up(30_000).records.values())
    bars = list(frames.task_bars(records, 30_000))
    assert len(bars) <= 4000 and sum(bar.seconds for bar in bars) == 30_000


@pytest.mark.parametrize("tasks", [0, 1])
@pytest.mark.parametrize("roof", [None, ROOF])
def test_frames_of_bare_runs_are_finite(tasks, roof):
    shown = frame(Summary(Call.of(made_up(tasks))), roof)
    json.dumps(shown, allow_nan=False)
    assert len(shown["roofline"]["data"]["marker"]) == tasks


def test_a_failed_run_leaves_nothing_behind():
    def fail(workspace):
        with workspace.phase(Phase.GATHER):
            raise ZeroDivisionError

    graph = Graph("factor", Engine.choose("synchronous"))
    piece = graph.add(Stage("eliminate", 0), Shard(0, 0, 1, None), fail)
    with pytest.raises(ZeroDivisionError):
        graph.run(fetch=[piece])
    assert not local_runs


def test_the_stages_of_a_divided_color_share_a_cell():
    def labels(*names):
        return [label for label, _ in _cells([Stage(x, 3, c) for x in names for c in (0, 1)])]

    assert labels("pivot", "strip", "assemble") == ["0", "1"]
    assert labels("forward", "backward") == ["f0", "f1", "b0", "b1"]


def test_a_refined_solve_is_one_entry_with_all_its_graphs(tmp_path):
    F, b = factored(3000), np.ones(3000)
    began = time.perf_counter()
    F.solve(b, rtol=1e-10)
    seconds, solve = time.perf_counter() - began, runs_of(F.profile, tmp_path)["solve"]
    assert 0.95 * seconds < solve["seconds"] <= seconds and len(solve["graphs"]) > 4
    assert {"forward", "multiply"} <= solve["phases"].keys()
    assert "threshold" in str(F.profile).split("\n\n")[-1]


def test_every_public_call_is_accounted_for(tmp_path):
    points, b = np.random.default_rng(0).random((3000, 2)), np.ones(3000)
    gp, F = h2dask.gp.GaussianProcess(KERNEL, 0.1), factored(3000)
    cube = soup(box())
    calls = [
        lambda: h2dask.from_kernel(points, KERNEL).compress(1e-3).update(b) @ b,
        lambda: h2dask.from_entries(points, lambda i, j: KERNEL(points[i], points[j])),
        lambda: h2dask.solve(points, KERNEL, b, nugget=0.1),
        lambda: h2dask.forecast(points, KERNEL),
        lambda: (F.estimate_error(), F.estimate_condition(), F.sample(3), F.inverse @ b),
        lambda: h2dask.save(F, tmp_path / "store") or h2dask.load(tmp_path / "store"),
        lambda: gp.fit(points, points[:, 0]).predict(points, return_std=True),
        lambda: (gp.log_marginal_likelihood(), gp.leave_one_out(), gp.sample_y(points[:9])),
        lambda: (h2dask.bem.capacitance(cube), h2dask.bem.added_mass(cube)),
        lambda: h2dask.bem.scatter(cube, 1, direction=[1, 0, 0]).far_field(np.ones((999, 3))),
    ]
    for call in calls:
        with collecting_calls() as recorded:
            began, _, ended = time.perf_counter(), call(), time.perf_counter()
        assert sum(each.seconds for each in recorded) > 0.95 * (ended - began) - 0.005
        for summary in map(Summary, recorded):
            whole = summary.total.seconds + sum(summary.waits.idle.values())
            assert whole == pytest.approx(summary.seconds * summary.run.threads, rel=0.02)


def test_idle_threads_come_before_any_phase():
    run = replace(made_up(3), threads=4)
    text = frame(Summary(Call.of(run)), ROOF)["lead"]["text"]
    assert text.index("idle for 75% of the time, mostly waiting for each other") < text.index(
        "gather"
    )


def test_solves_from_a_pool_of_threads_are_in_the_block(F):
    with h2dask.profile() as profile, ThreadPoolExecutor(2) as pool:
        list(pool.map(F.solve, np.ones((3, 3000))))
    assert "3 × solve" in str(profile) and "forward" in str(profile)


def test_a_pool_of_processes_says_why_it_has_no_profile():
    with h2dask.profile() as profile:
        graph = Graph("factor", Engine.choose("processes"))
        graph.run(fetch=[graph.add(Stage("merge", 0), Shard(0, 0, 1, None), id)])
    assert "left no records" in str(profile) and "busy" not in str(profile)


def test_synthetic_work_gets_the_verdict_of_its_kind(tmp_path):
    x, a = np.ones((2, 1 << 24)), np.ones((3, 384, 384))

    def work(workspace):
        for _ in range(20):
            with workspace.phase(Phase.GATHER, flops=x.size, nbytes=x.nbytes):
                np.dot(*x)
            with workspace.phase(Phase.PROJECT, flops=2 * 384**3, nbytes=a.nbytes):
                np.dot(*a)

    with h2dask.profile() as profile:
        graph = Graph("factor", Engine.choose("synchronous"))
        graph.run(fetch=[graph.add(Stage("merge", 0), Shard(0, 0, 1, None), work)])
    phases = runs_of(profile, tmp_path)["job"]["phases"]
    assert (phases["gather"]["limit"], phases["project"]["limit"]) == ("bandwidth", "compute")


def test_no_rate_passes_its_ceiling(F):
    summary = Summary(F._calls[-1])
    shown = frame(summary, summary.under(ROOF._replace(flops_per_second=1, bytes_per_second=1)))
    for rate in "gflops", "gigabytes":
        assert max(shown["rates"]["data"][rate]) <= shown["rate_ceilings"]["data"][rate][0] * (
            1 + 1e-9
        )
