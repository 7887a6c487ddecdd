"""Time a cluster of one-thread worker processes against as many threads, and count its traffic.

    python benchmarks/cluster.py [--n 1048576] [--workers 2] [--memory-limit 2GB]

The scheduler runs in the client's process, so "client" figures include it. Threads and workers
take turns, so that a drifting machine slows both. Times are medians.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import median_high
from typing import Any, NamedTuple

import dask
import numpy as np
from distributed import Client

import h2dask
from h2dask._bench.single import _peak_bytes, timed
from h2dask._bench.yardstick import gemm_unit

LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


class Step(NamedTuple):
    seconds: float
    client_cpu: float
    worker_cpu: float
    moved: int  # bytes that workers sent, to each other or to the client


def warm_up(name: str) -> None:
    """Load the compiled code, wherever tasks run."""
    problem = h2dask.gallery.problem(name, 4096)
    A = problem.build(scheduler="synchronous")
    F = h2dask.factorize(A, problem.factor_tol, scheduler="synchronous")
    F.solve(np.ones(4096), scheduler="synchronous")


@cache
def _local_matrix(name: str, n: int) -> tuple[h2dask.H2Matrix, float]:
    warm_up(name)
    problem = h2dask.gallery.problem(name, n)
    return problem.build(), problem.factor_tol


def on_threads(name: str, n: int, threads: int) -> tuple[float, float]:
    """The seconds of a factorization and of a solve."""
    with dask.config.set(num_workers=threads):
        F, seconds = timed(partial(h2dask.factorize, *_local_matrix(name, n)))
        return seconds, timed(lambda: F.solve(np.ones(n)))[1]


def _counters(dask_worker: Any) -> tuple[float, int]:
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total


def step(client: Client, work: Callable[[], Any]) -> tuple[Any, Step]:
    before, cpu = client.run(_counters), time.process_time()
    result, seconds = timed(work)
    cpu, after = time.process_time() - cpu, client.run(_counters)
    worker_cpu, moved = np.sum([np.subtract(after[w], before.get(w, 0)) for w in after], axis=0)
    return result, Step(seconds, cpu, worker_cpu, int(moved))


def largest_share(client: Client, F: h2dask.Factorization) -> float:
    futures = [future for field in F._data.fields for future in field.futures]
    sizes = client.nbytes([future.key for future in futures], summary=False)
    held = client.has_what().values()
    return max(sum(sizes.get(key, 0) for key in keys) for keys in held) / F.nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problem", default="covariance-2d")
    parser.add_argument("--n", type=int, default=1 << 20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory-limit", default="auto", help="of each worker, such as 2GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-threads", action="store_true", help="skip the run on threads")
    o = parser.parse_args()
    warnings.filterwarnings("error", "Sending large graph")
    print(f"{o.problem}, n = {o.n:,}, {o.workers} workers; one unit is {gemm_unit():.4f} s")

    size = {"n_workers": o.workers, "threads_per_worker": 1, "memory_limit": o.memory_limit}
    apart = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with apart, Client(**size, **LOOPBACK) as client:
        client.run(warm_up, o.problem)
        workers, problem = set(client.nthreads()), h2dask.gallery.problem(o.problem, o.n)
        b = problem.matvec(np.random.default_rng(0).standard_normal(o.n))
        A, build = step(client, problem.build)
        factors, local = [], []
        for _ in range(o.repeats):
            F = None
            if not o.no_threads:
                local.append(apart.submit(on_threads, o.problem, o.n, o.workers).result())
            F, cost = step(client, lambda: h2dask.factorize(A, problem.factor_tol))
            factors.append(cost)
        solves = [step(client, lambda: F.solve(b)) for _ in range(o.repeats)]
        factor, solve = median_high(factors), median_high(cost for _, cost in solves)
        share, peaks = largest_share(client, F), client.run(_peak_bytes)
        deaths = len(workers - set(peaks))

    print("step      seconds   tasks   client CPU s   worker CPU s   MB sent")
    runs = A._data.runs[-1], F._data.runs[-1], *F._latest_solve
    for run, (seconds, cpu, busy, moved) in zip(runs, (build, factor, solve), strict=True):
        tasks = len(run.needs)
        print(f"{run.kind:8}{seconds:9.2f}{tasks:8}{cpu:15.2f}{busy:15.2f}{moved / 1e6:10.1f}")
    if local:
        medians = np.median(local, axis=0)
        ratios = [cost.seconds / seconds for cost, (seconds, _) in zip(factors, local, strict=True)]
        print(f"on {o.workers} threads: factor {medians[0]:.2f} s, solve {medians[1]:.2f} s")
        print(f"factorization on workers / on threads: {np.median(ratios):.2f}")
    print(f"matrix {A.nbytes / 1e9:.2f} GB, factor {F.nbytes / 1e9:.2f} GB")
    print(f"sent while factoring {factor.moved / F.nbytes:.1%} of the factor")
    print(f"largest worker's share of the factor {share:.1%}")
    print(f"peak GB: client {_peak_bytes() / 1e9:.2f}, worker {max(peaks.values()) / 1e9:.2f}")
    residual = np.linalg.norm(problem.matvec(solves[0][0]) - b) / np.linalg.norm(b)
    print(f"workers lost {deaths}; residual against the true matrix {residual:.1e}")


if __name__ == "__main__":
    main()
