"""What Dask and the network add to the steps."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from distributed import Client

from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage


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
