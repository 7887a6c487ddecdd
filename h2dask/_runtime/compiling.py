"""Numba's compiler: the time that it takes from a task, and a word on why nothing moves."""

import logging
import sys
import threading
import time
from contextlib import suppress

from numba.core import event
from tqdm import tqdm

from h2dask._runtime.audience import is_watched
from h2dask._runtime.collector import young_collections_only
from h2dask._runtime.reporting import TOPIC, current_worker

_NOTICE = "h2dask: compiling kernels {}. This can take a minute, once: the result is cached."
_logger = logging.getLogger("h2dask")
_announced: set[str] = set()


def announce(where: str) -> None:
    """Say, once in this process, that kernels are being compiled `where`."""
    if where not in _announced:
        _announced.add(where)
        _logger.info(_NOTICE.format(where))
        if is_watched():
            tqdm.write(_NOTICE.format(where), file=sys.stderr)


class _Clock(threading.local):
    """How long this thread has compiled, loaded the cache, or waited for another that did."""

    seconds = 0.0
    depth = 0
    since = 0.0


compile_clock = _Clock()


class _OnLock(event.Listener):
    def on_start(self, _: event.Event) -> None:
        compile_clock.depth += 1
        if compile_clock.depth == 1:
            compile_clock.since = time.perf_counter()

    def on_end(self, _: event.Event) -> None:
        if compile_clock.depth == 1:
            compile_clock.seconds += time.perf_counter() - compile_clock.since
        compile_clock.depth = max(compile_clock.depth - 1, 0)  # the lock may predate this listener


def _is_ours(happening: event.Event) -> bool:
    function = getattr(happening.data["dispatcher"], "py_func", None)
    return str(getattr(function, "__module__", "")).startswith("h2dask.")


class _OnCompile(event.Listener):
    """Numba sends this event only after it has missed its cache."""

    def on_start(self, happening: event.Event) -> None:
        if not _is_ours(happening):
            return
        young_collections_only.__enter__()  # the others would walk the compiler's objects in vain
        if worker := current_worker():
            worker.log_event(TOPIC, {"compiling": True})  # the client says it
        else:
            announce("for this machine")

    def on_end(self, happening: event.Event) -> None:
        if _is_ours(happening):
            young_collections_only.__exit__()


for _kind, _listener in ("numba:compiler_lock", _OnLock()), ("numba:compile", _OnCompile()):
    with suppress(ValueError):  # a Numba without this event compiles unannounced, or untimed
        event.register(_kind, _listener)
