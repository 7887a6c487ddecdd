"""How much memory there is, and stopping a job in good time if it will need more."""

import functools
import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import psutil

from h2dask._batch.blocks import Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._matrix.cgroups import memory_limit
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.room import device_room, room_on

Function = TypeVar("Function", bound=Callable[..., Any])

# A forecast can be this far too high, so only a job that misses by more is refused outright.
DOUBT = 1.35
_RESERVED_PER_THREAD = 300e6  # address space that workspaces and outputs take and never touch
_SLIGHT_TASK, _PIECES_IN_FLIGHT = 3e7, 4.5e8  # bytes
_COPIES, _SURELY_FREE = 3, 1e8
_REMEDY = (
    "`h2dask.solve` needs far less, if you only want solutions, and `store=False` makes a matrix "
    "that is enough for products. Or else use a larger `tol`, fewer points or dimensions, or "
    "a Dask cluster with more workers. Waves stop compressing once a body is some tens of "
    "wavelengths across"
)


class TooLarge(MemoryError, ValueError):
    """A job does not fit in memory. It is a bad argument too, so either `except` catches it."""

    def __init__(self, finding: str, remedy: str = _REMEDY) -> None:
        super().__init__(finding, remedy)
        self.finding, self.remedy = finding, remedy

    def __str__(self) -> str:
        return f"{self.finding}. {self.remedy}"


def free_memory(engine: Engine) -> float:
    """The bytes that this process may still take, under the machine's memory, its control group
    and `ulimit`. A cluster's workers can also spill to their disks. On a GPU, it is the card's."""
    if engine.device != CPU:
        return device_room(engine.client, engine.device)
    if engine.client is not None:
        return sum(room_on(engine.client)[:2])
    process = psutil.Process()
    used = process.memory_info()
    free = min(psutil.virtual_memory().available, max(memory_limit() - used.rss, 0))
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        with suppress(AttributeError):  # not every system has them
            if (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
                reserved = _RESERVED_PER_THREAD * min(engine.threads, 4)
                free = min(free, max(limit - getattr(used, field) - reserved, limit / 50))
    return float(free)


class Budget(NamedTuple):
    """What one step of a job may take."""

    step: str
    free: float

    def check(self, nbytes: float, doubt: float = DOUBT) -> None:
        if nbytes > doubt * self.free:
            raise TooLarge(
                f"this problem will not compress into memory: {self.step} needs about "
                f"{nbytes / 1e9:,.2f} GB, and {self.free / 1e9:,.2f} GB are free"
            )


def check_tasks_fit(whole: float, engine: Engine, per_task: float = 0.0) -> None:
    """A worker can spill only what no running task reads. Tasks load and send whole pieces, but
    need no more than the worker's share of the `whole` job's bytes."""
    nbytes = min(3 * per_task + _PIECES_IN_FLIGHT, whole / DOUBT / len(engine.workers))
    if engine.client is None or engine.device != CPU or nbytes < _SLIGHT_TASK:
        return
    if nbytes > (free := room_on(engine.client).per_worker):
        raise TooLarge(
            f"a worker's running tasks need about {nbytes / 1e9:,.2f} GB, which cannot be "
            f"spilled, and the smallest worker has {free / 1e9:,.2f} GB beside its process",
            "Give each worker more memory, or use more workers, fewer points or a larger `tol`",
        )


def check_result_fits(count: int, what: str, remedy: str) -> None:
    """Refuse a result of so many doubles, which takes a few copies to make in this process."""
    if (nbytes := _COPIES * 8 * count) > _SURELY_FREE:
        free = free_memory(Engine.choose("threads"))
        if nbytes > free:
            needs = f"about {nbytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
            raise TooLarge(f"{what} would take {needs}", remedy)


def _pass_on(_: Workspace, judge: Callable[[Batches], None], batches: Batches) -> Bundle:
    judge(batches)
    return Bundle(watched=batches)


def watched(
    graph: Graph, level: int, field: Field, part: str, judge: Callable[[Batches], None]
) -> Field:
    """A small part of a field, as the part "watched" of one that exists only once `judge` has
    seen all of it. Whatever reads it does not start if `judge` raises."""
    everything = Shard(0, 0, len(field.owner), None)
    batches = graph.read(field, part, everything)
    piece = graph.add(Stage("forecast", level), everything, _pass_on, judge, batches)
    return Field.of(len(field.owner), [(everything.clusters, piece)])


def freeing_on_failure(function: Function) -> Function:
    """Let go of a job's blocks when memory runs out. Its traceback would keep them all alive."""

    @functools.wraps(function)
    def guarded(*args: Any, **named: Any) -> Any:
        try:
            return function(*args, **named)
        except TooLarge as error:
            failure = TooLarge(error.finding, error.remedy)
        except MemoryError as error:
            if "worker" in str(error):  # a cluster has said what is wrong, and holds the blocks
                raise
            detail = f" ({error})" if str(error) else ""
            failure = TooLarge(f"this problem has run out of memory{detail}")
        gc.collect()
        raise failure

    return cast(Function, guarded)
