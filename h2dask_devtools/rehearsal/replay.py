"""A simulation of Dask, for clusters whose light workers would swamp this machine."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from dask.sizeof import sizeof
from dask.typing import Key

from h2dask._runtime.cluster import Plan
from h2dask._runtime.placement import SENT_AHEAD
from h2dask_devtools.rehearsal.acting import clock
from h2dask_devtools.rehearsal.costs import Costs, Network


class Part(NamedTuple):
    """A task, or with no seconds, an input."""

    worker: str | None
    seconds: float | None
    nbytes: int
    needs: tuple[Key, ...] = ()
    priority: int = 0
    python: float = 0.0  # those of its seconds for which it holds the GIL


def act_out(
    plan: Plan, assignments: Mapping[Key, str | None]
) -> tuple[dict[Key, Part], dict[Key, Any]]:
    """Each task's cost and result, without sleeping. `assignments` are those of earlier results."""
    values, spent = dict(plan.inputs), list[tuple[float, float]]()
    parts = {
        key: Part(assignments.get(key, plan.assignments.get(key)), None, sizeof(value))
        for key, value in values.items()
    }
    needs = {key: task.dependencies for key, task in plan.tasks.items()}
    clock.spend = lambda *both: spent.append(both)  # type: ignore[assignment, method-assign]
    try:
        for key in TopologicalSorter(needs).static_order():
            if key in plan.tasks:
                values[key] = plan.tasks[key](values)
                nbytes, priority = sizeof(values[key]), plan.priorities.get(key, 0)
                seconds, python = map(sum, zip((0.0, 0.0), *spent, strict=True))
                parts[key] = Part(
                    plan.assignments[key], seconds, nbytes, (*needs[key],), priority, python
                )
                spent.clear()
    finally:
        del clock.spend
    return {key: parts[key] for key in (*plan.inputs, *plan.tasks)}, values


class _Queues(defaultdict[Any, float]):
    """When each of some resources is free again. One serves its users in turn."""

    def __init__(self) -> None:
        super().__init__(float)

    def serve(self, resource: Any, now: float, seconds: float) -> float:
        self[resource] = max(self[resource], now) + seconds
        return self[resource]


def replay(
    parts: Mapping[Key, Part],
    costs: Costs,
    network: Network,
    threads: int = 1,
    submissions: Sequence[tuple[float, int]] = (),
) -> float:
    """Seconds, on workers of so many threads. The scheduler hears of tasks and transfers one at a
    time. A worker sends one result at a time, receives one, and runs Python for one task. A free
    thread takes the most urgent task that it has the inputs of.

    `submissions` say when how many of the tasks have been sent. By default all are at the start.
    """
    tasks = {key: part for key, part in parts.items() if part.seconds is not None}
    ranks = {key: (-part.priority, number) for number, (key, part) in enumerate(tasks.items())}
    missing, followers = Counter(tasks.keys()), defaultdict(list)  # each awaits its submission too
    for key in sorted(tasks, key=ranks.__getitem__):  # Dask sends a task's followers by priority
        for need in tasks[key].needs:
            missing[key] += need in tasks
            followers[need].append(key)
    events: list[tuple[float, int, str, Any]] = []
    queues: dict[str | None, list[tuple[Any, Key]]] = defaultdict(list)
    numbers, busy = itertools.count(), Counter[str | None]()
    arrivals: dict[tuple[Key, str | None], float] = {}
    sending, receiving, gil = _Queues(), _Queues(), _Queues()
    delay, heard = max(costs.hop - costs.scheduler - costs.worker, 0), 0.0
    per_byte = max(network.seconds_per_byte, costs.byte)

    def arrival(key: Key, worker: str | None, now: float) -> float:
        nonlocal heard
        if (source := parts[key].worker) != worker and (key, worker) not in arrivals:
            seconds = parts[key].nbytes * per_byte
            end = max(sending.serve(source, now, seconds), receiving.serve(worker, now, seconds))
            arrivals[key, worker] = end + costs.fetch + 2 * network.latency
            heard += costs.scheduler / 4  # to note the copy
        return arrivals.get((key, worker), now)

    def send(key: Key, now: float) -> None:
        ready = max([now, *(arrival(need, tasks[key].worker, now) for need in tasks[key].needs)])
        heapq.heappush(events, (ready, next(numbers), "ready", key))

    def release(key: Key, now: float) -> bool:
        missing[key] -= 1
        if not missing[key]:
            send(key, now)
        return not missing[key]

    keys, begin, known = list(tasks), 0, set[Key]()
    for now, count in submissions or [(0.0, len(keys))]:
        heapq.heappush(events, (now, next(numbers), "submitted", keys[begin:count]))
        begin = count
    while events:
        now, _, what, key = heapq.heappop(events)
        if what == "submitted":
            heard = max(now, heard) + costs.submit * len(key)
            known.update(key)
            for each in key:
                release(each, heard)
            continue
        worker = tasks[key].worker
        if what == "ready":
            heapq.heappush(queues[worker], (ranks[key], key))
        else:
            busy[worker] -= 1
            heard = max(now, heard) + costs.scheduler
            readers = {tasks[other].worker for other in followers[key]} - {worker}
            is_ahead = tasks[key].nbytes >= SENT_AHEAD and len(readers) < len(followers[key])
            for other in followers[key]:
                if not release(other, heard + delay) and is_ahead and other in known:
                    arrival(key, tasks[other].worker, heard + delay)
        if queues[worker] and busy[worker] < threads:
            busy[worker] += 1
            _, key = heapq.heappop(queues[worker])
            seconds, python = tasks[key].seconds or 0, tasks[key].python
            stop = gil.serve(worker, now, costs.worker + python) + seconds - python
            heapq.heappush(events, (stop, next(numbers), "ended", key))
    return costs.graph + heard
