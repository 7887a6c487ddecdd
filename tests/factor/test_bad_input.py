"""Bad input gets an error that names the cause, and leaves everything usable."""

import itertools
import signal
import threading
import time
import traceback

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hard_cases import EXPONENTIAL, assert_matches_dense, normal, uniform
from numpy.linalg import LinAlgError
from threadpoolctl import threadpool_info, threadpool_limits

import h2dask
from h2dask import kernels
from h2dask._matrix.h2matrix import data_of
from h2dask._runtime.engine import Engine
from h2dask._solve.accuracy import equal_rows
from h2dask._vectors.shuffle import in_tree_order

N = 600
POINTS = uniform(N)


def spoiled(array, where, value):
    array = array.copy()
    array[where] = value
    return array


def nan_between_two_points(X, Y):
    pair = (POINTS[5] == X).all(axis=1)[:, None] & (POINTS[5] == Y).all(axis=1)
    return np.where(pair, np.nan, EXPONENTIAL(X, Y))


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"points": spoiled(POINTS, (7, 1), np.nan)}, ValueError, r"points\[7, 1\] is nan"),
        ({"points": spoiled(POINTS, (7, 0), np.inf)}, ValueError, r"points\[7, 0\] is inf"),
        ({"points": np.ma.masked_equal(POINTS, POINTS[9, 0])}, ValueError, r"\[9, 0\] is masked"),
        ({"points": pd.Series([1, None, 3], dtype="Int64")}, ValueError, r"points\[1\] is nan"),
        ({"points": pd.DataFrame([[1, 0.5], [pd.NA, 2]])}, ValueError, r"points\[1, 0\] is nan"),
        ({"points": list(np.ma.masked_equal([[1, 2], [3, 4]], 3))}, ValueError, "is masked"),
        ({"points": None}, TypeError, "dense array"),
        ({"kernel": lambda X, Y: None}, TypeError, "returned a NoneType"),
        ({"points": POINTS.T}, ValueError, "looks transposed"),
        ({"points": uniform(N, 4).T}, ValueError, "looks transposed"),
        ({"points": np.empty((0, 2))}, ValueError, "at least one point"),
        ({"points": np.zeros((4, 2, 2))}, ValueError, r"must be \(n, d\)"),
        ({"points": [[0, 1], [2]]}, TypeError, "rectangular"),
        ({"points": ["1", "2"]}, TypeError, "numbers"),
        ({"points": 1j * POINTS}, TypeError, "complex"),
        ({"points": 1e200 * POINTS}, ValueError, "change their unit"),
        ({"points": 1e-200 * POINTS}, ValueError, "change their unit"),
        ({"nugget": np.ones(3)}, ValueError, "nugget has shape"),
        ({"nugget": np.nan}, ValueError, "nugget is nan"),
        ({"tol": -1e-6}, ValueError, "tol is -1e-06"),
        ({"tol": np.nan}, ValueError, "tol is nan"),
        ({"tol": "1e-6"}, TypeError, "pass a number"),
        ({"eta": 0}, ValueError, "eta is 0"),
        ({"eta": np.nan}, ValueError, "eta is nan"),
        ({"leaf_size": 0}, ValueError, "leaf_size is 0"),
        ({"leaf_size": 2.5}, TypeError, "whole number"),
        ({"dtype": int}, ValueError, "use float64 or float32"),
        ({"kernel": kernels.Exponential}, TypeError, "kernel is"),
        ({"kernel": kernels.Exponential([1, 2, 3])}, ValueError, "3 lengths"),
        ({"kernel": kernels.Exponential(0.1, 1e200)}, ValueError, "scale the kernel"),
        ({"kernel": 1e25 * EXPONENTIAL, "dtype": np.float32}, ValueError, "use float64"),
        ({"kernel": lambda X, Y: np.ones(len(X))}, ValueError, "returned shape"),
        ({"kernel": lambda X, Y: EXPONENTIAL(Y, X)}, ValueError, "returned shape"),
        ({"kernel": lambda X, Y: X[:, :1] * EXPONENTIAL(X, Y)}, ValueError, "not symmetric"),
        (
            {"kernel": lambda X, Y: EXPONENTIAL(X, Y) * (1 if len(X) < 3 else 1j)},
            TypeError,
            "complex128 values after real ones",
        ),
        ({"kernel": nan_between_two_points}, ValueError, "nan between points 5 and 5"),
    ],
)
def test_bad_builds(change, error, message):
    with pytest.raises(error, match=message):
        h2dask.from_kernel(**{"points": POINTS, "kernel": EXPONENTIAL, "nugget": 0.01, **change})


