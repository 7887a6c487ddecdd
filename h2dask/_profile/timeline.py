"""Tasks along time: a lane for each thread, with few enough bars to draw."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from h2dask._runtime.records import NO_COLOR, Record

_BARS = 4000  # about the most in all lanes together


def lanes(records: Sequence[Record]) -> dict[str, list[Record]]:
    """Each thread's tasks in order, under a name for the thread."""
    workers: dict[str, dict[int, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in sorted(records, key=lambda record: record.start):
        workers[record.worker][record.thread].append(record)
    named = {}
    for w, (worker, threads) in enumerate(sorted(workers.items()), 1):
        for t, thread in enumerate(sorted(threads), 1):
            parts = [f"worker {w}"] if worker else []
            parts += [f"thread {t}"] if len(threads) > 1 or not worker else []
            named[", ".join(parts)] = threads[thread]
    return named


class Bar(NamedTuple):
    start: float
    stop: float
    seconds: float  # in tasks
    stage: str
    phase: str  # the one that took longest


def task_bars(records: Sequence[Record], all_lanes: float) -> Iterator[Bar]:
    """A bar for each task of a lane, or for several that are too short to tell apart.
    `all_lanes` is the length of the run times the number of lanes."""
    group: list[Record] = []
    for record in records:
        if group and record.stop - group[0].start > 2 * all_lanes / _BARS:
            yield _bar(group)
            group = []
        group.append(record)
    if group:
        yield _bar(group)


def _bar(group: list[Record]) -> Bar:
    seconds: dict[str, float] = defaultdict(float)
    for record in group:
        for phase, cost in record.phases.items():
            seconds[phase] += cost.seconds
    name, level, color = max(group, key=lambda record: record.seconds).stage
    stage = f"{name}, level {level}" + ("" if color == NO_COLOR else f", color {color}")
    stage += f", and {len(group) - 1} more" if len(group) > 1 else ""
    phase = max(seconds, key=seconds.__getitem__)
    return Bar(group[0].start, group[-1].stop, sum(seconds.values()), stage, phase)


def path_corners(path: Sequence[Record]) -> list[tuple[Record, float]]:
    """Where a line along these tasks enters and leaves each lane: a task there, and the time."""
    corners = []
    for _, stretch in groupby(path, key=lambda record: (record.worker, record.thread)):
        tasks = list(stretch)
        corners += [(tasks[0], tasks[0].start), (tasks[-1], tasks[-1].stop)]
    return corners[:: 1 + len(corners) // _BARS]


def level_spans(records: Sequence[Record]) -> Iterator[tuple[int, float, float]]:
    """The level, start and stop of each stretch of a lane that stays on one level."""
    for level, stretch in groupby(records, key=lambda record: record.stage.level):
        tasks = list(stretch)
        yield level, tasks[0].start, tasks[-1].stop
