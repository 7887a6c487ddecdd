"""Stores that releases wrote. They are never made again: each must open, whole, for good."""

from pathlib import Path

import numpy as np
import pytest
from hard_cases import dense, normal, residual, uniform
from scipy.spatial.distance import cdist

import h2dask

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
    assert residual(matrix.T, F.solve(B, 1e-8, trans="T"), B) < 1e-4
    assert F.slogdet() == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-4)
