"""Forecasts, and jobs that do not fit."""

import gc
import subprocess
import sys

import numpy as np
import pytest
from hard_cases import EXPONENTIAL, dense, normal, residual, uniform

import h2dask
from h2dask._batch.blocks import Blocks
from h2dask._factor import context, merge
from h2dask._matrix.h2matrix import data_of

N = 6000
POINTS = uniform(N)


@pytest.fixture
def leave_free(monkeypatch):
    def leave(nbytes):
        memory = type("Memory", (), {"available": nbytes})
        monkeypatch.setattr("psutil.virtual_memory", lambda: memory)
        monkeypatch.setattr("h2dask._runtime.memory.memory_limit", lambda: np.inf)

    return leave


@pytest.fixture(scope="module")
def sizes():
    A = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01)
    return A.nbytes, h2dask.factorize(A).nbytes


def live_blocks():
    gc.collect()
    return sum(type(each) is Blocks for each in gc.get_objects())  # a dead proxy has no class


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_forecast_is_near_what_a_factorization_takes(dimension):
    points = uniform(N, dimension)
    expected = h2dask.forecast(points, EXPONENTIAL, nugget=0.01)
    A = h2dask.from_kernel(points, EXPONENTIAL, nugget=0.01)
    held = A.nbytes + h2dask.factorize(A).nbytes
    assert 0.9 * held < expected.nbytes < 2 * held
    assert expected.fits and "GB free" in str(expected)
    leaner = h2dask.forecast(points, EXPONENTIAL, nugget=0.01, rtol=1e-6)
    assert leaner.nbytes < 0.6 * expected.nbytes


def test_rounding_is_not_taken_for_rank():
    exact, tight = (h2dask.forecast(POINTS, EXPONENTIAL, nugget=1, tol=tol) for tol in (0, 1e-15))
    assert exact.nbytes < 1.3 * tight.nbytes


def test_the_forecast_takes_one_tolerance():
    with pytest.raises(ValueError, match="one of them"):
        h2dask.forecast(POINTS, EXPONENTIAL, tol=1e-6, rtol=1e-6)


def test_a_matrix_goes_on_demand_when_memory_is_short(sizes, leave_free):
    leave_free(sum(sizes))
    A, b = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01), normal(N)
    assert data_of(A).on_demand
    assert residual(dense(POINTS, EXPONENTIAL, 0.01), h2dask.factorize(A).solve(b), b) < 1e-4


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy(sizes, leave_free):
    leave_free(sizes[1] / 2.5)
    assert "but only" in str(h2dask.forecast(POINTS, EXPONENTIAL, nugget=0.01))
    with pytest.raises(ValueError, match="with its factorization needs about.*GB.*`h2dask.solve`"):
        h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01)
    with pytest.raises(MemoryError, match="the matrix needs about"):
        h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01, store=True)
    A = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01, store=False)
    with pytest.raises(MemoryError, match="the factorization needs about.*cluster"):
        h2dask.factorize(A)
    with pytest.raises(MemoryError, match="free. Raise the nugget"):
        leave_free(sizes[1] / 50)
        h2dask.solve(POINTS, EXPONENTIAL, normal(N), nugget=0.01)
    leave_free(sizes[1])
    h2dask.solve(POINTS, EXPONENTIAL, normal(N), nugget=0.01)


def test_a_forecast_that_was_too_low_is_revised_as_levels_come_in(sizes, leave_free, monkeypatch):
    A = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01)
    guess = context._ranks_at
    monkeypatch.setattr(context, "_ranks_at", lambda *x: {a: k / 3 for a, k in guess(*x).items()})
    monkeypatch.setattr(context.PeakForecast, "check", lambda *_: None)
    leave_free(sizes[1] / 2)
    before = live_blocks()
    with pytest.raises(MemoryError, match="the factorization needs about") as caught:
        h2dask.factorize(A)
    assert live_blocks() == before, caught  # though the traceback is still held


def test_running_out_is_explained_and_frees_everything(monkeypatch):
    A, calls, writer = h2dask.from_kernel(POINTS, EXPONENTIAL, nugget=0.01), [], merge.Writer

    def failing(*args):
        calls.append(1)
        return writer(*args) if len(calls) < 3 else np.empty(1 << 50)

    monkeypatch.setattr(merge, "Writer", failing)
    before = live_blocks()
    with pytest.raises(MemoryError, match="run out of memory.*cluster") as caught:
        h2dask.factorize(A, scheduler="synchronous")
    assert live_blocks() == before, caught


FIVE_DIMENSIONS = """
import resource, numpy as np, h2dask
resource.setrlimit(resource.RLIMIT_AS, (11 * 10**9, 11 * 10**9))
points = np.random.default_rng(0).random((100_000, 5))
try:
    h2dask.from_kernel(points, h2dask.kernels.Matern(0.5, 1.5), nugget=0.01)
except MemoryError as error:
    peak = next(int(x.split()[1]) for x in open("/proc/self/status") if x.startswith("VmHWM"))
    print(error, peak < 1e6)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs `ulimit -v`")
def test_five_dimensions_are_refused_under_a_limit_before_any_block_is_made():
    done = subprocess.run([sys.executable, "-c", FIVE_DIMENSIONS], capture_output=True, text=True)
    assert "needs about" in done.stdout and done.stdout.strip().endswith("True"), done
