"""Why threads were idle: the critical path of a run, and what it was doing meanwhile.

The path goes back from the last task to whatever each one waited for longest: an input, or the task
before it on its thread. At any moment it is in a task, a transfer, the scheduler or the client.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from h2dask._runtime.records import Record, Run

# Idle time is "imbalance" while the path is in a task on another thread.
CAUSES = ("imbalance", "scheduler", "transfer", "client")


class Stretch(NamedTuple):
    start: float
    stop: float
    cause: str


class Waits(NamedTuple):
    path: list[Record]
    seconds: dict[str, float]  # of wall time along the path, by cause
    idle: dict[str, float]  # seconds that add up over threads, by cause


def _critical_path(run: Run, records: Sequence[Record]) -> list[Record]:
    """`records` are those of one graph, in the order of their starts."""
    before, latest = {}, dict[tuple[str, int], Record]()
    for record in records:
        before[record.stage, record.shard] = latest.get((record.worker, record.thread))
        latest[record.worker, record.thread] = record
    path, last = [], max(records, key=lambda record: record.stop, default=None)
    while last is not None:
        path.append(last)
        task = last.stage, last.shard
        awaited = [before.get(task), *map(run.records.get, run.needs.get(task, ()))]
        # A task that ran again has a later record than those that needed it.
        earlier = [record for record in awaited if record and record.start < last.start]
        last = max(earlier, key=lambda record: record.stop, default=None)
    return path[::-1]


def _stretches(path: list[Record], start: float, stop: float) -> Iterator[Stretch]:
    """Divide the time from `start` to `stop` by cause, with no gaps even if clocks differ."""
    now = start
    for record in path:
        marks = record.start - record.fetching, record.start, record.stop
        for mark, cause in zip(marks, ("scheduler", "transfer", "imbalance"), strict=True):
            yield Stretch(now, now := min(max(mark, now), stop), cause)
    yield Stretch(now, stop, "scheduler")


def waits(run: Run, records: Sequence[Record], seconds: float) -> Waits:
    """Find the critical path of a run that has lasted `seconds`, and explain its idle time."""
    stop, by_graph = run.start + seconds, defaultdict(list)
    graphs = [(start, min(end, stop)) for start, end in run.graphs] or [(run.start, stop)]
    starts = [start for start, _ in graphs]
    for record in sorted(records, key=lambda record: record.start):
        by_graph[max(int(np.searchsorted(starts, record.start, "right")) - 1, 0)].append(record)
    path, stretches, now = [], [], run.start
    for number, (start, end) in enumerate(graphs):
        own = _critical_path(run, by_graph[number])
        path += own
        stretches += [Stretch(now, start := max(start, now), "client")]
        stretches += _stretches(own, start, now := max(start, end))
    stretches.append(Stretch(now, stop, "client"))

    # The task seconds that are done by each time, which grow linearly between starts and stops.
    times = np.array([t - run.start for r in records for t in (r.start, r.stop)] or [0.0])
    order = np.argsort(times, kind="stable")
    times, running = times[order], np.cumsum(1 - 2 * (order % 2))
    done = np.concatenate([[0], np.cumsum(running[:-1] * np.diff(times))])
    bounds = np.array([stretch[:2] for stretch in stretches]) - run.start
    lengths, busy = np.diff(bounds)[:, 0], np.diff(np.interp(bounds, times, done))[:, 0]
    causes = np.array([stretch.cause for stretch in stretches])
    return Waits(
        path,
        {cause: float(lengths[causes == cause].sum()) for cause in CAUSES},
        {c: max(float((run.threads * lengths - busy)[causes == c].sum()), 0.0) for c in CAUSES},
    )
