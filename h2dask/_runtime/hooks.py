"""What h2dask adds to a scheduler: the placement plugin, a survey, and two wrapped handlers.

No public hook hears of a worker before it retires, or adds to an adaptive cluster's target. The
wrappers change nothing while none of our tasks is involved, and `h2dask.scheduler-hooks` turns
them off.
"""

import math
from typing import Any

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Scheduler

from h2dask._runtime.handover import Handover, move
from h2dask._runtime.internals import convenience
from h2dask._runtime.placement import Placement

_HTTP_API = "distributed.http.scheduler.api"  # which calls methods, where clients call handlers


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
