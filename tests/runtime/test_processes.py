"""Forked children, and installations that cannot be written to."""

import os
import subprocess
import sys

import pytest

FORKING = """
import multiprocessing, sys
import numpy as np, h2dask
from distributed import Client

points, kernel = np.random.default_rng(0).random((3000, 2)), h2dask.kernels.Exponential(0.1)
b = points[:, 0]

def answers(_):
    loaded = h2dask.load(sys.argv[1])
    return F.solve(b), h2dask.solve(points, kernel, b, nugget=0.01), loaded.solve(b)

def refusal(_):
    try:
        F.solve(b)
    except RuntimeError as error:
        return str(error)

def in_children(function):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.map_async(function, range(2)).get(100)

F = h2dask.factorize(A := h2dask.from_kernel(points, kernel, nugget=0.01))
h2dask.save(F, sys.argv[1])
assert np.array_equal([answers(0)] * 2, in_children(answers))
with Client(processes=False, dashboard_address=None):
    F = h2dask.factorize(A)
    assert all("forked" in words for words in in_children(refusal))
"""
HALVING = """
from h2dask._native.jit import compiled

@compiled
def halve(x):
    return x / 2
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_solves_and_loads(tmp_path):
    command = [sys.executable, "-c", FORKING, tmp_path / "store"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def test_a_read_only_installation_uses_the_code_that_lies_in_it(tmp_path):
    def run(argument, *, read_only):
        # Permissions do not bind root, so the calls that would write are made to fail.
        refusing = "tempfile.TemporaryFile = refuse" if read_only else ""
        code = (
            "import tempfile\n"
            "def refuse(*_, **__): raise PermissionError\n"
            f"{refusing}\n"
            f"from halving import halve; halve({argument}); print(len(halve.stats.cache_misses))"
        )
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        options = {"capture_output": True, "text": True, "check": True, "env": environment}
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, **options)
        return int(done.stdout), done.stderr.count("NUMBA_CACHE_DIR")

    (tmp_path / "halving.py").write_text(HALVING)
    assert run("1.0", read_only=False) == (1, 0)
    assert run("1.0", read_only=True) == (0, 0)
    assert run("1", read_only=True) == (1, 1)
