"""A real scheduler with many light workers, which share one process and pay for the network."""

import asyncio
import logging
import multiprocessing
from collections.abc import Collection, Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import Any

import dask
import psutil
from dask.typing import Key
from distributed import Client, Worker

import h2dask_devtools.rehearsal.acting  # noqa: F401  (so that the workers do not load it during a rehearsal)

LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# What a worker does for its own upkeep would count many times in one process.
_RESTFUL = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.limit": "2h",
}


class _Light(Worker):
    """It fetches weights, and then waits as long as the bytes would have taken."""

    def __init__(self, *args: Any, per_byte: float, delay: float, **options: Any) -> None:
        super().__init__(*args, **options)
        self._per_byte, self._delay, self._line = per_byte, delay, asyncio.Lock()

    async def gather_dep(
        self, worker: str, to_gather: Collection[Key], total_nbytes: int, *, stimulus_id: str
    ) -> Any:
        event = await super().gather_dep(worker, to_gather, total_nbytes, stimulus_id=stimulus_id)
        async with self._line:
            await asyncio.sleep(total_nbytes * self._per_byte + self._delay)
        return event


def _serve(address: str, count: int, per_byte: float, delay: float) -> None:
    async def serve() -> None:
        async with AsyncExitStack() as stack:
            options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, **LOOPBACK}
            workers = [
                await stack.enter_async_context(
                    _Light(address, per_byte=per_byte, delay=delay, **options)
                )
                for _ in range(count)
            ]
            await asyncio.gather(*(worker.finished() for worker in workers))

    logging.disable(logging.ERROR)
    with dask.config.set(_RESTFUL):
        asyncio.run(serve())


@contextmanager
def light_cluster(
    count: int, per_byte: float, delay: float
) -> Iterator[tuple[Client, psutil.Process]]:
    """A client whose scheduler is in this process, and the process of the workers."""
    with Client(
        n_workers=0, set_as_default=False, silence_logs=logging.CRITICAL, **LOOPBACK
    ) as client:
        arguments = client.scheduler.address, count, per_byte, delay
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments)
        process.start()
        try:
            client.wait_for_workers(count, timeout=120)
            yield client, psutil.Process(process.pid)
        finally:
            process.kill()
            process.join()
