"""What the hardware allows: a bandwidth probe and a GEMM probe, on all threads at once."""

import asyncio
import ipaddress
import logging
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from dask.utils import parse_bytes
from distributed import Scheduler, rpc

from h2dask._profile.recorder import client_of, recorder_of
from h2dask._profile.records import Ceilings, Run
from h2dask._runtime.devices import is_card, open_device
from h2dask._runtime.internals import internal
from h2dask._runtime.task import one_blas_thread

_SECONDS = 0.2  # of each probe
_GEMM_SIZE = 384
_CACHES_READ = 4  # a host's threads together read this many times its last-level cache
_ASSUMED_CACHE, _LEAST_BYTES, _MOST_BYTES = 64 << 20, 16 << 20, 512 << 20
_PATIENCE = 60  # seconds that a worker may take to answer
_logger = logging.getLogger("h2dask")


def _cache_bytes() -> int:
    """The total size of this host's last-level caches, where Linux tells it."""
    sizes = {}
    try:
        for folder in Path("/sys/devices/system/cpu").glob("cpu[0-9]*/cache/index[2-9]"):
            level, cores, size = (
                (folder / name).read_text().strip() for name in ("level", "shared_cpu_list", "size")
            )
            sizes[level, cores] = parse_bytes(size + "iB")
    except (OSError, ValueError):
        return _ASSUMED_CACHE
    return sum(sizes.values()) or _ASSUMED_CACHE


def _rate(
    step: Callable[[], object], amount: float, together: threading.Barrier
) -> tuple[float, float]:
    """The `amount` per second of `step` while the other threads do the same, and the share of a
    core that this thread got."""
    step()
    together.wait(_PATIENCE)
    began, cpu, steps = time.perf_counter(), time.thread_time(), list[float]()
    while (now := time.perf_counter()) - began < _SECONDS or not steps:
        step()
        steps.append(time.perf_counter() - now)
    # The quicker steps are those that other work did not hold up.
    return amount / np.quantile(steps, 0.1), min((time.thread_time() - cpu) / (now - began), 1.0)


def _probe(threads: int, host_threads: int) -> list[tuple[float, ...]]:
    """Each thread's bytes and flops per second, and CPU share. NumPy's products release the GIL."""
    nbytes = min(max(_CACHES_READ * _cache_bytes() // host_threads, _LEAST_BYTES), _MOST_BYTES)
    together = threading.Barrier(threads)

    def one_thread(_: int) -> tuple[float, ...]:
        x, y = np.ones((2, nbytes // 16))
        a, b, c = np.ones((3, _GEMM_SIZE, _GEMM_SIZE))
        reading, first = _rate(lambda: np.dot(x, y), x.nbytes + y.nbytes, together)
        multiplying, second = _rate(lambda: np.dot(a, b, out=c), 2 * _GEMM_SIZE**3, together)
        return reading, multiplying, min(first, second)

    with one_blas_thread, ThreadPoolExecutor(threads, "h2dask-probe") as pool:
        return list(pool.map(one_thread, range(threads)))


def _average(rates: list[tuple[float, ...]], place: str) -> Ceilings:
    reading, multiplying, share = map(statistics.fmean, zip(*rates, strict=True))
    return Ceilings(reading, multiplying, len(rates), place, share)


@cache
def measure_here(threads: int) -> Ceilings:
    return _average(_probe(threads, threads), "this machine")


@cache
def measure_card(device: str) -> Ceilings:
    card = open_device(device)
    copying, multiplying = card.ceilings()
    return Ceilings(copying, multiplying, 1, card.model, is_card=True)


async def _probe_card(device: str) -> Ceilings:
    return await asyncio.to_thread(measure_card, device)


def _ready() -> None:
    """Makes a worker import this module, which takes longer than the probes do."""


async def _probe_worker(host_threads: dict[str, int], dask_worker: Any = None) -> list:
    threads = dask_worker.state.nthreads
    return await asyncio.to_thread(_probe, threads, host_threads[dask_worker.address])


async def _on_workers(scheduler: Scheduler, workers: list[str], function: Any, *args: Any) -> list:
    """What `Client.run` does, from the scheduler."""

    dumps = internal("distributed.protocol.pickle", "dumps")

    async def on(address: str) -> Any:
        async with rpc(address, connection_args=scheduler.connection_args) as worker:
            reply = await worker.run(function=dumps(function), args=dumps(args))
        if reply["status"] != "OK":
            raise RuntimeError(f"{address}: {reply.get('exception_text')}")
        return reply["result"]

    return await asyncio.wait_for(asyncio.gather(*map(on, workers)), _PATIENCE)


def is_idle(scheduler: Scheduler) -> bool:
    return not any(worker.processing for worker in scheduler.workers.values())


async def measure_workers(dask_scheduler: Any = None, retry: bool = False) -> Ceilings | None:
    """The cluster's ceilings. Workers are probed when their set has changed, or on `retry` if the
    last probe failed or was disturbed; and only while they are idle, since a probe and a run would
    spoil each other's figures."""
    scheduler, recorder = dask_scheduler, recorder_of(dask_scheduler)
    async with recorder.probing:
        workers = dict(scheduler.workers)
        if retry and (recorder.ceilings is None or recorder.ceilings.disturbed):
            recorder.probed = frozenset()
        if not workers or recorder.probed == workers.keys() or not is_idle(scheduler):
            return recorder.ceilings
        hosts: Counter[str] = Counter()
        for worker in workers.values():
            hosts[worker.host] += worker.nthreads
        sharing = {address: hosts[worker.host] for address, worker in workers.items()}
        try:
            await _on_workers(scheduler, list(workers), _ready)
            tasks_so_far = scheduler.n_tasks
            if is_idle(scheduler):
                rates = await _on_workers(scheduler, list(workers), _probe_worker, sharing)
                if is_idle(scheduler) and scheduler.n_tasks == tasks_so_far:
                    recorder.ceilings = _average([*chain(*rates)], "the workers")
                    recorder.probed = frozenset(workers)
                    for device in list(recorder.cards):  # of one worker, since several may share it
                        found = await _on_workers(scheduler, [*workers][:1], _probe_card, device)
                        recorder.cards[device] = Ceilings(*found[0])
        except Exception as error:  # ceilings are an extra, which no run should fail for
            _logger.warning("h2dask could not measure the workers' ceilings: %s", error)
            recorder.probed = frozenset(workers)
        return recorder.ceilings


async def _ceilings_of(device: str, dask_scheduler: Any = None) -> Ceilings | None:
    await measure_workers(dask_scheduler)
    return recorder_of(dask_scheduler).ceilings_of(device)


def _is_here(worker: str) -> bool:
    try:
        host = urlsplit(worker).hostname or ""
        return worker.startswith("inproc:") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def ceilings_for(run: Run) -> Ceilings | None:
    """The ceilings of the place where `run` ran, if they are known or can still be measured."""
    if run.ceilings is not None:
        return run.ceilings
    if client := client_of(run):
        return client.run_on_scheduler(_ceilings_of, run.device)
    if run.cluster is None or all(_is_here(record.worker) for record in run.records.values()):
        return measure_card(run.device) if is_card(run.device) else measure_here(run.threads)
    return None
