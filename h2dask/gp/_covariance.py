"""The sites' covariance matrix, factored only as accurately as each use of it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, build_kernel_matrix, kernel_geometry
from h2dask._build.geometry import Geometry
from h2dask._build.scales import estimate_scales
from h2dask._factor.augment import Augment
from h2dask._factor.factorization import Factorization, judged_factorization
from h2dask._factor.solve import solve_backward, solve_forward
from h2dask._matrix.data import BUILD_SHARE, Scales
from h2dask._matrix.exact import product_with
from h2dask._matrix.source import KernelSource
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel
from h2dask.kernels._intrinsic import lifted, radius_of

# So few sites are cheap at any accuracy, and their likelihood gets compared with a dense one.
FEW_SITES, _SMALL_SHARE = 8192, 2e-6
# A log-likelihood's error is about share * sqrt(n) / 10, and a search can bear 0.05.
_LIKELIHOOD_SHARE = 0.5
_DOUBLE = np.dtype(np.float64)


def definite_kernel(kernel: KernelFunction, points: Array) -> KernelFunction:
    """The kernel itself, or for a variogram without a sill, a covariance that kriges alike."""
    if not isinstance(kernel, Kernel):
        return kernel
    return lifted(kernel, radius_of(points), points.shape[1])


def factor_covariance(
    geometry: Geometry,
    kernel: KernelFunction,
    nugget: Array,
    tol: float | None,
    engine: Engine,
    share: float | None = None,
) -> Factorization:
    """Raises `LinAlgError` unless the matrix is positive definite.

    Without `tol`, the threshold is `share` of the spectrum's small end, or else the default.
    """
    remedy = "raise `nugget`" if tol is None else "lower `tol`, or raise `nugget`"
    share = _SMALL_SHARE if len(nugget) <= FEW_SITES else share
    matrix = build_kernel_matrix(
        geometry, kernel, nugget, tol, _DOUBLE, engine, share or BUILD_SHARE
    )
    if tol is None and share:
        tol = matrix._data.threshold / matrix._data.scales.norm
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
) -> tuple[Callable[[Array], Array], float]:
    """K⁻¹ and log det K, well enough to compare likelihoods."""
    share = _LIKELIHOOD_SHARE / len(nugget) ** 0.5
    factors = factor_covariance(geometry, kernel, nugget, tol, engine, share)
    return partial(factors._sweep, engine=engine), factors.logdet()


@dataclass(eq=False)
class Covariance:
    """K = kernel(sites, sites) + diag(nugget). Factors are made on first use, and then kept.
    They are left out of a pickle."""

    sites: Array
    kernel: KernelFunction
    nugget: Array
    tol: float | None
    _factors: Factorization | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariance, (self.sites, self.kernel, self.nugget, self.tol)

    @cached_property
    def geometry(self) -> Geometry:
        return kernel_geometry(self.sites, self.kernel)

    @cached_property
    def scales(self) -> Scales:
        tree, known = self.geometry.tree, isinstance(self.kernel, Kernel)
        source = KernelSource(tree.order, self.geometry.points, self.kernel)
        return estimate_scales(source, tree, self.nugget[tree.order], semidefinite=known)

    @property
    def threshold(self) -> float:
        """For products with the kernel that are as accurate as the fit."""
        share = _SMALL_SHARE if len(self.sites) <= FEW_SITES else BUILD_SHARE
        return self.scales.threshold(self.tol, share, _DOUBLE)

    def engine(self, scheduler: Any) -> Engine:
        """Where the factors are, if there are any yet."""
        if self._factors is None:
            return Engine.choose(scheduler)
        return Engine.beside(scheduler, self._factors._data.fields)

    def factors(self, engine: Engine) -> Factorization:
        if self._factors is None:
            self._factors = factor_covariance(
                self.geometry, self.kernel, self.nugget, self.tol, engine
            )
        return self._factors

    def solve(self, b: Array, engine: Engine) -> Array:
        return self.factors(engine)._sweep(b, engine)

    def whiten(self, b: Array, engine: Engine) -> Array:
        """G⁻¹ b, where K = G Gᵀ."""
        return solve_forward(self.factors(engine)._data, b, engine)

    def draw(self, count: int, rng: np.random.Generator, engine: Engine) -> tuple[Array, Array]:
        """Columns y from N(0, K), and K⁻¹ y."""
        factors = self.factors(engine)
        solved = solve_backward(
            factors._data, rng.standard_normal((len(self.sites), count)), engine
        )
        return product_with(factors._matrix._data, engine)(solved), solved
