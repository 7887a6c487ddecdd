"""The mean of the process, and its fit by generalized least squares."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from h2dask._batch.blocks import Array

TRENDS = (None, "constant", "linear")
_FLAT = 1e-9  # relative spread below which the sites do not determine a slope


@dataclass(frozen=True, eq=False)
class Trend:
    """Orthogonal trend functions: 1, and (x - center) @ axes. So coordinates in meters lose no
    digits, and sites on a line or a plane get only the slopes that they determine."""

    center: Array
    axes: Array | None  # None where there is no trend at all

    @classmethod
    def of(cls, name: str | None, sites: Array) -> "Trend":
        center = sites.mean(axis=0)
        if name != "linear":
            return cls(center, None if name is None else np.zeros((len(center), 0)))
        widths = np.ptp(sites, axis=0)
        widths[widths == 0] = np.inf
        _, spreads, axes = np.linalg.svd((sites - center) / widths, full_matrices=False)
        kept = spreads > _FLAT * spreads[0]
        return cls(center, axes[kept].T / spreads[kept] * len(sites) ** 0.5 / widths[:, None])

    def __call__(self, points: Array) -> Array:
        """H, with a column for each function."""
        if self.axes is None:
            return np.zeros((len(points), 0))
        return np.column_stack([np.ones(len(points)), (points - self.center) @ self.axes])

    def in_coordinates(self, beta: Array) -> tuple[Array, Array]:
        """The (k,) intercepts and (k, d) slopes of the trend H beta."""
        if self.axes is None:
            return np.zeros(beta.shape[1]), np.zeros((beta.shape[1], len(self.center)))
        slopes = (self.axes @ beta[1:]).T
        return beta[0] - slopes @ self.center, slopes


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
    def mean_square(self) -> float:
        """The quadratic form per value: the most likely factor on the covariance."""
        return float((self.detrended * self.weights).mean())

    def log_likelihood(self, logdet: float, scale: float = 1.0) -> float:
        """Summed over the outputs, for the covariance `scale` K."""
        n, outputs = self.weights.shape
        per_value = self.mean_square / scale + math.log(2 * math.pi * scale)
        return -0.5 * outputs * (n * per_value + logdet)
