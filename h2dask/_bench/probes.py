"""Measurements that are not the time of a plain run."""

import os
import statistics
import subprocess
import sys
import tempfile

import dask.local

from h2dask import gallery
from h2dask._bench.running import timed, warmed_up
from h2dask._bench.single import Case
from h2dask._factor.graph import factor
from h2dask._matrix.h2matrix import data_of
from h2dask._policy.plans import plan_factor
from h2dask._profile.graphs import seconds_to_end, task_graph
from h2dask._runtime.engine import Engine
from h2dask._runtime.records import Run

_FIRST_SOLVE = """
import numpy as np, h2dask
points = np.random.default_rng(0).random((4096, 2))
A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
h2dask.factorize(A).solve(np.ones(4096))
"""


def work_over_critical_path(run: Run) -> float:
    """The most that any number of threads could speed up a run, from its measured task times."""
    critical_path = max(seconds_to_end(task_graph(run)).values())
    return sum(record.seconds for record in run.records.values()) / critical_path


def parallelism(case: Case, threads: int) -> float:
    """Work over critical path, in the factor graph for `threads`, timed a task at a time."""
    with warmed_up(case.in_small):
        problem = gallery.problem(case.problem, case.n)
        matrix, engine = data_of(problem.build()), Engine(dask.local.get_sync, None, threads)
        plan = plan_factor(matrix.scales, problem.factor_tol * matrix.scales.norm, matrix.dtype)
        runs = (factor(matrix, plan, engine).runs[0] for _ in range(case.repeats))
        return statistics.median(map(work_over_critical_path, runs))


def start_up(repeats: int) -> tuple[float, float]:
    """Seconds for a whole process that solves n = 4,096: with an empty compile cache, and after."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "DASK_NUM_WORKERS": "1"}

        def process() -> None:
            subprocess.run([sys.executable, "-c", _FIRST_SOLVE], env=environment, check=True)

        return timed(process)[1], statistics.median(timed(process)[1] for _ in range(repeats))
