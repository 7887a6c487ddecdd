"""The page in one browser, following the scheduler's recorder, and Dask's private API for it."""

import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from bokeh.core.property.validation import validate
from bokeh.document import Document
from bokeh.server.tornado import BokehTornado
from distributed import Scheduler
from distributed.dashboard import core
from distributed.dashboard import scheduler as stock
from distributed.dashboard.components.scheduler import env
from tornado.ioloop import IOLoop

from h2dask._profile.frames import frame
from h2dask._profile.page import Page
from h2dask._profile.recorder import Recorder, recorder_of
from h2dask._profile.records import JobLog, Run
from h2dask._profile.summary import Summary
from h2dask._profile.text import duration

_LATEST = "job"
_FOLLOWED = (_LATEST, "build", "factor", "solve")
_INTERVAL = 500  # milliseconds
_REST = 10  # times as long as an update took, since the scheduler waits meanwhile
_EMPTY = (
    "<h2>No runs yet</h2>"
    "<p>Build, factor or solve with h2dask on this cluster, and the run appears here.</p>"
)


class Served(NamedTuple):
    path: str
    stop: Callable[[], Awaitable[None]]


def _dashboards(scheduler: Scheduler) -> list[BokehTornado]:
    return [app for app in scheduler.http_application.applications if isinstance(app, BokehTornado)]


def has_dashboard(scheduler: Scheduler) -> bool:
    return bool(_dashboards(scheduler))


def add_page(
    scheduler: Scheduler, name: str, fill: Callable[[Scheduler, Document], None]
) -> Served:
    """Serve what `fill` puts into a document, beside Dask's pages and inside their frame."""
    prefix, template = _dashboards(scheduler)[0].prefix, env.get_template("simple.html")
    variables = stock.template_variables(scheduler)
    pages = variables["pages"]  # every stock page holds this same list

    def document(_: Scheduler, extra: dict[str, Any], doc: Document) -> None:
        doc.template = template
        doc.template_variables.update(extra)
        fill(scheduler, doc)

    app = core.BokehApplication({f"/{name}": document}, scheduler, prefix, variables)
    app.initialize(IOLoop.current())
    app.start()
    scheduler.http_application.add_application(app)
    pages.append(name)

    async def stop() -> None:
        if hasattr(app, "stop_async"):  # from Bokeh 3.10, `stop` cannot be called on the loop
            await app.stop_async()
        else:
            app.stop()

    return Served(f"{prefix.rstrip('/')}/{name}", stop)


def document(scheduler: Scheduler, doc: Document) -> None:
    view = _View(recorder_of(scheduler))
    doc.title = "h2dask"
    doc.add_root(view.page.root)
    doc.add_periodic_callback(view.tick, _INTERVAL)


def _label(run: Run) -> str:
    state = "running" if run.seconds is None else duration(run.seconds)
    began = time.strftime("%H:%M:%S", time.localtime(run.start))
    return f"{began} {run.kind}, {'interrupted' if run.interrupted else state}"


class _View:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.page = recorder, Page()
        # The chosen run is held here, so that it stays after the recorder drops it.
        self._chosen: Run | JobLog | None = None
        self._shown: object = None
        self._due = 0.0
        self.page.choice.value = _LATEST
        self.page.choice.on_change("value", self._choose)
        self.page.models["lead"].update(text=_EMPTY)
        self._update()

    def _choose(self, attr: str, old: str, new: str) -> None:
        self._chosen = self.recorder.runs.get(new) or self.recorder.jobs.get(new)
        if self._chosen is None and new not in _FOLLOWED:  # dropped since it was listed
            self.page.choice.value = _LATEST
        self._update()

    def tick(self) -> None:
        began = time.perf_counter()
        if began >= self._due:
            self._update()
            self._due = began + _REST * (time.perf_counter() - began)

    def _update(self) -> None:
        known: dict[str, Run | JobLog] = {**self.recorder.runs, **self.recorder.jobs}
        if self._chosen is not None:
            known[self._chosen.token] = self._chosen
        headings = (each.heading() if isinstance(each, JobLog) else each for each in known.values())
        recent = sorted(headings, key=lambda run: -run.start)
        following = [(kind, f"follow the latest {kind}") for kind in _FOLLOWED]
        self.page.choice.options = following + [(run.token, _label(run)) for run in recent]
        if not recent:
            return
        whole = [run for run in recent if run.job is None] or recent
        followed = [run for run in recent if run.kind == self.page.choice.value] or whole
        if self._chosen is not None:
            followed = [run for run in recent if run.token == self._chosen.token]
        run = next((run for run in followed if run.seconds is None), followed[0])
        ceilings, running = (
            run.ceilings or self.recorder.ceilings_of(run.device),
            run.seconds is None,
        )
        state = run.token, time.time() if running else None, ceilings
        if state != self._shown:
            job = known[run.token]
            summary = Summary(job.as_run() if isinstance(job, JobLog) else run)
            compiling = running and bool(self.recorder.compiling)
            with validate(False):
                self.page.show(frame(summary, ceilings, compiling=compiling))
            self._shown = state
