"""A scheduler plugin that keeps each shard's tasks together on one worker.

Tasks are restricted to their home loosely, so that Dask runs them whatever happens to it. That
leaves three things to mend. An idle worker would steal tasks and pull whole pieces after them.
The tasks of a dead worker would scatter, though halos were cut for them to be together. And a
task that found no worker at all is never offered to a newcomer outside its restrictions.
"""

import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin
from distributed.scheduler import TaskState

HOME = "h2dask-home"  # the annotation that names the worker for which a task was planned


def planned_home(task: TaskState) -> str | None:
    return task.annotations.get(HOME) if task.annotations else None


class Placement(SchedulerPlugin):
    """Touches no task but ours."""

    name = "h2dask-placement"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self._heirs: dict[str, str] = {}  # who stands in for each home that has gone
        self._vacant: list[str] = []  # homes that no newcomer has taken over
        self._leaving: dict[str, str] = {}  # the heir of each worker that is about to go

    def transition(self, key: Key, start: str, finish: str, *_: Any, **__: Any) -> None:
        if "processing" in (start, finish) and planned_home(task := self.scheduler.tasks[key]):
            worker = task.processing_on
            at_home = worker is not None and worker.address in (task.worker_restrictions or ())
            task.loose_restrictions = not at_home  # Dask steals only what is loose

    def update_graph(self, scheduler: Scheduler, *, tasks: list[Key], **_: Any) -> None:
        self._settle(scheduler.tasks[key] for key in tasks)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        inherited = [home for home, heir in self._heirs.items() if heir == worker]
        self._vacant += [home for home in (worker, *inherited) if home not in self._vacant]
        self._settle(scheduler.tasks.values())
        stranded = {task.key: "processing" for task in scheduler.unrunnable if planned_home(task)}
        scheduler.transitions(stranded, f"h2dask-settle-{uuid.uuid4().hex}")  # type: ignore[arg-type]

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        planned = set(map(planned_home, scheduler.tasks.values())) if self._vacant else set()
        self._heirs = {home: heir for home, heir in self._heirs.items() if home in planned}
        self._vacant = [home for home in self._vacant if home in planned and home != worker]
        if self._vacant:
            self._heirs[self._vacant.pop(0)] = worker
        if planned:
            self._settle(scheduler.tasks.values())

    def is_staying(self, address: str) -> bool:
        return address in self.scheduler.workers and address not in self._leaving

    @property
    def has_vacancy(self) -> bool:
        """Whether a worker has gone, and none has come since."""
        return bool(self._vacant)

    @property
    def heirs_of_leavers(self) -> Counter[str]:
        return Counter(self._leaving.values())

    def bequeath(self, address: str, heir: str) -> None:
        """From now on, what was planned for a worker that is about to retire runs on `heir`."""
        self._leaving[address] = heir
        inherited = [home for home, other in self._heirs.items() if other == address]
        self._heirs |= dict.fromkeys([address, *inherited], heir)
        self._settle(self.scheduler.tasks.values())

    def stay(self, addresses: Iterable[str]) -> None:
        """These workers have gone, or will not after all."""
        for address in addresses:
            if self._leaving.pop(address, None) and address in self.scheduler.workers:
                self._settle(self.scheduler.tasks.values())

    def _settle(self, tasks: Iterable[TaskState]) -> None:
        for task in tasks:
            if home := planned_home(task):
                worker = home if self.is_staying(home) else self._heir(home)
                task.worker_restrictions = {worker} if worker else None

    def _heir(self, home: str) -> str | None:
        if not self.is_staying(self._heirs.get(home, "")):
            staying = [w for w in self.scheduler.workers.values() if self.is_staying(w.address)]
            if not staying:
                return None
            burdens, running = list(self._heirs.values()), self.scheduler.running
            self._heirs[home] = min(
                staying, key=lambda w: (w not in running, burdens.count(w.address), w.nbytes)
            ).address
        return self._heirs[home]
