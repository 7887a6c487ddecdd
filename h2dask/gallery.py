"""The test problems of the paper, on uniform grids in the unit square or cube."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from h2dask import kernels
from h2dask._batch.blocks import Array
from h2dask._build.chebyshev.graph import build_by_chebyshev
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Construction
from h2dask._build.problem import Problem as BuildProblem
from h2dask._build.sketching.graph import Products, build_by_sketching
from h2dask._checks import check_choice, check_vectors
from h2dask._entries.source import KernelSource, Source
from h2dask._matrix.algebra.operations import UpdatedSource
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._profile.calls import public
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import as_real
from h2dask.kernels._terms import is_definite

__all__ = ["Problem", "problem"]


@dataclass(frozen=True)
class _Recipe:
    """A row of the paper's Table 2."""

    kernel: kernels.Kernel
    dimension: int
    eta: float
    order: int | None  # of the Chebyshev construction; None for adaptive sketching
    nugget: float = 1e-2
    leaf_size: int = 64
    build_tol: float = 1e-7
    factor_tol: float = 1e-6
    update_rank: int = 0


RECIPES = {
    "covariance-2d": _Recipe(kernels.Exponential(0.1), 2, eta=0.9, order=8),
    "covariance-3d": _Recipe(kernels.Exponential(0.2), 3, eta=0.7, order=4),
    "laplace-2d": _Recipe(kernels.Laplace2D(), 2, eta=0.9, order=8, nugget=1e-5),
    "helmholtz-3d": _Recipe(kernels.Helmholtz3D(3.0), 3, eta=0.7, order=None),
    "update-3d": _Recipe(
        kernels.Exponential(0.2),
        3,
        eta=0.9,
        order=None,
        leaf_size=128,
        build_tol=1e-8,
        factor_tol=1e-7,
        update_rank=32,
    ),
}


