"""What surrounds every task: one BLAS thread, a workspace, and a meter."""

import threading
import time
from collections.abc import Callable
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from dask.sizeof import sizeof
from threadpoolctl import ThreadpoolController

from h2dask._batch.blocks import Blocks, Bundle
from h2dask._batch.workspace import Phase, thread_workspace
from h2dask._runtime.compiling import compile_clock
from h2dask._runtime.records import COMPILE, OVERHEAD, Cost, Record, Stage
from h2dask._runtime.reporting import report

_LONGEST_WAIT = 1.5  # seconds
_PHASE_NAMES = [phase.name.lower() for phase in Phase]


@sizeof.register(Bundle)
@sizeof.register(Blocks)
def _sizeof_batches(batches: Bundle | Blocks) -> int:
    return batches.nbytes  # without this Dask sees 56 bytes, and never spills


class _OneBlasThread:
    """Holds BLAS to one thread from the first entry to the last exit, across threads."""

    def __init__(self) -> None:
        self._lock = threading.Condition()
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
            self._lock.notify_all()

    def wait_for_others(self) -> None:
        """Dask leaves its running tasks behind on an error or Ctrl-C. Give them a moment, so that
        the caller finds BLAS as it was."""
        with self._lock:
            self._lock.wait_for(lambda: self._users == 1, _LONGEST_WAIT)


one_blas_thread = _OneBlasThread()


def perform(
    token: str, stage: Stage, shard: int, function: Callable[..., Any], /, *args: Any, **named: Any
) -> Any:
    """Return `function(workspace, *args, **named)`, and report what it cost."""
    workspace = thread_workspace()
    workspace.meter[:] = 0
    start, clock, compiled = time.time(), time.perf_counter(), compile_clock.seconds
    with one_blas_thread:
        result = workspace.attempt(function, *args, **named)
    seconds = time.perf_counter() - clock
    phases = {
        name: Cost(elapsed * 1e-9, flops, nbytes)
        for name, (elapsed, flops, nbytes) in zip(
            _PHASE_NAMES, workspace.meter.tolist(), strict=True
        )
        if elapsed or flops or nbytes
    }
    rest = seconds - sum(cost.seconds for cost in phases.values())
    # A user's kernel may compile inside a phase, which has booked that time already.
    compiling = min(compile_clock.seconds - compiled, rest)
    if compiling > 0:
        phases[COMPILE], rest = Cost(compiling, 0, 0), rest - compiling
    phases[OVERHEAD] = Cost(rest, 0, 0)
    nbytes = int(getattr(result, "nbytes", 0))
    report(token, Record(stage, shard, "", threading.get_ident(), start, seconds, nbytes, phases))
    return result
