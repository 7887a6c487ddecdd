"""The test problems of the paper, on uniform grids in the unit square or cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from h2dask import kernels
from h2dask._batch.blocks import Array
from h2dask._build.api import from_kernel
from h2dask._checks import check_choice, check_vectors
from h2dask._matrix.h2matrix import H2Matrix

__all__ = ["Problem", "problem"]


@dataclass(frozen=True)
class _Recipe:
    """A row of the paper's Table 2."""

    kernel: kernels.Kernel
    dimension: int
    eta: float
    nugget: float = 1e-2
    leaf_size: int = 64
    build_tol: float = 1e-7
    factor_tol: float = 1e-6


_RECIPES = {
    "covariance-2d": _Recipe(kernels.Exponential(0.1), 2, eta=0.9),
    "covariance-3d": _Recipe(kernels.Exponential(0.2), 3, eta=0.7),
}


def _grid_shape(n: int, dimension: int) -> tuple[int, ...]:
    """Sides whose product is n, as even as its divisors allow, the longest first."""
    if dimension == 1:
        return (n,)
    side = next(s for s in range(int(n ** (1 / dimension) + 1e-9), 0, -1) if n % s == 0)
    return tuple(sorted((*_grid_shape(n // side, dimension - 1), side), reverse=True))


def _grid(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class Problem:
    """One of the paper's problems at one size. Make it with `problem`."""

    def __init__(self, recipe: _Recipe, n: int) -> None:
        self._recipe, self._shape = recipe, _grid_shape(n, recipe.dimension)
        self.points = _grid([np.linspace(0, 1, side) for side in self._shape])
        self.factor_tol = recipe.factor_tol

    def build(self, *, scheduler: Any = None) -> H2Matrix:
        """The H² matrix, with the paper's parameters."""
        r = self._recipe
        structure: dict[str, Any] = {"leaf_size": r.leaf_size, "eta": r.eta, "scheduler": scheduler}
        return from_kernel(self.points, r.kernel, nugget=r.nugget, tol=r.build_tol, **structure)

    @cached_property
    def _spectrum(self) -> Array:
        """Of the circulant matrix, twice as long on each axis, that contains the kernel matrix."""
        lags = _grid([fft.fftfreq(2 * g, 1 / (2 * g)) / max(g - 1, 1) for g in self._shape])
        values = self._recipe.kernel(lags, np.zeros((1, len(self._shape))))
        return fft.rfftn(values.reshape([2 * g for g in self._shape]))

    def matvec(self, x: ArrayLike) -> Array:
        """The product with the true matrix, by FFT."""
        vectors = check_vectors(x, len(self.points), "x")
        if np.iscomplexobj(vectors):
            return self.matvec(vectors.real) + 1j * self.matvec(vectors.imag)
        out = self._recipe.nugget * vectors.astype(np.float64).reshape(len(vectors), -1)
        padded, inside = [2 * g for g in self._shape], tuple(map(slice, self._shape))
        for k, column in enumerate(vectors.reshape(out.shape).T.astype(np.float64)):
            spectrum = self._spectrum * fft.rfftn(column.reshape(self._shape), padded)
            out[:, k] += fft.irfftn(spectrum, padded)[inside].ravel()
        return out.reshape(vectors.shape)


def problem(name: str, n: int) -> Problem:
    """The problem `name` with n unknowns. Powers of two give the paper's grids."""
    recipe = _RECIPES[check_choice(name, "the problem", tuple(_RECIPES))]
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n is {n!r}; it must be a positive whole number, such as 65536")
    return Problem(recipe, int(n))
