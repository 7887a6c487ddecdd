"""One run of a graph, here or on a cluster, with its record and its progress bar."""

from contextlib import ExitStack
from typing import Any

from dask.task_spec import DataNode
from distributed import Future

from h2dask._native.process import one_blas_thread
from h2dask._profile.progress import showing_progress
from h2dask._profile.recorder import recording, replan
from h2dask._profile.records import Run
from h2dask._runtime.cluster.submission import Plan, Submission
from h2dask._runtime.engine import Engine


class Launch(ExitStack):
    """Leaving it by an error stops the tasks. Those of a cluster may come in several parts."""

    def __init__(self, run: Run, engine: Engine) -> None:
        super().__init__()
        self.run, self._client = run, engine.client
        self.enter_context(recording(run, engine.client))
        self.enter_context(showing_progress(run, engine.client))
        self.submission = self.enter_context(Submission(engine.client)) if engine.client else None

    def extend(self, part: Run) -> None:
        """Add the plan of more tasks to the record."""
        self.run.extend(part)
        replan(part, self._client)


def submit_ahead(plan: Plan, submission: Submission | None) -> None:
    """Start a plan that will grow. Workers that are only planned run it at the end."""
    if submission is not None:
        submission.start(plan)


def execute(
    engine: Engine, plan: Plan, submission: Submission | None
) -> tuple[list[tuple[Any, int]], list[Any]]:
    """Each result to keep, or a future of it, with its size; and the results to fetch."""
    if submission is not None:
        return submission.finish(plan)
    assert not any(isinstance(value, Future) for value in plan.inputs.values())
    inputs = {key: DataNode(key, value) for key, value in plan.inputs.items()}
    options = {"num_workers": engine.threads} if engine.is_capped else {}
    with one_blas_thread:
        try:
            held, values = engine.get({**inputs, **plan.tasks}, [plan.keep, plan.fetch], **options)
        except BaseException:
            one_blas_thread.wait_for_others()
            raise
    return [(bundle, bundle.nbytes) for bundle in held], list(values)
