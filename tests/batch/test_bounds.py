"""The checking mode, in which compiled code holds every view, look-up and write to its bounds."""

import os
import subprocess
import sys

import pytest

FAULTS = """
import numba, numpy as np
from h2dask._batch import mat, table, workspace as w
from h2dask._native.intrinsics import pointer

@numba.njit
def fault(state, like, slots, kind):
    work = w.begin(state, like)
    marked, a = w.mark(work), mat.scratch(work, 3, 5)
    if kind == 1:
        mat.window(a, 1, 0, 3, 5)
    elif kind == 2:
        mat.columns(a, 4, 2)
    elif kind == 3:
        mat.copy(work, a, mat.scratch(work, 3, 4))
    elif kind == 4:
        table.row_block(work.real, pointer(slots), 0, 0)
    elif kind == 5:
        mat.column(a, 4)[3] = 1.0
    w.release(work, marked)

for kind in range(6):
    try:
        w.Workspace().call(fault, float, table.table([], float), kind)
    except IndexError:
        print(kind, end="")
"""

JOBS = """
import numpy as np, h2dask
from scipy.spatial.distance import cdist

rng = np.random.default_rng(0)
kernels = [
    (h2dask.kernels.Exponential(0.1), True),
    (h2dask.kernels.Exponential(0.001), True),
    (h2dask.kernels.Laplace3D(), True),
    (lambda X, Y: np.exp(-cdist(X, Y)) * (1 + X[:, :1]), False),
]
for kernel, symmetric in kernels:
    for n, d, store in (1, 1, True), (700, 1, True), (1500, 2, False), (2500, 3, True):
        points, b = rng.random((n, d)), rng.standard_normal((n, 2))
        points[0] = 50
        options = {"nugget": 0.1, "symmetric": symmetric}
        A = h2dask.from_kernel(points, kernel, tol=1e-10, leaf_size=20, store=store, **options)
        for each in A, A.compress(1e-9):
            x = h2dask.factorize(each, 1e-9).solve(b, rtol=1e-8, trans="T")
            assert np.linalg.norm(A.T @ x - b) < 1e-3 * np.linalg.norm(b)
        h2dask.solve(points, kernel, b[:, 0], **options)
"""


def checked(code):
    environment = {**os.environ, "H2DASK_CHECK_BOUNDS": "1"}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_each_kind_of_fault_is_caught():
    done = checked(FAULTS)
    assert done.stdout == "12345", done.stderr


@pytest.mark.slow
def test_whole_jobs_stay_in_bounds():
    done = checked(JOBS)
    assert done.returncode == 0, done.stderr
