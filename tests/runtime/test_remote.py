"""Points, nuggets and vectors that stay on the workers give the same bits as on threads."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import h2dask
from h2dask._build import inputs
from h2dask._matrix import tree_vectors
from h2dask._runtime import parcels
from h2dask._runtime.remote import RemoteArray

N, KERNEL = 6000, h2dask.kernels.Exponential(0.1)
_RNG = np.random.default_rng(0)
POINTS, NUGGET, B = _RNG.random((N, 2)), _RNG.uniform(0.05, 0.2, N), _RNG.normal(size=(N, 2))
DASK_POINTS = da.from_array(POINTS, ((1000, 0, 3500, 1500), 1))
DASK_NUGGET, DASK_B = da.from_array(NUGGET, 2500), da.from_array(B, ((10, 0, N - 10), 1))


@pytest.fixture(autouse=True)
def small_subdomains(monkeypatch):
    monkeypatch.setattr(tree_vectors, "_SUBDOMAIN", 1000)


@pytest.fixture
def unfetched(monkeypatch):
    """Fetching a remote array is an error, until this is undone."""
    with monkeypatch.context() as patch:
        patch.setattr(RemoteArray, "fetched", property(lambda _: pytest.fail("it was fetched")))
        yield patch


def test_a_matrix_of_remote_points_saves_loads_and_outlives_them(client, tmp_path):
    here, there = (
        h2dask.factorize(h2dask.from_kernel(p, KERNEL, nugget=d, store=False, scheduler=s))
        for p, d, s in [(POINTS, NUGGET, "threads"), (DASK_POINTS, DASK_NUGGET, client)]
    )
    assert isinstance(there._matrix._data.truth.source.points, RemoteArray)
    h2dask.save(there, tmp_path)
    local = there.to_local()
    assert type(local._data.tree.order) is type(local._matrix._data.nugget) is np.ndarray
    for F in (there, local, pickle.loads(pickle.dumps(there)), h2dask.load(tmp_path)):
        assert np.array_equal(F.solve(B), here.solve(B))
        assert np.array_equal(F._matrix @ B, here._matrix @ B)
        assert F.estimate_error() == here.estimate_error()


@pytest.mark.slow
def test_all_that_a_matrix_can_do_works_with_remote_points(client, monkeypatch):
    monkeypatch.setattr(inputs, "_MANY", 1000)
    points, b = POINTS[:1500], B[:1500]

    def results(scheduler):
        stretched, options = h2dask.kernels.Exponential((0.1, 0.3)), {"scheduler": scheduler}
        A = h2dask.from_kernel(points, stretched, nugget=NUGGET[:1500], **options)
        assert isinstance(A._data.nugget, RemoteArray) == (scheduler is client)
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
        (DASK_POINTS, DASK_NUGGET[1:], r"nugget has shape \(5999,\)"),
        (DASK_POINTS.T, 0, "looks transposed"),
        (DASK_POINTS[:0], 0, "is empty"),
        (1j * DASK_POINTS, 0, "points is complex"),
        (DASK_POINTS.round(1), 0, r"points \d+ and \d+ are the same site"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            h2dask.solve(points, KERNEL, B, nugget=nugget, scheduler=client)


def test_a_parcel_keeps_its_arrays_and_shrinks_lists(monkeypatch):
    monkeypatch.setattr(parcels, "_SEGMENT", 1 << 15)
    lists, known = np.repeat(np.arange(N), 9), object()
    value = lists, POINTS.T, B + 1j, np.broadcast_to(0.5, 10**9), known
    *arrays, uniform, same = parcels.unpack(parcels.pack(value, _numbering(known)), [known])
    np.testing.assert_equal(arrays, value[:3])
    assert same is known and uniform.shape == (10**9,) and uniform[-1] == 0.5
    assert len(parcels.pack(lists, _numbering(known)).data) < lists.nbytes / 10


def _numbering(known):
    return lambda value: 0 if value is known else None
