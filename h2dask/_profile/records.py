"""What the meters record: a record for each task, a run for each graph, a job for each call."""

import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

OVERHEAD, COMPILE = "overhead", "compile"  # the phases that no kernel books
NO_COLOR = -1
_RECORDS_KEPT, _LEAST_RUNS_KEPT = 20_000, 32  # of one job


class Stage(NamedTuple):
    """The tasks that do one step of one level, and one color if the step has colors."""

    name: str
    level: int
    color: int = NO_COLOR

    def group(self, token: str) -> str:
        """The first half of a task's key. Dask's own panes show the part before the hyphen."""
        color = "" if self.color == NO_COLOR else f"-c{self.color}"
        return f"{self.name}_L{self.level}{color}-{token}"


class Cost(NamedTuple):
    """Seconds are measured; flops and bytes are counted from block shapes."""

    seconds: float
    flops: int
    bytes: int


class Record(NamedTuple):
    """One task. The seconds of `phases`, "overhead" among them, add up to `seconds`."""

    stage: Stage
    shard: int
    worker: str
    thread: int
    start: float  # since the epoch
    seconds: float
    nbytes: int  # of its result; for a "halo" stage, this is what travels
    phases: Mapping[str, Cost]
    received: int = 0  # bytes that its worker fetched for it from other workers
    fetching: float = 0.0  # seconds that this took

    @property
    def stop(self) -> float:
        return self.start + self.seconds


class LevelFacts(NamedTuple):
    """What a level looks like. Ranks are those of the matrix that the run started from."""

    clusters: int
    sparsity_constant: int
    colors: int
    max_rank: int


class Ceilings(NamedTuple):
    """What one thread achieves while `threads` of them run the same probe."""

    bytes_per_second: float
    flops_per_second: float
    threads: int
    place: str  # where the probes ran, to follow the words "measured on"
    cpu_share: float = 1.0  # of a core, that each thread got
    is_card: bool = False  # if so, they are those of a whole GPU

    @property
    def disturbed(self) -> bool:
        return self.cpu_share < 0.8


class Membership(NamedTuple):
    """The job that a run is part of."""

    token: str
    name: str
    age: float  # the job's seconds when the run began


TaskId = tuple[Stage, int]


@dataclass
class Run:
    """One graph: "build", "matvec", "factor", "solve" and so on."""

    token: str
    kind: str
    start: float
    threads: int
    planned: dict[Stage, int]  # tasks per stage
    levels: dict[int, LevelFacts] = field(default_factory=dict)
    seconds: float | None = None  # wall time, once it has ended
    records: dict[TaskId, Record] = field(default_factory=dict)
    needs: dict[TaskId, tuple[TaskId, ...]] = field(default_factory=dict)
    assignments: dict[TaskId, str | None] = field(default_factory=dict)  # as planned
    kept: frozenset[Stage] = frozenset()  # the stages whose results outlive the run
    interrupted: bool = False
    cluster: str | None = None  # its scheduler's id
    ceilings: Ceilings | None = None
    job: Membership | None = None
    began: float = 0.0  # `start`, on the caller's own `perf_counter`
    before: float = 0.0  # the seconds that the call spent since its last graph, or its own start
    graphs: tuple[tuple[float, float], ...] = ()  # if it is joined of several: each start and stop
    device: str = "cpu"

    def add(self, record: Record) -> None:
        """A task that runs again replaces its record, so it is not counted twice."""
        self.records[record.stage, record.shard] = record

    def extend(self, part: "Run") -> None:
        """Add the plan of more tasks. Other threads may be reading the old one."""
        self.planned = dict(Counter(self.planned) + Counter(part.planned))
        self.needs, self.assignments = self.needs | part.needs, self.assignments | part.assignments
        self.levels, self.kept = part.levels, part.kept


def joined(runs: list[Run]) -> Run:
    """Runs, one after another, as one. A stage that recurs numbers its tasks on."""
    first, last = runs[0], runs[-1]
    seconds = last.start + (last.seconds or 0) - first.start
    whole = replace(last, start=first.start, seconds=seconds, planned={}, records={}, needs={})
    whole.before, whole.device = first.before, max(run.device for run in runs)  # "cpu" is least
    whole.graphs, offsets = (), Counter[Stage]()
    for run in runs:
        moved = {task: (task[0], task[1] + offsets[task[0]]) for task in run.needs}
        for task, needs in run.needs.items():
            whole.needs[moved[task]] = tuple(moved[need] for need in needs)
        for task, record in run.records.items():
            whole.add(record._replace(shard=moved[task][1]))
        for stage, shard in moved.values():
            offsets[stage] = max(offsets[stage], shard + 1)
        for stage, count in run.planned.items():
            whole.planned[stage] = whole.planned.get(stage, 0) + count
        stop = math.inf if run.seconds is None else run.start + run.seconds
        whole.graphs += run.graphs or ((run.start, stop),)
    return whole


@dataclass
class OpenJob:
    """A job on the client. `on_end` tells each cluster that has run a part of it."""

    name: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    began: float = field(default_factory=time.perf_counter)
    on_end: dict[str, Callable[[], object]] = field(default_factory=dict)

    def membership(self) -> Membership:
        return Membership(self.token, self.name, time.perf_counter() - self.began)


open_job: ContextVar[OpenJob | None] = ContextVar("h2dask_job", default=None)


class Stopwatch:
    """Times what a call does between its graphs."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._since = time.perf_counter()

    @property
    def seconds(self) -> float:
        opened = open_job.get()  # an estimator keeps its engine from one job to the next
        return time.perf_counter() - max(self._since, opened.began if opened else 0)


@contextmanager
def job(name: str) -> Iterator[None]:
    """All runs in this block or decorated function are one job. The outermost job wins."""
    if open_job.get() is not None:
        yield
        return
    restore = open_job.set(opened := OpenJob(name))
    try:
        yield
    finally:
        open_job.reset(restore)
        for tell in opened.on_end.values():
            with suppress(OSError):  # the cluster is lost, which the job itself has said
                tell()


@dataclass
class JobLog:
    """A job on the scheduler. A very long one keeps its latest runs."""

    token: str
    name: str
    owner: str  # its client
    start: float
    stop: float | None = None
    runs: list[Run] = field(default_factory=list)
    dropped: int = 0

    def add(self, run: Run) -> None:
        self.runs.append(run)
        records = sum(len(each.records) for each in self.runs)
        while records > _RECORDS_KEPT and len(self.runs) > _LEAST_RUNS_KEPT:
            records -= len(self.runs.pop(0).records)
            self.start, self.dropped = self.runs[0].start, self.dropped + 1

    def heading(self) -> Run:
        """As a run, without its tasks."""
        kind = f"{self.name}, its last {len(self.runs)} runs" if self.dropped else self.name
        seconds = None if self.stop is None else self.stop - self.start
        last = self.runs[-1]
        run = Run(
            self.token, kind, self.start, last.threads, {}, seconds=seconds, device=last.device
        )
        return replace(run, interrupted=last.interrupted, ceilings=last.ceilings)

    def as_run(self) -> Run:
        heading = self.heading()
        shapes = max(self.runs, key=lambda run: (run.kind == "factor", len(run.levels), run.start))
        return replace(
            joined(self.runs),
            token=self.token,
            kind=heading.kind,
            start=self.start,
            before=0.0,  # it is within the job
            seconds=heading.seconds,
            levels=shapes.levels,
            kept=frozenset().union(*(run.kept for run in self.runs)),
        )
