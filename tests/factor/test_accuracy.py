"""Refinement, roots, estimates, and the warnings for accuracy that was not reached."""

import pickle
import re

import dask
import numpy as np
import pytest
from hard_cases import EXPONENTIAL, dense, normal, residual, thin_plate, uniform
from numpy.linalg import LinAlgError
from runs import runs_of
from scipy.sparse.linalg import cg

import h2dask
from h2dask import AccuracyWarning, kernels
from h2dask._policy.thresholds import Scales

N = 1200
POINTS, B = uniform(N), normal(N, 3)
BOTH_INERTIAS = pytest.mark.parametrize("kernel", [EXPONENTIAL, kernels.Laplace2D()])
SMOOTH = kernels.Gaussian(0.2)


def build(kernel=EXPONENTIAL, nugget=0.01, **options):
    return h2dask.from_kernel(POINTS, kernel, nugget=nugget, **options)


def figure(warning):
    return float(re.search(r"\d\.\de[-+]\d+", str(warning.message))[0])


@pytest.mark.parametrize("name, n", [("covariance-2d", 1 << 14), ("covariance-3d", 1 << 12)])
def test_default_promise_on_a_grid(name, n):
    problem, b = h2dask.gallery.problem(name, n), normal(n)
    kernel = kernels.Exponential(0.1 if n == 1 << 14 else 0.2)
    F = h2dask.factorize(h2dask.from_kernel(problem.points, kernel, nugget=0.01))
    true = np.linalg.norm(problem.matvec(F.solve(b)) - b) / np.linalg.norm(b)
    assert true < 1e-4
    assert true / 2 < F.estimate_error() < 2 * true
    if name == "covariance-2d":
        assert F.logdet() == pytest.approx(-37644.827240, abs=2e-3)  # by dense Cholesky


@BOTH_INERTIAS
@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"tol": 1e-7, "dtype": np.float32}])
def test_refinement_reaches_double_accuracy_in_every_column(kernel, options):
    A, b = build(kernel), B * [1e-8, 1, 1e8]
    F = h2dask.factorize(A, **options)
    assert residual(A, F.solve(b), b) > 1e-6
    assert residual(dense(POINTS, kernel, 0.01), F.solve(b, rtol=1e-10), b) <= 1e-10


def test_refinement_that_stalls_warns_with_what_it_reached():
    A = build(tol=1e-8)
    with pytest.warns(AccuracyWarning, match="raise `rtol`") as caught:
        x = h2dask.factorize(A).solve(B, rtol=1e-19)
    assert figure(caught[0]) == pytest.approx(residual(A, x, B), rel=0.3)
    assert figure(caught[0]) < 1e-13
    assert caught[0].filename == __file__


def test_refinement_survives_a_matrix_less_definite_than_its_factor():
    A = build(nugget=-0.05)
    F = h2dask.Factorization(A, h2dask.factorize(build())._data)
    assert np.linalg.eigvalsh(dense(POINTS, EXPONENTIAL, -0.05))[0] < 0
    with pytest.warns(AccuracyWarning, match="stalled") as caught:
        x = F.solve(B[:, 0], rtol=1e-12)
    assert figure(caught[0]) == pytest.approx(residual(A, x, B[:, 0]), rel=0.1)


@pytest.mark.parametrize(
    "kernel, nugget, rtol",
    [
        (EXPONENTIAL, 0.01, 1e-2),
        (EXPONENTIAL, 0.01, 1e-11),
        (SMOOTH, 1e-6, 1e-6),
        (thin_plate, 0, 1e-6),
        (kernels.Laplace2D(), 0, 1e-9),
    ],
)
def test_solve_meets_rtol_against_the_true_matrix(kernel, nugget, rtol):
    x = h2dask.solve(POINTS, kernel, B, nugget=nugget, rtol=rtol)
    assert residual(dense(POINTS, kernel, nugget), x, B) <= rtol


def test_solve_keeps_shapes():
    for b in B[:50, 0], B[:50, :0], 1j * B[:50], np.zeros(50):
        x = h2dask.solve(POINTS[:50], EXPONENTIAL, b, nugget=0.01)
        np.testing.assert_allclose(dense(POINTS[:50], EXPONENTIAL, 0.01) @ x, b, atol=1e-6)


def test_solve_warns_when_it_cannot_get_there():
    with pytest.warns(AccuracyWarning, match="raise the nugget") as caught:
        x = h2dask.solve(POINTS, SMOOTH, B, nugget=1e-9, rtol=1e-10)
    assert figure(caught[0]) == pytest.approx(residual(dense(POINTS, SMOOTH, 1e-9), x, B), rel=0.7)


def test_solve_tightens_when_the_spectrum_was_misjudged(monkeypatch):
    monkeypatch.setattr(
        "h2dask._build.problem.estimate_scales", lambda *_, **__: Scales(60.0, 30.0)
    )
    x = h2dask.solve(POINTS, EXPONENTIAL, B, nugget=0.01)
    assert residual(dense(POINTS, EXPONENTIAL, 0.01), x, B) <= 1e-6


def test_factorize_tightens_when_the_spectrum_was_misjudged(monkeypatch):
    monkeypatch.setattr(
        "h2dask._build.problem.estimate_scales", lambda *_, **__: Scales(60.0, 30.0)
    )
    F = h2dask.factorize(build(tol=1e-9))
    assert len(runs_of(F, "factor")) > 1
    assert residual(dense(POINTS, EXPONENTIAL, 0.01), F.solve(B), B) < 1e-4


