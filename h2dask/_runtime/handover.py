"""The scheduler's part in moving blocks: at a client's request, and from a worker that retires.

Dask hands a retiring worker's results over only if another worker is running at that moment, and
drops its running tasks. Workers that start together also reach their `--lifetime` together. So
those with our blocks leave one at a time, each after its tasks have ended and an heir has them.
"""

import asyncio
import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Scheduler
from distributed.scheduler import WorkerState

from h2dask._runtime.placement import Placement, planned_home

_BATCH = 256 << 20  # bytes that a worker fetches at a time
_POLL = 0.05  # seconds


async def move(scheduler: Scheduler, targets: Mapping[Key, str]) -> None:
    """Put results on other workers. They keep their lineage, and what fails stays where it is."""
    by_worker = defaultdict(list)
    for key, address in targets.items():
        by_worker[address].append(key)
    await asyncio.gather(*(_fetch(scheduler, worker, keys) for worker, keys in by_worker.items()))


async def _fetch(scheduler: Scheduler, address: str, keys: list[Key]) -> None:
    while keys and (worker := scheduler.workers.get(address)) in scheduler.running:
        batch, nbytes = {}, 0
        while keys and nbytes < _BATCH:
            if (task := scheduler.tasks.get(keys.pop())) and task.who_has:
                batch[task.key] = [holder.address for holder in task.who_has]
                nbytes += task.get_nbytes()
        fetching = asyncio.ensure_future(scheduler.gather_on_worker(address, batch))
        while not fetching.done() and worker in scheduler.running:  # a paused one fetches nothing
            await asyncio.wait([fetching], timeout=_POLL)
        spare = defaultdict(list)
        for key in batch:
            holders = scheduler.tasks[key].who_has if key in scheduler.tasks else None
            for holder in holders - {worker} if holders and worker in holders else ():
                spare[holder.address].append(key)
        for other, dropped in spare.items():
            scheduler.request_remove_replicas(other, dropped, stimulus_id=uuid.uuid4().hex)


def _only_here(worker: WorkerState) -> list[Key]:
    ours = filter(planned_home, worker.has_what)
    return [task.key for task in ours if task.who_has == {worker}]


class Handover:
    """Stands before the scheduler's handler `retire_workers`."""

    def __init__(self, scheduler: Scheduler, placement: Placement) -> None:
        self._scheduler, self._placement = scheduler, placement
        self._retire = scheduler.handlers["retire_workers"]
        self._turn = asyncio.Lock()
        self._queued: set[str] = set()

    async def retire_workers(self, workers: Collection[str] | None = None, **options: Any) -> Any:
        scheduler, names = self._scheduler, set(map(str, options.get("names") or ()))
        named = {w.address for w in scheduler.workers.values() if str(w.name) in names}
        leaving = {*(workers or ()), *named} & scheduler.workers.keys()
        if not any(map(self._is_ours, leaving)):
            return await self._retire(workers=workers, **options)
        # A worker that asks for itself is at the end of its lifetime, and may well be replaced.
        by_itself = str(options.get("stimulus_id")).startswith("worker-close-gracefully")
        patience = parse_timedelta(dask.config.get("h2dask.handover-timeout", "60s"))
        deadline = time.monotonic() + patience
        self._queued |= leaving
        try:
            async with self._turn:
                while by_itself and self._awaits_newcomer(leaving) and time.monotonic() < deadline:
                    await asyncio.sleep(_POLL)
                await asyncio.gather(*(self._bequeath(w, leaving, patience) for w in leaving))
                retired = await self._retire(workers=workers, **options)
                await asyncio.sleep(_POLL)  # so that its new status reaches it before this answer
                return retired
        finally:
            self._queued -= leaving
            self._placement.stay(leaving)

    def _is_ours(self, address: str) -> bool:
        worker = self._scheduler.workers[address]
        return any(map(planned_home, (*worker.has_what, *worker.processing)))

    def _awaits_newcomer(self, leaving: set[str]) -> bool:
        """Whether no other worker is staying, and one has left that may be replaced."""
        workers = self._scheduler.workers
        staying = {worker.address for worker in self._scheduler.running} - self._queued
        needed = any(address in workers and self._is_ours(address) for address in leaving)
        return needed and not staying and self._placement.has_vacancy

    async def _bequeath(self, address: str, leaving: set[str], patience: float) -> None:
        scheduler, deadline = self._scheduler, time.monotonic() + patience
        others = [worker for worker in scheduler.running if worker.address not in leaving]
        if not others or (worker := scheduler.workers.get(address)) is None:
            return
        heirs = self._placement.heirs_of_leavers
        heir = min(others, key=lambda w: (w.address in self._queued, heirs[w.address], w.nbytes))
        self._placement.bequeath(address, heir.address)
        while address in scheduler.workers and heir in scheduler.running:
            busy = any(map(planned_home, worker.processing))
            await move(scheduler, dict.fromkeys(_only_here(worker), heir.address))
            if not busy or time.monotonic() > deadline:
                return
            await asyncio.sleep(_POLL)


def install(dask_scheduler: Any = None) -> None:
    """Add the placement plugin, and the handlers that clients call."""
    scheduler = dask_scheduler
    if Placement.name in scheduler.plugins:
        return
    placement = Placement(scheduler)
    scheduler.add_plugin(placement, name=Placement.name)

    async def survey(keys: list[Key], moves: list[tuple[Key, str]]) -> dict[str, Any]:
        """After any moves: who has each key, and each staying worker's threads and memory."""
        await move(scheduler, dict(moves))
        tasks = [scheduler.tasks.get(key) for key in keys]
        return {
            "holders": [[w.address for w in task and task.who_has or ()] for task in tasks],
            "workers": {
                address: (worker.nthreads, worker.memory_limit or 0)
                for address, worker in scheduler.workers.items()
                if placement.is_staying(address)
            },
        }

    scheduler.handlers["h2dask_survey"] = survey
    with suppress(KeyError):  # Dask has changed, and retires workers in its own way
        scheduler.handlers["retire_workers"] = Handover(scheduler, placement).retire_workers
