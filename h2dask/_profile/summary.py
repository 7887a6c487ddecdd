"""A run's records, added up by level and phase, and what limits each phase."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from h2dask._batch.workspace import Phase
from h2dask._profile.waits import Waits, waits
from h2dask._runtime.records import COMPILE, OVERHEAD, Ceilings, Cost, Run

PHASES = [*(phase.name.lower() for phase in Phase), COMPILE, OVERHEAD]
HOST_PHASES = {  # that no ceiling explains
    "marshal": "the host records the GPU's commands",
    "wait": "for copies, and for other threads' turns on the GPU",
    COMPILE: "compiling or loading kernels, once per process",
    OVERHEAD: "Python and indexing around the kernels",
}
FAR_BELOW = 0.25  # of both ceilings: neither explains the time

_PASSING_ON = ("store", "regroup", "halo")  # stages whose results are blocks that another made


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
    """The totals of one run, as far as it has come."""

    def __init__(self, run: Run) -> None:
        self.run, self.records = run, list(run.records.values())
        self.levels = sorted({stage.level for stage in run.planned}, reverse=True)
        self.done = Counter(record.stage for record in self.records)
        costs, volumes = defaultdict(list), {level: [0, 0, 0] for level in self.levels}
        for record in self.records:
            stage, volume = record.stage, volumes[record.stage.level]
            for phase, cost in record.phases.items():
                costs[stage.level, phase].append(cost)
            volume[0] += 0 if stage.name in _PASSING_ON else record.nbytes
            volume[1] += record.nbytes if stage in run.kept else 0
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

    @cached_property
    def waits(self) -> Waits:
        return waits(self.run, self.records, self.seconds)

    @property
    def between_graphs(self) -> float:
        """The caller's own seconds: before this run, and if it is a job, between its graphs."""
        return self.run.before + self.waits.seconds["client"]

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
