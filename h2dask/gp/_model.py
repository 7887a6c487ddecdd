"""The model y = trend + f + noise, its observations, and the trend's fit by least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._entries.source import KernelFunction
from h2dask.kernels._derived import coregionalized
from h2dask.kernels._kernels import _Product, _Scaled, _Sum, fields_of, with_fields

TRENDS = (None, "constant", "linear")
_FLAT = 1e-9  # relative spread below which the sites do not determine a slope
_COLLINEAR = 1e-7  # of a covariate, that must be left once the other columns are taken out


def lengths_of(kernel: Any) -> dict[str, Any]:
    """Each `length` within the kernel, by its path."""
    return {path: value for path, value in fields_of(kernel).items() if path.endswith("length")}


def _scaled(kernel: Any, factor: float) -> Any:
    """`factor` times the kernel, in the same form."""
    if isinstance(kernel, _Scaled):
        return replace(kernel, kernel=_scaled(kernel.kernel, factor))
    if isinstance(kernel, _Sum):
        return _Sum(_scaled(kernel.left, factor), _scaled(kernel.right, factor))
    if isinstance(kernel, _Product):
        return _Product(_scaled(kernel.left, factor), kernel.right)
    if name := next((name for name in ("variance", "scale") if name in fields_of(kernel)), None):
        return with_fields(kernel, {name: factor * getattr(kernel, name)})
    return kernel  # a callable has no variance to change


class Model(NamedTuple):
    """The covariance of f and the variance of the noise."""

    kernel: Any  # as the user knows it
    nuggets: Array  # one for each variable
    sills: Array | None = None  # of co-kriging: a matrix between the variables for each term
    sphere: bool = False  # whether three coordinates are a unit vector, and share the first length

    @property
    def covariance(self) -> KernelFunction:
        """The kernel between the points as they are held."""
        lengths = lengths_of(self.kernel).items() if self.sphere else ()
        tied = {path: each[:1] * 2 + each for path, each in lengths if np.size(each) > 1}
        kernel = with_fields(self.kernel, tied) if tied else self.kernel
        return kernel if self.sills is None else coregionalized(kernel, self.sills)

    def times(self, factor: float) -> "Model":
        if self.sills is not None:
            return self._replace(nuggets=factor * self.nuggets, sills=factor * self.sills)
        return self._replace(kernel=_scaled(self.kernel, factor), nuggets=factor * self.nuggets)


class Observations(NamedTuple):
    """y = H beta + f(sites) + errors. In co-kriging, y is one column with all the variables, and a
    site's last coordinate numbers its variable."""

    sites: Array
    H: Array
    y: Array  # (n, k), for outputs that share the model
    noise: Array  # (n, variables): how much of each nugget is in each error
    known: Array  # the variance that the user knows each error to have besides
    restricted: bool

    def take(self, rows: Array) -> "Observations":
        return Observations._make([*(each[rows] for each in self[:5]), self.restricted])

    def errors(self, model: Model) -> Array:
        """The variance of each observation's error."""
        return self.known + self.noise @ model.nuggets

    def detrended(self) -> Array:
        """The values less their trend by ordinary least squares."""
        return self.y - self.H @ np.linalg.lstsq(self.H, self.y)[0]


def some_rows(count: int, most: int) -> Array:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _slopes(centered: Array) -> Array:
    """Orthogonal linear functions, for the directions in which the sites spread."""
    widths = np.ptp(centered, axis=0)
    widths[widths == 0] = np.inf
    _, spreads, axes = np.linalg.svd(centered / widths, full_matrices=False)
    kept = spreads > _FLAT * spreads[0]
    return axes[kept].T / spreads[kept] * len(centered) ** 0.5 / widths[:, None]


@dataclass(frozen=True, eq=False)
class Trend:
    """The functions [1, (x, covariates) - center] @ basis, which are orthogonal on the sites and
    have a mean square of 1. So coordinates in meters lose no digits, and sites on a line or a
    plane get only the slopes that they determine."""

    center: Array
    basis: Array

    @classmethod
    def of(cls, name: str | None, points: Array, covariates: Array) -> "Trend":
        """A covariate that adds nothing to the columns before it gets no function."""
        given, (n, d) = np.hstack([points, covariates]), points.shape
        center = given.mean(axis=0) * (name is not None)
        raw, unit = np.column_stack([np.ones(n), given - center]), np.eye(1 + len(center))
        basis = unit[:, : int(name is not None)]
        if name == "linear":
            basis = np.hstack([basis, unit[:, 1 : 1 + d] @ _slopes(raw[:, 1 : 1 + d])])
        for column, covariate in zip(unit[1 + d :], covariates.T, strict=True):
            size, before = np.linalg.norm(raw @ column), raw @ basis
            for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal
                column = column - basis @ (before.T @ (raw @ column)) / n
            left = np.linalg.norm(raw @ column)
            if left > _COLLINEAR * size + 1e-14 * np.linalg.norm(covariate):
                basis = np.column_stack([basis, column * n**0.5 / left])
        return cls(center, basis)

    def __call__(self, points: Array, covariates: Array) -> Array:
        """H, with a column for each function."""
        return (np.hstack([points, covariates]) - self.center) @ self.basis[1:] + self.basis[0]

    @property
    def plain(self) -> Array:
        """Takes beta to the intercept, the slopes and the covariates' coefficients."""
        return np.vstack([self.basis[0] - self.center @ self.basis[1:], self.basis[1:]])


def log_density(logdet: float, squares: Array, count: int, scales: Array | float) -> float:
    """The log-density of normal vectors of `count` values with the covariances `scales` K, given
    log det K and their quadratic forms in K⁻¹."""
    return -0.5 * float(np.sum(squares / scales + logdet + count * np.log(2 * np.pi * scales)))


@dataclass(frozen=True, eq=False)
class Regression:
    """y = H beta + K weights, with Hᵀ weights = 0."""

    beta: Array
    weights: Array
    detrended: Array  # y - H beta
    solved_trend: Array  # K⁻¹ H
    information: Array  # Hᵀ K⁻¹ H

    @classmethod
    def of(cls, solve: Callable[[Array], Array], H: Array, y: Array) -> "Regression":
        # A solve's error is relative to its right-hand side, so a large mean goes first.
        ordinary = np.linalg.lstsq(H, y)[0]
        y = y - H @ ordinary
        solved_trend, solved = np.hsplit(solve(np.hstack([H, y])), [H.shape[1]])
        information = H.T @ solved_trend
        beta = np.linalg.solve(information, H.T @ solved)
        weights = solved - solved_trend @ beta
        return cls(ordinary + beta, weights, y - H @ beta, solved_trend, information)

    @property
    def squares(self) -> Array:
        """Each output's quadratic form."""
        return (self.detrended * self.weights).sum(axis=0)

    def freedom(self, restricted: bool) -> int:
        """The restricted likelihood is that of what the trend cannot explain."""
        return len(self.weights) - restricted * len(self.information)

    def log_likelihood(self, logdet: float, restricted: bool, scales: Array | float) -> float:
        """Summed over the outputs, whose covariances are `scales` K."""
        if restricted:
            logdet += np.linalg.slogdet(self.information / len(self.weights))[1]
        return log_density(logdet, self.squares, self.freedom(restricted), scales)

    def uncertainty(self, missed: Array) -> Array:
        """The variance of `missed` @ beta, for each of its rows."""
        return np.einsum("ij,ji->i", missed, np.linalg.solve(self.information, missed.T))
