"""What a person at a terminal is told: a progress bar, and that kernels are being compiled."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
from distributed import Client
from numba.core import event
from tqdm import tqdm

from h2dask._native.process import young_collections_only
from h2dask._profile.recorder import progress_of
from h2dask._profile.records import Run
from h2dask._profile.reporting import TOPIC, current_worker

_NOTICE = "h2dask: compiling kernels {}. This can take a minute, once: the result is cached."
_logger = logging.getLogger("h2dask")
_announced: set[str] = set()
_DELAY, _INTERVAL = 1.0, 0.25  # seconds before a bar appears, and between its updates
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n}/{total} tasks [{elapsed}{postfix}]"


def is_watched() -> bool:
    """True on a terminal or in a notebook, unless Dask's setting `h2dask.progress` decides."""
    wanted = dask.config.get("h2dask.progress", None)
    if sys.stderr is None or wanted is not None:
        return sys.stderr is not None and bool(wanted)
    if type(sys.stderr).__module__.startswith("ipykernel."):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # a bare writer, or a closed file
        return False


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


@contextmanager
def showing_progress(run: Run, client: Client | None) -> Iterator[None]:
    """Draw a bar on stderr while this block lasts, if it lasts and someone is watching."""
    if not is_watched():
        yield
        return
    ended = threading.Event()
    watcher = threading.Thread(
        target=_watch, args=(run, client, ended), name="h2dask-progress", daemon=True
    )
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join(timeout=1)  # so that the bar is gone before the caller prints


def _watch(run: Run, client: Client | None, ended: threading.Event) -> None:
    began = time.time()
    if ended.wait(_DELAY):
        return
    total, name = sum(run.planned.values()), f"h2dask {run.kind}"
    with tqdm(
        total=total, desc=name, file=sys.stderr, leave=False, dynamic_ncols=True, bar_format=_FORMAT
    ) as bar:
        bar.start_t = began
        while True:
            try:
                progress = progress_of(run, client)
            except Exception:  # the run itself will tell of a lost cluster
                return
            if progress.compiling:
                announce("on the workers")
            bar.n, bar.total = progress.done, sum(run.planned.values())
            bar.set_postfix_str("" if progress.level is None else f"level {progress.level}")
            if ended.wait(_INTERVAL):
                return