def test_bad_solves_leave_the_factorization_usable():
    A = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01)
    F, b = h2dask.factorize(A), normal(N)
    before = F.solve(b)
    for call, error, message in [
        (lambda: F.solve(spoiled(b, 3, np.nan)), ValueError, r"b\[3\] is nan"),
        (lambda: F.solve(np.ma.masked_equal(b, b[4])), ValueError, r"b\[4\] is masked"),
        (lambda: F.solve(b[1:]), ValueError, rf"must be \({N},\)"),
        (lambda: F.solve(b[None]), ValueError, "b has shape"),
        (lambda: F.solve(b, rtol=-1), ValueError, "rtol is -1"),
        (lambda: F.solve(1e307 * b), ValueError, "overflows"),
        (lambda: A @ spoiled(b, 3, np.inf), ValueError, r"x\[3\] is inf"),
        (lambda: F.sample(-1), ValueError, "size is -1"),
        (lambda: F.sample(2.5), TypeError, "size is 2.5"),
        (lambda: h2dask.factorize(A, np.nan), ValueError, "tol is nan"),
        (lambda: h2dask.factorize(A, augment="svd"), ValueError, "use one of"),
        (lambda: h2dask.factorize(np.eye(3)), TypeError, "from_kernel"),
        (lambda: h2dask.solve(POINTS, EXPONENTIAL, b[1:]), ValueError, "b has shape"),
        (lambda: h2dask.solve(POINTS, EXPONENTIAL, b, rtol=None), TypeError, "rtol is None"),
    ]:
        with pytest.raises(error, match=message):
            call()
    np.testing.assert_array_equal(F.solve(b), before)


def failing_after(calls, action):
    counter = itertools.count()

    def my_kernel(X, Y):
        if next(counter) == calls:
            action()
        return EXPONENTIAL(X, Y)

    return my_kernel, counter


def test_a_callable_that_raises_shows_its_own_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        h2dask.from_kernel(POINTS, failing_after(20, lambda: 1 / 0)[0])
    assert "my_kernel" in [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert_matches_dense(POINTS, EXPONENTIAL, 0.01)


def test_repeated_sites_without_a_nugget_are_named():
    points = POINTS[[*range(N), 17]]
    A = h2dask.from_kernel(points, EXPONENTIAL)
    for call in (
        lambda: h2dask.factorize(A),
        lambda: h2dask.solve(points, EXPONENTIAL, normal(N + 1)),
    ):
        with pytest.raises(LinAlgError, match=f"points 17 and {N}.*add a nugget"):
            call()
    np.testing.assert_allclose(A @ np.ones(N + 1), EXPONENTIAL(points, points).sum(1), rtol=1e-4)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.2), 0.0 * EXPONENTIAL, lambda X, Y: X @ Y.T])
def test_numerically_singular_matrices(kernel):
    with pytest.raises(LinAlgError, match="singular.*nugget"):
        h2dask.factorize(h2dask.from_kernel(POINTS, kernel))


@pytest.mark.parametrize("repeated", [17, 78, *range(0, N, 48)])
def test_repeated_rows_of_entries(repeated):
    points = POINTS[[*range(N), repeated]]
    A = h2dask.from_entries(points, lambda i, j: EXPONENTIAL(points[i], points[j]))
    with pytest.raises(LinAlgError, match="singular.*Repeated.*nugget"):
        h2dask.factorize(A)


def test_equal_rows_are_named_wherever_the_points_lie(client, tune):
    tune(subdomain_points=500)
    points = np.c_[uniform(2000)[[*range(2000), 17]], np.zeros(2001)]
    points[-1, 2] = 1e-3  # which the kernel ignores

    def in_the_plane(X, Y):
        return EXPONENTIAL(X[:, :2], Y[:, :2])

    x = np.zeros((2001, 1))
    for given, scheduler in (points, "threads"), (da.from_array(points), client):
        matrix = data_of(h2dask.from_kernel(given, in_the_plane, scheduler=scheduler))
        engine = Engine.choose(scheduler)
        for other, expected in (2000, "rows 17 and 2000 are equal"), (18, "None"):
            x[:], x[[17, other], 0] = 0, [1, -1]
            vectors = in_tree_order(x, matrix.partition.tree.order, engine)
            assert expected in str(equal_rows(matrix, vectors, engine))


def test_many_dimensions_are_refused_before_any_entry_is_computed():
    with pytest.raises(ValueError, match="will not compress.*20 dimensions"):
        h2dask.from_kernel(uniform(100_000, 20), failing_after(0, lambda: 1 / 0)[0])


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info()]


def test_blas_settings_are_kept():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        h2dask.solve(POINTS, EXPONENTIAL, normal(N), nugget=0.01)
        assert blas_threads() == before


def test_ctrl_c_stops_the_work_and_restores_blas():
    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    n, (kernel, calls) = 1 << 17, failing_after(50, interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threadpool_limits(2, "blas"):
            before = blas_threads()
            with pytest.raises(KeyboardInterrupt):
                h2dask.from_kernel(uniform(n), kernel, nugget=0.01)
            assert blas_threads() == before
    finally:
        signal.signal(signal.SIGINT, handler)
    stopped = next(calls)
    time.sleep(0.2)
    assert next(calls) == stopped + 1 < n / 64  # a full build makes several calls for each leaf
    assert_matches_dense(POINTS, EXPONENTIAL, 0.01)
