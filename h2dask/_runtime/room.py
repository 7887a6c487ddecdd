"""How many more bytes a cluster's workers can hold, in memory and spilled to their disks."""

import math
import os
import shutil
import socket
from collections import defaultdict
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dask
import psutil
from dask.utils import parse_bytes
from distributed import Client

from h2dask._runtime.devices import open_device
from h2dask._runtime.internals import convenience
from h2dask._runtime.survey import survey

_PROCESS = 2.6e8  # bytes of a worker with no blocks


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
