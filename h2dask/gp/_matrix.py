"""The sites' covariance matrix, factored only as accurately as each use of it needs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf

from h2dask._batch.blocks import Array
from h2dask._build.api import build_kernel_matrix, kernel_geometry
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._build.scales import check_symmetric
from h2dask._entries.source import KernelFunction, KernelSource, dense_matrix, is_plain
from h2dask._factor.augment import Augment
from h2dask._matrix.exact import product_with
from h2dask._matrix.h2matrix import data_of
from h2dask._policy import kriging
from h2dask._policy.thresholds import BUILD_RATIO, Scales
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask._solve.accuracy import sweep_with
from h2dask._solve.factorization import Factorization, parts_of
from h2dask._solve.factorize import judged_factorization
from h2dask._solve.forecast import Forecast, forecast
from h2dask._solve.solver import Solver
from h2dask._solve.sweep import solve_backward, solve_forward
from h2dask._vectors.columns import Operator, by_columns, norms
from h2dask.gp._model import some_rows
from h2dask.kernels import Kernel
from h2dask.kernels._derived import lifted

_TRIAL_COST = 0.6  # of the tight factors' time
_DOUBLE = np.dtype(np.float64)
_NOT_DEFINITE = "the kernel is not a covariance, or is too smooth for sites this close"


def definite_kernel(kernel: KernelFunction, points: Array) -> KernelFunction:
    """The kernel itself, or for a variogram without a sill, a covariance that kriges alike."""
    return lifted(kernel, np.ptp(points, axis=0)) if isinstance(kernel, Kernel) else kernel


def _has_few(sites: Array) -> bool:
    return len(sites) <= tuning().few_sites


def factor_covariance(
    geometry: Geometry,
    kernel: KernelFunction,
    nugget: Array,
    tol: float | None,
    engine: Engine,
    ratio: float | None = None,
) -> Factorization:
    """Factor the covariance matrix, or raise `LinAlgError` if it is not positive definite.

    Without `tol`, the threshold is `ratio` of the spectrum's small end, or else the default.
    """
    remedy = "raise `nugget`" if tol is None else "lower `tol`, or raise `nugget`"
    ratio = kriging.FEW_SITES_RATIO if _has_few(nugget) else ratio
    matrix = build_kernel_matrix(
        geometry, kernel, nugget, tol, _DOUBLE, engine, ratio or BUILD_RATIO
    )
    if tol is None and ratio:
        tol = data_of(matrix).threshold / data_of(matrix).scales.norm
    # The process judges its own fit, and a trial that fails is no cause for a warning.
    factors, _ = judged_factorization(matrix, tol, Augment.AUTO, matrix.dtype, engine)
    if negative := factors.inertia[1]:
        raise LinAlgError(
            f"the covariance matrix has {negative:,} negative eigenvalues: {_NOT_DEFINITE}; "
            + remedy
        )
    return factors


@dataclass(eq=False)
class Covariance:
    """K = kernel(sites, sites) + diag(nugget).

    A small one has a dense Cholesky factor. Otherwise solves and draws take a loose factor and a
    tight product, and only the determinant and exact variances need tight factors. Each is made on
    first use and kept.
    """

    sites: Array
    kernel: KernelFunction
    nugget: Array
    tol: float | None
    ratio: float | None = None  # as in `factor_covariance`
    geometry: Geometry | None = None  # if another matrix on these sites has made it
    _factors: Factorization | None = None
    _solver: Solver | None = None

    @cached_property
    def is_dense(self) -> bool:
        return len(self.sites) <= tuning().dense_points

    @cached_property
    def _root(self) -> Array:
        """The upper Cholesky factor."""
        numbers = np.arange(n := len(self.sites))
        source, some = KernelSource(numbers, self.sites, self.kernel), some_rows(n, 64)
        if not source.is_compiled:
            check_symmetric(source, source.by_python(some, some), some)
        is_cheap = is_plain(self.kernel, n, n * n / 2)
        upper = dense_matrix(source).T if is_cheap else source.block(numbers, numbers)
        upper[numbers, numbers] += self.nugget
        root, failed = dpotrf(upper, overwrite_a=True)
        if failed:
            raise LinAlgError(
                f"the covariance matrix has zero or negative eigenvalues: {_NOT_DEFINITE}; raise "
                "`nugget`"
            )
        return root

    @cached_property
    def _problem(self) -> Problem:
        self.geometry = self.geometry or kernel_geometry(self.sites, self.kernel)
        return Problem.of_kernel(self.geometry, self.kernel, self.nugget)

    @property
    def scales(self) -> Scales:
        return self._problem.scales

    @property
    def threshold(self) -> float:
        """The threshold at which products with the kernel are as accurate as the fit."""
        ratio = kriging.FEW_SITES_RATIO if _has_few(self.sites) else BUILD_RATIO
        return self.scales.threshold(self.tol, ratio, _DOUBLE)

    @property
    def _is_direct(self) -> bool:
        """Whether solves use the tight factors. Only those show that a callable is a covariance."""
        is_asked = self.tol is not None or not isinstance(self.kernel, Kernel)
        return is_asked or self.is_dense or _has_few(self.sites)

    def engine(self, scheduler: Any, device: str) -> Engine:
        """The engine that holds the factors, or if there are none yet, that of the scheduler."""
        held = self._factors or (self._solver and self._solver.factors)
        if not held:
            return Engine.choose(scheduler, device=device)
        return Engine.beside(scheduler, parts_of(held).factor.fields, held.device)

    def forecast(self, trials: int, **where: Any) -> Forecast:
        """Forecast so many trials of a search, then a solve and the tight factors."""
        of = partial(forecast, self.sites, self.kernel, nugget=self.nugget, **where)
        tight = of(tol=self.tol)
        seconds, nbytes = (1 + _TRIAL_COST * trials) * tight.seconds, tight.nbytes
        if not self._is_direct:
            solve = of(rtol=kriging.MOST_RTOL)
            seconds, nbytes = seconds + solve.seconds, nbytes + solve.nbytes
        return replace(tight, seconds=seconds, nbytes=nbytes)

    def _tight(self, engine: Engine) -> Factorization:
        if self._factors is None:
            self.geometry = self.geometry or kernel_geometry(self.sites, self.kernel)
            given = self.geometry, self.kernel, self.nugget, self.tol, engine, self.ratio
            self._factors = factor_covariance(*given)
        return self._factors

    def _loose(self, engine: Engine, columns: int = 1) -> Solver:
        if self._solver is None:
            self._solver = Solver(self._problem, engine, columns)
        self._solver.engine = engine
        return self._solver

    def logdet(self, engine: Engine) -> float:
        if self.is_dense:
            return 2 * float(np.log(self._root.diagonal()).sum())
        return self._tight(engine).logdet()

    def solve(self, b: Array, engine: Engine) -> Array:
        if self._is_direct:
            return self.sweep(engine)(b)
        solver = self._loose(engine, b.shape[1])
        rough = self.scales.smallest * norms(sweep_with(parts_of(solver.factors).factor, engine)(b))
        least, most = kriging.LEAST_RTOL * norms(b), kriging.MOST_RTOL * norms(b)
        return solver.solve(b, np.clip(kriging.ROUGH_RTOL * rough, least, most)).x

    def sweep(self, engine: Engine) -> Operator:
        """K⁻¹ by the tight factors, which pay for many columns."""
        if self.is_dense:
            return partial(cho_solve, (self._root, False), check_finite=False)
        return sweep_with(parts_of(self._tight(engine)).factor, engine)

    def whiten(self, b: Array, engine: Engine) -> Array:
        """G⁻¹ b, where K = G Gᵀ."""
        if self.is_dense:
            return solve_triangular(self._root, b, trans="T", check_finite=False)
        return solve_forward(parts_of(self._tight(engine)).factor, b, engine)

    def draw(self, count: int, rng: np.random.Generator, engine: Engine) -> tuple[Array, Array]:
        """Columns y from about N(0, K), and K⁻¹ y. A loose factor changes their covariance by a
        few percent, but the second always belongs to the first."""
        white = rng.standard_normal((len(self.sites), count))
        if self._is_direct:
            matrix, factor = parts_of(self._tight(engine))
            product = product_with(matrix, engine)
        else:
            if self._solver is None:  # as after loading; a solve makes its product
                self.solve(white[:, :1], engine)
            solver = self._loose(engine)
            while solver.factors.inertia[1] and solver.tighten():
                pass
            factor, product = parts_of(solver.factors).factor, solver.product
        solved = by_columns(partial(solve_backward, factor, engine=engine), white, factor.dtype)
        return product(solved), solved
