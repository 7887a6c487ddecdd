"""The mean of the process, and its fit by generalized least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array

TRENDS = (None, "constant", "linear")
_FLAT = 1e-9  # relative spread below which the sites do not determine a slope
_COLLINEAR = 1e-7  # of a covariate, that must be left once the other columns are taken out


class Places(NamedTuple):
    """Sites or targets: (n, d) points, and the (n, q) covariates there."""

    points: Array
    covariates: Array

    def take(self, rows: Array | slice) -> "Places":
        return Places(self.points[rows], self.covariates[rows])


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
    def of(cls, name: str | None, sites: Places, labels: Sequence[str] | None = None) -> "Trend":
        """`labels` name the covariates in errors."""
        given, (n, d) = np.hstack(sites), sites.points.shape
        center = given.mean(axis=0) * (name is not None)
        raw, unit = np.column_stack([np.ones(n), given - center]), np.eye(1 + len(center))
        basis = unit[:, : int(name is not None)]
        if name == "linear":
            basis = np.hstack([basis, unit[:, 1 : 1 + d] @ _slopes(raw[:, 1 : 1 + d])])
        for number, column in enumerate(unit[1 + d :]):
            size, before = np.linalg.norm(raw @ column), raw @ basis
            for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal
                column = column - basis @ (before.T @ (raw @ column)) / n
            left = np.linalg.norm(raw @ column)
            if left <= _COLLINEAR * size + 1e-14 * np.linalg.norm(given[:, d + number]):
                raise ValueError(
                    f"the covariate {repr(labels[number]) if labels else f'in column {number}'} "
                    "is constant, or is collinear with the trend or the covariates before it, so "
                    "its coefficient cannot be told from theirs; leave it out"
                )
            basis = np.column_stack([basis, column * n**0.5 / left])
        return cls(center, basis)

    def __call__(self, places: Places) -> Array:
        """H, with a column for each function."""
        return (np.hstack(places) - self.center) @ self.basis[1:] + self.basis[0]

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
