"""The wide search: climbs from many starts, each a task, on a sample of the sites.

Every climb takes its neighbors in its own metric, but reads all of the same sample. So their
heights are nearly one likelihood's, and can be compared.
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._runtime.engine import Engine
from h2dask.gp._chart import Hill
from h2dask.gp._space import Space
from h2dask.gp._tasks import each
from h2dask.gp._vecchia import Observations, Vecchia

_SAMPLE, _PATCH = 1536, 32  # sites
_FIRST_RUN = 96
_CLIMBS = 4  # from the first starts, and from each kind of later ones
_ENOUGH = 0.03  # a gain in log-likelihood
_ROUNDS, _PROGRESS = 3, 0.5  # of later starts, and the gain that earns another
_FINALISTS, _CLOSE = 3, 5.0  # summits that go on, and how far below the best they may be
_STALE = 1.5  # a change in the metric's proportions that calls for new neighbors


class Summit(NamedTuple):
    height: float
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


def is_stale(hill: Hill, metric: Array) -> bool:
    """Whether the hill's neighbors were chosen in other proportions than these."""
    return bool(np.linalg.cond(np.linalg.solve(hill.vecchia.metric, metric)) > _STALE)


def peaks(heights: list[float], within: float) -> list[int]:
    """The places of the local maxima that are `within` so much of the highest, best first."""
    padded = np.array([-np.inf, *heights, -np.inf])
    local = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
    found = np.flatnonzero(local & (padded[1:-1] >= padded.max() - within))
    return sorted(found.tolist(), key=lambda place: -heights[place])


class WideSearch:
    """`summits` are all that the climbs reached, highest first."""

    def __init__(self, space: Space, sample: Observations, engine: Engine, start: Array) -> None:
        self.space, self.sample, self.engine = space, sample, engine
        self.summits: list[Summit] = []
        ladders = each("scan", self._best_rungs, space.shapes(), engine)
        # The best start of each shape, then the second best, and so on.
        ranked = sorted(
            (rank, -height, number)
            for number, ladder in enumerate(ladders)
            for rank, (height, _) in enumerate(ladder)
        )
        self._climb_from([start, *(ladders[n][rank][1] for rank, _, n in ranked[:_CLIMBS])])
        self._rounds_left = _ROUNDS

    def best(self) -> Summit:
        """The highest summit, after more climbs from around it."""
        kinds = self.space.turns, self.space.revivals, self.space.other_ratios
        while self._rounds_left:
            before = self.summits[0]
            families = [family for kind in kinds if (family := kind(before.x))]
            chosen = each("scan", self._best_of, families, self.engine)
            self._climb_from([x for family in chosen for x in family])
            rose = self.summits[0].height > before.height + _PROGRESS
            self._rounds_left = self._rounds_left - 1 if rose else 0
        return self.summits[0]

    def hill(self, x: Array) -> Hill:
        """The likelihood of the sample, with neighbors chosen in the metric of x."""
        vecchia = Vecchia(self.sample, self.space.metric(x), _FIRST_RUN, _SAMPLE, None)
        return Hill(vecchia, self.space.parameters, self.space.box)

    def _best_rungs(self, _: Workspace, shape: Array) -> list[tuple[float, Array]]:
        hill = self.hill(shape)
        rungs = [max(starts, key=hill.height) for starts in self.space.ladder(shape)]
        return sorted(((hill.height(x), x) for x in rungs), key=lambda pair: -pair[0])[:3]

    def _best_of(self, _: Workspace, starts: list[Array]) -> list[Array]:
        return sorted(starts, key=self.hill(self.summits[0].x).height)[-_CLIMBS:]

    def _climb(self, _: Workspace, x: Array) -> Summit:
        hill = self.hill(x)
        for _round in range(_ROUNDS):
            x = hill.summit(x, _ENOUGH)
            if not is_stale(hill, self.space.metric(x)):
                break
            hill = self.hill(x)
        score = hill.score(x)
        if score is None:
            return Summit(-math.inf, x, np.zeros((len(x), len(x))))
        return Summit(score.value, x, score.information)

    def _climb_from(self, starts: list[Array]) -> None:
        found = each("climb", self._climb, starts, self.engine)
        self.summits = sorted(self.summits + found, key=lambda summit: -summit.height)

    def finalists(self) -> list[Array]:
        """The best summit, and those near its height that are on other hills."""
        kept = [self.best()]

        def is_apart(a: Summit, b: Summit) -> bool:
            """Whether two summits are over two standard errors apart, as each of them sees it."""
            return min((a.x - b.x) @ each.information @ (a.x - b.x) for each in (a, b)) > 4

        for summit in self.summits:
            if summit.height > kept[0].height - _CLOSE and all(is_apart(summit, k) for k in kept):
                kept.append(summit)
        return [summit.x for summit in kept[:_FINALISTS]]
