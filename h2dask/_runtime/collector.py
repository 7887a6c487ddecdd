"""No full garbage collections on account of a graph, or of the compiler.

A large graph is a few hundred thousand small objects, which all die with it. If they were to reach
Python's oldest generation, they would set off a walk of the whole process, for which every thread
waits a tenth of a second or more.
"""

import gc
import threading
from contextlib import ContextDecorator

_NEVER = 1 << 30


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
