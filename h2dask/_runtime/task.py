"""What surrounds every task: one BLAS thread, a workspace, and a meter."""

import threading
import time
from collections.abc import Callable
from typing import Any

from dask.sizeof import sizeof

from h2dask._batch.blocks import Blocks, Bundle
from h2dask._batch.workspace import Phase, borrowed_workspace
from h2dask._runtime.blas import one_blas_thread
from h2dask._runtime.compiling import compile_clock
from h2dask._runtime.records import COMPILE, OVERHEAD, Cost, Record, Stage
from h2dask._runtime.reporting import report

__all__ = ["one_blas_thread", "perform"]

_PHASE_NAMES = [phase.name.lower() for phase in Phase]


@sizeof.register(Bundle)
@sizeof.register(Blocks)
def _sizeof_batches(batches: Bundle | Blocks) -> int:
    return batches.nbytes  # without this Dask sees 56 bytes, and never spills


def perform(
    token: str, stage: Stage, shard: int, function: Callable[..., Any], /, *args: Any, **named: Any
) -> Any:
    """Return `function(workspace, *args, **named)`, and report what it cost."""
    start, clock, compiled = time.time(), time.perf_counter(), compile_clock.seconds
    with one_blas_thread, borrowed_workspace() as workspace:
        result = workspace.attempt(function, *args, **named)
        meter = workspace.meter.tolist()
    seconds = time.perf_counter() - clock
    phases = {
        name: Cost(elapsed * 1e-9, flops, nbytes)
        for name, (elapsed, flops, nbytes) in zip(_PHASE_NAMES, meter, strict=True)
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
