"""Matrices that evaluate their near blocks and couplings whenever they need them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hard_cases import EXPONENTIAL, dense, normal, residual, uniform
from runs import runs_of

import h2dask
from h2dask._matrix.h2matrix import data_of
from h2dask.kernels import Wave2D

N = 2500
POINTS, B, NUGGET = uniform(N), normal(N, 2), np.linspace(0.01, 0.1, N)
TRUE = dense(POINTS, EXPONENTIAL, NUGGET)


def own_kernel(X, Y):
    return EXPONENTIAL(X, Y)


BOTH_KERNELS = pytest.mark.parametrize("kernel", [EXPONENTIAL, own_kernel])


def build(kernel=EXPONENTIAL, **options):
    return h2dask.from_kernel(POINTS, kernel, nugget=NUGGET, **{"store": False, **options})


@BOTH_KERNELS
def test_it_is_the_stored_matrix_in_a_fraction_of_the_memory(kernel):
    lean, whole = build(kernel), build(kernel, store=True)
    assert lean.nbytes < whole.nbytes / 3 and "on demand" in repr(lean)
    np.testing.assert_allclose(lean @ B, whole @ B, atol=1e-10)
    F = h2dask.factorize(lean)
    assert residual(TRUE, F.solve(B), B) < 1e-4
    assert residual(TRUE, F.solve(B, rtol=1e-10), B) < 1e-10
    assert F.logdet() == pytest.approx(np.linalg.slogdet(TRUE)[1], abs=1e-6 * N)


@pytest.mark.parametrize("store", [False, True])
@pytest.mark.parametrize(
    ("kernel", "dtype", "error"),
    [(EXPONENTIAL, float, 1e-8), (EXPONENTIAL, np.float32, 1e-5), (Wave2D(3.0), complex, 1e-8)],
)
def test_a_product_with_any_number_of_vectors(kernel, dtype, error, store):
    A = build(kernel, tol=error / 10, dtype=dtype, store=store)
    x = (normal(N, 18).view(complex) if dtype is complex else normal(N, 9)).astype(dtype)
    expected = dense(POINTS, kernel, NUGGET) @ x
    for k in range(1, 10):
        missed = np.linalg.norm(A @ x[:, :k] - expected[:, :k], axis=0)
        assert (missed < 20 * error * np.linalg.norm(expected[:, :k], axis=0)).all()


def test_no_task_regroups_its_bases_and_they_keep_only_their_parts():
    data = data_of(A := build())
    assert "store" not in {stage.name for stage in runs_of(A, "build")[0].planned}
    for piece in (piece for field in data.bases.values() for piece in field.pieces):
        assert {*piece.value.parts} == {*data.basis_parts} and piece.nbytes == piece.value.nbytes


def test_entries_on_demand():
    A = h2dask.from_entries(POINTS, lambda i, j: TRUE[np.ix_(i, j)], store=False)
    assert "on demand" in repr(A)
    assert residual(TRUE, h2dask.factorize(A).solve(B), B) < 1e-4


def test_single_precision():
    A = build(tol=1e-6, dtype=np.float32)
    assert (A @ B.astype(np.float32)).dtype == np.float32
    assert residual(A, B, TRUE @ B) < 1e-4


@BOTH_KERNELS
def test_workers_give_the_same_bits(kernel, client):
    def local(X, Y):  # defined here, so that it travels by value
        return h2dask.kernels.Exponential(0.1)(X, Y)

    kernel = local if kernel is own_kernel else kernel
    here, there = (build(kernel, scheduler=where) for where in ("threads", client))
    np.testing.assert_array_equal(there @ B, here @ B)
    np.testing.assert_array_equal(*(h2dask.factorize(A).solve(B) for A in (there, here)))
    np.testing.assert_array_equal(there.to_local() @ B, here @ B)


@BOTH_KERNELS
def test_it_saves_loads_and_pickles(kernel, tmp_path):
    A = build(kernel)
    F = h2dask.factorize(A)
    h2dask.save(F, tmp_path / "store")
    for copy in h2dask.load(tmp_path / "store"), pickle.loads(pickle.dumps(F)):
        np.testing.assert_array_equal(copy.solve(B), F.solve(B))
        if kernel is EXPONENTIAL:
            assert residual(TRUE, copy.solve(B, rtol=1e-10), B) < 1e-10
        else:  # a callable is never saved
            with pytest.warns(h2dask.AccuracyWarning, match="cannot be built again"):
                assert residual(A, copy.solve(B, rtol=1e-10), B) < 2e-10
    h2dask.save(A, tmp_path / "matrix")
    loaded = h2dask.load(tmp_path / "matrix")
    assert ("on demand" in repr(loaded)) == (kernel is EXPONENTIAL)  # a callable is never saved
    np.testing.assert_allclose(h2dask.factorize(loaded).solve(B), F.solve(B), atol=1e-2)


def test_compress_and_update():
    A = build(tol=1e-10)
    assert residual(A.compress(1e-7), B, TRUE @ B) < 1e-5
    assert residual(A.update(B, 1e-10), B, (TRUE + B @ B.T) @ B) < 1e-8


def test_it_is_chosen_for_a_large_matrix_that_is_there_to_be_factored(tune):
    tune(stored_entries=1000)
    choices = [build(store=None), build(store=None, tol=1e-6), build(own_kernel, store=None)]
    assert [data_of(A).on_demand for A in choices] == [True, False, False]


@pytest.mark.parametrize(
    "options, error", [({"store": "no"}, TypeError), ({"method": "chebyshev"}, ValueError)]
)
def test_bad_choices(options, error):
    with pytest.raises(error, match="store"):
        build(**options)


@pytest.mark.parametrize("knows_strengths", [True, False])
def test_a_loose_factor_of_a_tight_matrix_is_as_small_as_that_of_a_loose_one(knows_strengths):
    tight = build(tol=1e-12, store=True)
    if not knows_strengths:
        tight = h2dask.H2Matrix(replace(data_of(tight), has_strengths=False))
    F, like = (h2dask.factorize(A, 1e-5) for A in (tight, build(tol=3e-6)))
    assert F.nbytes < 1.1 * like.nbytes < 0.6 * h2dask.factorize(tight, 1e-12).nbytes
    assert residual(TRUE, F.solve(B, rtol=1e-8), B) < 2e-8
