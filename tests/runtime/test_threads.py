"""What lets many threads work at once: little Python, few tasks, and graphs that are wired once."""

import gc
import json
import pickle
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.local
import numpy as np
import pytest
from hard_cases import normal, uniform
from runs import collecting_runs
from scipy.spatial.distance import cdist

import h2dask
from h2dask._batch.workspace import borrowed_workspace
from h2dask._build.geometry import tree_on
from h2dask._entries.source import Source
from h2dask._factor import context
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import kd_tree

N, KERNEL = 3000, h2dask.kernels.Exponential(0.1)
POINTS = uniform(N)


def cut_for(threads):
    return Engine(dask.local.get_sync, None, threads)


def exponential(x, y):
    return np.exp(-10 * cdist(x, y))


@pytest.fixture(scope="module")
def factors():
    A = h2dask.from_kernel(POINTS, KERNEL, nugget=0.1, store=False)
    return A, h2dask.factorize(A)


def test_a_solve_has_the_same_bits_on_any_number_of_threads():
    points, b, found = uniform(20_000), normal(20_000), []
    for threads in 1, 3, 64:
        with dask.config.set(scheduler="threads", num_workers=threads):
            found.append(h2dask.solve(points, KERNEL, b, nugget=0.01))
    assert (found[0] == found[1]).all() and (found[0] == found[2]).all()


@pytest.mark.parametrize(("n", "dimension"), [(100_003, 2), (70_001, 3)])
def test_the_tree_is_the_same_when_tasks_make_it(n, dimension):
    points = np.random.default_rng(0).integers(300, size=(n, dimension)).astype(float)  # with ties
    with collecting_runs() as runs:
        tree, boxes = tree_on(cut_for(16), points, 20)
    expected, expected_boxes = kd_tree(points, 20)
    assert len(runs[0].records) >= 7
    assert (tree.order == expected.order).all() and (tree.sizes(tree.depth) <= 20).all()
    assert (tree.leaf_offsets == expected.leaf_offsets).all()
    np.testing.assert_equal([vars(b) for b in boxes], [vars(b) for b in expected_boxes])


@pytest.mark.parametrize("seconds", [1e-4, 1e-2, 1.0, 100.0])
def test_a_stage_is_cut_no_finer_than_pays(seconds):
    counts = [len(cut_for(threads).shards(1 << 20, seconds)) for threads in (2, 16, 64, 4096)]
    assert counts == sorted(counts)
    assert counts[-1] == 1 or seconds / counts[-1] > 1e-3
    assert seconds < 1 or counts[1] >= 16


@pytest.mark.parametrize("divided", [False, True])
def test_on_many_threads_a_task_names_few_others(factors, divided, monkeypatch, tune):
    tune(divided=divided)
    monkeypatch.setattr(Engine, "_on_threads", lambda engine, _: engine.threads)
    with dask.config.set(scheduler="threads", num_workers=8), collecting_runs() as runs:
        F = h2dask.factorize(factors[0])
    leaves = max(stage.level for stage in runs[0].planned)
    needs = [
        len(needs)
        for (stage, _), needs in runs[0].needs.items()
        if stage.level == leaves and stage.name in ("eliminate", "pivot")
    ]
    assert len(needs) > 16 and max(needs) <= 2
    assert (F.solve(normal(N)) == factors[1].solve(normal(N))).all()


def test_on_many_threads_each_color_is_cut_evenly_and_the_factor_is_kept_by_shard(
    factors, monkeypatch, tmp_path, tune
):
    tune(divided=False)
    monkeypatch.setattr(Engine, "_on_threads", lambda engine, _: engine.threads)
    with dask.config.set(scheduler="threads", num_workers=8), collecting_runs() as runs:
        F = h2dask.factorize(factors[0])
    leaves, planned = F._data.levels[0], runs[0].planned
    for color, count in enumerate(np.bincount(leaves.schedule.colors)):
        tasks = planned[Stage("eliminate", leaves.schedule.level, color)]
        assert tasks == count if count <= 8 else 6 <= tasks <= 8
    assert len(leaves.field.pieces) == 8 and F.nbytes == factors[1].nbytes
    for shard, piece in zip(leaves.field.shards(), leaves.field.pieces, strict=True):
        for batches in piece.value.parts.values():
            assert sorted(np.concatenate([batch.i for batch in batches])) == [*shard.clusters]
    h2dask.save(F, tmp_path / "store")
    for copy in h2dask.load(tmp_path / "store"), pickle.loads(pickle.dumps(F)):
        assert (copy.solve(normal(N)) == factors[1].solve(normal(N))).all()


def test_one_thread_merges_in_the_trees_order_which_is_no_part_of_the_critical_path(
    factors, monkeypatch
):
    monkeypatch.setattr(Engine, "_on_threads", lambda *_: 16)
    with dask.config.set(scheduler="threads", num_workers=1), collecting_runs() as runs:
        h2dask.factorize(factors[0])
    leaves = Stage("merge", max(stage.level for stage in runs[0].planned))
    assert [shard for stage, shard in runs[0].records if stage == leaves] == [*range(16)]
    assert leaves not in dict(runs[0].needs[leaves, 1])


