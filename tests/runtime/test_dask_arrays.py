"""Products and solves take and give Dask arrays, which on a cluster stay on the workers."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import h2dask

N = 5000
POINTS, B = np.random.default_rng(0).random((N, 2)), np.random.default_rng(1).normal(size=(N, 6))
KINDS = {
    "columns": da.from_array(B, (1700, 2)),
    "vector": da.from_array(B[:, 0], ((1, 3999, 1000),)),
    "complex": da.from_array(B[:, :3] + 1j * B[:, 3:], (2500, 3)),
    "empty chunks": da.from_array(B[:, :2], ((0, 3000, 0, 2000, 0), (1, 0, 1))),
    "integers": da.arange(N, chunks=3000),
    "no columns": da.empty((N, 0), chunks=-1),
}


def made(scheduler, **options):
    kernel = h2dask.kernels.Exponential(0.1)
    A = h2dask.from_kernel(POINTS, kernel, nugget=0.1, tol=1e-7, scheduler=scheduler)
    return A, h2dask.factorize(A, 1e-6, **options)


@pytest.fixture(scope="module", params=["threads", "cluster"])
def both(request, client):
    scheduler = client if request.param == "cluster" else "threads"
    return scheduler, *made(scheduler)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "empty chunks")) for k in KINDS]
)
def test_the_result_is_that_for_numpys_array(both, kind):
    (scheduler, A, F), b = both, KINDS[kind]
    for apply in (A.__matmul__, F.solve, lambda x: F.solve(x, rtol=1e-10)):
        result, expected = apply(b), apply(b.compute())
        assert isinstance(result, da.Array) and result.dtype == expected.dtype
        assert result.chunks == b.chunks
        np.testing.assert_allclose(result.compute(scheduler=scheduler), expected, 1e-9, 1e-9)


@pytest.mark.slow
def test_no_column_passes_through_the_client(client, monkeypatch, tune):
    (A, F), fetched, gather = made(client), [], Client.gather

    def noting(self, *args, **named):
        fetched.extend(values := gather(self, *args, **named))
        return values

    tune(dask_entries=10 * N)  # two graphs
    b = da.random.default_rng(0).standard_normal((N, 32), chunks=(1250, 16))
    with monkeypatch.context() as patch:
        patch.setattr(Client, "gather", noting)
        residual = A @ F.solve(b) - b
    assert 0 < len(pickle.dumps(fetched)) < b.nbytes / 100
    assert abs(residual).max().compute(scheduler=client) < 0.01


@pytest.mark.slow
def test_single_precision_keeps_its_range(client):
    F = made(client, dtype=np.float32)[1]
    x = F.solve(1e100 * KINDS["columns"]).compute(scheduler=client)
    np.testing.assert_array_equal(x, F.solve(1e100 * B))


def test_unknown_chunks_and_nullable_columns_are_taken(both):
    scheduler, A, F = both
    nullable = dd.from_pandas(pd.Series(B[:, 0], dtype="Float64"), 3).to_dask_array()
    assert nullable.dtype == object and np.isnan(nullable.shape).all()
    for use in F.solve, A.matvec:
        assert np.array_equal(use(nullable).compute(scheduler=scheduler), use(B[:, 0]))
    kernel = h2dask.kernels.Exponential(0.1)
    x = h2dask.solve(POINTS, kernel, nullable, nugget=0.1, scheduler=scheduler)
    assert np.array_equal(x, h2dask.solve(POINTS, kernel, B[:, 0], nugget=0.1))


def test_bad_arrays_are_refused(both):
    F, b = both[2], KINDS["vector"]
    with pytest.raises(ValueError, match=r"b has shape \(4999,\)"):
        F.solve(b[1:])
    late = da.arange(N, chunks=b.chunks) == 4321
    with pytest.raises(ValueError, match=r"b\[4321\] is nan"):
        F.solve(da.where(late, np.nan, b))
    masked = da.ma.masked_where(late, b)
    for use in (F.solve, both[1].dot, both[1].update, lambda x: h2dask.from_kernel(x, np.hypot)):
        with pytest.raises(ValueError, match=r"\[4321\] is masked"):
            use(masked)
