"""What the meters record: a record for each task, a run for each graph, and a call for each
call of the user."""

import math
import time
import uuid
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

OVERHEAD, COMPILE = "overhead", "compile"  # the phases that no kernel books
ALL_SHARDS = range(1 << 62)
NO_COLOR = -1


class Stage(NamedTuple):
    """The tasks that do one step of one level, and one color if the step has colors."""

    name: str
    level: int
    color: int = NO_COLOR

    def group(self, token: str) -> str:
        """The first half of a task's key. Dask's own panes show the part before the hyphen."""
        color = "" if self.color == NO_COLOR else f"_c{self.color}"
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
    kept: dict[Stage, range] = field(default_factory=dict)  # the shards whose results outlive it
    ending: str = ""  # unless it ended well
    cluster: str | None = None  # its scheduler's id
    ceilings: Ceilings | None = None
    began: float = 0.0  # `start`, on the caller's own `perf_counter`
    graphs: tuple[tuple[float, float], ...] = ()  # if it is joined of several: each start and stop
    device: str = "cpu"
    losses: list[float] = field(default_factory=list)  # the times at which workers were lost
    again: list[Record] = field(default_factory=list)  # tasks that ran once more for that

    def add(self, record: Record) -> None:
        if self.records.setdefault((record.stage, record.shard), record) is not record:
            self.again.append(record)

    def extend(self, part: "Run") -> None:
        """Add the plan of more tasks. Other threads may be reading the old one."""
        self.planned = dict(Counter(self.planned) + Counter(part.planned))
        self.needs, self.assignments = self.needs | part.needs, self.assignments | part.assignments
        self.levels, self.kept = part.levels, part.kept


@dataclass
class Call:
    """One public call, with the runs of its graphs. The times are as in `Run`."""

    name: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    start: float = field(default_factory=time.time)
    began: float = field(default_factory=time.perf_counter)
    seconds: float | None = None
    ending: str = ""
    runs: list[Run] = field(default_factory=list)
    evaluating: float = 0.0  # seconds that the caller's own thread spent on entries
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, run: Run) -> "Call":
        return cls(run.kind, run.token, run.start, run.began, run.seconds, run.ending, [run])

    def joined(self) -> Run:
        """Its graphs as one, on its own clock. A stage that recurs numbers its tasks on."""
        runs, offsets = sorted(self.runs, key=lambda run: run.began), Counter[Stage]()
        whole = Run(self.token, self.name, self.start, 1, {}, seconds=self.seconds)
        whole.ending, whole.graphs = self.ending, () if runs else ((self.start, self.start),)
        main = max(
            reversed(runs),
            key=lambda run: (run.kind == self.name, run.kind == "factor", len(run.levels)),
            default=whole,
        )
        for run in runs:
            shift = self.start + run.began - self.began - run.start
            moved = {task: (task[0], task[1] + offsets[task[0]]) for task in run.needs}
            firsts = offsets.copy()
            whole.needs |= {moved[t]: tuple(map(moved.__getitem__, run.needs[t])) for t in moved}
            for task, record in [*run.records.items()]:
                whole.add(record._replace(shard=moved[task][1], start=record.start + shift))
            whole.again += [record._replace(start=record.start + shift) for record in run.again]
            whole.losses += [moment + shift for moment in run.losses]
            for stage, shard in moved.values():
                offsets[stage] = max(offsets[stage], shard + 1)
            if run is main:
                whole.levels = run.levels
                whole.kept = {stage: range(firsts[stage], offsets[stage]) for stage in run.kept}
            for stage, count in run.planned.items():
                whole.planned[stage] = whole.planned.get(stage, 0) + count
            start, seconds = run.start + shift, math.inf if run.seconds is None else run.seconds
            whole.graphs += ((start, start + seconds),)
            whole.threads, whole.device = (
                max(whole.threads, run.threads),
                max(whole.device, run.device),
            )
            whole.cluster, whole.ceilings = (
                run.cluster or whole.cluster,
                run.ceilings or whole.ceilings,
            )
        return whole
