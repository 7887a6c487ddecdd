"""What a solve on a cluster takes of the client and the scheduler, and of each worker's memory.

The points and b are random Dask arrays, and the solution stays on the workers. Each job has a
process of its own for its client and scheduler, so that its peak is its own. The workers are
started as on other hosts, with their nannies beside them.
"""

import logging
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import dask.array as da
import psutil
from distributed import Client

import h2dask
from h2dask._bench.running import peak_bytes
from h2dask_devtools.rehearsal.light import LOOPBACK
from h2dask_devtools.rehearsal.model import KERNELS, NUGGET

_CHUNK, _WARM_UP, _REST = 1 << 18, 1 << 15, 2.0  # points, points, seconds


class Footprint(NamedTuple):
    """CPU seconds, and bytes that were gained at the peak. The client's include the scheduler's."""

    client_seconds: float
    resting_seconds: float  # those of them that an idle cluster would have taken too
    worker_seconds: float
    client_bytes: int
    worker_bytes: list[int]


def _solve(n: int) -> None:
    rng, kernel = da.random.default_rng(0), KERNELS["covariance-2d"]
    points, b = rng.random((n, 2), chunks=(_CHUNK, 2)), rng.standard_normal(n, chunks=_CHUNK)
    h2dask.solve(points, kernel, b, nugget=NUGGET, rtol=1e-4, as_dask=True)


def _resident() -> int:
    return psutil.Process().memory_info().rss


@contextmanager
def _cluster(workers: int) -> Iterator[Client]:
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


def _measure(n: int, workers: int) -> Footprint:
    with _cluster(workers) as client:
        _solve(min(n // 4, _WARM_UP))
        time.sleep(_REST / 2)
        start = time.process_time()
        time.sleep(_REST)
        resting = (time.process_time() - start) / _REST
        held, busy = client.run(_resident), sum(client.run(time.process_time).values())
        own, start, began = _resident(), time.process_time(), time.perf_counter()
        _solve(n)
        return Footprint(
            client_seconds=time.process_time() - start,
            resting_seconds=resting * (time.perf_counter() - began),
            worker_seconds=sum(client.run(time.process_time).values()) - busy,
            client_bytes=peak_bytes() - own,
            worker_bytes=[peak - held[worker] for worker, peak in client.run(peak_bytes).items()],
        )


def footprint(n: int, workers: int) -> Footprint:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        return apart.submit(_measure, n, workers).result()


def print_clients_part(n: int) -> None:
    found = footprint(n, 2)
    print(
        f"solve, 2D, n = {n:,}: client and scheduler take {found.client_seconds:.1f} s of CPU, "
        f"{found.client_seconds / found.worker_seconds:.1%} of the workers' "
        f"{found.worker_seconds:.0f} s (idle, they would take "
        f"{found.resting_seconds / found.worker_seconds:.1%}), and gain "
        f"{found.client_bytes / 1e9:.2f} GB",
        flush=True,
    )


def print_shares(n: int, workers: int = 4) -> None:
    """A share is the even part of what one worker needs for the whole job."""
    alone, peaks = footprint(n, 1).worker_bytes[0], footprint(n, workers).worker_bytes
    print(
        f"solve, 2D, n = {n:,}: one worker gains {alone / 1e9:.2f} GB, and {workers} gain "
        f"{', '.join(f'{peak / 1e9:.2f}' for peak in peaks)}. The largest is "
        f"{max(peaks) * workers / alone:.2f} times its share",
        flush=True,
    )
