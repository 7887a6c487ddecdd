"""The wide search: climbs from many starts, each a task, on a sample of the sites.

Every climb takes its neighbors in its own metric, but reads all of the same sample. So their
values are nearly one likelihood's, and can be compared.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._model import Model, Observations
from h2dask.gp._tasks import each
from h2dask.gp.fit.climb import Objective
from h2dask.gp.fit.parameters import Parameters
from h2dask.gp.fit.space import Space
from h2dask.gp.fit.vecchia import Sizes, Vecchia

_SAMPLE, _PATCH = 1536, 32  # sites
_COARSE = Sizes(first_run=64, neighbors=32, groups=math.inf)
_CLIMBS = 3  # from the first starts, and from each kind of later ones
_ROUNDS, _PROGRESS = 3, 0.5  # of later starts, and the gain that earns another
_FINALISTS, _CLOSE = 3, 5.0  # maxima that go on, and how far below the best they may be
_STALE = 1.5  # a change in the metric's proportions that calls for new neighbors


class Maximum(NamedTuple):
    value: float
    x: Array
    information: Array


def _sample_rows(sites: Array) -> Array:
    """A third at random, for the long distances. The rest are patches of close sites, of several
    densities and proportions, since it is not known yet what is close."""
    (n, d), rng = sites.shape, np.random.default_rng(0)
    if n <= _SAMPLE:
        return np.arange(n)
    order, extents = rng.permutation(n), np.ptp(sites, axis=0)
    points = ((sites[order] - sites[0]) / np.where(extents, extents, 1)).T.copy()
    found = [np.arange(_SAMPLE // 3)]
    for number in range(2 * _SAMPLE // 3 // _PATCH):
        some = points[:, : max(n >> 2 * (number % 3), _SAMPLE)]
        weights = np.exp(rng.uniform(-6, 6, d) * (number % 2)) * rng.uniform(1, 1.1, d)
        center = some[:, number] + 1e-9 * rng.normal(size=d)  # a grid's ties must not hang on units
        distances = weights @ (some - center[:, None]) ** 2
        found.append(np.argpartition(distances, _PATCH)[:_PATCH])
    return np.sort(order[np.unique(np.concatenate(found))])


def sample_of(data: Observations) -> Observations:
    """A sample of the observations, in which each output varies as it does in all. Each variable of
    co-kriging is seen around the same places, since only there do they show their correlation."""
    if len(data.y) <= _SAMPLE:
        return data
    variables = data.noise.shape[1]
    rows = _sample_rows(data.sites[:, : data.sites.shape[1] - (variables > 1)])
    for own in map(np.flatnonzero, data.noise.T) if variables > 1 else ():
        if np.isin(rows, own).sum() < (share := _SAMPLE // 4 // variables):  # a rare one
            rows = np.union1d(
                rows, own[_sample_rows(data.sites[own])[:: -(-min(len(own), _SAMPLE) // share)]]
            )
    if (data.take(rows).detrended().std(axis=0) <= 1e-9 * data.y.std(axis=0)).any():
        rows = np.union1d(rows, np.abs(data.detrended()).argmax(axis=0))  # as in a dry month
    return data.take(rows)


def is_stale(objective: Objective, metric: Array) -> bool:
    """Whether the objective's neighbors were chosen in other proportions than these."""
    return bool(np.linalg.cond(np.linalg.solve(objective.vecchia.metric, metric)) > _STALE)


def peaks(values: list[float], within: float) -> list[int]:
    """The places of the local maxima that are `within` so much of the highest, best first."""
    padded = np.array([-np.inf, *values, -np.inf])
    local = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
    found = np.flatnonzero(local & (padded[1:-1] >= padded.max() - within))
    return sorted(found.tolist(), key=lambda place: -values[place])


