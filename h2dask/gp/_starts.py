"""The wide search: climbs from many starts, each a task, on a sample of the sites.

Every climb takes its neighbors in its own metric, but reads all of the same sample. So their
values are nearly one likelihood's, and can be compared.
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp._chart import Objective
from h2dask.gp._space import Space
from h2dask.gp._tasks import each
from h2dask.gp._vecchia import Observations, Vecchia

_SAMPLE, _PATCH = 1536, 32  # sites
_FIRST_RUN = 96
_CLIMBS = 4  # from the first starts, and from each kind of later ones
_ROUNDS, _PROGRESS = 3, 0.5  # of later starts, and the gain that earns another
_FINALISTS, _CLOSE = 3, 5.0  # maxima that go on, and how far below the best they may be
_STALE = 1.5  # a change in the metric's proportions that calls for new neighbors


class Maximum(NamedTuple):
    value: float
    x: Array
    information: Array


def sample_rows(sites: Array) -> Array:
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
    """`maxima` are the local ones that the climbs reached, highest first."""

    def __init__(self, space: Space, sample: Observations, engine: Engine) -> None:
        self.space, self.sample, self.engine = space, sample, engine
        self.maxima: list[Maximum] = []
        ladders = each("scan", self._best_rungs, space.shapes(), engine)
        # The best start of each shape, then the second best, and so on.
        ranked = sorted(
            (rank, -value, number)
            for number, ladder in enumerate(ladders)
            for rank, (value, _) in enumerate(ladder)
        )
        self._climb_from([space.given, *(ladders[n][rank][1] for rank, _, n in ranked[:_CLIMBS])])
        self._rounds_left = _ROUNDS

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

    def objective(self, x: Array) -> Objective:
        """The likelihood of the sample, with neighbors chosen in the metric of x."""
        vecchia = Vecchia(self.sample, self.space.metric(x), _FIRST_RUN, _SAMPLE, None)
        return Objective(vecchia, self.space.parameters, self.space.box)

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
