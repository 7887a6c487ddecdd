"""Running a finished plan, here or on a cluster."""

from typing import Any

from dask.task_spec import DataNode
from distributed import Future

from h2dask._runtime.blas import one_blas_thread
from h2dask._runtime.cluster import Plan, Submission
from h2dask._runtime.engine import Engine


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
