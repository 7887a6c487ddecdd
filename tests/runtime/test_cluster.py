"""Real worker processes on loopback: where blocks lie, what travels, and what is survived."""

import gc
import logging
import os
import threading
import time
import urllib.request
import warnings
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, Event, SchedulerPlugin, get_client
from runs import runs_of

import h2dask
from h2dask._runtime import internals
from h2dask._runtime.cluster import handover, placement, submission, waiting
from h2dask._runtime.cluster.shares import survey
from h2dask._runtime.field import Piece
from h2dask._runtime.graph import Graph

N, KERNEL = 1 << 14, h2dask.kernels.Exponential(0.1)
POINTS = h2dask.gallery.problem("covariance-2d", N).points
B = np.random.default_rng(0).standard_normal(N)
WATERMARKS = "target", "spill", "pause", "terminate"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}


def build(scheduler, n=N, kernel=KERNEL):
    return h2dask.from_kernel(POINTS[:n], kernel, nugget=0.1, tol=1e-7, scheduler=scheduler)


def factor(A, **options):
    return h2dask.factorize(A, 1e-6, **options)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def keys(data):
    return [piece.key for field in data.fields for piece in field.pieces]


def shares(client, data):
    """The part of the blocks that each worker has, copies included."""
    sizes = client.nbytes(keys(data), summary=False)
    return [
        sum(sizes.get(key, 0) for key in held) / data.nbytes for held in client.has_what().values()
    ]


def sent(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def held(client):
    return {key for each in client.has_what().values() for key in each}


def threaded_cluster(**options):
    return Client(processes=False, protocol="tcp://", threads_per_worker=1, **LOOPBACK, **options)


@pytest.fixture(scope="module")
def answer():
    return factor(build("threads")).solve(B)


@pytest.fixture(scope="module")
def own():
    """A cluster whose workers may be killed. Nannies replace them."""
    with (
        # LocalCluster closes a nanny whose worker is away, even anew, this long after a death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        Client(n_workers=2, threads_per_worker=1, silence_logs=50, **LOOPBACK) as client,
    ):
        yield client


@pytest.fixture
def mortal(own):
    own.wait_for_workers(2, timeout=120)
    return own


class Killer(SchedulerPlugin):
    """Kills the worker that first finishes a task of some stage, or else all of them."""

    def __init__(self, client, prefix, everyone=False):
        self.pids, self.prefix, self.everyone = client.run(os.getpid), prefix, everyone
        self.killed = []
        client.cluster.scheduler.add_plugin(self)

    def transition(self, key, start, finish, *_, worker=None, **__):
        if finish == "memory" and not self.killed and key[0].startswith(self.prefix):
            self.killed = list(self.pids) if self.everyone else [worker]
            for address in self.killed:
                psutil.Process(self.pids[address]).kill()


def test_blocks_stay_in_balanced_shares_and_little_travels(client, answer):
    A = build(client)
    before = sent(client)
    F = factor(A)
    factored = sent(client)
    F.solve(B)  # which may bring small levels together
    settled = sent(client)
    assert np.array_equal(F.solve(B), answer)
    solved = sent(client)
    assert np.array_equal(A @ B, A.to_local() @ B)

    for data in (A._data, F._data):
        assert all(field.futures for field in data.fields)
        assert max(shares(client, data)) < 0.7 and sum(shares(client, data)) == pytest.approx(1)
    assert factored - before < 0.6 * F.nbytes  # the border is long at this size
    assert solved - settled < 0.05 * F.nbytes
    run = runs_of(F, "factor")[0]
    assert all(record.worker == run.assignments[task] for task, record in run.records.items())


def test_many_columns_travel_as_halos(client, answer):
    F, columns = factor(build(client)), np.outer(B, np.arange(8))
    F.solve(B)
    narrow, x = F._latest_solve[0], F.solve(columns)
    assert np.allclose(x, np.outer(answer, np.arange(8)), atol=1e-9)
    assert np.array_equal(F._matrix @ columns, F._matrix.to_local() @ columns)
    moved = [
        sum(r.received for r in run.records.values())
        for run in (narrow.joined(), F._latest_solve[0].joined())
    ]
    assert 0 < moved[1] < 6 * moved[0]


def test_intermediates_go_at_once_and_objects_when_dropped(mortal):
    gc.collect()
    until(lambda: not held(mortal))
    gc.disable()  # memory must not wait for the collector
    try:
        A = build(mortal)
        F = factor(A)
        F.solve(B)
        matrix, both = set(keys(A._data)), {*keys(A._data), *keys(F._data)}
        until(lambda: held(mortal) == both)
        del F
        until(lambda: held(mortal) == matrix)
        del A
        until(lambda: not mortal.cluster.scheduler.tasks)
    finally:
        gc.enable()


def test_two_problems_at_once_do_not_disturb_each_other(client):
    def solve(length, scheduler):
        A = build(scheduler, 4096, h2dask.kernels.Exponential(length))
        return factor(A).solve(B[:4096])

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, (0.1, 0.1, 0.3), [client] * 3))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[1], solve(0.1, "threads"))
    assert np.array_equal(results[2], solve(0.3, "threads"))


