"""Points, nuggets and vectors that stay on the workers give the same bits as on threads."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from runs import collecting_runs

import h2dask
from h2dask._runtime.cluster import submission
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._vectors import inputs
from h2dask._vectors.partitioned import Partitioned

N, KERNEL = 4500, h2dask.kernels.Exponential(0.1)
_RNG = np.random.default_rng(0)
POINTS, NUGGET, B = _RNG.random((N, 2)), _RNG.uniform(0.05, 0.2, N), _RNG.normal(size=(N, 2))
DASK_POINTS = da.from_array(POINTS, ((1000, 0, 2000, 1500), 1))
DASK_NUGGET, DASK_B = da.from_array(NUGGET, 2500), da.from_array(B, ((10, 0, N - 10), 1))
FETCH = Partitioned.fetch


@pytest.fixture(autouse=True)
def small_subdomains(tune):
    tune(subdomain_points=1000)


@pytest.fixture
def unfetched(monkeypatch):
    """Fetching an array is an error, until this is undone."""
    with monkeypatch.context() as patch:
        patch.setattr(
            Partitioned, "fetch", lambda x, *a: pytest.fail() if x.engine.remote else FETCH(x, *a)
        )
        yield patch


@pytest.mark.parametrize("kind", ["smooth", pytest.param("general", marks=pytest.mark.slow)])
def test_a_solve_fetches_no_point_and_no_vector(client, unfetched, kind, tune):
    """A nonsymmetric callable is scaled, and its scaling is still kept on the client."""
    sizes, run, options = [], Graph.run, {"rtol": 1e-9}
    tune(pairwise=False)
    kernel, b = KERNEL, DASK_B[:, 0] + 1j * DASK_B[:, 1]
    if kind == "general":
        kernel, options["symmetric"] = lambda X, Y: KERNEL(X, Y) * (1 + 0.5j * Y[:, 0]), False

    def noting(graph, *args, **named):
        outcome = run(graph, *args, **named)
        if graph.kind != "vectors" or kind == "smooth":
            sizes.append(len(pickle.dumps(outcome._values)))
        return outcome

    expected = h2dask.solve(POINTS, kernel, b.compute(), nugget=NUGGET, **options)
    unfetched.setattr(Graph, "run", noting)
    if kind == "general":
        unfetched.setattr(Partitioned, "fetch", FETCH)
    x = h2dask.solve(
        DASK_POINTS, kernel, b, nugget=DASK_NUGGET, as_dask=True, scheduler=client, **options
    )
    assert len(sizes) > 20 and sorted(sizes)[-2] < b.nbytes / 2  # but for the exact rows' terms
    assert x.chunks == b.chunks and np.array_equal(x.compute(scheduler=client), expected)
    residual = kernel(POINTS[:300], POINTS) @ expected + (NUGGET * expected - b.compute())[:300]
    assert abs(residual).max() < 1e-8


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_the_kind_of_the_result_is_the_callers_choice(client, where):
    options = {"nugget": 0.1, "scheduler": client if where == "cluster" else where}
    points, lazy = POINTS[:300], DASK_B[:300]
    expected = h2dask.solve(points, KERNEL, B[:300], nugget=0.1)
    assert np.array_equal(h2dask.solve(DASK_POINTS[:300], KERNEL, lazy, **options), expected)
    for b, chunks in (lazy, lazy.chunks), (B[:300], ((300,), (2,))), (lazy[:, :0], None):
        x = h2dask.solve(points, KERNEL, b, as_dask=True, **options)
        assert x.chunks == (chunks or b.chunks)
        assert np.array_equal(x.compute(scheduler=options["scheduler"]), expected[:, : b.shape[1]])


@pytest.mark.slow
def test_a_matrix_of_remote_points_saves_loads_and_outlives_them(client, unfetched, tmp_path, tune):
    here, there = (
        h2dask.factorize(h2dask.from_kernel(p, KERNEL, nugget=d, store=False, scheduler=s))
        for p, d, s in [(POINTS, NUGGET, "threads"), (DASK_POINTS, DASK_NUGGET, client)]
    )
    assert isinstance(there._matrix._data.exact.source.points, Partitioned)
    assert there.estimate_error() == here.estimate_error()
    unfetched.undo()
    h2dask.save(there, tmp_path)
    local = there.to_local()
    assert type(local._data.tree.order) is type(local._matrix._data.nugget) is np.ndarray
    assert local._data.levels[0].schedule.near is local._matrix._data.partition.near[-1]
    tune(distributed_points=N)
    loaded = h2dask.load(tmp_path, scheduler=client)
    for F in (there, loaded):
        pieces = F._matrix._data.exact.source.table.value.pieces
        holders = client.who_has([piece.value for piece in pieces]).values()
        assert sorted(map(list, holders)) == sorted([worker] for worker in client.nthreads())
    for F in (there, local, pickle.loads(pickle.dumps(there)), h2dask.load(tmp_path), loaded):
        assert np.array_equal(F.solve(B), here.solve(B))
        assert np.array_equal(F._matrix @ B, here._matrix @ B)


@pytest.mark.slow
def test_all_that_a_matrix_can_do_works_with_remote_points(client, tune):
    tune(distributed_points=1000)
    points, b = POINTS[:1500], B[:1500]

    def results(scheduler):
        stretched, options = h2dask.kernels.Exponential((0.1, 0.3)), {"scheduler": scheduler}
        A = h2dask.from_kernel(points, stretched, nugget=NUGGET[:1500], **options)
        assert isinstance(A._data.nugget, Partitioned) == (scheduler is client)
        by_grids = h2dask.from_kernel(points, KERNEL, method="chebyshev", order=4, **options)
        own = h2dask.from_kernel(points, lambda X, Y: KERNEL(X, Y), correction=b[:, 0], **options)
        F, products = h2dask.factorize(A), (A.update(b), A.compress(1e-4), by_grids, own)
        return *(M @ b for M in products), F.sample(rng=0), F.solve(b, 1e-9), F.logdet()

    np.testing.assert_equal(results(client), results("threads"))


def test_points_from_a_data_frame_need_no_chunk_sizes(client):
    frames = pytest.importorskip("dask.dataframe")
    points = frames.from_pandas(pd.DataFrame(POINTS[:500]), npartitions=3).values
    A, expected = (h2dask.from_kernel(p, KERNEL, scheduler=client) for p in (points, POINTS[:500]))
    assert np.array_equal(A @ B[:500], expected @ B[:500])


def test_bad_remote_input_is_named(client):
    late = da.arange(N, chunks=2500) == 4321
    for points, nugget, message in [
        (da.where(late[:, None], np.inf, DASK_POINTS), 0, r"points\[4321, \d\] is inf"),
        (DASK_POINTS, da.ma.masked_where(late, DASK_NUGGET), r"nugget\[4321\] is masked"),
        (DASK_POINTS, DASK_NUGGET[1:], r"nugget has shape \(4499,\)"),
        (DASK_POINTS.T, 0, "looks transposed"),
        (DASK_POINTS[:0], 0, "is empty"),
        (1j * DASK_POINTS, 0, "points is complex"),
        (DASK_POINTS.round(1), 0, r"points \d+ and \d+ are the same site"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            h2dask.solve(points, KERNEL, B, nugget=nugget, scheduler=client)


def test_a_parcel_keeps_its_arrays_and_shrinks_lists(monkeypatch):
    monkeypatch.setattr(submission, "_SEGMENT", 1 << 15)
    lists = np.repeat(np.arange(N), 9)
    value = lists, POINTS.T, B + 1j, np.broadcast_to(0.5, 10**9)
    *arrays, uniform = submission.unpack(submission.pack(value))
    np.testing.assert_equal(arrays, value[:3])
    assert uniform.shape == (10**9,) and uniform[-1] == 0.5
    assert len(submission.pack(lists).data) < lists.nbytes / 10


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_share_large_vectors_and_change_no_bit(tune, threads):
    expected = h2dask.solve(POINTS, KERNEL, B, nugget=NUGGET, rtol=1e-9)
    tune(shared_vector_bytes=0)
    with dask.config.set(num_workers=threads), collecting_runs() as runs:
        assert np.array_equal(h2dask.solve(POINTS, KERNEL, B, nugget=NUGGET, rtol=1e-9), expected)
    assert any(run.kind == "vectors" for run in runs) == (threads > 1)


def test_numpy_cannot_download_an_array_by_accident(client):
    points = inputs.points_on(Engine.choose(client), DASK_POINTS)
    for use in np.asarray, np.sqrt, list, pickle.dumps:
        with pytest.raises(TypeError):
            use(points)
    assert np.array_equal(points.fetch(), POINTS)
    assert np.array_equal(points[np.array([7, 4400, 7])], POINTS[[7, 4400, 7]])
