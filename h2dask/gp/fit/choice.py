"""Choosing a model's form: its axes, its smoothness, or no signal at all.

Each candidate is climbed on a sample of the sites, and judged by that sample's true likelihood,
less a charge for each parameter.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._model import Model, Observations, lengths_of
from h2dask.gp._transforms import normal_scores
from h2dask.gp.fit.space import axis_extents, prior_variance
from h2dask.gp.fit.starts import WideSearch
from h2dask.kernels._kernels import with_fields

Climb = Callable[..., WideSearch]


class Plan(NamedTuple):
    """Which parameters to fit, and how."""

    free: Collection[str]
    quick: bool = False  # by Vecchia's likelihood alone
    chooses_axes: bool = False  # and whether there is any signal
    chooses_kernel: bool = False  # which is then a Matérn
    needs_slopes: bool = False  # so that the kernel must be smooth


def _judged_values(sample: Observations) -> Observations:
    """The sample, with normal scores in the place of values that have a heavy tail."""
    y, left = sample.y.copy(), sample.detrended()
    for rows in map(np.flatnonzero, sample.noise.T) if sample.noise.shape[1] > 1 else [slice(None)]:
        for column, values in enumerate(left[rows].T):
            z = (values - values.mean()) / (values.std() or 1)
            if abs((z**3).mean()) > kriging.MOST_SKEWNESS or (z**4).mean() > kriging.MOST_KURTOSIS:
                y[rows, column] = y[rows, column].std() * normal_scores(y[rows, column])
    return sample if np.array_equal(y, sample.y) else sample._replace(y=y)


def _merit(search: WideSearch) -> float:
    """Schwarz's criterion."""
    return search.exact - len(search.space.kinds) / 2 * math.log(search.sample.y.size)


def _better(simpler: WideSearch, richer: WideSearch) -> WideSearch:
    return richer if _merit(richer) > _merit(simpler) + kriging.CLEAR_GAIN else simpler


def _with_axes(first: WideSearch, climb: Climb) -> tuple[WideSearch, list[str]]:
    model, free = first.model, {*first.space.parameters.free, "length"}
    count, lengths = len(axis_extents(model, first.sample.sites)), lengths_of(model.kernel)
    best = start = first
    if count > 1 and (single := [path for path, each in lengths.items() if np.size(each) == 1]):
        repeated = {path: np.resize(lengths[path] or 1.0, count) for path in single}
        start = climb(model._replace(kernel=with_fields(model.kernel, repeated)), free)
        best = _better(first, start)
    is_finite = all(np.isfinite(each or 1).all() for each in lengths.values())
    if count in (2, 3) and is_finite and not model.sphere and "angles" not in free:
        turned = climb(start.model, {*free, "angles"}, scan=False)
        if _better(best, turned) is turned:
            return turned, ["turned axes, with a length for each, are clearly more likely"]
    return best, ["a length for each axis is clearly more likely than one"] * (best is not first)


def _with_smoothness(first: WideSearch, climb: Climb, least: float) -> WideSearch:
    model, best, merit = first.model, first, first.exact
    for nu, charge in kriging.ORDER_CHARGES.items():
        if nu < least or (nu == math.inf and best.model.kernel.nu != 2.5):
            continue
        other = model._replace(kernel=with_fields(model.kernel, {"nu": nu}))
        search = climb(other, first.space.parameters.free, scan=False)
        if search.exact - charge > merit:
            model, best, merit = search.model, search, search.exact - charge
    return best


def _with_two_ranges(first: WideSearch, climb: Climb) -> WideSearch:
    """Variables may be tied otherwise over short distances than over long ones."""
    kernel, nuggets, sills, sphere = first.model
    assert sills is not None
    short = with_fields(kernel, {"length": np.divide(kernel.length, 8)})
    nested = Model(kernel + short, nuggets / 2, np.vstack([sills, sills / 8]), sphere)
    return _better(first, climb(nested, first.space.parameters.free, scan=False))


def _without_signal(search: WideSearch, sample: Observations, climb: Climb) -> WideSearch:
    """All but white noise. A length below the sites' spacing is as likely, and would
    interpolate."""
    model = search.space.parameters.at(search.space.usual)
    variance = sample.detrended().var()
    faint = model.times(kriging.LEAST_NUGGET * variance / prior_variance(model, sample.sites))
    return climb(faint._replace(nuggets=np.array([variance])), ["nugget"], on=sample, scan=False)


def _white_likelihood(search: WideSearch, climb: Climb) -> float:
    if not search.space.parameters.profiled:
        return _without_signal(search, search.sample, climb).exact
    return search.exact_at(
        np.where(search.space.kinds == "nugget", search.space.box.high, search.space.usual)
    )


def chosen(
    model: Model, plan: Plan, sample: Observations, count: int, engine: Engine
) -> tuple[WideSearch, list[str]]:
    """The wide search of the best form, on a sample of `count` observations; and what was chosen,
    in words."""
    judged = _judged_values(sample) if plan.chooses_axes or plan.chooses_kernel else sample

    def climb(
        model: Model, free: Collection[str], on: Observations = judged, *, scan: bool = True
    ) -> WideSearch:
        return WideSearch(model, free, on, count, engine, scan=scan)

    best, words = (first := climb(model, plan.free)), list[str]()
    if plan.chooses_axes and math.isfinite(first.maxima[0].value):
        best, words = _with_axes(first, climb)
    if plan.chooses_kernel and math.isfinite(first.maxima[0].value):
        best = _with_smoothness(best, climb, least=1.0 * plan.needs_slopes)
        best = best if model.sills is None else _with_two_ranges(best, climb)
    if plan.chooses_axes and {"variance", "nugget"} <= {*plan.free} and model.sills is None:
        white = _white_likelihood(first, climb)
        # Few observations could not earn Schwarz's penalty, however smooth they are.
        if best.exact - white < min(math.log(judged.y.size), judged.y.size / 10):
            words = ["the values are no more alike at close sites, so they are taken for noise"]
            return _without_signal(first, sample, climb), words
    if judged is not sample:
        best = climb(best.model, best.space.parameters.free, sample)
    return best, words
