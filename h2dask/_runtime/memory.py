"""How much memory there is, here or on a cluster, and stopping a job that will need more."""

import functools
import gc
import math
import os
import shutil
import socket
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import dask
import psutil
from dask.utils import parse_bytes
from distributed import Client

from h2dask._batch.blocks import Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._profile.records import Stage
from h2dask._runtime.cluster.shares import survey
from h2dask._runtime.devices import CPU, open_device
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.internals import convenience

_MEMBERSHIP, _MOUNT = "/proc/self/cgroup", "/sys/fs/cgroup"
# Past these a process is killed or stalled. `memory.low` and `memory.soft_limit_in_bytes` are
# reservations, which promise memory and limit nothing.
_VERSION_1, _VERSION_2 = ("memory.limit_in_bytes",), ("memory.max", "memory.high")
_PROCESS = 2.6e8  # bytes of a worker with no blocks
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


def _text(path: object) -> str:
    try:
        with open(str(path), errors="surrogateescape") as file:
            return file.read().strip()
    except OSError:
        return ""


def _limit_files() -> Iterator[PurePosixPath]:
    """The files of this process's group and of every group above it. A container may see its own
    group as the root, so that the others do not exist."""
    lines = (line.split(":", 2) for line in _text(_MEMBERSHIP).splitlines())
    groups = {name: line[2] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for controller, names in (("memory", _VERSION_1), ("", _VERSION_2)):
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            yield from (PurePosixPath(_MOUNT, controller, folder, name) for name in names)


def memory_limit() -> float:
    """The lowest limit in bytes, or infinity if there is none."""
    texts = map(_text, _limit_files())
    return min((int(text) for text in texts if text.isdecimal()), default=math.inf)


class Room(NamedTuple):
    memory: float
    disk: float
    per_worker: float = math.inf  # for one task, before the smallest worker is paused or killed


class _Host(NamedTuple):
    """What a worker sees of its machine, which it may share with others."""

    name: str
    memory: int
    device: int  # of its scratch folder
    disk: int
    most_spilled: float
    last_share: float  # of its limit, at which it is stopped; or 0


_hosts: WeakKeyDictionary[Client, dict[str, _Host]] = WeakKeyDictionary()  # each is asked once


def _look_around(dask_worker: Any = None) -> _Host:
    folder, settings = dask_worker.local_directory, dask.config.get("distributed.worker.memory")
    most = parse_bytes(settings.get("max-spill") or 0) or math.inf
    return _Host(
        socket.gethostname(),
        psutil.virtual_memory().total,
        os.stat(folder).st_dev,
        shutil.disk_usage(folder).free,
        most if settings["target"] or settings["spill"] else 0,
        settings["terminate"] or settings["pause"] or 0,
    )


def room_on(client: Client) -> Room:
    """It is infinite if more workers are to come, or if one does not say what it has."""
    (workers, may_grow), hosts = survey(client), _hosts.setdefault(client, {})
    if new := [address for address in workers if address not in hosts]:
        with convenience("the size of the workers' disks"):
            hosts |= client.run(_look_around, workers=new, on_error="ignore")
    if may_grow or not workers.keys() <= hosts.keys():
        return Room(math.inf, math.inf)
    memory, disk = defaultdict[str, float](float), defaultdict[tuple[str, int], float](float)
    per_worker = math.inf
    for address, worker in workers.items():
        host, limit = hosts[address], worker.memory or math.inf
        if host.last_share:
            limit = max(host.last_share * limit - _PROCESS, 0)
            per_worker = min(per_worker, limit)
        memory[host.name] = min(memory[host.name] + limit, host.memory)
        spilled = host.most_spilled if worker.memory else 0  # only a limit makes a worker spill
        disk[host.name, host.device] = min(disk[host.name, host.device] + spilled, host.disk)
    free = sum(memory.values()) - sum(worker.held for worker in workers.values())
    return Room(max(free, 0), max(sum(disk.values()) + min(free, 0), 0), per_worker)


def _card_room(device: str) -> tuple[str, float]:
    card = open_device(device)
    return f"{socket.gethostname()} {card.identity}", card.free_bytes()


def device_room(client: Client | None, device: str) -> float:
    """The free bytes of a GPU, or of the workers' GPUs. A card that they share counts once."""
    if client is None:
        return _card_room(device)[1]
    return sum(dict(client.run(_card_room, device).values()).values()) or math.inf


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
