"""What surrounds every task: one BLAS thread, a workspace, and a meter."""

import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from dask.sizeof import sizeof

from h2dask._batch.blocks import Blocks, Bundle
from h2dask._batch.workspace import Phase, borrowed_workspace
from h2dask._native.process import one_blas_thread
from h2dask._profile.progress import compile_clock
from h2dask._profile.records import COMPILE, OVERHEAD, Cost, Record, Stage
from h2dask._profile.reporting import report
from h2dask._runtime.devices import open_device

__all__ = ["one_blas_thread", "perform"]


@sizeof.register(Bundle)
@sizeof.register(Blocks)
def _sizeof_batches(batches: Bundle | Blocks) -> int:
    return batches.nbytes  # without this Dask sees 56 bytes, and never spills


class _Phases(Mapping[str, Cost]):
    """A task's meter by phase. Most are never looked at, so it is decoded on first use."""

    def __init__(self, meter: bytes, seconds: float, compiling: float) -> None:
        self._readings = meter, seconds, compiling

    @cached_property
    def _costs(self) -> dict[str, Cost]:
        meter, seconds, compiling = self._readings
        rows = zip(Phase, struct.iter_unpack("3q", meter), strict=True)
        costs = {p.name.lower(): Cost(row[0] * 1e-9, *row[1:]) for p, row in rows if any(row)}
        rest = seconds - sum(cost.seconds for cost in costs.values())
        # A user's kernel may compile inside a phase, which has booked that time already.
        if (compiling := min(compiling, rest)) > 0:
            costs[COMPILE], rest = Cost(compiling, 0, 0), rest - compiling
        return costs | {OVERHEAD: Cost(rest, 0, 0)}

    def __getitem__(self, name: str) -> Cost:
        return self._costs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._costs)

    def __len__(self) -> int:
        return len(self._costs)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._costs,)


def perform(
    token: str,
    stage: Stage,
    shard: int,
    device: Any,
    function: Callable[..., Any],
    /,
    *args: Any,
    **named: Any,
) -> Any:
    """Return `function(workspace, *args, **named)`, and report what it cost. `device` is a name, or
    a `Recording` that is being made on one."""
    where = (open_device(device),) if isinstance(device, str) else (device.device, device)
    start, clock, compiled = time.time(), time.perf_counter(), compile_clock.seconds
    with one_blas_thread, borrowed_workspace(*where) as workspace:
        result = workspace.attempt(function, *args, **named)
        meter = workspace.meter.tobytes()
    seconds, nbytes = time.perf_counter() - clock, int(getattr(result, "nbytes", 0))
    phases = _Phases(meter, seconds, compile_clock.seconds - compiled)
    report(token, Record(stage, shard, "", threading.get_ident(), start, seconds, nbytes, phases))
    return result
