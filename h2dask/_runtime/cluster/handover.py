"""What h2dask adds to a scheduler, and its part in moving blocks from worker to worker.

Dask hands a retiring worker's results over only if another worker is running at that moment, and
drops its running tasks. Workers that start together also reach their `--lifetime` together. So
those with our blocks leave one at a time, each after its tasks have ended and a successor has them.

No public hook hears of a worker before it retires, or adds to an adaptive cluster's target. The
wrappers change nothing while none of our tasks is involved, and `h2dask.scheduler-hooks` turns
them off.
"""

import asyncio
import math
import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Scheduler

from h2dask._runtime.cluster.placement import Placement, assigned_worker
from h2dask._runtime.internals import convenience

if TYPE_CHECKING:
    from distributed.scheduler import WorkerState

_BATCH = 256 << 20  # bytes that a worker fetches at a time
_POLL = 0.05  # seconds
_HANDOVER = "handing blocks on when a worker retires"
_CHOOSING = {"names", "n", "memory_ratio", "key", "minimum", "target", "attribute"}  # who retires
_HTTP_API = "distributed.http.scheduler.api"  # which calls methods, where clients call handlers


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
        for task in filter(None, map(scheduler.tasks.get, batch)):
            # A worker fails if it is told to drop what it is reading. Dask drops that copy later.
            readers = {reader.processing_on for reader in task.waiters or ()}
            holders = task.who_has or set()
            for holder in holders - readers - {worker} if worker in holders else ():
                spare[holder.address].append(task.key)
        for other, dropped in spare.items():
            scheduler.request_remove_replicas(other, dropped, stimulus_id=uuid.uuid4().hex)


def _only_here(worker: "WorkerState") -> list[Key]:
    ours = filter(assigned_worker, worker.has_what)
    return [task.key for task in ours if task.who_has == {worker}]


class Handover:
    """Stands before the scheduler's handler `retire_workers`."""

    def __init__(self, scheduler: Scheduler, placement: Placement) -> None:
        self._scheduler, self._placement = scheduler, placement
        self._retire = scheduler.handlers["retire_workers"]
        self._turn = asyncio.Lock()
        self._queued: set[str] = set()

    async def retire_workers(self, workers: Collection[Any] | None = None, **options: Any) -> Any:
        leaving: set[str] = set()
        with convenience(_HANDOVER):
            named = self._addresses(workers, options)
            if self._queued or any(map(self._is_ours, named)):  # blocks may be on their way to it
                leaving = named
        if not leaving:
            return await self._retire(workers=workers, **options)
        # A worker that asks for itself is at the end of its lifetime, and may well be replaced.
        by_itself = str(options.get("stimulus_id")).startswith("worker-close-gracefully")
        self._queued |= leaving
        try:
            async with self._turn:
                with convenience(_HANDOVER):
                    await self._hand_over(leaving, by_itself)
                rest = {name: value for name, value in options.items() if name not in _CHOOSING}
                retired = await self._retire(workers=list(leaving), **rest)
                await asyncio.sleep(_POLL)  # so that its new status reaches it before this answer
                return retired
        finally:
            self._queued -= leaving
            self._placement.stay(leaving)

    def _addresses(self, workers: Collection[Any] | None, options: Mapping[str, Any]) -> set[str]:
        """Of the workers that a request means: by address, by name, or by their number.

        `SpecCluster` passes names for addresses, and one name for all the processes of a job.
        """
        present, names = self._scheduler.workers, options.get("names")
        if workers is None and names is None:
            choice = {name: value for name, value in options.items() if name in _CHOOSING}
            return set(self._scheduler.workers_to_close(**choice))
        wanted = set(map(str, (*(workers or ()), *(names or ()))))
        called = {str(worker.name): address for address, worker in present.items()}
        jobs = wanted - called.keys()
        found = {
            a for name, a in called.items() if name in wanted or name.rsplit("-", 1)[0] in jobs
        }
        return found | wanted & present.keys()

    async def _hand_over(self, leaving: set[str], by_itself: bool) -> None:
        patience = parse_timedelta(dask.config.get("h2dask.handover-timeout", "60s"))
        deadline = time.monotonic() + patience
        while by_itself and self._awaits_newcomer(leaving) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL)
        await asyncio.gather(*(self._migrate(w, leaving, patience) for w in leaving))

    def _is_ours(self, address: str) -> bool:
        worker = self._scheduler.workers[address]
        return any(map(assigned_worker, (*worker.has_what, *worker.processing)))

    def _awaits_newcomer(self, leaving: set[str]) -> bool:
        """Whether no other worker is running and staying, but one may soon be. Either one has left
        and may be replaced, or one is there that is still starting, or is paused."""
        workers = self._scheduler.workers
        staying = {worker.address for worker in self._scheduler.running} - self._queued
        needed = any(address in workers and self._is_ours(address) for address in leaving)
        is_coming = self._placement.has_vacancy or bool(workers.keys() - self._queued)
        return needed and not staying and is_coming

    async def _migrate(self, address: str, leaving: set[str], patience: float) -> None:
        scheduler, deadline = self._scheduler, time.monotonic() + patience
        others = [worker for worker in scheduler.running if worker.address not in leaving]
        if not others or (worker := scheduler.workers.get(address)) is None:
            return
        successors = self._placement.successors_of_leavers
        successor = min(
            others, key=lambda w: (w.address in self._queued, successors[w.address], w.nbytes)
        )
        self._placement.migrate(address, successor.address)
        while address in scheduler.workers and successor in scheduler.running:
            busy = any(map(assigned_worker, worker.processing))
            await move(scheduler, dict.fromkeys(_only_here(worker), successor.address))
            if not busy or time.monotonic() > deadline:
                return
            await asyncio.sleep(_POLL)


