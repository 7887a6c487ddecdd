"""Guards around what Dask does not promise to keep. If it changes, a job loses a convenience."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from weakref import WeakSet

import dask.threaded
from distributed import Client

_logger = logging.getLogger("h2dask")
_lost: set[str] = set()
inherited_clients: WeakSet[Client] = WeakSet()


@contextmanager
def convenience(name: str, on_loss: Callable[[], None] | None = None) -> Iterator[None]:
    """Go on after any error in this block, and log once what has been lost. A broken connection is
    no change in Dask, and is raised."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        if name not in _lost:
            _lost.add(name)
            _logger.warning("h2dask: going on without %s, since Dask has changed (%r)", name, error)
        if on_loss is not None:
            on_loss()


def internal(module: str, name: str) -> Any:
    """A name from one of Dask's modules. Call it inside `convenience`, not on import."""
    return getattr(import_module(module), name)


def _start_afresh() -> None:
    with convenience("threads in a forked process"):
        dask.threaded.default_pool, dask.threaded.pools_lock = None, threading.Lock()
        dask.threaded.pools.clear()
        inherited_clients.update(Client._instances)


if hasattr(os, "register_at_fork"):  # not on Windows
    os.register_at_fork(after_in_child=_start_afresh)
