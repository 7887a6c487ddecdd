"""Memory limits of containers and batch jobs, from mocked control groups."""

import builtins
import io

import numpy as np
import psutil
import pytest

import h2dask
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import free_memory
from h2dask.kernels import Exponential

GB = 10**9


@pytest.fixture
def mock(monkeypatch):
    def mock(membership, files):
        texts = {f"/sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
        texts["/proc/self/cgroup"], real = membership, open

        def fake(path, *args, **named):
            if str(path) in texts:
                return io.StringIO(texts[str(path)])
            if str(path).startswith("/sys/fs/cgroup"):
                raise FileNotFoundError(path)
            return real(path, *args, **named)

        memory = psutil.virtual_memory()._replace(total=900 * GB, available=800 * GB)
        monkeypatch.setattr(builtins, "open", fake)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
        monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: [psutil.RLIM_INFINITY], False)

    return mock


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/\n", {"memory.max": "max", "memory.low": GB // 20}, 800 * GB),
        ("0::/\n", {"memory.max": 90 * GB, "memory.high": 70 * GB, "memory.low": GB}, 70 * GB),
        ("0::/job/step\n", {"job/memory.max": 60 * GB, "job/step/memory.max": "max"}, 60 * GB),
        ("0::/job/step\n", {"job/memory.max": 60 * GB, "job/step/memory.max": 50 * GB}, 50 * GB),
        ("0::/job\n", {"other/memory.max": 60 * GB}, 800 * GB),
        ("5:cpu,memory:/job\n0::/\n", {"memory/job/memory.limit_in_bytes": 60 * GB}, 60 * GB),
        (
            "5:memory:/docker/unseen\n",
            {"memory/memory.limit_in_bytes": 60 * GB, "memory/memory.soft_limit_in_bytes": GB},
            60 * GB,
        ),
    ],
)
def test_the_lowest_real_limit_counts(mock, membership, files, limit):
    mock(membership, files)
    held = psutil.Process().memory_info().rss if limit < 800 * GB else 0
    assert free_memory(Engine.choose("threads")) == pytest.approx(limit - held, abs=GB / 10)


def test_a_reservation_refuses_nothing(mock):
    mock("0::/\n", {"memory.max": "max", "memory.low": GB // 20})
    points = np.random.default_rng(0).random((300, 2))
    A = h2dask.from_kernel(points, Exponential(0.1), nugget=0.1)
    assert h2dask.factorize(A).solve(A @ np.ones(300)) == pytest.approx(1, abs=1e-3)


def test_free_memory_is_never_negative(mock):
    mock("0::/\n", {"memory.max": 1000})
    assert free_memory(Engine.choose("threads")) == 0
