"""One-thread worker processes: their time against as many threads, and what a solve takes of the
client and of each worker's memory. The scheduler runs in the client's process."""

import argparse
import logging
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import psutil
from distributed import Client

import h2dask
from h2dask._cli.bench.harness import (
    LOOPBACK,
    add_options,
    apart,
    on_threads,
    peak_bytes,
    positive,
    print_table,
    timed,
)
from h2dask._cli.bench.jobs import Matrix, normal

_CHUNK, _WARM_UP = 1 << 18, 1 << 15  # points
_STEPS = "`factorize(A, 1e-6)`", "`F.solve`", "`A @ x`", "`solve(rtol=1e-6)`"


@contextmanager
def _cluster(workers: int) -> Iterator[Client]:
    """The workers are started as on other hosts, with their nannies beside them."""
    with Client(n_workers=0, silence_logs=logging.ERROR, **LOOPBACK) as client:
        options = f"--nworkers {workers} --nthreads 1 --memory-limit 0 --host 127.0.0.1"
        options += " --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 60"
        command = sys.executable, "-m", "dask", "worker", client.scheduler.address, *options.split()
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                client.wait_for_workers(workers, timeout=120)
                yield client
            finally:
                process.terminate()


def _seconds(name: str, n: int, repeats: int) -> np.ndarray:
    """The median of each step, on the active client or else on threads."""
    (points, kernel, nugget, _), b, rounds = Matrix.named(name, n), normal(n), []
    warnings.filterwarnings("ignore", ".*made it indefinite")  # as a fixed tol does at large n
    A = h2dask.from_kernel(points, kernel, nugget=nugget, tol=1e-7)
    for _ in range(repeats + 1):  # the first loads the compiled code
        F, factoring = timed(partial(h2dask.factorize, A, 1e-6))
        F.solve(b)  # which may move its blocks
        rounds.append([factoring, timed(partial(F.solve, b))[1], timed(partial(A.dot, b))[1]])
        del F
        rounds[-1].append(timed(partial(h2dask.solve, points, kernel, b, nugget=nugget))[1])
    return np.median(rounds[1:], axis=0)


def _compared(name: str, n: int, workers: int, repeats: int) -> list[list[str]]:
    with on_threads(workers):
        here = _seconds(name, n, repeats)
    with _cluster(workers):
        there = _seconds(name, n, repeats)
    both = zip(_STEPS, here, there, strict=True)
    return [[step, name, f"{n:,}", f"{a:.2f}", f"{b:.2f}"] for step, a, b in both]


class _Footprint(NamedTuple):
    client_share: float  # its CPU and the scheduler's, over the workers'
    client_bytes: int  # that were gained at the peak, like the next
    worker_bytes: int  # the most of any


def _solve(n: int) -> None:
    rng, kernel = da.random.default_rng(0), h2dask.kernels.Exponential(0.1)
    points, b = rng.random((n, 2), chunks=(_CHUNK, 2)), rng.standard_normal(n, chunks=_CHUNK)
    h2dask.solve(points, kernel, b, nugget=0.01, rtol=1e-4, as_dask=True)


def _resident() -> int:
    return psutil.Process().memory_info().rss


def _footprint(n: int, workers: int) -> _Footprint:
    with _cluster(workers) as client:
        _solve(min(n // 4, _WARM_UP))
        held, busy = client.run(_resident), sum(client.run(time.process_time).values())
        own, start = _resident(), time.process_time()
        _solve(n)
        share = (time.process_time() - start) / (sum(client.run(time.process_time).values()) - busy)
        peaks = (peak - held[worker] for worker, peak in client.run(peak_bytes).items())
        return _Footprint(share, peak_bytes() - own, max(peaks))


def _footprints(shrink: int) -> Iterator[list[object]]:
    for power, workers in (20, 1), (20, 2), (20, 4), (22, 2):
        x = apart(_footprint, n := 1 << power - shrink, workers)
        yield [f"{n:,}", workers, f"{x.client_share:.1%}", *(f"{gain / 1e9:.2f}" for gain in x[1:])]


def tables(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    add = parser.add_argument
    add("--problem", choices=["covariance-2d", "covariance-3d"], default="covariance-2d")
    add("--workers", type=positive, default=2)
    add("--table", action="store_true", help="the manual's figures, at their own sizes (15 GB)")
    add_options(parser, n=1 << 20, repeats=3, shrink=0)

    def run(o: argparse.Namespace) -> None:
        if o.table:
            header = "n", "Workers", "Client's CPU", "Client's added GB", "A worker's most added GB"
            print_table(header, _footprints(o.shrink), "`solve` in 2D, on Dask arrays")
        cases = (
            {"covariance-2d": 1 << 20, "covariance-3d": 1 << 15} if o.table else {o.problem: o.n}
        )
        runs = (apart(_compared, x, n >> o.shrink, o.workers, o.repeats) for x, n in cases.items())
        header = "Call", "Problem", "n", f"Seconds on {o.workers} threads", "On as many workers"
        print_table(header, (row for rows in runs for row in rows))

    return run
