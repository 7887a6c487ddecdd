"""Products, solves and determinants against the true dense matrix."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import h2dask
from h2dask import kernels
from h2dask._entries.source import KernelSource

KERNELS = {
    "exponential": kernels.Exponential(0.2),
    "gaussian": kernels.Gaussian(0.2, variance=3),
    "matern": kernels.Matern(0.3, 1.5),
    "mixture": 0.5 * kernels.Matern(0.1, 2.5) + kernels.Gaussian(1) * kernels.Exponential(0.4),
    "callable": lambda x, y: 1 / (1 + 25 * cdist(x, y, "sqeuclidean")),
}
SIZES = {1: 997, 2: 1501, 3: 1203}


def problem(dimension, kernel, nugget):
    rng = np.random.default_rng(dimension)
    points = rng.random((SIZES[dimension], dimension))
    dense = kernel(points, points) + nugget * np.eye(len(points))
    return points, dense, rng.standard_normal((len(points), 3))


@pytest.mark.parametrize("dimension", SIZES)
@pytest.mark.parametrize("name", KERNELS)
def test_errors_follow_the_tolerance(name, dimension):
    points, dense, x = problem(dimension, KERNELS[name], nugget=0.1)
    values = np.linalg.eigvalsh(dense)
    for tol in (1e-5, 1e-8, 1e-11):
        A = h2dask.from_kernel(points, KERNELS[name], nugget=0.1, tol=tol, leaf_size=24)
        bound = 3 * tol * values[-1]
        assert np.linalg.norm(A @ x - dense @ x) <= bound * np.linalg.norm(x)
        F = h2dask.factorize(A, tol)
        solution = F.solve(x)
        assert np.linalg.norm(dense @ solution - x) <= bound * np.linalg.norm(solution)
        assert abs(F.logdet() - np.log(values).sum()) <= bound * np.sqrt((values**-2.0).sum())
        assert F.inertia == (len(points), 0)


@pytest.mark.parametrize(
    "dimension, kernel",
    [(2, kernels.Laplace2D()), (3, kernels.Laplace3D()), (3, kernels.Helmholtz3D(3))],
)
def test_indefinite_matrices(dimension, kernel):
    points, dense, b = problem(dimension, kernel, nugget=1e-3)
    values = np.linalg.eigvalsh(dense)
    A = h2dask.from_kernel(points, kernel, nugget=1e-3, tol=1e-10, leaf_size=24)
    F = h2dask.factorize(A, 1e-10)
    x = F.solve(b)
    assert np.linalg.norm(dense @ x - b) <= 3e-10 * np.abs(values).max() * np.linalg.norm(x)
    assert F.inertia == ((values > 0).sum(), (values < 0).sum())
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(dense)), abs=1e-4)


def test_a_loose_tolerance_compresses_more():
    points = problem(2, KERNELS["exponential"], 0)[0]
    loose, tight = (
        h2dask.from_kernel(points, KERNELS["exponential"], nugget=1, tol=tol, leaf_size=24)
        for tol in (1e-4, 1e-9)
    )
    assert loose.max_rank < tight.max_rank / 2
    assert loose.nbytes < 8 * len(points) ** 2 / 5
    assert h2dask.factorize(tight, 1e-4).nbytes < h2dask.factorize(tight, 1e-9).nbytes


def test_shapes_are_kept():
    points, dense, x = problem(1, KERNELS["matern"], nugget=0.1)
    A = h2dask.from_kernel(points[:, 0], KERNELS["matern"], nugget=0.1)
    F = h2dask.factorize(A)
    for b in (x[:, 0], x[:, :1], x):
        assert (A @ b).shape == F.solve(b).shape == b.shape
    np.testing.assert_allclose(x.T @ A, x.T @ dense, atol=1e-4)
    np.testing.assert_allclose((2 * A.T) @ x, 2 * dense @ x, atol=1e-4)


LENGTHS = [0.2, 1.0, 3.0]


def _off_diagonal(function):
    return lambda x, y: np.nan_to_num(function(cdist(x, y)), posinf=0, neginf=0)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    "ours, reference",
    [
        (kernels.Exponential(LENGTHS, 2), 2 * sk.Matern(LENGTHS, nu=0.5)),
        (kernels.Gaussian(0.01), sk.RBF(0.01)),
        *((kernels.Matern(0.4, nu), sk.Matern(0.4, nu=nu)) for nu in (0.7, 1.5, 2.5, 4, np.inf)),
        (
            (kernels.Gaussian(1) + np.float64(2) * kernels.Gaussian(LENGTHS))
            * (kernels.Exponential(1) * 3 + kernels.Gaussian(2)),
            (sk.RBF(1) + 2 * sk.RBF(LENGTHS)) * (sk.Matern(1, nu=0.5) * 3 + sk.RBF(2)),
        ),
        (kernels.Laplace2D(), _off_diagonal(lambda r: -np.log(r) / (2 * np.pi))),
        (kernels.Laplace3D(), _off_diagonal(lambda r: 1 / (4 * np.pi * r))),
        (kernels.Helmholtz3D(3), _off_diagonal(lambda r: np.cos(3 * r) / r)),
    ],
)
def test_kernels_have_their_formulas_compiled_or_not(ours, reference):
    points, everyone = np.random.default_rng(0).random((70, 3)), np.arange(70)
    expected = reference(points[:37], points)
    compiled = KernelSource(everyone, points, ours).block(everyone[:37], everyone)
    for block in (ours(points[:37], points), compiled):
        np.testing.assert_allclose(block, expected, rtol=1e-12, atol=1e-14)
