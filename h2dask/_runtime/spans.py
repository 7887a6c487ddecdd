"""One Dask span for each kind of run.

Left alone, Dask opens a span for each graph and keeps it for good, with its task groups and
metrics, so the scheduler would grow with every solve.
"""

from contextlib import AbstractContextManager, nullcontext, suppress

import dask
from distributed import Scheduler

GROUPS_KEPT = 1000  # of each span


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
