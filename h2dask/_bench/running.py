"""How every benchmark is run: in a fresh process, with the compiled code loaded, and judged on
exact rows."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import psutil

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, from_kernel
from h2dask._factor.api import factorize
from h2dask._runtime.blas import one_blas_thread
from h2dask.kernels import Exponential

Result = TypeVar("Result")
_CHECKED_ROWS = 512


class Outcome(NamedTuple):
    seconds: float
    peak_bytes: int  # of the process
    residual: float  # against the true matrix
    rank: float = 0.0  # the mean over all clusters, if it is known


def apart(function: Callable[..., Result], *args: Any) -> Result:
    """Call in a fresh process, whose memory and caches no earlier run has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextmanager
def warmed_up(*small_jobs: Callable[[], Any], threads: int | None = 1) -> Iterator[None]:
    """A block on so many threads. The jobs run first, so that it need not compile or load code."""
    with dask.config.set(num_workers=threads), one_blas_thread:
        for job in small_jobs:
            job()
        yield


def in_both_precisions() -> None:
    """A small job that calls what a large `solve` does, whose factor is in single precision."""
    matrix = from_kernel(np.arange(1000.0), Exponential(1), store=False)
    for dtype in (np.float64, np.float32):
        factorize(matrix, 1e-3, dtype=dtype).solve(np.ones(1000))


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # ru_maxrss would include what the parent held before exec
        with open("/proc/self/status") as status:
            return next(int(x.split()[1]) for x in status if x.startswith("VmHWM")) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def relative(found: Array, wanted: Array) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def checked_rows(n: int) -> Array:
    return np.random.default_rng(2).permutation(n)[:_CHECKED_ROWS]


def sampled_residual(
    points: Array, kernel: KernelFunction, nugget: float, x: Array, b: Array, rows: Any = None
) -> float:
    """The relative residual on exact rows of the true matrix."""
    rows = checked_rows(len(x)) if rows is None else rows
    chunks = np.array_split(rows, max(len(rows) * len(points) >> 22, 1))
    product = np.concatenate([kernel(points[some], points) @ x for some in chunks])
    return relative(product + nugget * x[rows], b[rows])
