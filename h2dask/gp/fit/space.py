"""Where the parameters may lie, and where a search starts. Every length is measured against the
extent of the sites along its own axes, so nothing here depends on a column's unit."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.gp._model import Model, Observations, some_rows
from h2dask.gp.fit.climb import Box
from h2dask.gp.fit.parameters import WITHOUT_RANGE, Entry, Parameters
from h2dask.kernels import Kernel, Spherical
from h2dask.kernels._covariances import MOST_MATERN_ORDER
from h2dask.kernels._derived import typical_variance
from h2dask.kernels._terms import tree_metric

LONGEST = 1e3  # length, in extents of the sites
_LIMITS = {
    "length": (1e-9, LONGEST),
    "variance": (1e-10, 1e10),
    "angles": (-1e4, 1e4),
    "shear": (-1e3, 1e3),
    "correlation": (-100, 100),
    "nu": (0.05, 0.99 * MOST_MATERN_ORDER),
    "exponent": (0.02, 1.98),
}
_SCALES, _NUGGETS = np.log(np.geomspace(1e-4, 2, 9)), np.log([1e-3, 0.3])
_SQUEEZE = math.log(30)  # of one axis against the others, in a start
_ALIKE = math.log(2)  # proportions that need no start each
_APART = math.log(8)  # the lengths of nested kernels, in a start
_STARTS_PER_ANGLE = 8
_RANGES = np.log(np.geomspace(1 / 3, 3, 25))  # of a spherical kernel, over the one at a maximum


def prior_variance(model: Model, sites: Array) -> float:
    """The variance of f, or where there is no sill, about the variogram across the sites."""
    if isinstance(kernel := model.covariance, Kernel):
        return typical_variance(kernel._terms(), np.ptp(sites, axis=0))
    some = sites[some_rows(len(sites), 64)]
    return float(np.abs(np.diagonal(kernel(some, some))).mean())


def axis_extents(model: Model, sites: Array) -> Array:
    """The extent of the sites along each axis that can have a length."""
    extents = np.ptp(sites if model.sills is None else sites[:, :-1], axis=0)
    return np.append(np.linalg.norm(extents[:3]), extents[3:]) if model.sphere else extents


class Space:
    """The vectors of `parameters`, for a sample of n observations. `usual` has lengths as long as
    the sites' box, and variances as large as that of the values."""

    def __init__(self, parameters: Parameters, sample: Observations, n: int) -> None:
        self.parameters, self.kinds, self._sites = parameters, parameters.kinds, sample.sites
        self._extents, spread = (
            axis_extents(parameters.given, sample.sites),
            sample.detrended().var(),
        )
        self.metric(x := parameters.vector())  # which refuses lengths that do not suit the sites
        self._lengths = self._of_kind("length")
        for entry, place in self._lengths:
            x[place] = np.log(self._spans(entry))
        x[self.kinds == "shear"] = 0
        sized = replace(parameters, given=parameters.at(x))
        is_absolute = "variance" in parameters.free and not parameters.profiled
        unit = spread if is_absolute else prior_variance(sized.given, sample.sites)
        for entry, place in zip(sized.entries, sized.places, strict=True):
            if entry.kind == "variance" and entry.owner is None:
                alone = sized.given._replace(sills=None)
                x[place] = math.log(unit / prior_variance(alone, sample.sites[:, :-1]))
            elif entry.kind == "variance":
                alone = sized.given._replace(kernel=entry.owner)
                x[place] += math.log(unit / prior_variance(alone, sample.sites))
        x[self.kinds == "nugget"] = math.log(unit)
        least = max(1e-10, 1e-13 * n)  # rounding grows with the norm
        most = 1e8 if parameters.profiled else 1e8 * max(1, spread / unit)
        limits = _LIMITS | {"nugget": (least, most)}
        ends = np.reshape([limits[kind] for kind in self.kinds], (-1, 2)).T
        origin = np.where(np.isin(self.kinds, ["length", "variance", "nugget"]), x, 0)
        self.box = Box(*(origin + parameters.vector(end) for end in ends))
        self._scaling = np.zeros(len(x), bool)  # the lengths that set a range, and not only ratios
        for entry, place in self._lengths:
            self._scaling[place] = not isinstance(entry.owner, WITHOUT_RANGE)
            if isinstance(entry.owner, WITHOUT_RANGE):  # the first is held; the others go both ways
                self.box.high[place] = 2 * origin[place] - self.box.low[place]
        x[self.kinds == "nu"] = np.minimum(x[self.kinds == "nu"], 1)
        self.usual, self.given = self.box.clip(x), self.box.clip(parameters.vector())

    def _of_kind(self, kind: str) -> list[tuple[Entry, slice]]:
        pairs = zip(self.parameters.entries, self.parameters.places, strict=True)
        return [(entry, place) for entry, place in pairs if entry.kind == kind]

    def _spans(self, entry: Entry) -> Array:
        """The sites' extent along each of the entry's free lengths."""
        whole = float(np.linalg.norm(self._extents)) or 1.0
        is_turned = entry.owner.angles is not None or "angles" in self.kinds
        spans = np.full(entry.value.size, whole)
        if entry.value.size > 1 and ("shear" in self.kinds or not is_turned):
            spans = np.where(self._extents, self._extents, whole)
        if isinstance(entry.owner, WITHOUT_RANGE):
            first = np.isfinite(entry.value).argmax()
            spans *= entry.value[first] / spans[first]
        return spans[entry.free]

    def metric(self, x: Array) -> Array:
        kernel, d = self.parameters.at(x).covariance, self._sites.shape[1]
        return tree_metric(kernel._terms(), d) if isinstance(kernel, Kernel) else np.eye(d)

    def is_too_long(self, x: Array) -> bool:
        return bool((x > self.box.high - 1e-2)[self._scaling].any())

    def _squeezed(self, x: Array, axis: int, amount: float) -> Array:
        """A copy of x in which the logarithm of every length on this axis is lower by `amount`."""
        x = x.copy()
        for entry, place in self._lengths:
            if len(entry.free) > max(axis, 1):
                change = -amount * (np.arange(len(entry.free)) == axis)
                if isinstance(entry.owner, WITHOUT_RANGE):
                    change -= change[np.isfinite(entry.value).argmax()]
                x[place] += change[entry.free]
        return x

    @property
    def _axes(self) -> range:
        count = max((entry.value.size for entry, _ in self._lengths), default=0)
        return range(count if count > 1 else 0)

    def shapes(self) -> list[Array]:
        """Proportions of the lengths: the box's, those with one axis squeezed, and those given.
        Nested kernels get lengths apart, since equal ones would stay equal."""
        shapes = [self.usual, *(self._squeezed(self.usual, a, _SQUEEZE) for a in self._axes)]
        if self._axes:
            given = np.where(self.kinds == "length", self.given, self.usual)
            given[self._scaling] -= (given - self.usual)[self._scaling].max(initial=-np.inf)
            if min(np.abs(given - shape).max() for shape in shapes) > _ALIKE:
                shapes.append(given)
        apart = np.zeros(len(self.kinds))
        for number, (_, place) in enumerate(self._lengths):
            apart[place] = (number - (len(self._lengths) - 1) / 2) * _APART * self._scaling[place]
        return [*np.unique([self.box.clip(shape + apart) for shape in shapes], axis=0)]

    def ladder(self, shape: Array) -> Iterator[list[Array]]:
        """For each size of the lengths, starts with little and much noise. Far from the right
        length the likelihood is flat, and a climb would stay there."""
        for scale in _SCALES if self._scaling.any() else [0.0]:
            steps = [scale * self._scaling + noise * (self.kinds == "nugget") for noise in _NUGGETS]
            yield [self.box.clip(shape + step) for step in steps]

    def retreat(self, x: Array) -> Array:
        """Raise the nugget and shorten the lengths, which brings the matrix closer to definite."""
        return self.box.clip(x + 4 * (self.kinds == "nugget") - 0.7 * self._scaling)

    def rotations(self, x: Array) -> list[Array]:
        """Starts that are turned otherwise."""
        turning = np.isin(self.kinds, ["angles", "shear"])
        shape = _STARTS_PER_ANGLE * turning.sum(), len(x)
        drawn = np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, shape)
        return [*map(self.box.clip, np.where(turning, drawn, x))]

    def revivals(self, x: Array) -> list[Array]:
        """Starts from which a nested kernel that has faded, or has merged with another, can take
        another part of the variogram."""
        fresh, starts = np.where(self.kinds == "variance", self.usual, x), []
        nugget = self.kinds == "nugget"
        fresh[nugget] = np.clip(x, self.usual + _NUGGETS[0], self.usual + _NUGGETS[1])[nugget]
        for (_, kept), (_, moved) in itertools.permutations(self._lengths, 2):
            if kept.stop - kept.start == moved.stop - moved.start:
                for base, step in itertools.product((x[kept], x[moved]), (-_APART, _APART)):
                    starts.append(fresh.copy())
                    starts[-1][kept], starts[-1][moved] = base, base + step
        return [*map(self.box.clip, starts)]

    def other_ratios(self, x: Array) -> list[Array]:
        """Starts with one axis much shorter or longer, and not where the likelihood is flat."""
        within = np.where(self._scaling, np.minimum(x, self.usual), x)
        moves = itertools.product(self._axes, (-_APART, _APART))
        return [self.box.clip(self._squeezed(within, *move)) for move in moves]

    def ranges(self, x: Array) -> Iterator[list[Array]]:
        """For each spherical kernel, points along the ridge on which its slope at the origin
        stays. Its likelihood has a bump wherever the range passes a gap between sites."""
        variances = {e.path.removesuffix("variance"): at for e, at in self._of_kind("variance")}
        for entry, place in self._lengths:
            if isinstance(entry.owner, Spherical):
                ridge = np.zeros(len(x))
                if own := variances.get(entry.path.removesuffix("length")):
                    ridge[own] = 1
                elif self.parameters.profiled:  # it is held, so all others fall
                    ridge -= np.isin(self.kinds, ["variance", "nugget"])
                ridge[place] = 1
                yield [self.box.clip(x + step * ridge) for step in _RANGES]