def test_large_inputs_go_ahead_and_a_local_matrix_can_be_factored_there(client, tune):
    tune(message_bytes=1 << 19)
    remote = build(client, 4096)
    local = remote.to_local()
    threshold = {"distributed.admin.large-graph-warning-threshold": "1MB"}
    with dask.config.set(threshold), warnings.catch_warnings(action="error"):
        F = factor(local, scheduler=client)
    assert local.nbytes > 5e6 and F._data.fields[0].futures
    assert np.array_equal(F.solve(B[:4096], rtol=1e-9), factor(remote).solve(B[:4096], rtol=1e-9))


def test_the_client_keeps_no_copy_of_what_it_has_sent(client, monkeypatch):
    sent, pack = [], submission.pack

    def noting(value):
        sent.append(weakref.ref((parcel := pack(value)).data))
        return parcel

    monkeypatch.setattr(submission, "pack", noting)
    A = build(client, 4096)
    gc.collect()
    assert A.nbytes and sum(data() is not None for data in sent) < len(sent) / 4


@pytest.fixture
def in_parts(tune):
    tune(submitted_tasks=1)


@pytest.mark.parametrize("where", ["there", "here"])
def test_workers_start_on_a_level_before_the_next_is_wired(mortal, in_parts, monkeypatch, where):
    ledger, submit, seen = Ledger(mortal), Graph.submit, []

    def waiting(graph, *later):
        submit(graph, *later)
        if graph.engine.remote:
            until(lambda: all(ledger.runs[piece.key] for piece in later[0].pieces))
            seen.append(graph.kind)

    def factored(building, factoring):
        A = build(building, 4096)
        A = A if where == "there" else A.compress(1e-6)
        return h2dask.factorize(A, 1e-4, dtype=np.float32, scheduler=factoring)

    monkeypatch.setattr(Graph, "submit", waiting)
    F = factored(mortal if where == "there" else "threads", mortal)
    assert seen.count("factor") == len(F._data.levels) - 1 and ("build" in seen) == (
        where == "there"
    )
    assert max(ledger.runs.values()) == 1
    (run,) = runs_of(F, "factor")
    assert Counter(stage for stage, _ in run.records) == run.planned
    assert np.array_equal(F.solve(B[:4096]), factored("threads", "threads").solve(B[:4096]))


@pytest.mark.slow
def test_a_build_that_starts_again_drops_its_first_parts(mortal, in_parts, tune):
    tune(candidates=1)
    rng = np.random.default_rng(0)
    points, x = rng.random((1 << 17, 1)), rng.random(1 << 17)
    options = {"kernel": KERNEL, "nugget": 0.1, "tol": 1e-7}
    A = h2dask.from_kernel(da.from_array(points), **options, scheduler=mortal)
    assert len(runs_of(A, "build")) > 1
    assert np.array_equal(A @ x, h2dask.from_kernel(points, **options) @ x)


def test_an_error_while_wiring_stops_the_parts_that_have_started(mortal, in_parts, monkeypatch):
    def failing(*_, **__):
        raise KeyboardInterrupt

    scheduler = mortal.cluster.scheduler
    before = scheduler.n_tasks
    monkeypatch.setattr("h2dask._build.skeleton.graph.finish_matrix", failing)
    with pytest.raises(KeyboardInterrupt) as caught:
        build(mortal)
    until(lambda: scheduler.n_tasks > before and not scheduler.tasks)
    *_, call = scheduler.plugins["h2dask-recorder"].calls.values()
    run = call.runs[-1]
    assert (
        caught.traceback
        and call.ending == "interrupted"
        and len(run.needs) == sum(run.planned.values())
    )


