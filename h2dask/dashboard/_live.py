"""The page in one browser, following the scheduler's recorder, and Dask's private API for it."""

import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from bokeh.core.property.validation import validate
from bokeh.document import Document
from bokeh.models import GlobalInlineStyleSheet
from bokeh.server.tornado import BokehTornado
from distributed import Scheduler
from distributed.dashboard import core
from distributed.dashboard import scheduler as stock
from distributed.dashboard.components.scheduler import env
from tornado.ioloop import IOLoop

from h2dask._profile.frames import frame
from h2dask._profile.page import Page
from h2dask._profile.recorder import Recorder, recorder_of
from h2dask._profile.records import Call
from h2dask._profile.summary import Summary
from h2dask._profile.text import duration
from h2dask._runtime.internals import convenience

_LATEST = "latest"
_INTERVAL = 500  # milliseconds
_REST = 10  # times as long as an update took, since the scheduler waits meanwhile
# With our link, Dask's bar would take two lines, and hide the headline.
_NARROW = "@media (max-width: 1100px) { .navbar li.pull-right { display: none } }"
_EMPTY = (
    "<h2>No calls yet</h2>"
    "<p>Build, factor or solve with h2dask on this cluster, and the call appears here.</p>"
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
        with convenience("the page's notice that its cluster has closed"):
            for connection in [*app._clients]:  # which Bokeh would leave open
                connection._socket.close()
        if hasattr(app, "stop_async"):  # from Bokeh 3.10, `stop` cannot be called on the loop
            await app.stop_async()
        else:
            app.stop()

    return Served(f"{prefix.rstrip('/')}/{name}", stop)


def document(scheduler: Scheduler, doc: Document) -> None:
    view = _View(recorder_of(scheduler))
    doc.title = "h2dask"
    view.page.choice.stylesheets = [GlobalInlineStyleSheet(css=_NARROW)]
    view.page.add_to(doc)
    doc.add_periodic_callback(view.tick, _INTERVAL)


def _label(call: Call) -> str:
    state = "running" if call.seconds is None else call.ending or duration(call.seconds)
    return f"{time.strftime('%H:%M:%S', time.localtime(call.start))} {call.name}, {state}"


class _View:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.page = recorder, Page()
        self._chosen: Call | None = None  # held here, so that it stays after the recorder drops it
        self._shown: object = None
        self._due = 0.0
        self.page.choice.value = _LATEST
        self.page.choice.on_change("value", self._choose)
        self.page.models["lead"].update(text=_EMPTY)
        self._update()

    def _choose(self, attr: str, old: str, new: str) -> None:
        self._chosen = self.recorder.calls.get(new)
        if self._chosen is None and new != _LATEST:  # dropped since it was listed
            self.page.choice.value = _LATEST
        self._update()

    def tick(self) -> None:
        began = time.perf_counter()
        if began >= self._due:
            self._update()
            self._due = began + _REST * (time.perf_counter() - began)

    def _update(self) -> None:
        known = self.recorder.calls | ({self._chosen.token: self._chosen} if self._chosen else {})
        recent = sorted(known.values(), key=lambda call: -call.start)
        options = [(call.token, _label(call)) for call in recent]
        self.page.choice.options = [(_LATEST, "follow the latest call"), *options]
        if not recent:
            return
        call = self._chosen or next((call for call in recent if call.seconds is None), recent[0])
        running = call.seconds is None
        state = (
            call.token,
            time.time() if running else None,
            self.recorder.ceilings,
            [*self.recorder.cards.values()],
        )
        if state != self._shown:
            run = (summary := Summary(call)).run
            ceilings = summary.under(run.ceilings or self.recorder.ceilings_of(run.device))
            with validate(False):
                self.page.show(
                    frame(summary, ceilings, compiling=running and bool(self.recorder.compiling))
                )
            self._shown = state