def _grid_shape(n: int, dimension: int) -> tuple[int, ...]:
    """Sides whose product is n, as even as its divisors allow, the longest first."""
    if dimension == 1:
        return (n,)
    side = next(s for s in range(int(n ** (1 / dimension) + 1e-9), 0, -1) if n % s == 0)
    return tuple(sorted((*_grid_shape(n // side, dimension - 1), side), reverse=True))


def _grid(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _cell_mean(kernel: kernels.Kernel, shape: tuple[int, ...]) -> float:
    """The mean of a singular kernel over a cell of the grid. Nodes crowd toward the center."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    t = (nodes + 1) / 2
    places = _grid([t**2 / (2 * max(side - 1, 1)) for side in shape])
    return float(
        _grid([weights * t] * len(shape)).prod(axis=1) @ kernel(places, 0 * places[:1])[:, 0]
    )


class Problem:
    """One of the paper's problems at one size. Make it with `problem`.

    Attributes
    ----------
    points : (n, d) array
        The points of the grid.
    factor_tol : float
        The `tol` that the paper factors it with.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> problem = h2dask.gallery.problem("covariance-2d", 256)
    >>> h2dask.factorize(problem.build(), problem.factor_tol).inertia
    (256, 0)
    """

    def __init__(self, recipe: _Recipe, n: int) -> None:
        self._recipe, self._shape = recipe, _grid_shape(n, recipe.dimension)
        self.points = _grid([np.linspace(0, 1, side) for side in self._shape])
        self.factor_tol = recipe.factor_tol

    @cached_property
    def _diagonal(self) -> float:
        kernel, nugget = self._recipe.kernel, self._recipe.nugget
        return nugget if is_definite(kernel._terms()) else nugget + _cell_mean(kernel, self._shape)

    def __reduce__(self) -> tuple[Any, ...]:
        name = next(
            name
            for name, recipe in RECIPES.items()
            if recipe.kernel == self._recipe.kernel
            and recipe.update_rank == self._recipe.update_rank
        )
        return problem, (name, len(self.points))

    @public("build")
    def build(self, *, scheduler: Any = None, device: str | None = None) -> H2Matrix:
        """Build the matrix by the paper's construction, with the paper's parameters.

        Parameters
        ----------
        scheduler, device : optional
            As in `h2dask.from_kernel`.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> import h2dask
        >>> h2dask.gallery.problem("covariance-2d", 256).build().shape
        (256, 256)
        """
        engine = Engine.choose(scheduler, device=device_name(device))
        if self._recipe.order is None:
            products = Products(self.matvec)
            return self._build_by(partial(build_by_sketching, products=products), engine)
        return self._build_by(partial(build_by_chebyshev, order=self._recipe.order), engine)

    def _build_by(self, construct: Construction, engine: Engine) -> H2Matrix:
        r = self._recipe
        geometry = Geometry.of(self.points, r.leaf_size, r.eta)
        order, nugget = geometry.tree.order, np.full(len(self.points), self._diagonal)
        source: Source = KernelSource(order, geometry.points, r.kernel)
        if r.update_rank:
            source = UpdatedSource.of(source, self._update[order])
        problem = BuildProblem.of(geometry, source, nugget, is_definite(r.kernel._terms()))
        return H2Matrix(problem.build_by(construct, r.build_tol, np.dtype(np.float64), engine))

    @cached_property
    def _update(self) -> Array:
        """The U of "update-3d": normal entries, scaled so that ‖U Uᵀ‖₂ is the kernel matrix's
        mean row sum, which is a little below its norm."""
        n = len(self.points)
        factor = np.random.default_rng(0).standard_normal((n, self._recipe.update_rank))
        return factor * np.sqrt(self._convolve(np.ones(n)).mean()) / np.linalg.norm(factor, 2)

    @cached_property
    def _spectrum(self) -> Array:
        """The eigenvalues of a circulant, twice as long on each axis, that contains the matrix."""
        lags = _grid([fft.fftfreq(2 * g, 1 / (2 * g)) / max(g - 1, 1) for g in self._shape])
        values = self._recipe.kernel(lags, np.zeros((1, len(self._shape))))
        return fft.rfftn(values.reshape([2 * g for g in self._shape]))

    def _convolve(self, x: Array) -> Array:
        """The kernel matrix times one vector."""
        padded, inside = [2 * g for g in self._shape], tuple(map(slice, self._shape))
        spectrum = self._spectrum * fft.rfftn(x.reshape(self._shape), padded)
        return fft.irfftn(spectrum, padded)[inside].ravel()

    def matvec(self, x: ArrayLike) -> Array:
        """Multiply by the true matrix, exactly, by FFT.

        Parameters
        ----------
        x : (n,) or (n, k) array, real or complex

        Returns
        -------
        array in the shape of x

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> problem = h2dask.gallery.problem("covariance-2d", 256)
        >>> problem.matvec(np.eye(256, 1))[:2, 0].round(2)
        array([1.01, 0.51])
        """
        vectors = check_vectors(x, len(self.points), "x")
        if np.iscomplexobj(vectors):
            return self.matvec(vectors.real) + 1j * self.matvec(vectors.imag)
        columns = as_real(vectors).astype(np.float64, copy=False)
        out = self._diagonal * columns
        for k, column in enumerate(columns.T):
            out[:, k] += self._convolve(column)
        if self._recipe.update_rank:
            out += self._update @ (self._update.T @ columns)
        return out.reshape(vectors.shape)


def problem(name: str, n: int) -> Problem:
    """The problem `name` with n unknowns. Powers of two give the paper's grids.

    ==================  ===================================  ======================
    name                matrix                               construction
    ==================  ===================================  ======================
    ``covariance-2d``   exp(-r / 0.1) + 0.01 I               Chebyshev, order 8
    ``covariance-3d``   exp(-r / 0.2) + 0.01 I               Chebyshev, order 4
    ``laplace-2d``      -log(r) / 2π + 1e-5 I                Chebyshev, order 8
    ``helmholtz-3d``    cos(3 r) / r + 0.01 I                adaptive sketching
    ``update-3d``       covariance-3d + U Uᵀ, of rank 32     adaptive sketching
    ==================  ===================================  ======================

    At r = 0, a singular kernel has its mean over a cell of the grid. U is random,
    and scaled so that U Uᵀ has about the norm of the covariance matrix.

    Parameters
    ----------
    name : str
        One of the names above.
    n : int
        The number of unknowns.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import h2dask
    >>> h2dask.gallery.problem("covariance-3d", 512).points.shape
    (512, 3)
    """
    recipe = RECIPES[check_choice(name, "the problem", tuple(RECIPES))]
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n is {n!r}; it must be a positive whole number, such as 65536")
    return Problem(recipe, int(n))