@pytest.mark.parametrize("stage", ["skeletonize_L7", "eliminate_L7"])
def test_a_worker_killed_midway_costs_time_only(mortal, answer, stage, in_parts):
    killer = Killer(mortal, stage)
    assert np.array_equal(factor(build(mortal)).solve(B), answer)
    assert killer.killed and killer.killed[0] not in mortal.nthreads()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "everyone"),
    [("median", False), ("skeletonize", False), ("merge", False), ("couple", True)],
)
@pytest.mark.usefixtures("in_parts")
def test_points_and_vectors_outlive_their_workers(mortal, stage, everyone, tune):
    tune(subdomain_points=2000)
    expected = h2dask.solve(POINTS, KERNEL, B, nugget=0.1)
    killer, (points, b) = (
        Killer(mortal, stage, everyone),
        (da.from_array(x, 5000) for x in (POINTS, B)),
    )
    x = h2dask.solve(points, KERNEL, b, nugget=0.1, as_dask=True, scheduler=mortal)
    assert np.array_equal(x.compute(scheduler=mortal), expected)
    assert killer.killed and not set(killer.killed) & set(mortal.nthreads())


@pytest.mark.slow
def test_all_workers_killed_in_a_solve_and_one_between_solves(mortal, answer):
    F = factor(build(mortal))
    killer = Killer(mortal, "forward_L", everyone=True)
    assert np.array_equal(F.solve(B), answer)
    assert len(killer.killed) == 2 and not set(killer.killed) & set(mortal.nthreads())

    victim = F._data.fields[0].pieces[0].value
    until(lambda: mortal.who_has([victim])[victim.key])
    (worker, *_) = mortal.who_has([victim])[victim.key]
    psutil.Process(mortal.run(os.getpid)[worker]).kill()
    assert np.array_equal(F.solve(B), answer)
    until(lambda: len(mortal.nthreads().keys() - {worker}) == 2)  # a later one would get blocks
    until(lambda: sum(shares(mortal, F._data)) < 1.01)  # Dask drops the recovery's spare copies
    F.solve(B)  # which may assign the levels anew, among the copies that are left
    before = sent(mortal)
    assert np.array_equal(F.solve(B), answer)
    assert sent(mortal) - before < 0.05 * F.nbytes  # the solve has followed the blocks


@pytest.mark.slow
def test_workers_join_and_leave(mortal, answer):
    A = build(mortal)
    mortal.cluster.scale(3)
    mortal.wait_for_workers(3, timeout=120)
    F = factor(A)
    assert min(shares(mortal, F._data)) > 0.2
    mortal.cluster.scale(2)
    until(lambda: len(mortal.nthreads()) == 2)
    assert np.array_equal(F.solve(B), answer)


def test_a_solve_and_a_product_take_few_tasks(client):
    F, scheduler = factor(build(client)), client.cluster.scheduler
    F.solve(B)
    for work in (F.solve, F._matrix.dot):
        before = scheduler.n_tasks
        work(B)
        assert scheduler.n_tasks - before <= 15


class Ledger(SchedulerPlugin):
    """Counts how often each task has run."""

    def __init__(self, client):
        self.runs = Counter()
        client.cluster.scheduler.add_plugin(self)

    def transition(self, key, start, finish, *_, **__):
        self.runs[key] += (start, finish) == ("processing", "memory")


@pytest.mark.parametrize("together", [True, False])
def test_workers_that_retire_hand_their_blocks_on(answer, together):
    with threaded_cluster(n_workers=2) as client, ThreadPoolExecutor(1) as pool:
        ledger, old = Ledger(client), list(client.cluster.workers.values())
        A = build(client)
        factoring = pool.submit(factor, A)
        until(lambda: any(key[0].startswith("eliminate") for key in list(ledger.runs)))
        for worker in old:  # as at the end of its lifetime
            worker.loop.add_callback(worker.close_gracefully)
            until(lambda: together or len(client.nthreads()) == 1)
        until(lambda: len(client.nthreads()) == 1)
        F = factoring.result(120)
        client.cluster.scale(4)
        until(
            lambda: (
                len(client.nthreads()) > 1 and not {w.address for w in old} & {*client.nthreads()}
            )
        )
        assert np.array_equal(F.solve(B), answer)
        assert max(ledger.runs.values()) == 1
        assert max(shares(client, F._data)) < 0.7


