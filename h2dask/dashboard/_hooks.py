"""All that the page needs of Dask's private dashboard API."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from bokeh.document import Document
from bokeh.server.tornado import BokehTornado
from distributed import Scheduler
from distributed.dashboard import core
from distributed.dashboard import scheduler as stock
from distributed.dashboard.components.scheduler import env
from tornado.ioloop import IOLoop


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
