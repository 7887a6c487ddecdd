"""One run of a graph, from its first task to its last: its record, and its progress bar."""

from contextlib import ExitStack

from h2dask._runtime.cluster import Submission
from h2dask._runtime.engine import Engine
from h2dask._runtime.progress import showing_progress
from h2dask._runtime.recorder import recording, replan
from h2dask._runtime.records import Run


class Launch(ExitStack):
    """Leaving it by an error stops the tasks. Those of a cluster may come in several parts."""

    def __init__(self, run: Run, engine: Engine) -> None:
        super().__init__()
        self.run, self._client, run.before = run, engine.client, engine.stopwatch.seconds
        self.enter_context(recording(run, engine.client))
        self.enter_context(showing_progress(run, engine.client))
        self.submission = self.enter_context(Submission(engine.client)) if engine.client else None

    def extend(self, part: Run) -> None:
        """Add the plan of more tasks to the record."""
        self.run.extend(part)
        replan(part, self._client)
