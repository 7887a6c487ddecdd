"""What surrounds every task: one BLAS thread, a workspace, and a meter."""

import threading
import time
from collections.abc import Callable
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from dask.sizeof import sizeof
from distributed import get_worker
from distributed.metrics import context_meter
from threadpoolctl import ThreadpoolController

from h2dask._batch.blocks import Blocks, Bundle
from h2dask._batch.workspace import Phase, thread_workspace
from h2dask._runtime.recorder import TOPIC, local_runs, plain
from h2dask._runtime.records import OVERHEAD, Cost, Record, Stage

_PHASE_NAMES = [phase.name.lower() for phase in Phase]


@sizeof.register(Bundle)
@sizeof.register(Blocks)
def _sizeof_batches(batches: Bundle | Blocks) -> int:
    return batches.nbytes  # without this Dask sees 56 bytes, and never spills


class _OneBlasThread:
    """Holds BLAS to one thread from the first entry to the last exit, across threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def perform(token: str, stage: Stage, shard: int, function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(workspace, *args)`, and report what it cost."""
    workspace = thread_workspace()
    workspace.meter[:] = 0
    start, clock = time.time(), time.perf_counter()
    with one_blas_thread:
        result = workspace.attempt(function, *args)
    seconds = time.perf_counter() - clock
    phases = {
        name: Cost(elapsed * 1e-9, flops, nbytes)
        for name, (elapsed, flops, nbytes) in zip(
            _PHASE_NAMES, workspace.meter.tolist(), strict=True
        )
        if elapsed or flops or nbytes
    }
    phases[OVERHEAD] = Cost(seconds - sum(cost.seconds for cost in phases.values()), 0, 0)
    nbytes = getattr(result, "nbytes", 0)
    _report(token, Record(stage, shard, "", threading.get_ident(), start, seconds, nbytes, phases))
    return result


def _report(token: str, record: Record) -> None:
    if run := local_runs.get(token):
        run.add(record)
        return
    try:
        worker = get_worker()
    except ValueError:  # a process pool, or a task that outlived its interrupted run
        return
    for name, cost in record.phases.items():
        context_meter.digest_metric(name, cost.seconds, "seconds")
        if cost.flops or cost.bytes:
            context_meter.digest_metric(name, cost.flops, "flops")
            context_meter.digest_metric(name, cost.bytes, "bytes")
    worker.log_event(TOPIC, {"run": token, "record": plain(record._replace(worker=worker.address))})
