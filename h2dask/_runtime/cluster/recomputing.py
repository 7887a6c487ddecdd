"""A result that Dask computes again must be the one that was lost.

Other pieces were made to fit it, and rounding on another kind of processor can change a rank. An
input may have changed too. So each task leaves its result's checksum with the scheduler, which
hands it to any later run of that task. One that differs raises before anything has read it.
"""

import dataclasses
import zlib
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from distributed import get_worker
from llvmlite.binding import get_host_cpu_name
from threadpoolctl import threadpool_info

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._runtime.internals import convenience

if TYPE_CHECKING:
    from distributed.scheduler import TaskState

CHECKING = "the check of blocks that are computed again"  # as a convenience
_FIRST_RUN = "h2dask-first-run"  # a task's metadata, and then its annotation: [checksum, processor]


@cache
def _processor() -> str:
    libraries = (each for each in threadpool_info() if each["user_api"] == "blas")
    kinds = sorted({each.get("architecture") or each["internal_api"] for each in libraries})
    return f"{get_host_cpu_name()} with BLAS for {' and '.join(kinds)}"


def _arrays(value: Any) -> Iterator[Array]:
    if isinstance(value, Blocks):
        yield value.index
        if value.device is None:
            yield value.data
        else:  # fetching them would take longer than the task, so what made them stands in
            yield np.array(f"{value.device.model} {_processor()}")
    elif isinstance(value, Bundle):
        yield from _arrays(value.parts)
    elif dataclasses.is_dataclass(value):
        yield from _arrays([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays(item)
    elif isinstance(value, np.ndarray | np.number | float | int):
        yield np.ascontiguousarray(value)


def checksum(value: Any) -> int:
    """Of the numbers in a task's result."""
    total = 0
    for array in _arrays(value):
        total = zlib.crc32(array.data, total)
    return total


def check_unchanged(result: Any) -> None:
    """In a task on a worker: note its result, or raise if an earlier run gave another."""
    own, first = [checksum(result), _processor()], None
    with convenience(CHECKING):
        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
        if task is not None:  # or else it has been cancelled
            first, task.metadata[_FIRST_RUN] = (task.annotations or {}).get(_FIRST_RUN), own
    if first is None or first[0] == own[0]:
        return
    cause = "an input has changed since, such as a Dask array's store or what a callable reads"
    if first[1] != own[1]:
        cause = f"they were made on {first[1]} and now on {own[1]}, which round differently"
    raise RuntimeError(
        f"blocks were lost with a worker, and came out different when computed again: {cause}. "
        "Run the job again from its first step, or load what it has saved"
    )


def remember(task: "TaskState") -> str | None:
    """On the scheduler, when a task has finished. It returns the kind of processor that ran it."""
    if not task.metadata or not (latest := task.metadata.pop(_FIRST_RUN, None)):
        return None
    task.annotations = {_FIRST_RUN: latest, **(task.annotations or {})}
    return latest[1]
