"""A task's end of the meters: its record goes to a run in this process, or to the scheduler."""

import pickle
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from dask.typing import Key
from distributed import Worker, get_worker

from h2dask._profile.records import Record, Run
from h2dask._runtime.internals import convenience, internal

TOPIC = "h2dask"
PROFILES = "the profiles of runs on this cluster"  # as a convenience
_CLOCK_NOISE = 0.5  # seconds; Dask's estimate of a clock's offset wavers under load
_ARRIVALS_KEPT = 10_000

local_runs: dict[str, Run] = {}  # by token, while they run in this process


def current_worker() -> Worker | None:
    try:
        return get_worker()
    except ValueError:
        return None


class _Held(threading.local):
    records: list[tuple[str, Record]] | None = None


_held = _Held()


@contextmanager
def one_message() -> Iterator[None]:
    """The steps of one task report together, when it ends."""
    records = _held.records = []
    try:
        yield
    finally:
        _held.records = None
    if records:
        _report(records[0][0], [record for _, record in records])


def report(token: str, record: Record) -> None:
    if run := local_runs.get(token):
        run.add(record)
    elif _held.records is not None:
        _held.records.append((token, record))
    else:
        _report(token, [record])


def _report(token: str, records: list[Record]) -> None:
    worker = current_worker()
    if worker is None:  # a process pool, or a task that outlived its interrupted run
        return
    with convenience("phases in Dask's Fine Performance Metrics"):
        digest = internal("distributed.metrics", "context_meter").digest_metric
        for record in records:
            for name, cost in record.phases.items():
                digest(name, cost.seconds, "seconds")
                if cost.flops or cost.bytes:
                    digest(name, cost.flops, "flops")
                    digest(name, cost.bytes, "bytes")
    with convenience(PROFILES):
        # Queued before the task returns, so the scheduler has the records before the result.
        worker.loop.add_callback(_send, worker, worker.get_current_task(), token, records)


class _Arrivals:
    """Results that a worker has fetched, until the first task that needed each claims it."""

    def __init__(self) -> None:
        self._unclaimed: OrderedDict[Key, tuple[int, float]] = OrderedDict()
        self._latest: object = None

    def claim(self, worker: Worker, key: Key) -> tuple[int, float]:
        """The bytes that were fetched for a task, and the seconds of its longest transfer."""
        log = worker.transfer_incoming_log
        for entry in reversed(log):
            if entry is self._latest:
                break
            for other, nbytes in entry["keys"].items():
                self._unclaimed[other] = nbytes or 0, entry["duration"]
        self._latest = log[-1] if log else None
        while len(self._unclaimed) > _ARRIVALS_KEPT:  # other programs' data is never claimed
            self._unclaimed.popitem(last=False)
        own = [self._unclaimed.pop(d.key, (0, 0.0)) for d in worker.state.tasks[key].dependencies]
        return sum(nbytes for nbytes, _ in own), max((seconds for _, seconds in own), default=0.0)


_arrivals: WeakKeyDictionary[Worker, _Arrivals] = WeakKeyDictionary()


def _send(worker: Worker, key: Key, token: str, records: list[Record]) -> None:
    """Runs on the worker's event loop, which owns the state that it reads."""
    try:
        received, fetching = _arrivals.setdefault(worker, _Arrivals()).claim(worker, key)
    except (AttributeError, KeyError):  # the task was cancelled, or Dask's log has changed
        received, fetching = 0, 0.0
    delay = getattr(worker, "scheduler_delay", 0)
    offset = delay if abs(delay) > _CLOCK_NOISE else 0
    records = [r._replace(worker=worker.address, start=r.start + offset) for r in records]
    records[0] = records[0]._replace(received=received, fetching=fetching)
    worker.log_event(TOPIC, {"run": token, "records": pickle.dumps(records)})
