"""Maximizing Vecchia's likelihood, in local coordinates that make its Hessian about -I."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.optimize import minimize

from h2dask._batch.blocks import Array
from h2dask.gp.fit.parameters import Parameters
from h2dask.gp.fit.vecchia import Score, Vecchia

_WIDEST = 0.5  # a unit of the chart, in a logarithm that the data hardly determines
_NEAR_ZERO = 3.0  # standard errors
_STRIDE = 2.0  # the most that one climb changes a logarithm
_STEPS, _CLIMBS = 8, 25

Correction = Callable[[Array], tuple[float, Array]]  # a value and its gradient


class Box(NamedTuple):
    low: Array
    high: Array

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.low, self.high)


@dataclass(eq=False)
class Objective:
    """Vecchia's likelihood over the free parameters."""

    vecchia: Vecchia
    parameters: Parameters
    box: Box
    _known: dict[bytes, Score | None] = field(default_factory=dict)
    _values: dict[bytes, float] = field(default_factory=dict)

    def score(self, x: Array) -> Score | None:
        """The likelihood and its derivatives at x, or None if the covariance is singular there."""
        if x.tobytes() not in self._known:
            try:
                self._known[x.tobytes()] = self.vecchia.score(self.parameters, x)
            except LinAlgError:
                self._known[x.tobytes()] = None
        return self._known[x.tobytes()]

    def value(self, x: Array) -> float:
        if known := self._known.get(x.tobytes()):
            return known.value
        if x.tobytes() not in self._values:
            try:
                value = self.vecchia.score(self.parameters, x, derivatives=False).value
            except LinAlgError:
                value = -math.inf
            self._values[x.tobytes()] = value
        return self._values[x.tobytes()]

    def maximize(self, x: Array, enough: float) -> Array:
        """Climb, on a new chart every few steps, until less than `enough` is gained."""
        for _ in range(_CLIMBS):
            if not len(x) or self.score(x) is None:
                break
            x, gain = Chart(self, x).climb(x, enough)
            if gain < 3 * enough:
                break
        return x


class Chart:
    """Around `origin`, a unit along each axis is a standard error.

    Length and variance trade off along a narrow ridge, which is straight in logarithms. But
    logarithms put zero infinitely far away, so a variance that cannot be told from zero is
    shifted first. The search then reaches zero in a step, and can leave it again.
    """

    def __init__(self, objective: Objective, origin: Array) -> None:
        score = objective.score(origin)
        assert score is not None
        self.objective, self.shifts = objective, np.full(len(origin), -np.inf)
        errors = np.maximum(score.information.diagonal(), 1e-60) ** -0.5
        vanishing = np.isin(objective.parameters.kinds, ["variance", "nugget"])
        vanishing &= _NEAR_ZERO * errors > 1
        self.shifts[vanishing] = origin[vanishing] + np.log(_NEAR_ZERO * errors[vanishing] - 1)
        self.shifts = np.minimum(self.shifts, objective.box.high)
        self.center, rates = self._shifted(origin), self._rates(origin)
        curvatures, axes = np.linalg.eigh(score.information * np.outer(rates, rates))
        self.axes = axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))

    def _shifted(self, x: Array) -> Array:
        return np.logaddexp(x, self.shifts)

    def _rates(self, x: Array) -> Array:
        """How fast x changes with its shifted self."""
        return np.exp(self._shifted(x) - x)

    def slope(self, x: Array, gradient: Array) -> Array:
        """A gradient at x, along the chart's axes."""
        return self.axes.T @ (gradient * self._rates(x))

    def place(self, x: Array) -> Array:
        return np.linalg.solve(self.axes, self._shifted(x) - self.center)

    def point(self, place: Array) -> Array:
        """The inverse of `place`, held to the box."""
        shifted, box = self.center + self.axes @ place, self.objective.box
        with np.errstate(divide="ignore"):
            return box.clip(shifted + np.log(-np.expm1(np.minimum(self.shifts - shifted, 0))))

    def climb(
        self, x: Array, enough: float, correction: Correction | None = None, reach: float = math.inf
    ) -> tuple[Array, float]:
        """A point where the objective plus `correction` is higher, and the gain. It stays within
        `reach` of x along each axis."""
        start, values = self.place(x), []

        def loss(place: Array) -> tuple[float, Array]:
            point = x if (place == start).all() else self.point(place)
            if (score := self.objective.score(point)) is None:
                return 1e3 + 1e3 * float(((place - start) ** 2).sum()), place - start
            value, gradient = correction(self.place(point)) if correction else (0.0, 0 * place)
            values.append((score.value + value, point))
            return values[0][0] - values[-1][0], -gradient - self.slope(point, score.gradient)

        here, box = self._shifted(x), self.objective.box
        low = np.maximum(self._shifted(box.low), here - _STRIDE) - self.center
        high = np.minimum(self._shifted(box.high), here + _STRIDE) - self.center
        sides, limits = np.vstack([self.axes, -self.axes]), np.concatenate([low, -high])
        minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([start - reach, start + reach]),
            constraints={
                "type": "ineq",
                "fun": lambda u: sides @ u - limits,
                "jac": lambda _: sides,
            },
            options={"maxiter": _STEPS, "ftol": enough},
        )
        best, point = max(values, key=lambda each: each[0])
        return point, best - values[0][0]
