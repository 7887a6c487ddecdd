"""Joining the steps of a solve or a product into few Dask tasks.

Dask takes milliseconds from one task to the next, which is more than most steps on vectors take.
So all that a thread can do without word from another is one fused task. Its steps have the
same largest number of crossings between threads on any path to them.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from operator import getitem
from typing import Any, NamedTuple

from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from h2dask._batch.blocks import Bundle
from h2dask._profile.reporting import one_message


class Lane(NamedTuple):
    """A thread, as far as the plan can tell."""

    worker: str | None
    number: int


class Results(dict[Key, Any]):
    """What a fused task passes on, by the keys of its steps."""


@sizeof.register(Results)
def _sizeof_results(results: Results) -> int:
    return sum(map(sizeof, results.values()))  # of a plain dict, Dask takes a sample


def _run_fused(
    steps: Sequence[Task],
    wanted: Mapping[Key, Collection[str] | None],
    inputs: Mapping[Key, Any],
    *earlier: Results,
) -> Results:
    values = dict(inputs)
    for results in earlier:
        values.update(results)
    with one_message():
        for step in steps:
            values[step.key] = step(values)
    return Results(
        (key, values[key] if parts is None else Bundle(**{p: values[key][p] for p in parts}))
        for key, parts in wanted.items()
    )


def _by_key(keys: Sequence[Key], *values: Any) -> dict[Key, Any]:
    return dict(zip(keys, values, strict=True))


def _outbox(results: Results, keys: Sequence[Key]) -> Results:
    return Results((key, results[key]) for key in keys)


@dataclass(eq=False)
class _Fused:
    key: Key
    lane: Lane
    steps: list[Task] = field(default_factory=list)
    inputs: set[Key] = field(default_factory=set)
    nbytes: int = 0  # of the blocks that it reads
    # Its results that are needed on its own worker, on others, and by the client.
    readers: dict[str, set[Key]] = field(default_factory=lambda: defaultdict(set))


class Steps(NamedTuple):
    """A graph before it is joined."""

    tasks: Mapping[Key, Task]
    lanes: Mapping[Key, Lane]
    parts: Mapping[Key, Collection[str] | None]  # of each result that are read; None for all
    input_bytes: Mapping[Key, int]
    is_light: Callable[[Collection[Key]], bool]  # whether these results cost less than a task


class Fusion:
    """`tasks` and their `assignments`; for each step to `fetch`, the task in `holders` has its
    result. Those to `keep` have tasks under their own keys.

    A fused task must have all its blocks in memory, so it reads at most about `most_bytes`.
    """

    def __init__(
        self, steps: Steps, keep: Collection[Key], fetch: Collection[Key], most_bytes: float
    ) -> None:
        self._steps = steps
        self._fused_of = self._group(most_bytes)
        for key, task in steps.tasks.items():
            for need in task.dependencies & steps.tasks.keys():
                if (source := self._fused_of[need]) is not self._fused_of[key]:
                    source.readers[_audience(source, self._fused_of[key])].add(need)
        for key in fetch:
            self._fused_of[key].readers["client"].add(key)
        for key in keep:
            self._fused_of[key].readers["own"].add(key)
        self.tasks: dict[Key, Task] = {}
        self.assignments: dict[Key, str | None] = {}
        self._boxes: dict[tuple[Key, str], Key] = {}
        for each in dict.fromkeys(self._fused_of.values()):
            self._add(each)
        self.holders = {key: self._box(self._fused_of[key], "client") for key in fetch}
        for key in keep:
            self.tasks[key] = Task(key, getitem, TaskRef(self._fused_of[key].key), key)
        self.outboxes = {box for (key, _), box in self._boxes.items() if box != key}

    def _group(self, most_bytes: float) -> dict[Key, _Fused]:
        tasks, lanes = self._steps.tasks, self._steps.lanes
        needs = {key: task.dependencies & tasks.keys() for key, task in tasks.items()}
        numbers: dict[Key, int] = {}
        latest: dict[tuple[Lane, int], _Fused] = {}
        fused = {}
        for key in TopologicalSorter(needs).static_order():
            lane, inputs = lanes[key], tasks[key].dependencies - needs[key]
            numbers[key] = max((numbers[n] + (lanes[n] != lane) for n in needs[key]), default=0)
            own = latest.get((lane, numbers[key]))
            more = self._bytes(inputs - own.inputs) if own else 0
            if own is None or (more and own.nbytes + more > most_bytes):
                assert isinstance(key, tuple)
                own = latest[lane, numbers[key]] = _Fused((*key, "fused"), lane)
            own.steps.append(tasks[key])
            own.nbytes += self._bytes(inputs - own.inputs)
            own.inputs |= inputs
            fused[key] = own
        return fused

    def _bytes(self, inputs: Collection[Key]) -> int:
        return sum(self._steps.input_bytes.get(key, 0) for key in inputs)

    def _add(self, own: _Fused) -> None:
        needs = {need for step in own.steps for need in step.dependencies} - own.inputs
        sources = {self._fused_of[need] for need in needs} - {own}
        boxes = [TaskRef(self._box(source, _audience(source, own))) for source in sources]
        wanted = {key: self._steps.parts.get(key) for keys in own.readers.values() for key in keys}
        inputs = Task(None, _by_key, list(own.inputs), *map(TaskRef, own.inputs))
        self.tasks[own.key] = Task(own.key, _run_fused, own.steps, wanted, inputs, *boxes)
        self.assignments[own.key] = own.lane.worker

    def _box(self, source: _Fused, audience: str) -> Key:
        """Dask sends a result whole. Where most of it is not for this audience, a small task
        takes their part out first."""
        if (source.key, audience) not in self._boxes:
            keys, box = source.readers[audience], source.key
            others = set().union(*source.readers.values()) - keys
            if audience != "own" and not self._steps.is_light(others):
                assert isinstance(source.key, tuple)
                box = (f"outbox-{source.key[0]}", source.key[1], audience)
                self.tasks[box] = Task(box, _outbox, TaskRef(source.key), list(keys))
                self.assignments[box] = source.lane.worker
            self._boxes[source.key, audience] = box
        return self._boxes[source.key, audience]


def _audience(source: _Fused, reader: _Fused) -> str:
    return "own" if source.lane.worker == reader.lane.worker else "workers"