def test_a_worker_that_retires_waits_for_a_newcomer_that_is_still_starting():
    """Dask lists a worker some time before it is running and can take blocks."""
    with threaded_cluster(n_workers=2) as client:
        ledger, A, scheduler = Ledger(client), build(client, 4096), client.cluster.scheduler
        for worker in client.cluster.workers.values():
            worker.loop.add_callback(worker.close_gracefully)
        until(lambda: len(client.nthreads()) == 1)
        (last,), change = client.nthreads(), scheduler.stream_handlers["worker-status-change"]

        def slowly(**message):
            scheduler.loop.call_later(0.5, lambda: change(**message))

        scheduler.stream_handlers["worker-status-change"] = slowly
        client.cluster.scale(3)
        until(lambda: last not in client.nthreads())
        A @ B[:4096]
        assert max(ledger.runs.values()) == 1


def test_a_piece_can_move_while_a_task_is_reading_it():
    with threaded_cluster(n_workers=2) as client:
        here, there = client.nthreads()
        started, moved = Event(client=client), Event(client=client)
        future = client.submit(np.ones, 9, workers=here)
        reader = client.submit(lambda x: (started.set(), moved.wait(120)), future, workers=here)
        started.wait(120)
        piece = Piece(future.key, here, future)
        survey(client, [piece], {piece: there})
        moved.set()
        assert reader.result(20)[1] and piece.worker == there and here in client.nthreads()


@pytest.mark.parametrize("how", ["scale", "number"])
def test_a_cluster_that_shrinks_keeps_its_blocks(how):
    with threaded_cluster(n_workers=2) as client:
        ledger, A = Ledger(client), build(client)
        assert min(shares(client, A._data)) > 0.3
        client.cluster.scale(1) if how == "scale" else client.retire_workers(n=1)
        until(lambda: len(client.nthreads()) == 1)
        A @ B
        assert max(ledger.runs.values()) == 1


def test_an_adaptive_cluster_grows_and_the_newcomer_gets_work(answer):
    with threaded_cluster(n_workers=0) as client:
        client.cluster.adapt(maximum=2, interval="50ms", wait_count=10_000, target_duration="0.2s")
        F = factor(build(client))
        assert len({record.worker for record in runs_of(F, "factor")[0].records.values()}) == 2
        assert np.array_equal(F.solve(B), answer)


def test_a_worker_that_joins_takes_over_part_of_a_running_graph(answer):
    with threaded_cluster(n_workers=0) as client, ThreadPoolExecutor(1) as pool:
        scheduler, A = client.cluster.scheduler, build("threads")
        factoring = pool.submit(factor, A, scheduler=client)
        until(lambda: scheduler.tasks)
        client.cluster.scale(2)
        F = factoring.result(120)
        assert min(shares(client, F._data)) > 0.2
        assert np.array_equal(F.solve(B), answer)


def test_the_http_api_hands_blocks_on_and_asks_for_workers():
    routes = {"distributed.scheduler.http.routes": ["distributed.http.scheduler.api"]}
    with dask.config.set(routes), threaded_cluster(n_workers=2) as client:
        A, scheduler = build(client), client.cluster.scheduler
        opened = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        api = f"http://127.0.0.1:{scheduler.http_server.port}/api/v1"
        assert not survey(client).may_grow
        opened(f"{api}/adaptive_target").close()
        assert survey(client).may_grow
        handed = []
        migrate = placement.Placement.migrate
        with mock.patch.object(
            placement.Placement, "migrate", lambda *args: (handed.append(args), migrate(*args))
        ):
            opened(f"{api}/retire_workers", b'{"n": 1}').close()
        assert len(handed) == 1 and np.array_equal(A @ B, build("threads") @ B)


def test_a_task_that_no_worker_could_hold_is_refused_even_with_spilling():
    points = np.random.default_rng(0).random((16_000, 3))
    A = h2dask.from_kernel(points, KERNEL, nugget=0.01)
    with Client(n_workers=1, threads_per_worker=1, memory_limit="350MB", **LOOPBACK) as client:
        for job in partial(h2dask.factorize, A), partial(h2dask.from_kernel, points, KERNEL):
            with pytest.raises(MemoryError, match="cannot be spilled"):
                job(scheduler=client)


