"""Project the factorization and the solve onto many workers, by replaying measured tasks.

    python benchmarks/projection.py [--problem covariance-2d] [--n 1048576] [--check 1 2]

For each number of workers, the graph that such a cluster would get is run in this process, which
gives every task's time and every halo's size. These are replayed with Dask's own costs, which are
measured on a local cluster with empty tasks. Nothing is fitted to the real runs of `--check`.
"""

import argparse
import heapq
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import dask.local
import numpy as np
from cluster import LOOPBACK, step, warm_up
from dask.system import CPU_COUNT
from distributed import Client

import h2dask
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Run, Stage


class Costs(NamedTuple):
    """What Dask adds, in seconds."""

    submit: float  # for each task of a graph, before the first starts
    scheduler: float  # CPU for each task
    worker: float  # CPU for each task
    hop: float  # from a task's end to the start of the next on its worker
    fetch: float  # more, if that one is on another worker
    byte: float  # more, for each byte that it fetches


def _filler(_: Any, size: int, *needs: Any) -> np.ndarray:
    return np.ones(size, np.uint8)


def calibrate(client: Client) -> Costs:
    engine = Engine.choose(client)

    def lattice(stages: int, width: int, home: Callable[[int, int], int], size: int = 1) -> Any:
        """Stages of empty tasks, each of which needs a few of those before."""

        def run() -> Run:
            graph, rows = Graph("calibrate", engine), [[]]
            for stage in range(stages):
                rows.append([])
                for s in range(width):
                    shard = Shard(s, 0, 0, engine.homes[home(stage, s)])
                    needs = [
                        graph.whole(p) for row in rows[-3:-1] for p in row[max(s - 1, 0) : s + 2]
                    ]
                    last = stage == stages - 1
                    piece = graph.add(
                        Stage("empty", 0, stage), shard, _filler, size * (not last), *needs
                    )
                    rows[-1].append(piece)
            return graph.run(fetch=rows[-1]).run

        return min((step(client, run) for _ in range(3)), key=lambda result: result[1].seconds)

    run, wide = lattice(20, 50, lambda _, s: s // 25)
    submit = (min(record.start for record in run.records.values()) - run.start) / 1000
    hop = lattice(50, 1, lambda *_: 0)[1].seconds / 50
    far = lattice(50, 1, lambda stage, _: stage % 2)[1].seconds / 50
    large = lattice(21, 1, lambda stage, _: stage % 2, 8 << 20)[1].seconds / 21
    scheduler, worker = max(wide.client_cpu / 1000 - submit, 0), wide.worker_cpu / 1000
    return Costs(submit, scheduler, worker, hop, max(far - hop, 0), max(large - far, 0) / (8 << 20))


class Rehearsal(NamedTuple):
    run: Run
    serial: float  # the client's own seconds, before and after the graph
    vector_bytes: int  # that pass between the client and the workers


def rehearse(problem: h2dask.gallery.Problem, workers: int) -> tuple[Rehearsal, Rehearsal]:
    """The factorization and the solve, cut for so many workers but run here."""
    engine = Engine(dask.local.get_sync, None, workers, tuple(map(str, range(workers))))
    with mock.patch.object(Engine, "_local", lambda _: engine):
        A, b = problem.build(), np.ones(len(problem.points))
        start = time.perf_counter()
        F = h2dask.factorize(A, problem.factor_tol)
        middle = time.perf_counter()
        F.solve(b)
        end = time.perf_counter()
    factor, solve = F._data.runs[-1], F._latest_solve[0]
    return (
        Rehearsal(factor, middle - start - factor.seconds, 0),
        Rehearsal(solve, end - middle - solve.seconds, 2 * b.nbytes),
    )


def traffic(run: Run) -> int:
    homes = run.homes
    moves = {(need, homes[task]) for task in run.records for need in run.needs[task]}
    return sum(run.records[need].nbytes for need, home in moves if homes[need] != home)


def replay(rehearsal: Rehearsal, costs: Costs, cores: float = np.inf) -> float:
    """Seconds, if each worker takes its tasks as they become ready, and the scheduler hears of
    them one at a time. With `cores`, all processes share so many."""
    run = rehearsal.run
    missing = {task: len(run.needs[task]) for task in run.records}
    followers = defaultdict(list)
    for task in run.records:
        for need in run.needs[task]:
            followers[need].append(task)
    ready = dict.fromkeys(run.records, 0.0)
    events = sorted((0.0, False, task) for task in run.records if not missing[task])
    free: dict[str | None, float] = defaultdict(float)
    heard = 0.0
    while events:
        now, ended, task = heapq.heappop(events)
        home, record = run.homes[task], run.records[task]
        if not ended:
            free[home] = max(now, free[home]) + record.seconds + costs.worker
            heapq.heappush(events, (free[home], True, task))
            continue
        heard = max(now, heard) + costs.scheduler
        for other in followers[task]:
            delay = max(costs.hop - costs.scheduler - costs.worker, 0)
            if run.homes[other] != home:
                delay += costs.fetch + costs.byte * record.nbytes
            ready[other], missing[other] = max(ready[other], heard + delay), missing[other] - 1
            if not missing[other]:
                heapq.heappush(events, (ready[other], False, other))
    work = sum(r.seconds + costs.worker + costs.scheduler for r in run.records.values())
    # Vectors make two trips, since they pass through the scheduler.
    serial = rehearsal.serial + costs.submit * len(ready) + 2 * costs.byte * rehearsal.vector_bytes
    return serial + max(heard, (work + costs.byte * traffic(run)) / cores)


def real(client: Client, problem: h2dask.gallery.Problem) -> tuple[float, float]:
    A, factors = problem.build(scheduler=client), []
    for _ in range(2):
        F = None
        F, cost = step(client, lambda: h2dask.factorize(A, problem.factor_tol))
        factors.append(cost.seconds)
    b = np.ones(len(problem.points))
    return min(factors), min(step(client, lambda: F.solve(b))[1].seconds for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problem", default="covariance-2d")
    parser.add_argument("--n", type=int, default=1 << 20)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32, 64])
    parser.add_argument("--check", type=int, nargs="*", default=[1, 2], help="real clusters' sizes")
    o = parser.parse_args()
    problem, measured = h2dask.gallery.problem(o.problem, o.n), {}
    options = {"threads_per_worker": 1, "memory_limit": 0, "set_as_default": False, **LOOPBACK}
    with Client(n_workers=2, **options) as client:
        costs = calibrate(client)
    for workers in o.check:
        with Client(n_workers=workers, **options) as client:
            client.run(warm_up, o.problem)
            measured[workers] = real(client, problem)
    *delays, byte = costs._asdict().items()
    print(
        f"{o.problem}, n = {o.n:,}. Dask's costs:", *(f"{k} {v * 1e3:.2f} ms," for k, v in delays)
    )
    print(f"and {1e-9 / max(byte[1], 1e-12):.1f} GB/s. Projected, with a core for each process:")
    print("workers  factor s  speed-up   tasks  MB moved   solve s")
    warm_up(o.problem)
    checks, alone = [], None
    for workers in sorted({1, *o.workers, *o.check}):
        factor, solve = rehearse(problem, workers)
        seconds = replay(factor, costs)
        alone = alone or seconds
        print(
            f"{workers:7}{seconds:10.2f}{alone / seconds:10.1f}{len(factor.run.records):8}"
            f"{traffic(factor.run) / 1e6:10.0f}{replay(solve, costs):10.2f}",
            flush=True,
        )
        if workers in measured:
            replayed = [replay(each, costs, CPU_COUNT) for each in (factor, solve)]
            checks.append(
                f"{workers} on this machine's {CPU_COUNT} cores, replayed / measured: "
                f"factor {replayed[0]:.2f} / {measured[workers][0]:.2f} s, "
                f"solve {replayed[1]:.2f} / {measured[workers][1]:.2f} s"
            )
    print(*checks, sep="\n")


if __name__ == "__main__":
    main()
