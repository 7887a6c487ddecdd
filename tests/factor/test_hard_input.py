"""Legitimate but awkward input matches dense results."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hard_cases import (
    EXPONENTIAL,
    assert_matches_dense,
    compact,
    dense,
    normal,
    residual,
    spherical,
    thin_plate,
    uniform,
    wendland,
)
from scipy.spatial.distance import cdist

import h2dask
from h2dask import kernels

N = 900
SQUARE, CUBE, LINE = uniform(N), uniform(N, 3), uniform(N, 1)
OUTLIER = np.vstack([SQUARE, [1e6, 1e6]])


def test_every_small_size():
    for n in range(1, 70):
        assert_matches_dense(uniform(n), EXPONENTIAL, 0.01, leaf_size=8, scheduler="synchronous")


@pytest.mark.parametrize("n", [63, 64, 65, 127, 128, 129, 511, 513, 1023, 1025])
def test_sizes_around_powers_of_two(n):
    assert_matches_dense(uniform(n), EXPONENTIAL, 0.01)


CASES = {
    "unsorted 1D": (LINE[:, 0], kernels.Matern(0.1, 1.5), 0.01),
    "noise by point": (SQUARE, kernels.Matern(0.1, 2.5), 10 ** (-12 * LINE[:, 0])),
    "one exact point": (SQUARE, kernels.Gaussian(0.1), np.r_[0, np.full(N - 1, 0.01)]),
    "no nugget": (SQUARE, kernels.Matern(0.1, 2.5), 0),
    "long length": (SQUARE, kernels.Exponential(1e4), 0.01),
    "short range": (SQUARE, kernels.Gaussian(0.02), 1e-4),
    "small support": (SQUARE, compact(wendland, 0.12), 1e-3),
    "wide support": (uniform(1500), compact(wendland, 0.3), 0),
    "spherical": (uniform(1500), compact(spherical, 0.3), 0.01),
    "tent": (uniform(1500, 1), compact(lambda r: 1 - r, 0.3), 1e-3),
    "Gaussian": (SQUARE, kernels.Gaussian(0.2), 1e-6),
    "periodic": (50 * LINE, lambda X, Y: np.exp(-200 * np.sin(np.pi * cdist(X, Y)) ** 2), 0.01),
    "single-precision callable": (SQUARE, lambda X, Y: np.float32(EXPONENTIAL(X, Y)), 0.01),
    "one site repeated": (np.vstack([SQUARE, SQUARE[[0] * 300]]), EXPONENTIAL, 0.01),
    "ten sites": (np.tile(SQUARE[:10], (90, 1)), EXPONENTIAL, 1e-6),
    "repeats with one exact": (SQUARE[[0, *range(N)]], EXPONENTIAL, np.r_[0.01, np.zeros(N)]),
    "all but repeated": (np.vstack([SQUARE, SQUARE[:5] + 1e-5]), kernels.Matern(0.1, 1.5), 0),
    "all equal": (np.ones((N, 2)), EXPONENTIAL, 0.01),
    "line in 3D": (LINE * [1, 2, 3], EXPONENTIAL, 0.01),
    "plane in 3D": (SQUARE @ uniform(2, 3), EXPONENTIAL, 0.01),
    "two clumps": (1e-6 * SQUARE + 100 * (LINE > 0.5), EXPONENTIAL, 0.01),
    "heavy tails": (np.exp(3 * normal(N, 2)), kernels.Exponential(1), 0.01),
    "outlier": (OUTLIER, EXPONENTIAL, 0.01),
    "outlier, log r": (OUTLIER, kernels.Laplace2D(), 0),
    "metres": (1e3 * SQUARE + 5e6, kernels.Exponential(100), 0.01),
    "unequal axes": (SQUARE * [1, 1e6], kernels.Exponential([0.1, 1e5]), 0.01),
    "unequal axes, one length": (SQUARE * [1, 1e6], kernels.Exponential(1e5), 0.01),
    "unequal axes, callable": (
        SQUARE * [1, 1e6],
        lambda X, Y: EXPONENTIAL(X / [1, 1e6], Y / [1, 1e6]),
        0.01,
    ),
    "huge coordinates": (1e100 * SQUARE, kernels.Exponential(1e99), 0.01),
    "log r": (SQUARE, kernels.Laplace2D(), 0),
    "r": (SQUARE, cdist, 0),
    "r in 1D": (LINE, cdist, 0),
    "thin plate": (SQUARE, thin_plate, 0),
    "Helmholtz": (CUBE, kernels.Helmholtz3D(20), 0),
    "negative definite": (SQUARE, -1.0 * EXPONENTIAL, -0.01),
    "shifted": (SQUARE, EXPONENTIAL, -1),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_dense(name):
    assert_matches_dense(*CASES[name])


def test_length_far_below_the_spacing():
    A, _ = assert_matches_dense(SQUARE, kernels.Exponential(1e-7), 0.01)
    assert A.max_rank == 0


@pytest.mark.parametrize("variance", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_extreme_variances(variance, dtype):
    assert_matches_dense(SQUARE, kernels.Exponential(0.1, variance), variance / 10, dtype=dtype)


@pytest.mark.parametrize("options", [{"leaf_size": 1}, {"eta": 50}, {"eta": 1e-3}, {"tol": 0}])
def test_extreme_options(options):
    assert_matches_dense(uniform(300), EXPONENTIAL, 0.01, **options)


def test_an_outlier_costs_little():
    def nbytes(points):
        A = h2dask.from_kernel(points, EXPONENTIAL, nugget=0.1, leaf_size=16)
        return h2dask.factorize(A).nbytes

    points = uniform(4000)
    assert nbytes(np.vstack([points, [1e6, 1e6]])) < 1.5 * nbytes(points)


def test_a_few_exact_points_do_not_raise_the_ranks():
    def rank(nugget):
        return h2dask.from_kernel(uniform(3000), EXPONENTIAL, nugget=nugget).max_rank

    assert rank(np.where(np.arange(3000) % 500, 0.01, 1e-14)) <= rank(0.01) + 3


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "integers": lambda a: a.astype(np.int32),
    "unsigned": lambda a: a.astype(np.uint16),
    "float32": np.float32,
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "half": lambda a: a.astype(np.float16),
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=0)[::-2],
    "read-only": read_only,
    "nothing masked": np.ma.masked_array,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=-np.arange(len(a))),
    "nullable pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a).convert_dtypes(),
    "Dask": lambda a: da.from_array(a, chunks=100),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_array(name):
    """Small whole numbers, so that every form holds the same values."""
    given = np.floor(99 * uniform(400)), np.floor(1 + 3 * LINE[:400, 0]), np.floor(9 * CUBE[:400])
    points, nugget, b = map(FORMS[name], given)
    kernel = kernels.Exponential(10)
    A = h2dask.from_kernel(points, kernel, nugget=nugget)
    F, matrix = h2dask.factorize(A), dense(given[0], kernel, given[1])
    assert residual(matrix, F.solve(b), given[2]) < 1e-4
    assert residual(matrix, F.solve(b, rtol=1e-6), given[2]) < 1e-4
    assert residual(matrix, h2dask.solve(points, kernel, b, nugget=nugget), given[2]) < 1e-6
    np.testing.assert_allclose(A @ b, matrix @ given[2], rtol=1e-4)
    for before, after in zip(given, (points, nugget, b), strict=True):
        np.testing.assert_array_equal(before, np.asarray(after, float))


@pytest.fixture(scope="module")
def factored():
    return h2dask.factorize(h2dask.from_kernel(SQUARE, EXPONENTIAL, nugget=0.01))


@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_complex_empty_and_zero_right_hand_sides(factored, rtol):
    for b in normal(N) + 1j, normal(N, 2) * [1j, 1 + 1j]:
        x = factored.solve(b, rtol)
        assert x.shape == b.shape
        assert residual(dense(SQUARE, EXPONENTIAL, 0.01), x, b) < 1e-4
    for dtype in float, complex:
        assert factored.solve(np.empty((N, 0), dtype), rtol).shape == (N, 0)
    assert not factored.solve(np.zeros(N), rtol).any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_right_hand_sides(dtype, scale):
    F = h2dask.factorize(h2dask.from_kernel(SQUARE, EXPONENTIAL, nugget=0.1), dtype=dtype)
    for rtol in None, 1e-9:
        x = F.solve(scale * normal(N), rtol) / scale
        assert residual(dense(SQUARE, EXPONENTIAL, 0.1), x, normal(N)) < 1e-4


@pytest.mark.slow
def test_pickles_into_another_process_even_with_a_lambda(factored):
    A = h2dask.from_kernel(SQUARE, lambda X, Y: EXPONENTIAL(X, Y), nugget=0.01)
    b = normal(N)
    script = (
        "import pickle, sys; A, F, b = pickle.load(sys.stdin.buffer); "
        "pickle.dump((A @ b, F.solve(b), F.estimate_error()), sys.stdout.buffer)"
    )
    given = pickle.dumps((A, factored, b))
    done = subprocess.run([sys.executable, "-c", script], input=given, stdout=subprocess.PIPE)
    for there, here in zip(
        pickle.loads(done.stdout),
        (A @ b, factored.solve(b), factored.estimate_error()),
        strict=True,
    ):
        np.testing.assert_array_equal(there, here)


def test_solves_from_several_threads(factored):
    def solve(b):
        return factored.solve(b, rtol=1e-10)

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(solve, normal(18, N)))
    np.testing.assert_array_equal(together, list(map(solve, normal(18, N))))