def test_the_schedulers_handlers_can_be_left_alone():
    with threaded_cluster(n_workers=1) as client:
        handlers = client.cluster.scheduler.handlers
        before = dict(handlers)
        with dask.config.set({"h2dask.scheduler-hooks": False}):
            build(client, 500)
        assert all(handlers[name] == handler for name, handler in before.items())


@pytest.mark.parametrize("changed", ["install", "attribute"])
def test_a_job_goes_on_if_dasks_internals_have_changed(changed, monkeypatch, caplog):
    def gone(*_, **__):
        raise AttributeError("it was renamed")

    monkeypatch.setattr(internals, "_lost", set())
    monkeypatch.setattr(internals, "import_module", gone)
    with threaded_cluster(n_workers=2) as client:
        if changed == "install":
            monkeypatch.setattr(client.cluster.scheduler, "add_plugin", gone)
        else:
            for module in (placement, handover):
                monkeypatch.setattr(module, "assigned_worker", gone)
        A = build(client, 4096)
        client.cluster.scale(1)
        until(lambda: len(client.nthreads()) == 1)
        assert np.array_equal(A @ B[:4096], build("threads", 4096) @ B[:4096])
    assert "going on without" in caplog.text


def test_a_job_too_large_for_the_workers_is_foreseen_and_refused():
    no_spilling = {f"distributed.worker.memory.{name}": False for name in WATERMARKS}
    with dask.config.set(no_spilling), threaded_cluster(n_workers=2, memory_limit="10MB") as client:
        small, large = (h2dask.forecast(POINTS[:n], KERNEL, scheduler=client) for n in (500, N))
        assert small.fits and not large.fits and large.free == 20e6
        with pytest.raises(MemoryError, match="0.02 GB are free"):
            h2dask.from_kernel(POINTS, KERNEL, tol=1e-7, store=True, scheduler=client)


def test_the_last_worker_retires_when_no_other_comes():
    with (
        dask.config.set({"h2dask.handover-timeout": "0.3s"}),
        threaded_cluster(n_workers=2) as client,
    ):
        A = build(client, 4096)
        for worker in client.cluster.workers.values():
            worker.loop.add_callback(worker.close_gracefully)
        until(lambda: not client.nthreads())
        client.cluster.scale(3)
        assert np.array_equal(A @ B[:4096], build("threads", 4096) @ B[:4096])


@pytest.mark.slow
def test_blocks_spill_and_the_answer_is_the_same(answer):
    limits = {"target": 0.01, "spill": False, "pause": False, "terminate": False}
    config = {f"distributed.worker.memory.{name}": value for name, value in limits.items()}
    size = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "1GB"}
    with dask.config.set(config), Client(**size, **LOOPBACK) as client:
        F = factor(build(client))
        (spilled,) = client.run(lambda dask_worker: dask_worker.data.spilled_total.disk).values()
        assert spilled > F.nbytes > 3e7
        assert np.array_equal(F.solve(B), answer)


def test_an_error_on_a_worker_arrives_and_leaves_nothing_behind(mortal):
    here = os.getpid()

    def kernel(X, Y):
        return KERNEL(X, Y) * (1 if os.getpid() == here else np.nan)

    with pytest.raises(ValueError, match="the kernel is nan") as caught:
        build(mortal, kernel=kernel)
    gc.collect()
    until(lambda: not mortal.cluster.scheduler.tasks)
    assert caught.traceback  # though the traceback is still held

    lock = threading.Lock()
    with pytest.raises(TypeError, match="picklable"):
        build(mortal, 500, lambda X, Y: lock and KERNEL(X, Y))


def test_a_failed_factorization_frees_its_matrix_without_the_collector(mortal):
    def ones(x, y):
        return np.ones((len(x), len(y)))

    gc.collect()
    gc.disable()
    try:
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            h2dask.factorize(h2dask.from_kernel(POINTS[:2000], ones, scheduler=mortal))
        until(lambda: not mortal.cluster.scheduler.tasks)
    finally:
        gc.enable()


