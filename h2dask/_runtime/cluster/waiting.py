"""Waiting for a cluster, in a way that ends in a result or an error, or says why not."""

import asyncio
import copy
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, rejoin, secede

from h2dask._runtime.internals import convenience, inherited_clients, internal

_POLL, _CHECKUP = 0.2, 5.0  # seconds between looks at the futures, and at the workers
_SLOWEST_POLL = 1.0  # after a long wait, since each look costs a millisecond
_NEXT_TIME = "and next time call `.to_local()` or `h2dask.save` first"
_logger = logging.getLogger("h2dask")


def _check_not_forked(client: Client | None) -> None:
    if client in inherited_clients:
        raise RuntimeError(
            "a forked process cannot use its parent's Dask client; call `.to_local()` before "
            "forking and pass scheduler='threads', or start a new Client in this process"
        )


def check_running(client: Client) -> None:
    _check_not_forked(client)
    if client.status != "running":
        raise RuntimeError("this Dask client has closed; start a new one, or use threads")


def _error_of(future: Future) -> BaseException:
    """A copy of its task's error. The future's own would hold the callers' frames in a cycle, and
    with them their blocks."""
    error = future.exception()
    with suppress(Exception):  # a user's class may not take its own `args`
        error = copy.copy(error)
    return error.with_traceback(future.traceback())


def check_alive(futures: Sequence[Future]) -> None:
    """Raise if any of these has failed, or can never be had again."""
    for future in futures:
        _check_not_forked(future.client)
        if future.client is None or future.client.status != "running":
            raise RuntimeError(
                "these blocks were on a Dask cluster whose client has closed or lost its "
                f"scheduler; build or load the object again, {_NEXT_TIME}"
            )
        if future.status == "cancelled":
            raise RuntimeError(
                "the Dask cluster has dropped these blocks, as it does on `restart` or `cancel`; "
                f"build or load the object again, {_NEXT_TIME}"
            )
        if future.status == "error":
            raise _error_of(future)


def _stuck(workers: Mapping[str, Any]) -> Iterator[str]:
    """Paused workers that hold up work, and run no task whose end could free memory."""
    paused = {address: w for address, w in workers.items() if w["status"] == "paused"}
    for address, worker in paused.items():
        tasks = worker["metrics"].get("task_counts", {})
        needed = len(paused) == len(workers) or tasks.get("ready") or tasks.get("waiting")
        if needed and not tasks.get("executing"):
            yield address


class _Checkups:
    """Looks for the two states of a cluster in which nothing would ever run."""

    def __init__(self, client: Client) -> None:
        self._client, self._looked, self._warned = client, time.monotonic(), False
        self._paused_since: dict[str, float] = {}

    def look(self) -> None:
        now = time.monotonic()
        if now - self._looked < _CHECKUP:
            return
        self._looked = now
        try:
            workers = self._client.sync(self._client.scheduler.identity)["workers"]
        except (OSError, AttributeError):  # the client is closing, as the next poll will find
            return
        if not workers and not self._warned:  # a batch queue may rightly take hours
            _logger.warning("h2dask: the cluster has no workers; waiting for one to join")
            self._warned = True
        with convenience("the watch for paused workers"):
            self._paused_since = {w: self._paused_since.get(w, now) for w in _stuck(workers)}
        patience = parse_timedelta(dask.config.get("h2dask.pause-timeout", "120s"))
        for address, since in self._paused_since.items():
            if now - since >= patience:
                raise MemoryError(
                    f"worker {address} has been paused for {now - since:.0f} s, because spilling "
                    "does not bring its memory below the limit; give each worker more memory or "
                    "fewer threads, and check that its scratch disk has room"
                )


@contextmanager
def _off_the_pool() -> Iterator[None]:
    """A task that waits for other tasks must free its worker's thread for them."""
    seceded = False
    with convenience("freeing the thread of a task that waits"):
        if getattr(internal("distributed.worker", "thread_state"), "key", None):
            with suppress(KeyError):  # it has seceded already
                secede()
                seceded = True
    try:
        yield
    finally:
        if seceded:
            rejoin()


async def _a_while(future: Future, seconds: float) -> None:
    """Not `timeout=`, whose traceback would keep the caller's futures alive in a cycle."""
    ended = asyncio.ensure_future(future.exception(asynchronous=True))
    await asyncio.wait([ended], timeout=seconds)
    ended.cancel()


def wait_for(client: Client, futures: Sequence[Future]) -> None:
    """Return once all are finished at the same time. Raise as soon as one cannot be."""
    check_alive(futures)
    if all(future.status == "finished" for future in futures):
        return
    checkups, poll = _Checkups(client), _POLL
    with _off_the_pool():
        while pending := [future for future in futures if future.status != "finished"]:
            client.sync(_a_while, pending[-1], poll := min(1.1 * poll, _SLOWEST_POLL))
            check_alive(pending)
            checkups.look()
