"""Handing a graph to a distributed client, with its inputs as compressed arrays of bytes.

Dask passes an array on without a copy, where it would copy `bytes` at every stop. The scheduler
keeps each input for recovery, and lists of clusters shrink about tenfold.
"""

import io
import pickle
import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from h2dask._batch.blocks import Array
from h2dask._native.process import most_callers
from h2dask._policy.tuning import tuning
from h2dask._runtime.cluster.placement import ASSIGNED, NOWHERE, PLACE
from h2dask._runtime.cluster.recomputing import check_unchanged
from h2dask._runtime.cluster.waiting import wait_for
from h2dask._runtime.internals import convenience

_OWN_BUFFER, _SEGMENT = 1 << 14, 1 << 22  # bytes
_SMALL = 1 << 20  # bytes of an input that may as well live as long as its graph
_FEW_READERS = 3  # workers, to whom one can send an input in full


class Parcel(NamedTuple):
    """A pickle and its buffers, each in segments that are compressed apart."""

    buffers: list[tuple[int, list[int]]]  # each one's bytes, and those of its compressed segments
    data: Array


@cache
def _codec() -> Any:
    from numcodecs import Blosc  # which slows every start

    return Blosc("lz4", shuffle=Blosc.SHUFFLE)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.ndim and len(value) > 1 and not value.strides[0]:
            return np.broadcast_to, (value[0], value.shape)
        return super().reducer_override(value)


def pack(value: Any) -> Parcel:
    stream, buffers = io.BytesIO(), list[Array]()

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _OWN_BUFFER:
            size = memoryview(buffer).itemsize  # by which the bytes are shuffled
            buffers.append(np.frombuffer(raw, {4: np.uint32, 8: np.uint64}.get(size, np.uint8)))
        return raw.nbytes < _OWN_BUFFER

    _Pickler(stream, 5, stays_inside).dump(value)
    layout, segments = [], []
    for buffer in (np.frombuffer(stream.getbuffer(), np.uint8), *buffers):
        step = _SEGMENT // buffer.itemsize
        own = [_codec().encode(buffer[at : at + step]) for at in range(0, len(buffer), step)]
        layout.append((buffer.nbytes, [*map(len, own)]))
        segments += own
    return Parcel(layout, np.frombuffer(b"".join(segments), np.uint8))


def unpack(parcel: Parcel) -> Any:
    buffers, at = [], 0
    for nbytes, sizes in parcel.buffers:
        buffers.append(buffer := np.empty(nbytes, np.uint8))
        for start, size in zip(range(0, nbytes, _SEGMENT), sizes, strict=True):
            _codec().decode(parcel.data[at : at + size], buffer[start : start + _SEGMENT])
            at += size
    return pickle.loads(buffers[0].data, buffers=buffers[1:])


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


@cache
def _blas_turns() -> threading.Semaphore:
    """A worker may have more threads than its BLAS allows."""
    return threading.Semaphore(most_callers())


def _step(share: _Share, number: int, *values: Any) -> Any:
    task, keys = share.steps[number]
    with _blas_turns():
        result = task(share.inputs | dict(zip(keys, values, strict=True)))
    check_unchanged(result)
    return result


def _nothing() -> None:
    pass


