"""Settings of the whole process while a job runs: one BLAS thread, and no full collections.

A large graph is a few hundred thousand small objects, which all die with it. If they were to reach
Python's oldest generation, they would set off a walk of the whole process, for which every thread
waits a tenth of a second or more.
"""

import ctypes
import gc
import re
import sys
import threading
import time
from contextlib import ContextDecorator
from functools import cache
from itertools import product
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

_LONGEST_WAIT, _GLANCE = 1.5, 0.002  # seconds
_NEVER = 1 << 30


def _set(library: Any, threads: int) -> None:
    """From 3.8, threadpoolctl heeds only the thread that set OpenBLAS's limit before."""
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(threads)
    disown(force=False)


def _seen_by_others(library: Any) -> int:
    seen = []
    other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    other.start()
    other.join()
    return seen[0]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.depth = 0
        self.checked: object = None  # the spell in which it last found no limit of its own to set
        self.limits: dict[Any, int] = {}


class _OneBlasThread:
    """Every thread that enters sets the limit, since MKL and OpenMP keep one for each thread. Such
    a limit is restored by its thread, and one of the whole process by the last thread to leave."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._spell = object()  # a new one whenever the last user has left
        self._libraries: list[Any] | None = None
        self._is_shared: dict[Any, bool] = {}
        self._limits: dict[Any, int] = {}
        self._thread = _Thread()

    def __enter__(self) -> None:
        with self._lock:
            if self._thread.checked is not self._spell:
                self._lower_all()
            self._users += 1
            self._thread.depth += 1

    def _lower_all(self) -> None:
        if self._libraries is None:
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self._libraries:
            if (threads := library.get_num_threads() or 1) > 1:
                self._lower(library, threads)
        self._thread.checked = None if self._thread.limits else self._spell

    def _lower(self, library: Any, threads: int) -> None:
        if library in self._is_shared:
            _set(library, 1)
        else:
            before = _seen_by_others(library)
            _set(library, 1)
            self._is_shared[library] = _seen_by_others(library) != before
        limits = self._limits if self._is_shared[library] else self._thread.limits
        limits.setdefault(library, threads)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            self._thread.depth -= 1
            while self._thread.limits and not self._thread.depth:
                _set(*self._thread.limits.popitem())
            if not self._users:
                self._spell = object()
                while self._limits:
                    _set(*self._limits.popitem())

    def wait_for_others(self) -> None:
        """Dask leaves its running tasks behind on an error or Ctrl-C. Give them a moment, so that
        the caller finds BLAS as it was."""
        deadline = time.monotonic() + _LONGEST_WAIT
        while self._users > self._thread.depth and time.monotonic() < deadline:
            time.sleep(_GLANCE)


one_blas_thread = _OneBlasThread()


@cache
def most_callers() -> int:
    """How many threads may call BLAS at once. OpenBLAS has buffers for those it was built for."""
    most = sys.maxsize
    for library in ThreadpoolController().select(internal_api="openblas").lib_controllers:
        for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
            if config := getattr(library.dynlib, f"{prefix}openblas_get_config{suffix}", None):
                config.restype = ctypes.c_char_p
                most = min([most, *map(int, re.findall(rb"MAX_THREADS=(\d+)", config()))])
    return most


class _YoungCollectionsOnly(ContextDecorator):
    """The user's thresholds are restored by the last thread to leave."""

    def __init__(self) -> None:
        self._lock, self._users, self._thresholds = threading.Lock(), 0, gc.get_threshold()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._thresholds = gc.get_threshold()
                gc.set_threshold(self._thresholds[0], _NEVER)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                gc.set_threshold(*self._thresholds)


young_collections_only = _YoungCollectionsOnly()
