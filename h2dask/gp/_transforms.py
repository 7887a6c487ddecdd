"""Values that are Gaussian only after a transform, and the way back to their units.

An observation is g(f + e), where e is the noise. The field without noise is its mean over e,
h(f) = E g(f + e), so that field and observations have one mean, and neither is biased.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtri

from h2dask._batch.blocks import Array
from h2dask._checks import check_choice

_HERMITE_TERMS = 24
_CHUNK = 1 << 12  # targets whose quadratures are held at once


def normal_scores(values: Array) -> Array:
    """The standard normal quantile of each value's rank. Ties share their middle rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - counts / 2) / len(values))[which]


class Transform(NamedTuple):
    """`values` are the observed ones in order, or none for the logarithm."""

    values: Array

    @classmethod
    def of(cls, name: Any, values: Array) -> tuple["Transform", Array]:
        """The transform of these values, and their images."""
        if check_choice(name, "transform", ("log", "normal-score")) == "normal-score":
            return cls(np.sort(values)), normal_scores(values)
        if values.min() <= 0:
            raise ValueError(
                f"the transform 'log' needs positive values, but {(values <= 0).sum():,} are not, "
                f"such as {values.min():g}; use 'normal-score', or add a constant"
            )
        return cls(values[:0]), np.log(values)

    @property
    def _rule(self) -> tuple[Array, Array]:
        """Nodes and weights for a standard normal variable. An exponential has its mass far out."""
        nodes = np.linspace(-1, 1, 129) * (6 if len(self.values) else 16)
        return nodes, (weights := np.exp(-(nodes**2) / 2)) / weights.sum()

    def back(self, nugget: float) -> Callable[[Array], Array]:
        """h, for noise of this variance. Without noise it is g, which for normal scores stays
        within the observed values."""
        if not (n := len(self.values)):
            return lambda z: np.exp(z + nugget / 2)
        scores, values = ndtri((np.arange(n) + 0.5) / n), self.values
        if nugget > 1e-5:
            grid, (nodes, weights) = np.linspace(-8, 8, 2001), self._rule
            scores, values = (
                grid,
                np.interp(grid[:, None] + nugget**0.5 * nodes, scores, values) @ weights,
            )
        return lambda z: np.interp(z, scores, values)

    def moments(self, mean: Array, variance: Array, nugget: float) -> tuple[Array, Array]:
        """The mean and the variance of h(f), given those of f."""
        (nodes, weights), back, found = self._rule, self.back(nugget), np.empty((2, len(mean)))
        for some in (slice(first, first + _CHUNK) for first in range(0, len(mean), _CHUNK)):
            values = back(mean[some, None] + np.sqrt(variance[some, None]) * nodes)
            found[0, some] = values @ weights
            found[1, some] = (values - found[0, some, None]) ** 2 @ weights
        return found[0], found[1]

    def covariance(self, mean: Array, covariance: Array, nugget: float) -> Array:
        """The covariance of h(f) off the diagonal, by its expansion in Hermite polynomials."""
        (nodes, weights), std = self._rule, np.sqrt(covariance.diagonal())
        values = self.back(nugget)(mean[:, None] + std[:, None] * nodes)
        norms = np.sqrt(factorial(np.arange(_HERMITE_TERMS + 1)))
        coefficients = (values * weights) @ hermevander(nodes, _HERMITE_TERMS) / norms
        correlation, total = covariance / np.maximum(np.outer(std, std), 1e-300), 0 * covariance
        for each in coefficients.T[:0:-1]:
            total = (total + np.outer(each, each)) * correlation
        return total
