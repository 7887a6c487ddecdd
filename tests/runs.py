"""The graphs that calls have run."""

from contextlib import contextmanager

from h2dask._profile.calls import collecting_calls


@contextmanager
def collecting_runs():
    """A list, which has the runs once the block has ended."""
    with collecting_calls() as calls:
        yield (runs := [])
    runs += [run for call in calls for run in call.runs]


def runs_of(obj, kind):
    """Those that made a matrix or a factorization."""
    return [run for call in obj._calls for run in call.runs if run.kind == kind]