def test_a_coarse_build_is_reported_with_a_tol_that_works():
    with pytest.warns(AccuracyWarning, match="too coarse") as caught:
        F = h2dask.factorize(build(tol=1e-4))
    matrix = dense(POINTS, EXPONENTIAL, 0.01)
    assert figure(caught[0]) == pytest.approx(residual(matrix, F.solve(B), B), rel=0.5)
    tol = float(re.search(r"tol=(\S+)", str(caught[0].message))[1])
    assert residual(matrix, h2dask.factorize(build(tol=tol)).solve(B), B) < 1e-4


def test_a_low_chebyshev_order_is_reported():
    with pytest.warns(AccuracyWarning, match="order"):
        h2dask.factorize(build(method="chebyshev", order=3))


def test_single_precision_that_is_not_enough_is_reported():
    with pytest.warns(AccuracyWarning, match="float64"):
        h2dask.factorize(build(SMOOTH, 1e-3, dtype=np.float32))


def test_a_kernel_that_is_asymmetric_only_far_away_is_reported():
    def entries(rows, cols):
        block = EXPONENTIAL(POINTS[rows], POINTS[cols])
        return block + np.outer(rows == 3, cols == 700) + 2.0 * (rows[:, None] == cols)

    with pytest.warns(AccuracyWarning, match="not symmetric"):
        h2dask.from_entries(POINTS, entries)


def test_lost_definiteness_is_named_with_its_remedy():
    with pytest.warns(AccuracyWarning, match="truncation.*indefinite.*lower `tol`"):
        F = h2dask.factorize(build(SMOOTH, 1e-6, tol=1e-5), 1e-5)
    for use in F.logdet, F.sample, lambda: F.sqrt:
        with pytest.raises(LinAlgError, match="truncation.*lower `tol`"):
            use()


def test_an_indefinite_matrix_has_no_root():
    F = h2dask.factorize(build(kernels.Laplace2D()))
    with pytest.raises(LinAlgError, match="negative eigenvalues, and only a positive definite"):
        F.sample()


@BOTH_INERTIAS
@pytest.mark.parametrize("tols", [(1e-4, 1e-9), (1e-9, 1e-4)])
def test_estimates(kernel, tols):
    F, matrix = h2dask.factorize(build(kernel, tol=tols[0]), tols[1]), dense(POINTS, kernel, 0.01)
    b = normal(N, 20)
    true = np.linalg.norm(matrix @ F.solve(b) - b) / np.linalg.norm(b)
    assert true / 2 < F.estimate_error() < 2 * true
    assert F.estimate_condition() == pytest.approx(np.linalg.cond(matrix, 2), rel=0.3)


def test_the_error_estimate_without_the_kernel_still_counts_the_build():
    F = h2dask.factorize(build(lambda X, Y: EXPONENTIAL(X, Y), tol=1e-4), 1e-9)
    assert F.estimate_error() < pickle.loads(pickle.dumps(F)).estimate_error() < 1


def test_inverse_preconditions_scipy():
    A, steps = build(), []
    M = h2dask.factorize(A, 1e-4).inverse
    x, failed = cg(A, B[:, 0], rtol=1e-10, M=M, callback=steps.append)
    assert not failed and len(steps) < 10
    assert residual(A, x, B[:, 0]) < 2e-10
    np.testing.assert_array_equal(M.T @ B, M @ B)


def test_root_and_samples():
    F, matrix = h2dask.factorize(build()), dense(POINTS, EXPONENTIAL, 0.01)
    root = F.sqrt @ np.eye(N)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-4)
    np.testing.assert_allclose(F.sqrt.T @ B, root.T @ B, atol=1e-9)
    whitened = np.linalg.solve(np.linalg.cholesky(matrix), F.sample(100, rng=0).T)
    assert abs(whitened.mean()) < 0.02 and whitened.var() == pytest.approx(1, abs=0.02)
    np.testing.assert_array_equal(F.sample(rng=1), F.sample(rng=np.random.default_rng(1)))
    shapes = [F.sample(size).shape for size in (None, 0, 1, (2, 3))]
    assert shapes == [(N,), (0, N), (1, N), (2, 3, N)]


def test_same_bits_whatever_the_worker_count():
    def results(workers):
        with dask.config.set(num_workers=workers):
            F = h2dask.factorize(build())
            checked = h2dask.solve(POINTS, kernels.Laplace2D(), B)
            return F.solve(B, rtol=1e-12), F.sample(2, 0), F.estimate_error(), checked

    for one, other in zip(results(1), results(5), strict=True):
        np.testing.assert_array_equal(one, other)


def test_all_of_it_runs_on_a_cluster(client):
    here, there = (h2dask.factorize(build(scheduler=where)) for where in ("threads", client))
    assert there.estimate_error() == here.estimate_error()
    np.testing.assert_array_equal(there.solve(B, rtol=1e-10), here.solve(B, rtol=1e-10))
    np.testing.assert_array_equal(
        there.sqrt.T @ there.sample(rng=0), here.sqrt.T @ here.sample(rng=0)
    )
    x = h2dask.solve(POINTS, EXPONENTIAL, B, nugget=0.01, scheduler=client)
    assert residual(dense(POINTS, EXPONENTIAL, 0.01), x, B) <= 1e-6


@pytest.mark.filterwarnings("ignore:.*made it indefinite")
def test_a_threshold_above_the_nugget_spares_the_far_field():
    """As the paper's tolerances do at a million points. Cutting both alike leaves 0.1."""
    points, x = h2dask.gallery.problem("covariance-2d", 1 << 14).points, normal(1 << 14)
    A = h2dask.from_kernel(points, kernels.Exponential(0.8), nugget=0.01, tol=2.5e-6)
    assert residual(A, h2dask.factorize(A, 2.5e-5).solve(A @ x), A @ x) < 1e-3
