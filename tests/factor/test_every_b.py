"""Without `tol`, a solve keeps the promise for any b, and `rtol` means the true matrix."""

import dask.array as da
import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from meshes import even_sphere

import h2dask
from h2dask import kernels

N, KERNEL = 3000, kernels.Exponential(0.2)
POINTS = uniform(N, 3)


@pytest.fixture(scope="module")
def covariance():
    F = h2dask.factorize(h2dask.from_kernel(POINTS, KERNEL, nugget=0.01))
    return F, dense(POINTS, KERNEL, 0.01)


def worst_b(F, matrix):
    b = normal(len(matrix))
    for _ in range(10):
        left = b - matrix @ (F.inverse @ b)
        b = left - F.inverse.H @ (matrix.conj().T @ left)
        b /= np.linalg.norm(b)
    return b


def test_the_worst_b_of_a_covariance(covariance, tmp_path):
    F, matrix = covariance
    b = np.c_[normal(N), worst_b(F, matrix), np.zeros(N)]
    assert residual(matrix, F.inverse @ b[:, 1], b[:, 1]) > 1e-4
    h2dask.save(F, tmp_path)
    for each in F, h2dask.load(tmp_path):
        x = each.solve(b)
        assert residual(matrix, x[:, :2], b[:, :2]) < 1e-4 and not x[:, 2].any()
        assert np.array_equal(x[:, 0], (F.inverse @ b)[:, 0])


def test_a_dask_array_on_a_cluster(covariance, client):
    b, matrix = worst_b(*covariance), covariance[1]
    F = h2dask.factorize(h2dask.from_kernel(POINTS, KERNEL, nugget=0.01, scheduler=client))
    x = F.solve(da.from_array(b, 1000)).compute(scheduler=client)
    assert residual(matrix, x, b) < 1e-4


def test_an_ordinary_b_takes_one_sweep_and_no_product(covariance):
    smooth = np.sin(5 * POINTS[:, :1])
    b = np.c_[normal(N, 30), np.ones(N), smooth, smooth + 0.3 * normal(N, 5)]
    with h2dask.profile() as profile:
        x = covariance[0].solve(b)
    assert "multiply" not in str(profile) and np.array_equal(x, covariance[0].inverse @ b)


def test_an_answer_does_not_depend_on_the_solves_before_it(covariance):
    F, b = covariance[0], normal(N)
    first = F.solve(b, 1e-7)
    F.solve(b, 1e-11)
    assert np.array_equal(F.solve(b, 1e-7), first)


@pytest.mark.parametrize("kernel", [kernels.Wave3D(np.pi + 0.01), kernels.Laplace3D()])
def test_a_single_layer_near_a_resonance_or_not(kernel):
    mesh = even_sphere(0.13)
    matrix = h2dask.from_mesh(mesh, kernel, single=1, tol=1e-14) @ np.eye(len(mesh))
    F = h2dask.factorize(h2dask.from_mesh(mesh, kernel, single=1))
    waves = np.cos(mesh.centers @ (normal(3, 20) * np.geomspace(1, 50, 20)))
    b = np.c_[np.ones(len(mesh)), waves]
    assert residual(matrix, F.solve(b), b) < 1e-4
    assert residual(matrix, F.solve(b[:, 0], rtol=1e-10), b[:, 0]) < 1e-10


def test_rtol_means_the_true_matrix_when_a_build_fell_short_of_its_threshold():
    points, b = uniform(1500), normal(1500)
    A = h2dask.from_kernel(points, KERNEL, nugget=0.01, method="chebyshev", order=4)
    with pytest.warns(h2dask.AccuracyWarning, match="too coarse"):
        F = h2dask.factorize(A)
    assert residual(dense(points, KERNEL, 0.01), F.solve(b, rtol=1e-9), b) < 1e-9
