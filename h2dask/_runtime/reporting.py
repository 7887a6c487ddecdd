"""A task's end of the meters: its record goes to a run in this process, or to the scheduler."""

from collections import OrderedDict
from weakref import WeakKeyDictionary

from dask.typing import Key
from distributed import Worker, get_worker
from distributed.metrics import context_meter

from h2dask._runtime.records import Record, Run

TOPIC = "h2dask"
_CLOCK_NOISE = 0.5  # seconds; Dask's estimate of a clock's offset wavers under load
_ARRIVALS_KEPT = 10_000

local_runs: dict[str, Run] = {}  # by token, while they run in this process


def current_worker() -> Worker | None:
    try:
        return get_worker()
    except ValueError:
        return None


def report(token: str, record: Record) -> None:
    if run := local_runs.get(token):
        run.add(record)
        return
    worker = current_worker()
    if worker is None:  # a process pool, or a task that outlived its interrupted run
        return
    for name, cost in record.phases.items():  # for Dask's Fine Performance Metrics
        context_meter.digest_metric(name, cost.seconds, "seconds")
        if cost.flops or cost.bytes:
            context_meter.digest_metric(name, cost.flops, "flops")
            context_meter.digest_metric(name, cost.bytes, "bytes")
    # Queued before the task returns, so the scheduler has the record before the result.
    worker.loop.add_callback(_send, worker, worker.get_current_task(), token, record)


class _Arrivals:
    """Results that a worker has fetched, until the first task that needed each claims it."""

    def __init__(self) -> None:
        self._sizes: OrderedDict[Key, int] = OrderedDict()
        self._latest: object = None

    def claim(self, worker: Worker, key: Key) -> int:
        log = worker.transfer_incoming_log
        for entry in reversed(log):
            if entry is self._latest:
                break
            self._sizes.update(entry["keys"])
        self._latest = log[-1] if log else None
        while len(self._sizes) > _ARRIVALS_KEPT:  # other programs' data is never claimed
            self._sizes.popitem(last=False)
        return sum(self._sizes.pop(d.key, 0) or 0 for d in worker.state.tasks[key].dependencies)


_arrivals: WeakKeyDictionary[Worker, _Arrivals] = WeakKeyDictionary()


def _send(worker: Worker, key: Key, token: str, record: Record) -> None:
    """Runs on the worker's event loop, which owns the state that it reads."""
    try:
        received = _arrivals.setdefault(worker, _Arrivals()).claim(worker, key)
    except (AttributeError, KeyError):  # the task was cancelled, or Dask's log has changed
        received = 0
    offset = worker.scheduler_delay if abs(worker.scheduler_delay) > _CLOCK_NOISE else 0
    record = record._replace(worker=worker.address, start=record.start + offset, received=received)
    worker.log_event(TOPIC, {"run": token, "record": record.to_plain()})
