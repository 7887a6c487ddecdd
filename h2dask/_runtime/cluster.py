"""Handing a graph to a distributed client."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from h2dask._runtime.parcels import Parcel, pack, unpack
from h2dask._runtime.placement import ASSIGNED, NOWHERE, PLACE
from h2dask._runtime.waiting import wait_for

_MESSAGE = 4 << 20  # bytes of input per submission, well below Dask's large-graph warning
_SMALL = 1 << 20  # bytes of an input that may as well live as long as its graph
_FEW_READERS = 3  # workers, to whom one can send an input in full


class Plan(NamedTuple):
    """A graph as Dask gets it."""

    tasks: Mapping[Key, Task]
    inputs: Mapping[Key, Any]  # values, or futures
    assignments: Mapping[Key, str | None]
    priorities: Mapping[Key, int]  # of the tasks that go first, since another worker waits for them
    keep: list[Key]
    fetch: list[Key]
    places: Mapping[Key, float] = {}  # of the tasks that a worker who joins may take over


@dataclass(frozen=True)
class _Share:
    """One worker's tasks, each with the keys that Dask supplies, and their other inputs."""

    steps: list[tuple[Task, tuple[Key, ...]]]
    inputs: dict[Key, Any]


def _unpack(buffers: Any, *chunks: Any) -> Any:
    return unpack(Parcel(buffers, np.concatenate(chunks)))


def _step(share: _Share, number: int, *values: Any) -> Any:
    task, keys = share.steps[number]
    return task(share.inputs | dict(zip(keys, values, strict=True)))


def _nothing() -> None:
    pass