class Submission:
    """One graph on its way to the scheduler, in one part or in several. An error in its block stops
    the tasks.

    Inputs go as tasks, because unlike scattered data these outlive any worker. What does not fit
    the graph's own message goes ahead in small graphs.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._assignments: dict[Key, str | None] = {}
        self._priorities: dict[Key, int] = {}
        self._places: Mapping[Key, float] = {}
        self._tasks: dict[Key, Any] = {}
        self._unsent: dict[Key, Any] = {}
        self._unsent_bytes = 0
        self._sent: set[Key] = set()  # tasks, and inputs that are tasks
        self._copies: dict[tuple[Key, str | None], Key] = {}  # of an input, for one worker
        self._receipt: Future | None = None
        self._ahead: list[Future] = []
        self._until_receipt: list[Future] = []
        self._until_next: list[Future] = []  # part
        self._until_last: list[Future] = []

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
        if len(data) <= tuning().message_bytes and not is_common:
            self._send(key, Task(key, _unpack, buffers, data), len(data))
            return None
        parts = []
        for start in range(0, len(data), tuning().message_bytes):
            part = self._new_key("upload", self._assignments.get(key))
            chunk = data[start : start + tuning().message_bytes]
            self._send(part, DataNode(part, chunk), len(chunk))
            parts.append(TaskRef(part))
        self._tasks[key] = Task(key, _unpack, buffers, *parts)
        return (buffers, *parts) if is_common else None

    def _add_graph(self, plan: Plan) -> tuple[dict[Key, Task], list[Key]]:
        """Each worker gets its tasks' arguments as one input, with the small inputs that no other
        needs. The scheduler then sees keys only, and has nothing to unpickle and pickle again.

        It returns the tasks that are new, and the new inputs that have keys of their own.
        """
        self._assignments |= plan.assignments
        self._priorities, self._places = dict(plan.priorities), plan.places
        tasks = {key: task for key, task in plan.tasks.items() if key not in self._sent}
        by_worker: dict[str | None, list[Task]] = defaultdict(list)
        for key, task in tasks.items():
            by_worker[self._assignments.get(key)].append(task)
        needs = [set().union(*(task.dependencies for task in own)) for own in by_worker.values()]
        users = Counter(key for needed in needs for key in needed)
        wanted = {*plan.keep, *plan.fetch}
        inputs = {
            key: value
            for key, value in plan.inputs.items()
            if not (isinstance(value, Future) or key in self._sent)
            and (users[key] or key in wanted)
        }
        private = {key for key in inputs if users[key] <= 1 and sizeof(inputs[key]) <= _SMALL}
        private -= wanted
        shared = {k: self._add_input(k, inputs[k], users[k]) for k in inputs if k not in private}
        keyed = list(shared)
        for needed, (worker, own) in zip(needs, by_worker.items(), strict=True):
            steps = [(task, tuple(task.dependencies - private)) for task in own]
            name = self._new_key("steps", worker)
            self._add_input(name, _Share(steps, {k: inputs[k] for k in needed & private}))
            for key, packed in shared.items():
                if packed and key in needed:
                    keyed.append(copy := self._new_key("unpack", worker))
                    self._copies[key, worker] = copy
                    self._tasks[copy] = Task(copy, _unpack, *packed)
            for step, (task, others) in enumerate(steps):
                references = (TaskRef(self._copies.get((key, worker), key)) for key in others)
                self._tasks[task.key] = Task(task.key, _step, TaskRef(name), step, *references)
        self._sent.update(tasks, shared)
        return tasks, keyed

    def _new_key(self, name: str, worker: str | None) -> Key:
        self._assignments[key := (f"{name}-{self._token}", len(self._assignments))] = worker
        return key

    def _put_first(self, *keys: Key) -> None:
        """The client waits for these, so they must not queue behind an earlier part's tasks."""
        self._priorities |= dict.fromkeys(keys, max(self._priorities.values(), default=1))

    def _send(self, key: Key, task: Any, nbytes: int) -> None:
        if self._unsent_bytes + nbytes > tuning().message_bytes and self._unsent:
            self._put_first(*self._unsent)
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

    def _await_receipt(self) -> None:
        if self._receipt is not None:
            wait_for(self._client, [self._receipt])
        self._until_receipt = []

    def _launch(self, keys: list[Key]) -> list[Future]:
        """The scheduler takes graphs in concurrently with each other and with releases. So what
        went ahead must be there first, and be held until a receipt shows that the graph is in."""
        self._await_receipt()
        wait_for(self._client, self._ahead)
        # A group of its own, since Dask holds back a large group of tasks without inputs.
        self._put_first(receipt := (f"receipt-{uuid.uuid4().hex}", 0))
        tasks = {**self._unsent, **self._tasks, receipt: Task(receipt, _nothing)}
        *futures, self._receipt = self._submit(tasks, [*keys, receipt])
        self._until_receipt = self._ahead + self._until_next
        self._ahead, self._tasks, self._unsent, self._unsent_bytes = [], {}, {}, 0
        return futures

    def start(self, plan: Plan) -> None:
        """Submit the tasks so far. The next part may read those to `keep`, and any later part may
        read the inputs, and results that nothing has read yet."""
        tasks, inputs = self._add_graph(plan)
        read = set(plan.keep).union(*(task.dependencies for task in tasks.values()))
        futures = self._launch([*plan.keep, *inputs, *(key for key in tasks if key not in read)])
        self._until_next = futures[: len(plan.keep)]
        self._until_last += futures[len(plan.keep) :]

    def finish(self, plan: Plan) -> tuple[list[tuple[Future, int]], list[Any]]:
        """Futures and sizes of the keys to keep, and values of the keys to fetch."""
        self._add_graph(plan)
        futures = self._until_next = self._launch(plan.keep + plan.fetch)
        self._until_receipt, self._until_last = self._until_receipt + self._until_last, []
        if self._until_receipt:
            self._await_receipt()
        wait_for(self._client, futures)
        self._forget_messages()
        values = self._client.gather(futures[len(plan.keep) :])
        sizes = self._client.nbytes(plan.keep, summary=False) if plan.keep else {}
        return [(future, sizes[future.key]) for future in futures[: len(plan.keep)]], values

    def _forget_messages(self) -> None:
        """A Dask client keeps its last thousand messages for a debugger, up to 1 GB of inputs."""
        with convenience("freeing the client's copy of what it has sent"):
            self._client.scheduler_comm.recent_message_log.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        """Left to a traceback, the futures would keep the graph running."""
        futures = self._ahead + self._until_receipt + self._until_next + self._until_last

        def release(last: Future | None = None) -> None:
            for future in [*futures, last] if last else futures:
                future.release()

        if error is None or self._client.status != "running":
            return
        if self._receipt is None or self._receipt.done():
            release(self._receipt)
        else:  # a release that overtook the graph would be lost
            self._receipt.add_done_callback(release)