class WideSearch:
    """`maxima` are the local ones that the climbs reached, highest first. The `sample` stands for
    `count` observations. Without a `scan`, the climbs start only from around the given model."""

    def __init__(
        self,
        model: Model,
        free: Collection[str],
        sample: Observations,
        count: int,
        engine: Engine,
        *,
        scan: bool = True,
    ) -> None:
        is_scalable = ("nugget" in free or not model.nuggets.any()) and not sample.known.any()
        # "level" frees the overall scale alone, and holds the variances in their proportions.
        parameters = Parameters(model, free, is_scalable and bool({"variance", "level"} & {*free}))
        self.space, self.sample, self.count = Space(parameters, sample, count), sample, count
        self.engine, self._rounds_left, self.maxima = engine, _ROUNDS, list[Maximum]()
        ladders = each("scan", self._best_rungs, self.space.shapes() if scan else [], engine)
        # The best start of each shape, then the second best, and so on.
        ranked = sorted(
            (rank, -value, number)
            for number, ladder in enumerate(ladders)
            for rank, (value, _) in enumerate(ladder)
        )
        starts = [ladders[number][rank][1] for rank, _, number in ranked[:_CLIMBS]]
        self._climb_from([self.space.given, *starts])

    @property
    def model(self) -> Model:
        """The best so far, but for a profiled scale."""
        return self.space.parameters.at(self.maxima[0].x)

    def exact_at(self, x: Array) -> float:
        """The sample's true log-likelihood. Vecchia's values would not do to compare models, since
        other neighbors alone can change them."""
        return self.objective(x, Sizes(len(self.sample.y), 0, 0)).value(x)

    @cached_property
    def exact(self) -> float:
        return self.exact_at(self.maxima[0].x)

    def best(self) -> Maximum:
        """The highest maximum, after more climbs from around it."""
        kinds = self.space.rotations, self.space.revivals, self.space.other_ratios
        while self._rounds_left:
            before = self.maxima[0]
            families = [family for kind in kinds if (family := kind(before.x))]
            chosen = each("scan", self._best_of, families, self.engine)
            self._climb_from([x for family in chosen for x in family])
            rose = self.maxima[0].value > before.value + _PROGRESS
            self._rounds_left = self._rounds_left - 1 if rose else 0
        return self.maxima[0]

    def objective(self, x: Array, sizes: Sizes = _COARSE) -> Objective:
        """The likelihood of the sample, with neighbors chosen in the metric of x."""
        metric, parameters = self.space.metric(x), self.space.parameters
        vecchia = Vecchia(self.sample, parameters.given, metric, sizes, None, self.count)
        return Objective(vecchia, parameters, self.space.box)

    def _best_rungs(self, _: Workspace, shape: Array) -> list[tuple[float, Array]]:
        objective = self.objective(shape)
        rungs = [max(starts, key=objective.value) for starts in self.space.ladder(shape)]
        return sorted(((objective.value(x), x) for x in rungs), key=lambda pair: -pair[0])[:3]

    def _best_of(self, _: Workspace, starts: list[Array]) -> list[Array]:
        return sorted(starts, key=self.objective(self.maxima[0].x).value)[-_CLIMBS:]

    def _climb(self, _: Workspace, x: Array) -> Maximum:
        objective = self.objective(x)
        for _round in range(_ROUNDS):
            x = objective.maximize(x, kriging.WIDE_GAIN)
            if not is_stale(objective, self.space.metric(x)):
                break
            objective = self.objective(x)
        score = objective.score(x)
        if score is None:
            return Maximum(-math.inf, x, np.zeros((len(x), len(x))))
        return Maximum(score.value, x, score.information)

    def _climb_from(self, starts: list[Array]) -> None:
        found = each("climb", self._climb, starts, self.engine)
        self.maxima = sorted(self.maxima + found, key=lambda maximum: -maximum.value)

    def finalists(self) -> list[Array]:
        """The best local maximum, and the distinct ones that are nearly as high."""
        kept = [self.best()]

        def is_apart(a: Maximum, b: Maximum) -> bool:
            """Whether two maxima are over two standard errors apart, as each of them sees it."""
            return min((a.x - b.x) @ each.information @ (a.x - b.x) for each in (a, b)) > 4

        for maximum in self.maxima:
            if maximum.value > kept[0].value - _CLOSE and all(is_apart(maximum, k) for k in kept):
                kept.append(maximum)
        return [maximum.x for maximum in kept[:_FINALISTS]]