class _Submission:
    """One graph on its way to the scheduler.

    Inputs go as tasks, because unlike scattered data these outlive any worker. What does not fit
    the graph's own message goes ahead in small graphs.
    """

    def __init__(self, client: Client, plan: Plan) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._assignments = dict(plan.assignments)
        self._priorities, self._places = dict(plan.priorities), dict(plan.places)
        self._tasks: dict[Key, Any] = {}
        self._unsent: dict[Key, Any] = {}
        self._unsent_bytes = 0
        self._ahead: list[Future] = []
        self._receipt: Future | None = None
        self.futures: list[Future] = []

    def _add_input(self, key: Key, value: Any, readers: int = 1) -> tuple[Any, ...] | None:
        """Return the arguments of `_unpack` if each worker should call it for itself, because the
        value is large and is to travel compressed to many."""
        try:
            buffers, data = pack(value)
        except Exception as error:
            raise TypeError(
                f"an input cannot be sent to the workers ({error}); a kernel or other callable "
                "must be picklable to run on a cluster, or else pass `scheduler='threads'`"
            ) from error
        is_common = readers > _FEW_READERS and sum(nbytes for nbytes, _ in buffers) > _SMALL
        if len(data) <= _MESSAGE and not is_common:
            self._send(key, Task(key, _unpack, buffers, data), len(data))
            return None
        parts = []
        for start in range(0, len(data), _MESSAGE):
            part = (f"upload-{self._token}", len(self._assignments))
            chunk = data[start : start + _MESSAGE]
            self._assignments[part] = self._assignments.get(key)
            self._send(part, DataNode(part, chunk), len(chunk))
            parts.append(TaskRef(part))
        self._tasks[key] = Task(key, _unpack, buffers, *parts)
        return (buffers, *parts) if is_common else None

    def add_graph(
        self, tasks: Mapping[Key, Task], inputs: Mapping[Key, Any], keys: list[Key]
    ) -> None:
        """Each worker gets its tasks' arguments as one input, with the small inputs that no other
        needs. The scheduler then sees keys only, and has nothing to unpickle and pickle again."""
        by_worker: dict[str | None, list[Task]] = defaultdict(list)
        for key, task in tasks.items():
            by_worker[self._assignments.get(key)].append(task)
        needs = [set().union(*(task.dependencies for task in own)) for own in by_worker.values()]
        users = Counter(key for needed in needs for key in needed)
        private = {key for key in inputs if users[key] <= 1 and sizeof(inputs[key]) <= _SMALL}
        private.difference_update(keys)
        shared = {k: self._add_input(k, inputs[k], users[k]) for k in inputs if k not in private}
        for number, (worker, own) in enumerate(by_worker.items()):
            name = (f"steps-{self._token}", number)
            steps = [(task, tuple(task.dependencies - private)) for task in own]
            self._assignments[name] = worker
            self._add_input(name, _Share(steps, {k: inputs[k] for k in needs[number] & private}))
            copies: dict[Key, Key] = {}
            for key, packed in shared.items():
                if packed and key in needs[number]:
                    copy = copies[key] = (f"unpack-{self._token}", len(self._assignments))
                    self._assignments[copy] = worker
                    self._tasks[copy] = Task(copy, _unpack, *packed)
            for step, (task, others) in enumerate(steps):
                references = (TaskRef(copies.get(key, key)) for key in others)
                self._tasks[task.key] = Task(task.key, _step, TaskRef(name), step, *references)

    def _send(self, key: Key, task: Any, nbytes: int) -> None:
        if self._unsent_bytes + nbytes > _MESSAGE and self._unsent:
            self._ahead += self._submit(self._unsent, list(self._unsent))
            self._unsent, self._unsent_bytes = {}, 0
        self._unsent[key] = task
        self._unsent_bytes += nbytes

    def _submit(self, tasks: dict[Key, Any], keys: list[Key]) -> list[Future]:
        assignments = {key: worker for key in tasks if (worker := self._assignments.get(key))}
        annotations: dict[str, Any] = {"workers": assignments.get, "allow_other_workers": True}
        places = {key: self._places[key] for key in tasks if key in self._places}
        planned = dict.fromkeys(places, NOWHERE) | assignments
        annotations |= {ASSIGNED: planned.get, PLACE: places.get, "priority": self._priorities.get}
        layer = MaterializedLayer(tasks, annotations=annotations)
        graph = HighLevelGraph({"h2dask": layer}, {"h2dask": set()})
        return self._client.get(graph, keys, sync=False)

    def run(self, keys: list[Key]) -> None:
        """The scheduler takes graphs in concurrently with each other and with releases. So what
        went ahead must be there first, and be held until a receipt shows that the graph is in."""
        wait_for(self._client, self._ahead)
        receipt = f"receipt-{self._token}"
        self._priorities[receipt] = max(self._priorities.values(), default=1)
        tasks = {**self._unsent, **self._tasks, receipt: Task(receipt, _nothing)}
        *self.futures, self._receipt = self._submit(tasks, [*keys, receipt])
        if self._ahead:
            wait_for(self._client, [self._receipt])
            self._ahead.clear()
        wait_for(self._client, self.futures)

    def abandon(self) -> None:
        """Stop the graph. Left to a traceback, its futures would keep it running."""
        futures = [*self._ahead, *self.futures]

        def release(last: Future | None = None) -> None:
            for future in [*futures, last] if last else futures:
                future.release()

        if self._client.status != "running":
            return
        if self._receipt is None or self._receipt.done():
            release(self._receipt)
        else:  # a release that overtook the graph would be lost
            self._receipt.add_done_callback(release)


def compute_on_cluster(client: Client, plan: Plan) -> tuple[list[tuple[Future, int]], list[Any]]:
    """Futures and sizes of the keys to keep, and values of the keys to fetch."""
    submission, keep, fetch = _Submission(client, plan), plan.keep, plan.fetch
    try:
        local = {key: value for key, value in plan.inputs.items() if not isinstance(value, Future)}
        submission.add_graph(plan.tasks, local, keep + fetch)
        submission.run(keep + fetch)
        held, wanted = submission.futures[: len(keep)], submission.futures[len(keep) :]
        values = client.gather(wanted)
    except BaseException:
        submission.abandon()
        raise
    sizes = client.nbytes(keep, summary=False) if keep else {}
    return [(future, sizes[future.key]) for future in held], values
