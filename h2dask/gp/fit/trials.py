"""Climbing the true likelihood in a handful of factorizations.

Vecchia's has about the same curvature, so their difference is nearly linear. That is fitted to the
trials so far, with its own uncertainty. Each new trial goes to the corrected maximum, or along
the direction whose slope is least known, until neither promises a gain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.gp.fit.climb import Chart, Objective

_SLOPE = 100.0  # what is expected of the difference, in the chart's units, before any trial
_CURVATURES = (0.2, 0.6, 2.0, 6.0)  # and of its curvature; the trials pick one
_TRIALS_PER_PARAMETER = 8


class Trial(NamedTuple):
    x: Array
    value: float  # minus infinity where the covariance is singular
    scale: float


class _Difference(NamedTuple):
    """A quadratic around `center`, and the covariance of its slope there."""

    center: Array
    slope: Array
    curvature: Array
    slope_covariance: Array

    def at(self, place: Array) -> tuple[float, Array]:
        step = place - self.center
        bend = self.curvature @ step
        return float(step @ (self.slope + bend / 2)), self.slope + bend


def _difference(chart: Chart, trials: list[Trial], best: Trial, noise: float) -> _Difference:
    """Fit the true likelihood minus Vecchia's, by Bayesian regression. Far trials count less, since
    a quadratic holds only nearby."""
    center, known = chart.place(best.x), [t for t in trials if math.isfinite(t.value)]
    steps = np.array([chart.place(trial.x) - center for trial in known])
    missed = np.array([trial.value - chart.objective.value(trial.x) for trial in known])
    steps, missed = steps[np.isfinite(missed)], missed[np.isfinite(missed)]
    missed -= best.value - chart.objective.value(best.x)
    cubic = (steps**2).sum(axis=1) * np.linalg.norm(steps @ chart.axes.T, axis=1) / 6

    def covariance(curvature: float) -> Array:
        inner = steps @ steps.T
        errors = np.diag(noise**2 + (curvature * cubic) ** 2)
        return 1 + _SLOPE**2 * inner + (curvature * inner / 2) ** 2 + errors

    def deviance(curvature: float) -> float:
        matrix = covariance(curvature)
        return np.linalg.slogdet(matrix)[1] + missed @ np.linalg.solve(matrix, missed)

    curvature = min(_CURVATURES, key=deviance)
    solved = np.linalg.solve(covariance(curvature), np.column_stack([missed, steps]))
    return _Difference(
        center,
        _SLOPE**2 * steps.T @ solved[:, 0],
        curvature**2 / 2 * (steps.T * solved[:, 0]) @ steps,
        _SLOPE**2 * (np.eye(len(center)) - _SLOPE**2 * steps.T @ solved[:, 1:]),
    )


def _probe(chart: Chart, trials: list[Trial], center: Array, step: Array) -> Array:
    """A step to the side that stays in the box, and that has been tried less."""

    def novelty(x: Array) -> float:
        return min(float(np.linalg.norm(chart.place(x) - chart.place(t.x))) for t in trials)

    return max((chart.point(center + step), chart.point(center - step)), key=novelty)


def climb_exact(
    objective: Objective, first: Trial, evaluate: Callable[[Array], Trial], enough: float
) -> tuple[Trial, bool]:
    """The best trial, and whether less than `enough` is left to gain. A trial's own error
    should be below half of that."""
    trials, chart, reach = [first], Chart(objective, first.x), math.inf
    best, stride = first, 4 * math.sqrt(enough)
    for _ in range(_TRIALS_PER_PARAMETER * (len(first.x) + 1)):
        difference = _difference(chart, trials, best, enough / 2)
        variances, directions = np.linalg.eigh(difference.slope_covariance)
        hidden, gain = variances.sum() / 2, 0.0  # the gain that the slope's errors may hide
        if hidden < _SLOPE:
            x, gain = chart.climb(best.x, enough / 10, difference.at, reach)
        if gain + hidden < enough:
            return best, True
        if gain < hidden:
            x = _probe(chart, trials, difference.center, stride * directions[:, -1])
        trials.append(evaluate(x))
        if gain >= hidden:
            length = np.abs(chart.place(x) - difference.center).max()
            rose = trials[-1].value - best.value > gain / 4
            reach = max(reach, 2 * length) if rose else max(length / 2, stride / 2)
        if trials[-1].value > best.value and objective.score(x) is not None:
            best = trials[-1]
            if np.abs(chart.axes @ chart.place(x)).max() > 0.5:  # the ridge may have turned
                chart = Chart(objective, x)
    return best, False
