"""A small job is one dense block, and compiles nothing."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from hard_cases import normal, residual, uniform

import h2dask
from h2dask.kernels import Exponential, Gaussian, Laplace2D, Wave3D

POINTS, KERNEL = uniform(300, 2), Exponential(0.2)


@pytest.fixture(autouse=True)
def small(tune):
    tune(dense_points=2000)


@pytest.mark.parametrize("b", [normal(300), np.c_[normal(300), 1j * POINTS[:, 0], np.zeros(300)]])
@pytest.mark.parametrize(
    ("kernel", "nugget", "symmetric"),
    [
        (KERNEL, 0.0, True),
        (KERNEL, np.linspace(0.1j, 1, 300), True),
        (Laplace2D(), 0.0, True),
        (Wave3D(4.0), 1.0, True),
        (lambda X, Y: KERNEL(X, Y) * (1 + X[:, :1]), 0.1, False),
    ],
)
def test_every_kind_of_matrix(kernel, nugget, symmetric, b):
    x = h2dask.solve(POINTS, kernel, b, nugget=nugget, symmetric=symmetric)
    matrix = kernel(POINTS, POINTS) + nugget * np.eye(300)
    assert x.shape == b.shape and np.linalg.norm(matrix @ x - b) < 1e-9 * np.linalg.norm(b)


def test_dask_arrays_and_single_precision():
    b = da.from_array(normal(300).astype("f4"), 128)
    x = h2dask.solve(da.from_array(POINTS, 100), KERNEL, b, nugget=1, as_dask=True)
    assert x.chunks == b.chunks
    assert residual(KERNEL(POINTS, POINTS) + np.eye(300), x.compute(), b.compute()) < 1e-6


def test_what_cannot_be_solved():
    with pytest.raises(np.linalg.LinAlgError, match="points 0 and 300 are the same site"):
        h2dask.solve(np.r_[POINTS, POINTS[:1]], KERNEL, np.ones(301))
    with pytest.raises(ValueError, match="not symmetric"):
        h2dask.solve(POINTS, lambda X, Y: KERNEL(X, Y) * X[:, :1], normal(300))
    with pytest.raises(ValueError, match="is nan between points"):
        h2dask.solve(POINTS, lambda X, Y: KERNEL(X, Y) * np.nan, normal(300))
    with pytest.warns(h2dask.AccuracyWarning, match="too close to singular"):
        h2dask.solve(POINTS, Gaussian(1), normal(300), nugget=1e-14)


FIRST_TRY = """
import numba.core.dispatcher
def refuse(*_): raise AssertionError("something is compiled")
numba.core.dispatcher.Dispatcher.compile = refuse
import numpy as np, h2dask
from h2dask._cli import main
X = np.random.default_rng(0).random((300, 2))
h2dask.solve(X, h2dask.kernels.Exponential(0.1), X, nugget=0.1)
np.savetxt("data.csv", np.c_[X, np.sin(9 * X[:, 0]) + X[::-1, 1] / 9], header="x y z")
options = "--shape 20 --std --draws 2 --leave-one-out --output map.csv --save model"
assert not main(f"krige data.csv --coords x,y --value z {options}".split())
"""


def test_a_first_try_compiles_nothing(tmp_path):
    subprocess.run([sys.executable, "-c", FIRST_TRY], cwd=tmp_path, check=True)
