"""How records reach the run they belong to. On a cluster they collect on the scheduler.

Left alone, Dask opens a span for each graph and keeps it for good, with its task groups and
metrics, so the scheduler would grow with every solve.
"""

import asyncio
import pickle
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dask
from distributed import Client, Scheduler, SchedulerPlugin

from h2dask._profile.calls import calling, open_call
from h2dask._profile.records import Call, Ceilings, Run
from h2dask._profile.reporting import PROFILES, TOPIC, local_runs
from h2dask._runtime.devices import is_card
from h2dask._runtime.internals import convenience

GROUPS_KEPT = 1000  # of each span
CALLS_KEPT = 8  # of each name, so that many solves do not push out their factorization
_RECORDS_KEPT, _LEAST_RUNS_KEPT = 20_000, 32  # of one call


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
    """Keeps a cluster's recent calls on its scheduler."""

    name = "h2dask-recorder"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.calls: dict[str, Call] = {}  # oldest first
        self.runs: dict[str, Run] = {}  # that have not ended
        self.compiling: set[str] = set()  # workers, until their next task ends
        self.ceilings: Ceilings | None = None
        self.cards: dict[str, Ceilings | None] = {}  # for each GPU that a run has named
        self.probed: frozenset[str] = frozenset()  # the workers that `ceilings` describes
        self.probing = asyncio.Lock()
        self._owners: dict[str, str] = {}  # the client of each call that has not ended

    def ceilings_of(self, device: str) -> Ceilings | None:
        return self.cards.get(device, self.ceilings)

    # Clients call these as handlers, since `run_on_scheduler` logs a line for each call.

    def open_call(self, pickled: bytes, age: float, owner: str) -> None:
        call = pickle.loads(pickled)
        call.start = time.time() - age  # the records are on this clock
        self.calls[call.token], self._owners[call.token] = call, owner

    def open_run(self, pickled: bytes, within: str) -> None:
        run, call = pickle.loads(pickled), self.calls[within]
        run.start, self.runs[run.token] = time.time(), run
        if is_card(run.device) and run.device not in self.cards:
            self.cards[run.device], self.probed = None, frozenset()
        call.runs.append(run)
        records = sum(len(each.records) for each in call.runs)
        while records > _RECORDS_KEPT and len(call.runs) > _LEAST_RUNS_KEPT:
            records -= len(call.runs.pop(0).records)
            call.remarks = [
                "the earliest graphs are no longer kept, and count as the caller's time"
            ]

    def extend_run(self, pickled: bytes) -> None:
        part = pickle.loads(pickled)
        self.runs[part.token].extend(part)

    def run_progress(self, token: str) -> tuple[Any, ...]:
        return tuple(Progress.of(self.runs[token])._replace(compiling=bool(self.compiling)))

    def close_run(self, token: str) -> bytes:
        if run := self.runs.pop(token, None):
            run.seconds, run.ceilings = time.time() - run.start, self.ceilings_of(run.device)
            trim_span(self.scheduler, run.kind)
        return pickle.dumps(run and replace(run, needs={}))

    def close_call(self, token: str, ending: str, evaluating: float, remarks: list[str]) -> None:
        if self._owners.pop(token, None) is None:
            return
        for run in (call := self.calls[token]).runs:
            if run.token in self.runs:
                self.close_run(run.token)
        call.seconds, call.ending, call.evaluating = time.time() - call.start, ending, evaluating
        call.remarks += remarks
        ended = [c for c in self.calls.values() if c.name == call.name and c.seconds is not None]
        for old in [other for other in ended if other is not call][: 1 - CALLS_KEPT]:
            del self.calls[old.token]

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != TOPIC or not isinstance(msg, dict):
            return
        if "compiling" in msg:
            self.compiling.add(msg["worker"])
        elif "records" in msg:
            self.compiling.discard(msg["worker"])
            records, waiting = (
                pickle.loads(msg["records"]),
                [r for r in self.runs.values() if r.losses],
            )
            for record in records if msg["run"] in self.runs else ():
                self.runs[msg["run"]].add(record)
            if msg["run"] not in self.runs and waiting:  # an earlier run's, which this one needs
                waiting[0].again += records

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for token in [token for token, owner in self._owners.items() if owner == client]:
            self.close_call(token, "interrupted", 0.0, [])

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.compiling.discard(worker)
        for run in self.runs.values():
            run.losses.append(time.time())


def recorder_of(scheduler: Scheduler) -> Recorder:
    """The scheduler's recorder, added on first use."""
    if Recorder.name not in scheduler.plugins:
        new = Recorder(scheduler)
        scheduler.add_plugin(new, name=Recorder.name)
        for handler in (
            *(new.open_call, new.open_run, new.extend_run),
            *(new.run_progress, new.close_run, new.close_call),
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


def _close_call(client: Client, call: Call) -> None:
    if client.status == "running":
        results = {name: vars(call)[name] for name in ("ending", "evaluating", "remarks")}
        _call(client, "close_call", token=call.token, **results)


def announce_call(client: Client) -> str | None:
    """Tell a cluster of the open call, once. Returns its id, unless it cannot keep records."""
    with convenience(PROFILES):
        if client not in _clusters:
            _clusters[client] = client.run_on_scheduler(_prepare)
    if (
        (cluster := _clusters.get(client))
        and (own := open_call.get())
        and cluster not in own.on_end
    ):
        bare, age = replace(own.call, runs=[], remarks=[]), time.perf_counter() - own.call.began
        _call(client, "open_call", pickled=pickle.dumps(bare), age=age, owner=client.id)
        own.on_end[cluster] = partial(_close_call, client, own.call)
    return cluster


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


@contextmanager
def recording(run: Run, client: Client | None) -> Iterator[None]:
    """Fill `run` with the records of the tasks that run inside this block. A graph outside any
    public call is a call of its own."""
    with calling(run.kind):
        own, cluster = open_call.get(), client and announce_call(client)
        assert own is not None
        own.call.runs.append(run)
        run.start, run.began, run.cluster = time.time(), time.perf_counter(), cluster or None
        with _on_cluster(run, client, own.call) if client and cluster else _locally(run):
            try:
                yield
            finally:
                run.seconds = time.perf_counter() - run.began


@contextmanager
def _locally(run: Run) -> Iterator[None]:
    local_runs[run.token] = run
    try:
        yield
    finally:
        del local_runs[run.token]


@contextmanager
def _on_cluster(run: Run, client: Client, call: Call) -> Iterator[None]:
    _call(client, "open_run", pickled=pickle.dumps(replace(run, assignments={})), within=call.token)
    try:
        with in_span(run.kind):
            yield
    finally:
        # A cluster that is lost by now must neither hide the run's own error nor undo its result.
        with suppress(OSError):
            if client.status == "running" and (
                kept := pickle.loads(_call(client, "close_run", token=run.token))
            ):
                for name in "start", "seconds", "records", "ceilings", "losses", "again":
                    vars(run)[name] = vars(kept)[name]
