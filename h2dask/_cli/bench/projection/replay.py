"""A simulation of Dask, and the costs of its own that it needs, measured on two real workers."""

import heapq
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.typing import Key
from distributed import Client

from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph


class Network(NamedTuple):
    seconds_per_byte: float = 8 / 10e9
    latency: float = 1e-4


class Costs(NamedTuple):
    """Dask's own, in seconds."""

    submit: float  # for each task of a graph, before the first starts
    graph: float  # for a graph of one task
    scheduler: float  # CPU for each task
    worker: float  # CPU for each task
    hop: float  # from a task's end to the start of the next on its worker
    fetch: float  # more, if that one is on another worker
    byte: float  # CPU to send and receive a byte between workers
    upload: float  # for a byte between the client and a worker
    pace: float = 1.0  # the CPU of a whole job on one thread, over that of its fitted steps
    slowdown: float = 1.0  # a worker's CPU for its steps, over that of a thread that runs alone


class _Timing(NamedTuple):
    seconds: float
    before_first: float
    scheduler_cpu: float
    worker_cpu: float


def _filler(_: Any, size: int, *needs: Any) -> np.ndarray:
    return np.ones(size, np.uint8)


def calibrate(client: Client) -> Costs:
    """From graphs of empty tasks, on two workers whose scheduler is in this process."""
    engine = Engine.choose(client)

    def lattice(
        stages: int, width: int, worker: Callable[[int, int], int], size: int = 1, given: int = 1
    ) -> _Timing:
        """Each task needs a few of those before."""
        busy, cpu = sum(client.run(time.process_time).values()), time.process_time()
        start, graph, rows = time.time(), Graph("calibrate", engine), [list[Piece]()]
        rows[0].append(graph.given(np.ones(given, np.uint8), engine.workers[0]))
        for stage in range(stages):
            rows.append([])
            for s in range(width):
                shard = Shard(s, 0, 0, engine.workers[worker(stage, s)])
                needs = [graph.whole(p) for row in rows[-3:-1] for p in row[max(s - 1, 0) : s + 2]]
                result = size * (stage < stages - 1)
                rows[-1].append(graph.add(Stage("empty", 0, stage), shard, _filler, result, *needs))
        run = graph.run(fetch=rows[-1]).run
        seconds, cpu = time.time() - start, time.process_time() - cpu
        first = min(record.start for record in run.records.values()) - run.start
        return _Timing(seconds, first, cpu, sum(client.run(time.process_time).values()) - busy)

    def best(*shape: Any, **sizes: Any) -> _Timing:
        return min(lattice(*shape, **sizes) for _ in range(3))

    def here(*_: int) -> int:
        return 0

    def in_turn(stage: int, _: int) -> int:
        return stage % 2

    alone, wide = best(1, 1, here).seconds, best(10, 50, lambda _, s: s // 25)
    hop, far = ((best(31, 1, worker).seconds - alone) / 30 for worker in (here, in_turn))
    large = (best(9, 1, in_turn, size=16 << 20).seconds - alone) / 8
    return Costs(
        submit=wide.before_first / 500,
        graph=alone,
        scheduler=max(wide.scheduler_cpu - wide.before_first, 0) / 500,
        worker=wide.worker_cpu / 500,
        hop=hop,
        fetch=max(far - hop, 0),
        byte=max(large - far, 0) / (16 << 20),
        upload=(best(1, 1, here, given=32 << 20).seconds - alone) / (32 << 20),
    )


class Part(NamedTuple):
    """A task, or with no seconds, an input."""

    worker: str | None
    seconds: float | None
    nbytes: int
    needs: tuple[Key, ...] = ()
    priority: int = 0
    python: float = 0.0  # those of its seconds for which it holds the GIL


class _Queues(defaultdict[Any, float]):
    """When each of some resources is free again. One serves its users in turn."""

    def __init__(self) -> None:
        super().__init__(float)

    def serve(self, resource: Any, now: float, seconds: float) -> float:
        self[resource] = max(self[resource], now) + seconds
        return self[resource]


def replay(
    parts: Mapping[Key, Part],
    costs: Costs,
    network: Network,
    threads: int = 1,
    submissions: Sequence[tuple[float, int]] = (),
) -> float:
    """Seconds, on workers of so many threads. The scheduler hears of tasks and transfers one at a
    time. A worker sends one result at a time, receives one, and runs Python for one task. A free
    thread takes the most urgent task that it has the inputs of.

    `submissions` say when how many of the tasks have been sent. By default all are at the start.
    """
    tasks = {key: part for key, part in parts.items() if part.seconds is not None}
    ranks = {key: (-part.priority, number) for number, (key, part) in enumerate(tasks.items())}
    missing, followers = Counter(tasks.keys()), defaultdict(list)  # each awaits its submission too
    for key in sorted(tasks, key=ranks.__getitem__):  # Dask sends a task's followers by priority
        for need in tasks[key].needs:
            missing[key] += need in tasks
            followers[need].append(key)
    events: list[tuple[float, int, str, Any]] = []
    queues: dict[str | None, list[tuple[Any, Key]]] = defaultdict(list)
    numbers, busy = itertools.count(), Counter[str | None]()
    arrivals: dict[tuple[Key, str | None], float] = {}
    sending, receiving, gil = _Queues(), _Queues(), _Queues()
    delay, heard = max(costs.hop - costs.scheduler - costs.worker, 0), 0.0
    per_byte = max(network.seconds_per_byte, costs.byte)

    def arrival(key: Key, worker: str | None, now: float) -> float:
        nonlocal heard
        if (source := parts[key].worker) != worker and (key, worker) not in arrivals:
            seconds = parts[key].nbytes * per_byte
            end = max(sending.serve(source, now, seconds), receiving.serve(worker, now, seconds))
            arrivals[key, worker] = end + costs.fetch + 2 * network.latency
            heard += costs.scheduler / 4  # to note the copy
        return arrivals.get((key, worker), now)

    def release(key: Key, now: float) -> None:
        missing[key] -= 1
        if not missing[key]:
            ready = max([now, *(arrival(x, tasks[key].worker, now) for x in tasks[key].needs)])
            heapq.heappush(events, (ready, next(numbers), "ready", key))

    keys, begin = list(tasks), 0
    for now, count in submissions or [(0.0, len(keys))]:
        heapq.heappush(events, (now, next(numbers), "submitted", keys[begin:count]))
        begin = count
    while events:
        now, _, what, key = heapq.heappop(events)
        if what == "submitted":
            heard = max(now, heard) + costs.submit * len(key)
            for each in key:
                release(each, heard)
            continue
        worker = tasks[key].worker
        if what == "ready":
            heapq.heappush(queues[worker], (ranks[key], key))
        else:
            busy[worker] -= 1
            heard = max(now, heard) + costs.scheduler
            for other in followers[key]:
                release(other, heard + delay)
        if queues[worker] and busy[worker] < threads:
            busy[worker] += 1
            _, key = heapq.heappop(queues[worker])
            seconds, python = tasks[key].seconds or 0, tasks[key].python
            stop = gil.serve(worker, now, costs.worker + python) + seconds - python
            heapq.heappush(events, (stop, next(numbers), "ended", key))
    return costs.graph + heard