def wants_hooks() -> bool:
    return bool(dask.config.get("h2dask.scheduler-hooks", True))


class _Demand:
    """Stands before the scheduler's handler `adaptive_target`. Dask counts only the tasks that are
    ready, and of ours those are one color of one level."""

    def __init__(self, scheduler: Scheduler, placement: Placement) -> None:
        self._scheduler, self._placement = scheduler, placement
        self.was_asked = False  # so the cluster is adaptive

    def wrap(self) -> None:
        self._target = self._scheduler.handlers["adaptive_target"]
        self._scheduler.handlers["adaptive_target"] = self.adaptive_target
        # Monitors call the method too, and their asking does not make a cluster adaptive.
        if _HTTP_API in dask.config.get("distributed.scheduler.http.routes"):
            self._scheduler.adaptive_target = self.adaptive_target  # type: ignore[method-assign]

    def adaptive_target(self, target_duration: Any = None, **options: Any) -> int:
        target, self.was_asked = self._target(target_duration=target_duration, **options), True
        with convenience("asking an adaptive cluster for workers"):
            usual = dask.config.get("distributed.adaptive.target-duration")
            duration = parse_timedelta(target_duration or usual)
            (seconds, width), workers = self._placement.backlog(), self._scheduler.workers.values()
            threads = max((worker.nthreads for worker in workers), default=1)
            target = max(target, math.ceil(min(seconds / duration, width) / threads))
        return target


def install(with_hooks: bool, dask_scheduler: Any = None) -> None:
    """Runs on the scheduler. A second call does nothing."""
    scheduler = dask_scheduler
    if Placement.name in scheduler.plugins:
        return
    placement = Placement(scheduler)
    scheduler.add_plugin(placement, name=Placement.name)
    demand = _Demand(scheduler, placement)

    async def survey(keys: list[Key], moves: list[tuple[Key, str]]) -> dict[str, Any] | None:
        """After any moves: who has each key, and each staying worker's threads and memory."""
        with convenience("moving blocks between workers"):
            await move(scheduler, dict(moves))
        with convenience("the scheduler's survey"):
            tasks = [scheduler.tasks.get(key) for key in keys]
            return {
                "holders": [[w.address for w in task and task.who_has or ()] for task in tasks],
                "workers": {
                    address: (worker.nthreads, worker.memory_limit or 0, worker.nbytes)
                    for address, worker in scheduler.workers.items()
                    if placement.is_staying(address)
                },
                "is_adaptive": demand.was_asked,
            }
        return None

    scheduler.handlers["h2dask_survey"] = survey
    if with_hooks and wants_hooks():
        with convenience("handing blocks on when a worker retires"):
            retire: Any = Handover(scheduler, placement).retire_workers
            scheduler.handlers["retire_workers"] = scheduler.retire_workers = retire
        with convenience("asking an adaptive cluster for workers"):
            demand.wrap()
