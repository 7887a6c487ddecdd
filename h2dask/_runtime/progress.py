"""A progress bar for runs that last."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client
from tqdm import tqdm

from h2dask._runtime.audience import is_watched
from h2dask._runtime.compiling import announce
from h2dask._runtime.recorder import progress_of
from h2dask._runtime.records import Run

_DELAY, _INTERVAL = 1.0, 0.25  # seconds before a bar appears, and between its updates
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n}/{total} tasks [{elapsed}{postfix}]"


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
