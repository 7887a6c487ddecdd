"""A forked child inherits Dask's pools and clients, but none of their threads."""

import os
import threading
from weakref import WeakSet

import dask.threaded
from distributed import Client

from h2dask._runtime.internals import convenience

inherited_clients: WeakSet[Client] = WeakSet()


def _start_afresh() -> None:
    with convenience("threads in a forked process"):
        dask.threaded.default_pool, dask.threaded.pools_lock = None, threading.Lock()
        dask.threaded.pools.clear()
        inherited_clients.update(Client._instances)


if hasattr(os, "register_at_fork"):  # not on Windows
    os.register_at_fork(after_in_child=_start_afresh)