def test_a_graph_sets_off_no_full_collection_and_leaves_the_thresholds_alone():
    before, seen = gc.get_threshold(), set()

    def kernel(x, y):
        seen.add(gc.get_threshold())
        return exponential(x, y)

    A = h2dask.from_kernel(POINTS, kernel, nugget=0.1, store=False)
    seen.clear()
    h2dask.factorize(A, 1e-6)
    assert all(young == before[0] and middle > 1e6 for young, middle, _ in seen) and seen
    assert gc.get_threshold() == before


def test_a_built_in_kernel_never_comes_back_to_python_in_a_task(factors, monkeypatch):
    A, _ = factors
    monkeypatch.setattr(Source, "_unscaled", None)
    x = h2dask.factorize(A, 1e-8).solve(b := normal(N))
    assert np.linalg.norm(KERNEL(POINTS, POINTS) @ x + 0.1 * x - b) < 1e-3 * np.linalg.norm(b)
    assert np.linalg.norm(A @ x - b) < 1e-3 * np.linalg.norm(b)


def test_a_callable_is_called_on_large_blocks():
    sizes = []

    def kernel(x, y):
        sizes.append(len(x) * len(y))
        return exponential(x, y)

    h2dask.factorize(h2dask.from_kernel(POINTS, kernel, nugget=0.1))
    assert np.mean(sizes) > 10_000


@pytest.mark.parametrize("error", [KeyError("the user's own"), KeyboardInterrupt()])
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_an_error_in_a_callable_passes_through_compiled_code(error, scheduler):
    is_broken = False

    def kernel(x, y):
        if is_broken:
            raise error
        return exponential(x, y)

    A, x = h2dask.from_kernel(POINTS, kernel, tol=1e-6, store=False), normal(N)
    expected, is_broken = A @ x, True
    with pytest.raises(type(error)) as caught:
        A.matvec(x, scheduler=scheduler)
    is_broken = False
    assert caught.value is error and (A @ x == expected).all()


def test_a_callable_may_itself_use_h2dask():
    inner = h2dask.from_kernel(POINTS[:300], KERNEL, tol=1e-9, store=False)

    def kernel(x, y):
        inner.matvec(np.ones(300), scheduler="synchronous")
        return exponential(x, y)

    plain, nested = (h2dask.from_kernel(POINTS, each, tol=1e-6) for each in (exponential, kernel))
    assert (plain @ normal(N) == nested @ normal(N)).all()


def test_products_and_sweeps_are_wired_once(factors, monkeypatch):
    (A, F), x = factors, normal(N, 2)
    expected = A @ x[:, 1], F.solve(x[:, 1])
    A @ x[:, 0], F.solve(x[:, 0])
    monkeypatch.setattr(Graph, "add", None)
    np.testing.assert_equal((A @ x[:, 1], F.solve(x[:, 1])), expected)


def test_callers_on_several_threads_get_their_own_answers(factors):
    (A, F), columns = factors, list(normal(N, 12).T)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: F.solve(A @ x), columns))
    np.testing.assert_equal(found, [F.solve(A @ x) for x in columns])


def test_a_wired_graph_keeps_no_blocks_alive():
    F = h2dask.factorize(h2dask.from_kernel(POINTS, KERNEL, nugget=0.1))
    F.solve(normal(N), rtol=1e-8)
    kept = [weakref.ref(x.fields[0].pieces[0].value) for x in (F._data, F._matrix._data)]
    del F
    gc.collect()
    assert not any(each() for each in kept)


def test_tasks_that_follow_each_other_share_a_workspace_whatever_their_threads():
    def borrow():
        with borrowed_workspace() as outer, borrowed_workspace() as inner:
            return outer, inner

    with ThreadPoolExecutor(1) as pool:
        there = pool.submit(borrow).result()
    assert borrow() == there and there[0] is not there[1]


def test_fewer_threads_run_where_memory_is_short(factors, monkeypatch):
    def threads_of(free):
        monkeypatch.setattr(context, "free_memory", lambda _: free)
        with dask.config.set(scheduler="threads", num_workers=64), collecting_runs() as runs:
            h2dask.factorize(factors[0], 1e-6)
        return runs[0].threads, len({record.thread for record in runs[0].records.values()})

    assert threads_of(1e12)[0] == 64
    assert threads_of(factors[1]._data.nbytes * 1.5) in {(2, 1), (2, 2)}


def test_threads_leave_most_of_a_limited_address_space_to_the_job(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (6e9, 6e9))
    with dask.config.set(scheduler="threads", num_workers=64):
        assert 2 <= Engine.choose().threads <= 16


def test_a_profile_of_a_block_has_the_time_between_its_graphs(tmp_path):
    with h2dask.profile() as profile:
        A = h2dask.from_kernel(POINTS, KERNEL, nugget=0.1)
        time.sleep(0.2)
        h2dask.factorize(A)
    profile.to_json(tmp_path / "job.json")
    (job,) = json.loads((tmp_path / "job.json").read_text())["runs"]
    assert {"skeletonize", "eliminate", "overhead"} <= job["phases"].keys()
    assert 0.2 < job["between_graphs"] < job["seconds"]
    assert "between graphs" in str(profile) and "Python in tasks" in str(profile)
