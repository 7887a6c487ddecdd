import pytest
from distributed import Client


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. It is not the default client: pass `scheduler=client`."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client
