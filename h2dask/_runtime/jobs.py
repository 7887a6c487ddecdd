"""The runs of one call, such as `h2dask.solve` or a fit, which the dashboard shows as one."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from h2dask._runtime.records import Membership, Run, joined

_RECORDS_KEPT, _LEAST_RUNS_KEPT = 20_000, 32  # of one job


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
