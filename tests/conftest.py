import gc
import os
from contextlib import ExitStack
from pathlib import Path

import dask
import pytest
from distributed import Client

import h2dask
from h2dask._policy.tuning import tuning

# Programs that tests start must find this copy of the package, whose code is compiled already.
_PATHS = str(Path(h2dask.__file__).parents[1]), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))
# Idle BLAS threads of a test's dense reference would spin, on the core of the other test process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# From a cold cache, two processes that need the same code would both compile it. So while one
# compiles the solver, the other takes files that need none of it, and then those that need other
# parts. The longest files follow, so that the run does not end with one process waiting.
_FIRST = (
    "general",
    *("batch", "bounds", "numba_internals", "native", "table_properties", "tables", "layers"),
    *("structure", "waves", "kernels", "mesh", "paper"),
    *("dashboard", "cluster"),
)


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(_FIRST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. It is not the default client: pass `scheduler=client`."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


@pytest.fixture
def tune():
    """`tune(field=value)` changes the record of tuning, until the test ends."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(
            dask.config.set({"h2dask.tuning": tuning()._replace(**changes)})
        )


@pytest.fixture(scope="module", autouse=True)
def hierarchical(request):
    """Tests are small, and most are about what large jobs do. Kriging's say so themselves."""
    dense_points = tuning().dense_points * (request.path.parent.name == "gp")
    with dask.config.set({"h2dask.tuning": tuning()._replace(dense_points=dense_points)}):
        yield


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Hide what earlier files left from the garbage collector. With Numba's compiled functions, it
    is millions of objects, and each full collection would take seconds."""
    gc.collect()
    gc.freeze()
