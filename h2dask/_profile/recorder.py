"""How records reach the run they belong to. On a cluster they collect on the scheduler.

Left alone, Dask opens a span for each graph and keeps it for good, with its task groups and
metrics, so the scheduler would grow with every solve.
"""

import asyncio
import pickle
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dask
from distributed import Client, Scheduler, SchedulerPlugin

from h2dask._profile.records import Ceilings, JobLog, Run, open_job
from h2dask._profile.reporting import PROFILES, TOPIC, local_runs
from h2dask._runtime.devices import is_card
from h2dask._runtime.internals import convenience

GROUPS_KEPT = 1000  # of each span
RUNS_KEPT = 8  # of each kind, so that many solves do not push out their factorization
JOBS_KEPT = 4


def _span_id(kind: str) -> str:
    return f"h2dask-{kind}"


def in_span(kind: str) -> AbstractContextManager:
    """What `distributed.span` does, but with an id that repeats. A user's own span wins."""
    if "span" in dask.get_annotations():
        return nullcontext()
    return dask.annotate(span={"name": (f"h2dask {kind}",), "ids": (_span_id(kind),)})


def trim_span(scheduler: Scheduler, kind: str) -> None:
    """Forget the span's oldest finished task groups. Its metrics stay whole."""
    with suppress(AttributeError, KeyError, TypeError):  # no such span, or Dask has changed
        span = scheduler.extensions["spans"].spans[_span_id(kind)]
        if len(span.groups) <= GROUPS_KEPT:
            return
        finished = sorted((group for group in span.groups if group.done), key=lambda g: g.stop)
        stale = finished[: -GROUPS_KEPT // 2]
        span.groups.difference_update(stale)
        if timing := scheduler.plugins.get("group-timing"):  # once the Groups page was opened
            for group in stale:
                timing.compute.pop(group.name, None)  # type: ignore[attr-defined]
        del span.metadata["collections"][1:]


class Progress(NamedTuple):
    done: int
    level: int | None  # of the task that ended last
    compiling: bool = False

    @classmethod
    def of(cls, run: Run) -> "Progress":
        tasks = list(run.records)  # at once, since other threads are adding to it
        return cls(len(tasks), tasks[-1][0].level if tasks else None)


class Recorder(SchedulerPlugin):
    """Keeps a cluster's recent runs on its scheduler."""

    name = "h2dask-recorder"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.runs: dict[str, Run] = {}  # oldest first
        self.jobs: dict[str, JobLog] = {}
        self.compiling: set[str] = set()  # workers, until their next task ends
        self.ceilings: Ceilings | None = None
        self.cards: dict[str, Ceilings | None] = {}  # for each GPU that a run has named
        self.probed: frozenset[str] = frozenset()  # the workers that `ceilings` describes
        self.probing = asyncio.Lock()
        self._owners: dict[str, str] = {}  # the client of each run that has not ended

    def ceilings_of(self, device: str) -> Ceilings | None:
        return self.cards.get(device, self.ceilings)

    # Clients call these five as handlers, since `run_on_scheduler` logs a line for each call.

    def open_run(self, pickled: bytes, owner: str) -> None:
        run = pickle.loads(pickled)
        run.start = time.time()  # the records are on this clock
        self.runs[run.token], self._owners[run.token] = run, owner
        if is_card(run.device) and run.device not in self.cards:
            self.cards[run.device], self.probed = None, frozenset()
        if (job := run.job) is not None:
            new = JobLog(job.token, job.name, owner, start=run.start - job.age)
            self.jobs.setdefault(job.token, new).add(run)

    def extend_run(self, pickled: bytes) -> None:
        part = pickle.loads(pickled)
        self.runs[part.token].extend(part)

    def close_job(self, token: str) -> None:
        if job := self.jobs.get(token):
            job.stop = time.time()
        for old in [job for job in self.jobs.values() if job.stop is not None][:-JOBS_KEPT]:
            del self.jobs[old.token]

    def run_progress(self, token: str) -> tuple[Any, ...]:
        return tuple(Progress.of(self.runs[token])._replace(compiling=bool(self.compiling)))

    def close_run(self, token: str, interrupted: bool) -> bytes:
        run = self.runs.get(token)
        if self._owners.pop(token, None) is not None and run is not None:
            run.seconds, run.interrupted = time.time() - run.start, interrupted
            run.ceilings = self.ceilings_of(run.device)
            ended = [r for r in self.runs.values() if r.kind == run.kind and r.seconds is not None]
            for old in [r for r in ended if r is not run][: 1 - RUNS_KEPT]:
                del self.runs[old.token]
            trim_span(self.scheduler, run.kind)
        return pickle.dumps(run and replace(run, needs={}))

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != TOPIC or not isinstance(msg, dict):
            return
        if "compiling" in msg:
            self.compiling.add(msg["worker"])
        elif "records" in msg:
            self.compiling.discard(msg["worker"])
            if msg["run"] in self._owners:  # what is recomputed later is no part of the run
                for record in pickle.loads(msg["records"]):
                    self.runs[msg["run"]].add(record)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for token in [token for token, owner in self._owners.items() if owner == client]:
            self.close_run(token, interrupted=True)
        for job in [job for job in self.jobs.values() if job.owner == client and job.stop is None]:
            self.close_job(job.token)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.compiling.discard(worker)


def recorder_of(scheduler: Scheduler) -> Recorder:
    """The scheduler's recorder, added on first use."""
    if Recorder.name not in scheduler.plugins:
        new = Recorder(scheduler)
        scheduler.add_plugin(new, name=Recorder.name)
        for handler in (
            new.open_run,
            new.extend_run,
            new.run_progress,
            new.close_run,
            new.close_job,
        ):
            scheduler.handlers[f"h2dask_{handler.__name__}"] = handler
    recorder = scheduler.plugins[Recorder.name]
    assert isinstance(recorder, Recorder)
    return recorder


_clusters: WeakKeyDictionary[Client, str] = WeakKeyDictionary()  # those that have a recorder


def _prepare(dask_scheduler: Any = None) -> str:
    return recorder_of(dask_scheduler).scheduler.id


def _call(client: Client, handler: str, **arguments: Any) -> Any:
    return client.sync(getattr(client.scheduler, f"h2dask_{handler}"), **arguments)


def _close_job(client: Client, token: str) -> None:
    if client.status == "running":
        _call(client, "close_job", token=token)


def client_of(run: Run) -> Client | None:
    """A client that is still connected to the cluster on which `run` ran."""
    clients = (client for client, cluster in list(_clusters.items()) if cluster == run.cluster)
    return next((client for client in clients if client.status == "running"), None)


def progress_of(run: Run, client: Client | None) -> Progress:
    if client is None:
        return Progress.of(run)
    return Progress(*_call(client, "run_progress", token=run.token))


def replan(part: Run, client: Client | None) -> None:
    """Tell the scheduler of more tasks, in a run that is being recorded."""
    if client is not None and client in _clusters:
        _call(client, "extend_run", pickled=pickle.dumps(replace(part, assignments={})))


_collectors: ContextVar[tuple[list[Run], ...]] = ContextVar("h2dask_collectors", default=())


@contextmanager
def collecting_runs() -> Iterator[list[Run]]:
    """A list of all runs that start inside this block."""
    runs: list[Run] = []
    restore = _collectors.set((*_collectors.get(), runs))
    try:
        yield runs
    finally:
        _collectors.reset(restore)


@contextmanager
def recording(run: Run, client: Client | None) -> Iterator[None]:
    """Fill `run` with the records of the tasks that run inside this block."""
    began = run.began = time.perf_counter()
    for runs in _collectors.get():
        runs.append(run)
    with _locally(run) if client is None else _on_cluster(run, client):
        try:
            yield
        except BaseException:
            run.interrupted = True
            raise
        finally:
            run.seconds = time.perf_counter() - began


@contextmanager
def _locally(run: Run) -> Iterator[None]:
    local_runs[run.token] = run
    try:
        yield
    finally:
        del local_runs[run.token]


@contextmanager
def _on_cluster(run: Run, client: Client) -> Iterator[None]:
    with convenience(PROFILES):
        if client not in _clusters:
            _clusters[client] = client.run_on_scheduler(_prepare)
    if client not in _clusters:
        yield
        return
    run.cluster = _clusters[client]
    if job := open_job.get():
        run.job, job.on_end[run.cluster] = job.membership(), partial(_close_job, client, job.token)
    _call(client, "open_run", pickled=pickle.dumps(replace(run, assignments={})), owner=client.id)
    try:
        with in_span(run.kind):
            yield
    finally:
        # A cluster that is lost by now must neither hide the run's own error nor undo its result.
        with suppress(OSError):
            if client.status == "running":
                reply = _call(client, "close_run", token=run.token, interrupted=run.interrupted)
                if recorded := pickle.loads(reply):
                    run.start, run.seconds = recorded.start, recorded.seconds
                    run.records, run.ceilings = recorded.records, recorded.ceilings