def test_an_interrupt_stops_the_graph_even_before_the_scheduler_has_it(mortal, monkeypatch):
    def interrupted(client, futures):
        if futures:
            raise KeyboardInterrupt

    scheduler = mortal.cluster.scheduler
    before = scheduler.n_tasks
    monkeypatch.setattr(submission, "wait_for", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        build(mortal)
    until(lambda: scheduler.n_tasks > before)
    until(lambda: not scheduler.tasks)
    assert caught.traceback


def test_a_task_may_solve_on_its_own_cluster(client):
    points, b = POINTS[:500], B[:500]

    def job(length, where=get_client):
        kernel = h2dask.kernels.Exponential(length)
        A = h2dask.from_kernel(points, kernel, nugget=1, tol=1e-9, scheduler=where())
        return h2dask.factorize(A, 1e-9).solve(b)

    results = [future.result(timeout=120) for future in client.map(job, [0.1, 0.2])]
    assert np.array_equal(results, [job(length, lambda: "threads") for length in (0.1, 0.2)])


def test_a_task_may_return_what_it_built(client):
    points, b = POINTS[:500], B[:500]

    def job(where=lambda: None):
        kernel = h2dask.kernels.Exponential(0.1)
        A = h2dask.from_kernel(points, kernel, nugget=1, tol=1e-9, scheduler=where())
        return {"A": A, "F": h2dask.factorize(A, 1e-9)}

    made, expected = client.submit(job).result(timeout=120), job()
    assert np.array_equal(made["A"] @ b, expected["A"] @ b)
    assert np.array_equal(made["F"].solve(b), expected["F"].solve(b))
    spread = client.submit(lambda: job(get_client)["F"].to_local()).result(timeout=120)
    assert np.array_equal(spread.solve(b), expected["F"].solve(b))
    with pytest.raises(Exception, match="to_local"):
        client.submit(job, get_client).result(timeout=120)


@pytest.mark.slow
def test_cross_validation_on_joblibs_dask_back_end_returns_its_estimators(client):
    joblib, selection = map(pytest.importorskip, ["joblib", "sklearn.model_selection"])
    gp, X, y = h2dask.gp.GaussianProcess(KERNEL, nugget=0.1), POINTS[:300], B[:300]

    def validate():
        with joblib.parallel_config(backend="dask", client=client):
            return selection.cross_validate(gp, X, y, cv=2, n_jobs=2, return_estimator=True)

    results = []
    waiter = threading.Thread(target=lambda: results.append(validate()), daemon=True)
    waiter.start()
    waiter.join(120)
    assert results, "it hangs"
    assert np.allclose(results[0]["estimator"][0].predict(X), gp.fit(X[150:], y[150:]).predict(X))


def test_objects_say_when_their_cluster_is_gone(client, tmp_path):
    with Client(client.scheduler.address, set_as_default=False) as second:
        F, dropped = factor(build(second, 500)), build(second, 500)
        local, x = F.to_local(), F.solve(B[:500])
        with pytest.raises(ValueError, match="to_local"):
            F.solve(B[:500], scheduler="threads")
        second.cancel(dropped._data.near.futures)
        with pytest.raises(RuntimeError, match="dropped these blocks"):
            dropped @ x
    for use in (F.solve, F._matrix.dot, lambda _: F.to_local(), lambda _: h2dask.save(F, tmp_path)):
        with pytest.raises(RuntimeError, match="client has closed"):
            use(x)
    assert np.array_equal(local.solve(B[:500]), x)


def test_a_cluster_without_workers_says_so_and_goes_on_when_one_joins(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "_CHECKUP", 0.1)
    caplog.set_level(logging.WARNING, "h2dask")
    with ThreadPoolExecutor(1) as pool, threaded_cluster(n_workers=0) as client:
        building = pool.submit(build, client, 500)
        until(lambda: "no workers" in caplog.text)
        client.cluster.scale(1)
        assert np.array_equal(building.result(120) @ B[:500], build("threads", 500) @ B[:500])


def test_closing_the_client_ends_a_wait():
    with ThreadPoolExecutor(1) as pool:
        with threaded_cluster(n_workers=0) as client:
            building = pool.submit(build, client, 500)
            until(lambda: client.cluster.scheduler.tasks)
        with pytest.raises(RuntimeError, match="client has closed"):
            building.result(120)


def test_a_worker_that_stays_paused_is_an_error(monkeypatch):
    monkeypatch.setattr(waiting, "_CHECKUP", 0.1)
    with (
        dask.config.set({"h2dask.pause-timeout": "0.3s"}),
        threaded_cluster(n_workers=1, memory_limit="10MB") as client,
    ):
        until(lambda: not client.cluster.scheduler.running)
        with pytest.raises(MemoryError, match="more memory"):
            build(client, 500)
