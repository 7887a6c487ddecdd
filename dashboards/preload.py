"""Adds the h2dask page when the scheduler starts: `dask scheduler --preload preload.py`."""

from distributed import Scheduler

import h2dask


def dask_setup(scheduler: Scheduler) -> None:
    h2dask.dashboard.install(scheduler)
