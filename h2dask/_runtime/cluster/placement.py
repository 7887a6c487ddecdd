"""A scheduler plugin that keeps each shard's tasks together on one worker.

Tasks are restricted to their worker loosely, so that Dask runs them whatever happens to it. That
leaves four things to mend. An idle worker would steal tasks and pull whole pieces after them.
The tasks of a dead worker would scatter, though halos were cut for them to be together. A task that
found no worker at all is never offered to a newcomer outside its restrictions. And a newcomer
would get nothing of a graph that is already running.
"""

import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from statistics import fmean
from typing import TYPE_CHECKING, Any

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin

from h2dask._runtime.cluster.recomputing import CHECKING, remember
from h2dask._runtime.internals import convenience

if TYPE_CHECKING:
    from distributed.scheduler import TaskState

ASSIGNED = "h2dask-worker"  # the annotation that names the worker for which a task was planned,
NOWHERE = "nowhere"  # or this, if there was none
PLACE = "h2dask-place"  # where in the tree's order its clusters start, from 0 to 1
_TASKS_TIMED = 64


def assigned_worker(task: "TaskState") -> str | None:
    return task.annotations.get(ASSIGNED) if task.annotations else None


def _place(task: "TaskState") -> float | None:
    return task.annotations.get(PLACE) if task.annotations else None


class Placement(SchedulerPlugin):
    """Touches no task but ours."""

    name = "h2dask-placement"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self._successors: dict[str, str] = {}  # for each assigned worker that has gone
        self._vacant: list[str] = []  # assigned workers that no newcomer has taken over
        self._leaving: dict[str, str] = {}  # the successor of each worker that is about to go
        self._seconds: deque[float] = deque(maxlen=_TASKS_TIMED)  # of the latest tasks
        self._processors: dict[str, str] = {}  # the kind of each worker that has run a task
        self._is_broken = False

    def _guarded(self) -> AbstractContextManager[None]:
        return convenience("keeping tasks on their workers", self._give_up)

    def _give_up(self) -> None:
        """From now on no restriction is strict, since nothing might lift it."""
        self._is_broken = True

    def transition(
        self, key: Key, start: str, finish: str, *_: Any, startstops: Any = (), **news: Any
    ) -> None:
        if "processing" not in (start, finish):
            return
        with self._guarded():
            if assigned_worker(task := self.scheduler.tasks[key]):
                task.loose_restrictions = True
                worker, wanted = task.processing_on, task.worker_restrictions or ()
                if worker is not None and worker.address in wanted and not self._is_broken:
                    task.loose_restrictions = False  # Dask steals only what is loose
                spans = (each for each in startstops or () if each["action"] == "compute")
                self._seconds.extend(each["stop"] - each["start"] for each in spans)
        if finish == "memory":
            with convenience(CHECKING):
                if processor := remember(self.scheduler.tasks[key]):
                    self._processors[news["worker"]] = processor

    def update_graph(self, scheduler: Scheduler, *, tasks: Sequence[Key] = (), **_: Any) -> None:
        with self._guarded():
            self._settle(scheduler.tasks[key] for key in tasks)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        inherited = [
            assigned for assigned, successor in self._successors.items() if successor == worker
        ]
        self._vacant += [
            assigned for assigned in (worker, *inherited) if assigned not in self._vacant
        ]
        with self._guarded():
            self._settle(scheduler.tasks.values())
            stranded = {t.key: "processing" for t in scheduler.unrunnable if assigned_worker(t)}
            scheduler.transitions(stranded, f"h2dask-settle-{uuid.uuid4().hex}")  # type: ignore[arg-type]

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        with self._guarded():
            planned = set(map(assigned_worker, scheduler.tasks.values()))
            self._successors = {
                assigned: successor
                for assigned, successor in self._successors.items()
                if assigned in planned
            }
            self._vacant = [
                assigned for assigned in self._vacant if assigned in planned and assigned != worker
            ]
            if self._vacant:
                self._successors[self._vacant.pop(0)] = worker
            elif len(scheduler.workers) > 1:
                self._share_with(worker)
            self._settle(scheduler.tasks.values())

    def _waiting(self) -> list["TaskState"]:
        tasks = self.scheduler.tasks.values()
        return [task for task in tasks if task.state == "waiting" and _place(task) is not None]

    def _share_with(self, newcomer: str) -> None:
        """Give it the later half of the shards of the worker that has the most of them."""
        by_worker = defaultdict(list)
        for task in self._waiting():
            by_worker[self._stand_in(assigned_worker(task) or NOWHERE)].append(task)
        tasks = max(by_worker.values(), key=lambda own: len({*map(_place, own)}), default=[])
        places = sorted({_place(task) or 0.0 for task in tasks})
        given = set(places[(len(places) + 1) // 2 :])
        for task in tasks:
            if task.annotations and _place(task) in given:
                task.annotations[ASSIGNED] = newcomer

    def backlog(self) -> tuple[float, int]:
        """About the seconds of the tasks that wait for others, and the threads they can use."""
        waiting = self._waiting()
        return len(waiting) * fmean(self._seconds or [0.0]), len({*map(_place, waiting)})

    def is_staying(self, address: str) -> bool:
        return address in self.scheduler.workers and address not in self._leaving

    @property
    def has_vacancy(self) -> bool:
        """Whether a worker has gone, and none has come since."""
        return bool(self._vacant)

    @property
    def successors_of_leavers(self) -> Counter[str]:
        return Counter(self._leaving.values())

    def migrate(self, address: str, successor: str) -> None:
        """From now on, what was planned for a retiring worker runs on `successor`."""
        self._leaving[address] = successor
        inherited = [worker for worker, other in self._successors.items() if other == address]
        self._successors |= dict.fromkeys([address, *inherited], successor)
        self._settle(self.scheduler.tasks.values())

    def stay(self, addresses: Iterable[str]) -> None:
        """These workers have gone, or will not after all."""
        known = [address for address in addresses if self._leaving.pop(address, None)]
        with self._guarded():
            if any(address in self.scheduler.workers for address in known):
                self._settle(self.scheduler.tasks.values())

    def _settle(self, tasks: Iterable["TaskState"]) -> None:
        for task in tasks:
            if assigned := assigned_worker(task):
                worker = self._stand_in(assigned)
                task.worker_restrictions = {worker} if worker else None

    def _stand_in(self, worker: str) -> str | None:
        """The worker that runs what was planned for `worker`."""
        if self.is_staying(worker):
            return worker
        if not self.is_staying(self._successors.get(worker, "")):
            staying = [w for w in self.scheduler.workers.values() if self.is_staying(w.address)]
            if not staying:
                return None
            burdens, running = list(self._successors.values()), self.scheduler.running
            kind = self._processors.get  # only a like one can make its blocks again
            alike = [w for w in staying if kind(w.address) == kind(worker)] or staying
            self._successors[worker] = min(
                alike, key=lambda w: (w not in running, burdens.count(w.address), w.nbytes)
            ).address
        return self._successors[worker]
