"""A sparse correction whose repeated entries add up to nothing."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import h2dask
from h2dask.kernels import Exponential


@pytest.mark.parametrize("kept", [0.0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_entries_that_cancel_are_no_entries(kept):
    n, kernel = 12_000, Exponential(0.1)
    points, x = np.linspace(0, 1, n), np.random.default_rng(0).normal(size=n)
    far = np.arange(0, n - 1, 10)
    i, j = np.r_[far, far, 3], np.r_[0 * far + n - 1, 0 * far + n - 1, 9000]
    values = np.r_[np.ones(len(far)), -np.ones(len(far)), kept]
    correction = coo_array((np.r_[values, values], (np.r_[i, j], np.r_[j, i])), (n, n))
    with dask.config.set(num_workers=4):
        A = h2dask.from_kernel(points, kernel, nugget=0.1, correction=correction)
    rows = np.r_[far, 3, 9000, n - 1]
    expected = kernel(points[rows], points) @ x + (0.1 * x + correction @ x)[rows]
    assert_allclose((A @ x)[rows], expected, atol=1e-3)
