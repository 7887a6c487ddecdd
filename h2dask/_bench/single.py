"""One problem at one size: times, memory, and residuals against the true matrix."""

import statistics
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from h2dask import gallery
from h2dask._bench.running import peak_bytes, relative, timed, warmed_up
from h2dask._build.api import from_kernel
from h2dask._factor.api import factorize
from h2dask._factor.factorization import Factorization
from h2dask._matrix.h2matrix import H2Matrix

_WARM_UP_SIZE = 2048
_SOLVE_REPEATS = 5


@dataclass(frozen=True)
class Case:
    """What to measure. By default the construction and all parameters are the paper's."""

    problem: str
    n: int
    threads: int | None = None
    repeats: int = 1
    tols: tuple[float, float] | None = None  # for `from_kernel` and `factorize` instead
    is_lean: bool = False  # evaluated on demand, and factored in single precision
    columns: int = 0  # also time a solve with this many right-hand sides

    def build(self, problem: gallery.Problem) -> H2Matrix:
        if self.tols is None and not self.is_lean:
            return problem.build()
        r = gallery.RECIPES[self.problem]
        lean = {"tol": r.build_tol, "eta": r.eta, "store": False}
        options: dict[str, Any] = {"tol": self.tols[0]} if self.tols else lean
        return from_kernel(problem.points, r.kernel, nugget=r.nugget, **options)

    def factor(self, matrix: H2Matrix) -> Factorization:
        tol = self.tols[1] if self.tols else gallery.RECIPES[self.problem].factor_tol
        return factorize(matrix, tol, dtype=np.float32 if self.is_lean else None)

    def in_small(self) -> None:
        matrix = self.build(gallery.problem(self.problem, _WARM_UP_SIZE))
        self.factor(matrix).solve(matrix @ np.ones(_WARM_UP_SIZE))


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


def measure(case: Case) -> tuple[Measurement, Factorization]:
    """Measure in this process, on the active client if there is one."""
    with warmed_up(case.in_small, threads=case.threads):
        problem, builds, factors, peaks = gallery.problem(case.problem, case.n), [], [], []
        for _ in range(case.repeats):
            A: Any = None  # frees the last round's blocks first
            F: Any = None
            A, seconds = timed(partial(case.build, problem))
            builds.append(seconds)
            F, seconds = timed(partial(case.factor, A))
            factors.append(seconds)
            peaks.append(peak_bytes())

        rng, many = np.random.default_rng(1), None
        if case.columns:
            block = rng.standard_normal((case.n, case.columns))
            many = statistics.median(timed(lambda: F.solve(block))[1] for _ in range(3))
        x = rng.standard_normal(case.n)
        product, b = A @ x, problem.matvec(x)
        measurement = Measurement(
            build=statistics.median(builds),
            factor=statistics.median(factors),
            solve_columns=many,
            residual=relative(problem.matvec(F.solve(b)), b),
            random_residual=relative(problem.matvec(F.solve(x)), x),
            backward_error=relative(A @ F.solve(product), product),
            solve=statistics.median(timed(lambda: F.solve(b))[1] for _ in range(_SOLVE_REPEATS)),
            matrix_bytes=A.nbytes,
            factor_bytes=F.nbytes,
            peak_bytes=peaks[0],
            max_rank=A.max_rank,
            sparsity_constant=A.sparsity_constant,
        )
    return measurement, F


def measure_only(case: Case) -> Measurement:
    """The figures without the factorization, which is not to leave its process."""
    return measure(case)[0]
