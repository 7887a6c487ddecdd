"""Sampling finds the few far entries of a kernel that dies away within a cluster's width."""

import numpy as np
import pytest
from hard_cases import normal, uniform

import h2dask
from h2dask import kernels
from h2dask._matrix.h2matrix import data_of

N = 16_384


def towns():
    rng = np.random.default_rng(0)
    spread = 10 ** rng.uniform(-3, -1, (N, 1))
    return rng.random((12, 2))[rng.integers(12, size=N)] + spread * rng.standard_normal((N, 2))


@pytest.mark.parametrize(
    ("points", "kernel"),
    [
        (uniform(N), kernels.Gaussian(0.02)),
        (towns(), kernels.Gaussian(0.01)),
        (towns(), kernels.Exponential(0.002)),
    ],
)
def test_the_error_on_all_rows_is_about_the_threshold(points, kernel):
    A, x = h2dask.from_kernel(points, kernel, nugget=0.01), normal(N, 2)
    exact = np.vstack([kernel(some, points) @ x for some in np.split(points, 64)]) + 0.01 * x
    assert np.linalg.norm(A @ x - exact) < 2 * data_of(A).threshold * np.linalg.norm(x)
