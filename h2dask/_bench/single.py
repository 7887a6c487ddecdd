"""One problem at one size: times, memory, and residuals against the true matrix."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar
from unittest import mock

import dask
import numpy as np
import psutil

from h2dask import gallery
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, from_kernel
from h2dask._factor import divided_stages
from h2dask._factor.api import factorize
from h2dask._factor.factorization import Factorization
from h2dask._matrix.h2matrix import H2Matrix
from h2dask.kernels import Exponential

Result = TypeVar("Result")
_WARM_UP_SIZE = 2048
_SOLVE_REPEATS = 5
_CHECKED_ROWS = 512


@dataclass(frozen=True)
class Case:
    """What to measure. Without `tols`, the construction and all parameters are the paper's."""

    problem: str
    n: int
    threads: int | None = None
    repeats: int = 1
    tols: tuple[float | None, float | None] | None = None  # build and factor; else the defaults
    scattered: bool = False  # uniform random points in place of the grid; needs `tols`
    columns: int = 0  # also time a solve with this many right-hand sides


@dataclass(frozen=True)
class Measurement:
    """Times are medians in seconds. Residuals are relative, and against the true matrix."""

    build: float
    factor: float
    solve: float
    solve_columns: float | None
    residual: float  # for b = A x with a random x, as in the paper
    random_residual: float  # for a random b, which is harder and more like data
    backward_error: float  # the paper's measure: b = A x, against the H² matrix
    matrix_bytes: int
    factor_bytes: int
    peak_bytes: int  # of this process, up to the end of the first factorization
    max_rank: int
    sparsity_constant: int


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


def _exact_rows(
    points: Array, kernel: KernelFunction, nugget: float, rows: Array, x: Array
) -> Array:
    chunks = np.array_split(rows, max(len(rows) * len(points) >> 22, 1))
    return np.concatenate([kernel(points[some], points) @ x for some in chunks]) + nugget * x[rows]


def sampled_residual(
    points: Array, kernel: KernelFunction, nugget: float, x: Array, b: Array
) -> float:
    rows = np.random.default_rng(2).permutation(len(points))[:_CHECKED_ROWS]
    return _relative(_exact_rows(points, kernel, nugget, rows, x) - b[rows], b[rows])


class Setup:
    """A case's points, its H² matrix and its true product."""

    def __init__(self, case: Case) -> None:
        self.case, self.problem = case, gallery.problem(case.problem, case.n)
        recipe = gallery.RECIPES[case.problem]
        self.kernel, self.nugget = recipe.kernel, recipe.nugget
        rng, self.points = np.random.default_rng(0), self.problem.points
        self.rows: Array | slice = slice(None)
        if case.scattered:
            self.points = rng.random(self.points.shape)
            self.rows = rng.permutation(case.n)[:_CHECKED_ROWS]
        self.factor_tol = self.problem.factor_tol if case.tols is None else case.tols[1]

    def build(self) -> H2Matrix:
        if self.case.tols is None:
            return self.problem.build()
        return from_kernel(self.points, self.kernel, nugget=self.nugget, tol=self.case.tols[0])

    def true_rows(self, x: Array) -> Array:
        """The true product at `rows`: all of it on a grid, and a sample of exact rows if not."""
        if isinstance(self.rows, slice):
            return self.problem.matvec(x)
        return _exact_rows(self.points, self.kernel, self.nugget, self.rows, x)


def _relative(error: Array, b: Array) -> float:
    return float(np.linalg.norm(error) / np.linalg.norm(b))


def warm_up(case: Case) -> None:
    """Compile, or load the compiled code, so that neither is timed."""
    setup = Setup(replace(case, n=_WARM_UP_SIZE))
    matrix = setup.build()
    factorize(matrix, setup.factor_tol).solve(matrix @ np.ones(_WARM_UP_SIZE))


def load_rarer_kernels() -> None:
    """Those that only large jobs call: for divided levels, and for a loose factor's precision."""
    matrix = from_kernel(np.arange(1000.0), Exponential(1), store=False)
    with mock.patch.object(divided_stages, "pays_to_divide", lambda *_: True):
        for dtype in (np.float64, np.float32):
            factorize(matrix, 1e-3, dtype=dtype).solve(np.ones(1000))


def measure(case: Case) -> tuple[Measurement, Factorization]:
    """Measure in this process, on the active client if there is one."""
    with dask.config.set(num_workers=case.threads):
        warm_up(case)
        setup, builds, factors, peaks = Setup(case), [], [], []
        for _ in range(case.repeats):
            A: Any = None  # frees the last round's blocks first
            F: Any = None
            A, seconds = timed(setup.build)
            builds.append(seconds)
            F, seconds = timed(partial(factorize, A, setup.factor_tol))
            factors.append(seconds)
            peaks.append(peak_bytes())

        rng, rows, many = np.random.default_rng(1), setup.rows, None
        if case.columns:
            block = rng.standard_normal((case.n, case.columns))
            many = statistics.median(timed(lambda: F.solve(block))[1] for _ in range(3))
        x = rng.standard_normal(case.n)
        product = A @ x
        b = product if case.scattered else setup.true_rows(x)
        measurement = Measurement(
            build=statistics.median(builds),
            factor=statistics.median(factors),
            solve_columns=many,
            residual=_relative(setup.true_rows(F.solve(b)) - b[rows], b[rows]),
            random_residual=_relative(setup.true_rows(F.solve(x)) - x[rows], x[rows]),
            backward_error=_relative(A @ F.solve(product) - product, product),
            solve=statistics.median(timed(lambda: F.solve(b))[1] for _ in range(_SOLVE_REPEATS)),
            matrix_bytes=A.nbytes,
            factor_bytes=F.nbytes,
            peak_bytes=peaks[0],
            max_rank=A.max_rank,
            sparsity_constant=A.sparsity_constant,
        )
    return measurement, F


def _measure_only(case: Case) -> Measurement:
    return measure(case)[0]


def apart(function: Callable[..., Result], *args: Any) -> Result:
    """Call in a fresh process, whose memory and caches no earlier run has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def measure_apart(case: Case) -> Measurement:
    return apart(_measure_only, case)
