"""The sites' covariance matrix, factored only as accurately as each use of it needs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, build_kernel_matrix, kernel_geometry
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._factor.augment import Augment
from h2dask._matrix.exact import product_with
from h2dask._matrix.h2matrix import data_of
from h2dask._policy import kriging
from h2dask._policy.thresholds import BUILD_RATIO, Scales
from h2dask._runtime.engine import Engine
from h2dask._solve.accuracy import sweep_with
from h2dask._solve.factorization import Factorization, parts_of
from h2dask._solve.factorize import judged_factorization
from h2dask._solve.forecast import Forecast, forecast
from h2dask._solve.solver import Solver
from h2dask._solve.sweep import solve_backward, solve_forward
from h2dask._vectors.columns import Operator, by_columns, norms
from h2dask.kernels import Kernel
from h2dask.kernels._derived import lifted

_TRIAL_COST = 0.6  # of the tight factors' time
_DOUBLE = np.dtype(np.float64)


def definite_kernel(kernel: KernelFunction, points: Array) -> KernelFunction:
    """The kernel itself, or for a variogram without a sill, a covariance that kriges alike."""
    if not isinstance(kernel, Kernel):
        return kernel
    return lifted(kernel, np.ptp(points, axis=0))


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
    ratio = kriging.FEW_SITES_RATIO if len(nugget) <= kriging.FEW_SITES else ratio
    matrix = build_kernel_matrix(
        geometry, kernel, nugget, tol, _DOUBLE, engine, ratio or BUILD_RATIO
    )
    if tol is None and ratio:
        tol = data_of(matrix).threshold / data_of(matrix).scales.norm
    # The process judges its own fit, and a trial that fails is no cause for a warning.
    factors, _ = judged_factorization(matrix, tol, Augment.AUTO, matrix.dtype, engine)
    if factors.inertia[1]:
        raise LinAlgError(
            f"the covariance matrix has {factors.inertia[1]:,} negative eigenvalues: the kernel "
            f"is not a covariance, or is too smooth for sites this close; {remedy}"
        )
    return factors


def factor_for_likelihood(
    geometry: Geometry, kernel: KernelFunction, nugget: Array, tol: float | None, engine: Engine
) -> tuple[Operator, float]:
    """K⁻¹ and log det K, well enough to compare likelihoods."""
    ratio = kriging.LIKELIHOOD_RATIO / len(nugget) ** 0.5
    factors = factor_covariance(geometry, kernel, nugget, tol, engine, ratio)
    return sweep_with(parts_of(factors).factor, engine), factors.logdet()


@dataclass(eq=False)
class Covariance:
    """K = kernel(sites, sites) + diag(nugget).

    Solves and draws take a loose factor and a tight product. Only the determinant and exact
    variances need tight factors. Each is made on first use and kept, but left out of a pickle.
    """

    sites: Array
    kernel: KernelFunction
    nugget: Array
    tol: float | None
    _factors: Factorization | None = None
    _solver: Solver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariance, (self.sites, self.kernel, self.nugget, self.tol)

    @cached_property
    def _problem(self) -> Problem:
        return Problem.of_kernel(kernel_geometry(self.sites, self.kernel), self.kernel, self.nugget)

    @property
    def scales(self) -> Scales:
        return self._problem.scales

    @property
    def threshold(self) -> float:
        """The threshold at which products with the kernel are as accurate as the fit."""
        ratio = kriging.FEW_SITES_RATIO if len(self.sites) <= kriging.FEW_SITES else BUILD_RATIO
        return self.scales.threshold(self.tol, ratio, _DOUBLE)

    @property
    def _is_direct(self) -> bool:
        """Whether solves use the tight factors. Only those show that a callable is a covariance."""
        small = len(self.sites) <= kriging.FEW_SITES
        return small or self.tol is not None or not isinstance(self.kernel, Kernel)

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

    def factors(self, engine: Engine) -> Factorization:
        if self._factors is None:
            geometry = self._problem.geometry
            self._factors = factor_covariance(geometry, self.kernel, self.nugget, self.tol, engine)
        return self._factors

    def _loose(self, engine: Engine, columns: int = 1) -> Solver:
        if self._solver is None:
            self._solver = Solver(self._problem, engine, columns)
        self._solver.engine = engine
        return self._solver

    def solve(self, b: Array, engine: Engine) -> Array:
        if self._is_direct:
            return self.sweep(engine)(b)
        solver = self._loose(engine, b.shape[1])
        rough = self.scales.smallest * norms(sweep_with(parts_of(solver.factors).factor, engine)(b))
        least, most = kriging.LEAST_RTOL * norms(b), kriging.MOST_RTOL * norms(b)
        return solver.solve(b, np.clip(kriging.ROUGH_RTOL * rough, least, most)).x

    def sweep(self, engine: Engine) -> Operator:
        """K⁻¹ by the tight factors, which pay for many columns."""
        return sweep_with(parts_of(self.factors(engine)).factor, engine)

    def whiten(self, b: Array, engine: Engine) -> Array:
        """G⁻¹ b, where K = G Gᵀ."""
        return solve_forward(parts_of(self.factors(engine)).factor, b, engine)

    def draw(self, count: int, rng: np.random.Generator, engine: Engine) -> tuple[Array, Array]:
        """Columns y from about N(0, K), and K⁻¹ y. A loose factor changes their covariance by a
        few percent, but the second always belongs to the first."""
        white = rng.standard_normal((len(self.sites), count))
        if self._is_direct:
            matrix, factor, _ = parts_of(self.factors(engine))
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
