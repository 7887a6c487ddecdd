"""Stores that releases wrote. They are never made again: each must open, whole, for good."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from scipy.spatial.distance import cdist

import h2dask
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential

DATA = Path(__file__).parents[1] / "data"
POINTS, B = uniform(64, 1), normal(64)
UNITS = np.tile([1, 1e3], 32)
MATRICES = {
    "on-demand": dense(POINTS, h2dask.kernels.Matern(0.3, 1.5), 0.1),
    "general": UNITS[:, None] * (np.exp(3j * cdist(POINTS, POINTS)) * POINTS + np.eye(64)) * UNITS,
}


@pytest.mark.parametrize("name", MATRICES)
def test_version_2(name):
    F, matrix = h2dask.load(DATA / f"version-2-{name}.zarr"), MATRICES[name]
    assert residual(matrix, F.solve(B), B) < 1e-4
    assert residual(matrix.T, F.solve(B, 1e-4, trans="T"), B) < 1e-4
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-4)


def test_pickles_of_an_earlier_release_open():
    """They hold this package's own records, whose names must therefore stay where they are."""
    points, kernel, nugget = np.random.default_rng(0).random((100, 2)), Exponential(0.1), 0.01
    F, gp = pickle.loads((DATA / "version-2.pickle").read_bytes())
    K, b = kernel(points, points) + nugget * np.eye(100), points[:, 0]
    np.testing.assert_allclose(F.solve(b, rtol=1e-5), np.linalg.solve(K, b), atol=1e-4)
    assert F.logdet() == pytest.approx(np.linalg.slogdet(K)[1]) and F.estimate_error() < 1e-4
    assert "eliminate" in str(F.profile) and pickle.loads(pickle.dumps(F)).logdet() == F.logdet()
    again = GaussianProcess(kernel, nugget=nugget).fit(points, b)
    expected = again.predict(points + 0.01, return_std=True)
    np.testing.assert_allclose(gp.predict(points + 0.01, return_std=True), expected, atol=1e-5)
