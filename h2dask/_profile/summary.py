"""A call's records, added up by level and phase, with what limits each and why threads were idle.

The path goes back from the last task to whatever each one waited for longest: an input, or the task
before it on its thread. At any moment it is in a task, a transfer, the scheduler or the client.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2dask._batch.workspace import Phase
from h2dask._profile.records import COMPILE, OVERHEAD, Call, Ceilings, Cost, Record, Run

# Idle time is "imbalance" while the path is in a task on another thread.
CAUSES = ("imbalance", "scheduler", "transfer", "client", "loss")
PHASES = [*(phase.name.lower() for phase in Phase), COMPILE, OVERHEAD]
HOST_PHASES = {  # that no ceiling explains
    "marshal": "the host records the GPU's commands",
    "wait": "for copies, and for other threads' turns on the GPU",
    COMPILE: "compiling or loading kernels, once per process",
    OVERHEAD: "Python and indexing around the kernels",
}
FAR_BELOW = 0.25  # of both ceilings: neither explains the time
_VISIBLE = 2e-3  # of the task time; the rates of less are noise
_PASSING_ON = ("store", "regroup", "halo")  # stages whose results are blocks that another made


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
    mended = max((record.stop for record in run.again), default=0.0)
    for number, (start, end, cause) in enumerate(stretches):
        if cause == "scheduler" and any(
            end > at - 1 and start < max(at, mended) for at in run.losses
        ):
            stretches[number] = Stretch(start, end, "loss")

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


def total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(sum, zip(Cost(0.0, 0, 0), *costs, strict=True)))


def gflops(cost: Cost) -> float:
    """Per thread, since the seconds of tasks add up over threads."""
    return cost.flops / cost.seconds / 1e9 if cost.seconds > 0 else 0.0


def gigabytes(cost: Cost) -> float:
    """Per second and thread."""
    return cost.bytes / cost.seconds / 1e9 if cost.seconds > 0 else 0.0


class Volume(NamedTuple):
    """A level's bytes: of its tasks' results, of those that outlive the run, and of transfers."""

    produced: int
    kept: int
    transferred: int


class Summary:
    """The totals of one call, as far as it has come."""

    def __init__(self, call: Call) -> None:
        self.call, self.run = call, (run := call.joined())
        self.records = list(run.records.values())
        self.levels = sorted({stage.level for stage in run.planned}, reverse=True)
        self.done = Counter(record.stage for record in self.records)
        costs, volumes = defaultdict(list), {level: [0, 0, 0] for level in self.levels}
        for record in self.records:
            stage, volume = record.stage, volumes[record.stage.level]
            for phase, cost in record.phases.items():
                costs[stage.level, phase].append(cost)
            volume[0] += 0 if stage.name in _PASSING_ON else record.nbytes
            volume[1] += record.nbytes * (record.shard in run.kept.get(stage, ()))
            volume[2] += record.received
        self.volumes = {level: Volume(*volume) for level, volume in volumes.items()}
        order = sorted(costs, key=lambda key: (-key[0], PHASES.index(key[1])))
        self.costs = {key: total(costs[key]) for key in order}  # by level and phase
        present = sorted({phase for _, phase in costs}, key=PHASES.index)
        self.phases = {
            phase: total(cost for key, cost in self.costs.items() if key[1] == phase)
            for phase in present
        }
        self.total = total(self.phases.values())
        self.seconds = time.time() - run.start if run.seconds is None else run.seconds

    def level(self, level: int) -> Cost:
        return total(cost for key, cost in self.costs.items() if key[0] == level)

    def share(self, cost: Cost) -> float:
        return cost.seconds / self.total.seconds if self.total.seconds > 0 else 0.0

    def rated(self) -> list[tuple[int, str, Cost]]:
        """The levels and phases that have rates."""
        cells = ((*key, cost) for key, cost in self.costs.items() if cost.flops or cost.bytes)
        return [cell for cell in cells if self.share(cell[2]) >= _VISIBLE]

    def under(self, probed: Ceilings | None) -> Ceilings | None:
        """The ceilings, raised to what a phase has reached. A probe may have shared its core, and
        single precision, wider instructions or the cache can beat it."""
        costs = [*(cost for *_, cost in self.rated()), *self.phases.values()]
        costs = [cost for cost in costs if self.share(cost) >= _VISIBLE]
        return probed and probed._replace(
            bytes_per_second=max(probed.bytes_per_second, *(1e9 * gigabytes(c) for c in costs), 0),
            flops_per_second=max(probed.flops_per_second, *(1e9 * gflops(c) for c in costs), 0),
        )

    @cached_property
    def waits(self) -> Waits:
        return waits(self.run, self.records, self.seconds)

    @property
    def between_graphs(self) -> float:
        """The caller's own seconds: before, between and after the graphs."""
        return self.waits.seconds["client"]

    @property
    def in_python(self) -> float:
        """The task seconds outside every kernel."""
        return self.phases[OVERHEAD].seconds if OVERHEAD in self.phases else 0.0

    @property
    def busy(self) -> float:
        """The share of the threads' time that they spent in tasks."""
        available = self.seconds * self.run.threads
        return min(self.total.seconds / available, 1.0) if available > 0 else 0.0


class Verdict(NamedTuple):
    limit: str  # "bandwidth", "compute", "overhead" or "unknown"
    reason: str
    room: float | None = None  # how many times faster it would be at the nearer ceiling

    @property
    def words(self) -> str:
        return "not judged" if self.limit == "unknown" else f"{self.limit}-bound"


def judge(phase: str, cost: Cost, ceilings: Ceilings | None) -> Verdict:
    """The nearer ceiling is the limit, unless both are far away."""
    if phase in HOST_PHASES:
        return Verdict("overhead", HOST_PHASES[phase])
    if ceilings is None:
        return Verdict("unknown", "no ceilings yet")
    compute = 1e9 * gflops(cost) / ceilings.flops_per_second
    bandwidth = 1e9 * gigabytes(cost) / ceilings.bytes_per_second
    nearer = max(compute, bandwidth)
    room = max(1 / nearer, 1.0) if nearer else None
    if nearer >= FAR_BELOW:
        if compute > bandwidth:
            return Verdict("compute", f"{compute:.0%} of the GEMM ceiling", room)
        return Verdict("bandwidth", f"{bandwidth:.0%} of the memory ceiling", room)
    if phase == Phase.EVALUATE.name.lower() and not cost.flops:
        return Verdict("unknown", "your function, whose flops are not counted")
    if not nearer:
        return Verdict("unknown", "its flops and bytes are not counted")
    reason = f"only {compute:.0%} of GEMM and {bandwidth:.0%} of memory ceiling"
    return Verdict("overhead", reason, room)
