import os
from pathlib import Path

import pytest
from distributed import Client

import h2dask

# Programs that tests start must find this copy of the package, whose code is compiled already.
_PATHS = str(Path(h2dask.__file__).parents[1]), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. It is not the default client: pass `scheduler=client`."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


@pytest.fixture
def small_top(monkeypatch):
    """Even a small tree of remote points has most of its lists on the workers."""
    for name in ("_LEAST_TOP", "_TOP_PER_THREAD", "_SUBDOMAINS_PER_THREAD"):
        monkeypatch.setattr(f"h2dask._build.spread_partition.{name}", 2)
