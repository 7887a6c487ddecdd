"""Compiled code survives a bad cache, and calls BLAS with integers of the width that it takes."""

import errno
import importlib
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numba
import numpy as np
import pytest

from h2dask._native import intrinsics

SOURCE = """
from h2dask._native.jit import compiled

@compiled
def halve(x):
    return x[0] / 2
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Each call gives the function as a new process would find it."""
    name = f"kernel_{uuid.uuid4().hex}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return lambda: importlib.reload(importlib.import_module(name)).halve


@pytest.mark.parametrize(
    "harm",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:700] + bytes(300) + data[1000:],
    ],
    ids=["emptied", "truncated", "holed"],
)
def test_a_damaged_cache_costs_one_compilation(start, tmp_path, harm):
    start()(np.ones(1))
    for path in tmp_path.glob("__pycache__/*.nb?"):
        path.write_bytes(harm(path.read_bytes()))
    for compilations in (1, 0):
        halve = start()
        assert halve(np.ones(1)) == 0.5
        assert sum(halve.stats.cache_misses.values()) == compilations


def test_a_full_disk_does_not_stop_the_call(start, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    halve = start()
    monkeypatch.setattr(os, "replace", full)
    assert halve(np.ones(1)) == 0.5
    assert not list(tmp_path.glob("__pycache__/*halve*"))


def test_processes_that_fill_one_cache_at_once_keep_their_own_code(start, monkeypatch):
    first, second, replace = start(), start(), os.replace

    def overtaken(source, target):
        monkeypatch.setattr(os, "replace", replace)
        second(np.ones(1, np.int32))
        replace(source, target)

    monkeypatch.setattr(os, "replace", overtaken)
    first(np.ones(1))
    later = start()
    assert later(np.ones(1)) == later(np.ones(1, np.int32)) == 0.5
    assert not later.stats.cache_misses


def test_the_clock_counts_nanoseconds():
    now = numba.njit(lambda: intrinsics.nanoseconds())
    now()
    before, first = time.perf_counter_ns(), now()
    time.sleep(0.02)
    last, after = now(), time.perf_counter_ns()
    assert 0.019e9 <= last - first <= 1.01 * (after - before)


@pytest.mark.skipif(getattr(intrinsics, "BLAS_BITS", 32) == 64, reason="nothing wraps in 64 bits")
def test_a_size_that_would_wrap_around_is_refused():
    scal = intrinsics.routine("blas", "scal")
    double = numba.njit(lambda x, count: scal((count, 2.0, intrinsics.pointer(x), 1)))
    x = np.ones(2)
    double(x, 2)
    with pytest.raises(OverflowError, match="too large.*loosen"):
        double(x, 2**32 + 1)
    assert x.tolist() == [2, 2]


WIDE = """
import ctypes, sys, numba.extending, numpy as np, scipy.__config__, scipy.linalg
library, blas = ctypes.CDLL(sys.argv[1]), scipy.__config__.CONFIG["Build Dependencies"]["blas"]
blas["cython blas ilp64"] = True
numba.extending.get_cython_function_address = lambda module, name: ctypes.cast(
    library[f"scipy_{name}_64_"], ctypes.c_void_p).value
import h2dask._native.intrinsics
assert h2dask._native.intrinsics.BLAS_BITS == 64
blas["cython blas ilp64"] = False  # or Numba refuses, for its own wrappers, which we do not call
points, kernel = np.random.default_rng(0).random((700, 2)), h2dask.kernels.Exponential(0.2)
for nugget in (0.1, -0.3):
    A = h2dask.from_kernel(points, kernel, nugget=nugget, leaf_size=16).compress(1e-9)
    dense = kernel(points, points) + nugget * np.eye(700)
    x = h2dask.factorize(A).solve(np.ones((700, 2)))
    assert abs(dense @ x - 1).max() < 1e-4
"""


@pytest.mark.slow
def test_a_blas_with_64_bit_integers(tmp_path):
    """NumPy's wheels carry one, which stands in for SciPy's."""
    found = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not found:
        pytest.skip("this NumPy has no 64-bit OpenBLAS of its own")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", WIDE, found[0]], check=True, env=environment)


WHOLE_JOBS = """
import sys, numpy as np, h2dask
from numba.core import event
from meshes import box, soup

points, kernel = np.random.default_rng(0).random((2500, 2)), h2dask.kernels.Exponential(0.1)
with event.install_recorder("numba:compile") as compiling:
    for store in False, True:
        h2dask.factorize(h2dask.from_kernel(points, kernel, nugget=0.1, store=store)).sample()
    h2dask.solve(points, kernel, points[:, 0], nugget=0.1)
    h2dask.bem.added_mass(soup(box()))
print({str(each.data["dispatcher"]) for _, each in compiling.buffer} or "nothing")
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    """A record's method that reaches Python's state would keep a task out of the cache."""
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    for _ in range(2):
        command, settings = [sys.executable, "-c", WHOLE_JOBS], os.environ | {"PYTHONPATH": path}
        done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "nothing"
