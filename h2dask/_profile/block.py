"""The profile of a block of the caller's code."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from h2dask._profile.profile import Profile
from h2dask._runtime.jobs import JobLog
from h2dask._runtime.recorder import collecting_runs


@contextmanager
def profile() -> Iterator[Profile]:
    """Record all that h2dask does in a ``with`` block, such as a `solve` or a fit, as one job.

    Returns
    -------
    profile
        As `Factorization.profile`, once the block has ended. It includes the time between graphs.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> with h2dask.profile() as profile:
    ...     x = h2dask.solve(np.arange(999), h2dask.kernels.Exponential(9), np.ones(999))
    >>> "Python in tasks" in str(profile)
    True
    """
    began, result = time.perf_counter(), Profile([])
    with collecting_runs() as runs:
        try:
            yield result
        finally:
            if runs:
                start = runs[0].start - (runs[0].began - began)  # on the clock of the records
                stop = start + time.perf_counter() - began
                result._runs.append(JobLog(runs[0].token, "job", "", start, stop, runs).as_run())
