"""How records get from tasks to the run they belong to."""

import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin

from h2dask._runtime.records import Record, Run

TOPIC = "h2dask"
_RUNS_KEPT = 8  # of each kind, so that many solves do not push out their factorization

local_runs: dict[str, Run] = {}  # by token, while they run in this process


def plain(record: Record) -> tuple:
    """A record as a message can carry it."""
    phases = {name: tuple(cost) for name, cost in record.phases.items()}
    return (tuple(record.stage), *record[1:-1], phases)


class Recorder(SchedulerPlugin):
    """Keeps a cluster's recent runs on its scheduler."""

    name = "h2dask-recorder"
    idempotent = True

    def __init__(self) -> None:
        self.runs: OrderedDict[str, Run] = OrderedDict()

    def open(self, run: Run) -> None:
        self.runs[run.token] = run
        ended = [r for r in self.runs.values() if r.kind == run.kind and r.seconds is not None]
        for old in ended[:-_RUNS_KEPT]:
            del self.runs[old.token]

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC and msg["run"] in self.runs:
            self.runs[msg["run"]].add(Record.from_plain(msg["record"]))


def recorder_of(scheduler: Scheduler) -> Recorder:
    """The scheduler's recorder, added on first use."""
    if Recorder.name not in scheduler.plugins:
        scheduler.add_plugin(Recorder(), name=Recorder.name)
    recorder = scheduler.plugins[Recorder.name]
    assert isinstance(recorder, Recorder)
    return recorder


def _open(run: Run, dask_scheduler: Any = None) -> None:
    recorder_of(dask_scheduler).open(run)


def _close(token: str, seconds: float, dask_scheduler: Any = None) -> Run | None:
    run = recorder_of(dask_scheduler).runs.get(token)
    if run is not None:
        run.seconds = seconds
    return run


@contextmanager
def recording(run: Run, client: Client | None) -> Iterator[None]:
    """Fill `run` with the records of the tasks that run inside this block."""
    if client is None:
        local_runs[run.token] = run
    else:
        client.run_on_scheduler(_open, replace(run, needs={}))
    try:
        yield
    finally:
        run.seconds = time.time() - run.start
        if client is None:
            del local_runs[run.token]
        elif client.status == "running":
            recorded = client.run_on_scheduler(_close, run.token, run.seconds)
            run.records = recorded.records if recorded else {}
