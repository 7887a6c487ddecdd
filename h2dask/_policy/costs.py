"""What a job will cost, as a function of each level's mean rank.

The constants were fitted to covariances in 2D and 3D, on grids and on random points.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

Ranks = Mapping[int, float]  # by level

# A cluster that would lose less than this share of its directions leaves them all to its parent:
# it then causes no fill, and its blocks need no projection.
LEAST_GAIN = 0.15
_REACH = 1.4  # a cluster with N neighbors has blocks with about N to this power
SECONDS_PER_FLOP = 4e-11  # on blocks of the usual sizes
SECONDS_PER_COMMAND = 2e-7  # that the host records for a GPU
SECONDS_PER_FRESH_BYTE = 5e-10
SECONDS_PER_STORED_ENTRY = 4e-9  # in a change of basis
SECONDS_PER_READ_BYTE = 3e-10  # in one pass over stored blocks
SECONDS_PER_CUBE = 3e-9  # of a cluster's size, in its SVD
SECONDS_PER_POINT = 4e-6  # of the tree, its lists and the graphs
INSTANT = 0.2  # seconds, which no probe or build could beat
_PRODUCTS = 5  # that a solve takes, about


class LevelLists(NamedTuple):
    """The mean lengths of a level's lists."""

    number: int
    near: float
    far: float

    @property
    def clusters(self) -> int:
        return 1 << self.number


class _Step(NamedTuple):
    """A level whose clusters have m directions, and keep k."""

    level: LevelLists
    m: float
    k: float


@dataclass(frozen=True)
class CostModel:
    """A partition and its entries in a few numbers. Sizes are in entries, not bytes."""

    size: int
    near_entries: int
    is_volume: bool
    levels: tuple[LevelLists, ...]  # from the leaves up to the first without a far field
    sides: int
    seconds_per_entry: float
    is_smooth: bool

    @property
    def leaf_size(self) -> float:
        return self.size / self.levels[0].clusters

    def _steps(self, ranks: Ranks, least_gain: float = 0) -> Iterator[_Step]:
        m = self.leaf_size
        for level in self.levels:
            k = ranks.get(level.number, 0.0)
            k = m if k > (1 - least_gain) * m else k
            yield _Step(level, m, k)
            m = 2 * k

    def bases(self, ranks: Ranks) -> float:
        return sum(level.clusters * k * (m + k) for level, m, k in self._steps(ranks))

    def blocks(self, ranks: Ranks) -> float:
        """Near blocks and couplings, which a product reads or evaluates once each."""
        leaves = self.levels[0]
        far = sum(level.clusters * level.far * k * k for level, _, k in self._steps(ranks))
        return self.sides * (leaves.clusters * (leaves.near + 1) * self.leaf_size**2 + far) / 2

    def matrix(self, ranks: Ranks, store: bool) -> float:
        return self.bases(ranks) + store * self.blocks(ranks)

    def samples(self, ranks: Ranks, thin: bool) -> float:
        """The entries that a build evaluates to find its skeletons."""
        return sum(
            level.clusters * m * (8 * (32 + m) + (0 if thin else 1.5 * level.far * m))
            for level, m, k in self._steps(ranks)
            if k
        )

    def build_flops(self, ranks: Ranks) -> float:
        return sum(
            level.clusters * m * (32 + m) * (4 * m + 24 * k) for level, m, k in self._steps(ranks)
        )

    def skeletons(self, ranks: Ranks) -> dict[int, float]:
        """The skeletons' sizes, from the ranks at the factor's threshold and each level's fill."""
        leaves = self.levels[0].number
        return {level: k * min(1 + 0.1 * (leaves - level), 1.7) for level, k in ranks.items()}

    def factor_peak(self, skeletons: Ranks, first: int | None = None) -> float:
        """The most that a factorization holds at once, from level `first` on."""
        held = peak = start = 0.0
        for level, m, k in self._steps(skeletons, LEAST_GAIN):
            held += level.clusters * (m * m + (m - k) * level.near * (m + k) / 2)
            start = start or level.clusters * level.near * m * m / 2
            reach = max(level.near**_REACH * (k < m), level.near + level.far)
            merged = level.clusters * min(reach, level.clusters) * k * k / 2
            if first is None or level.number <= first:
                peak = max(peak, held + max(start, merged) + min(start, merged) / 2)
            start = merged
        return self.sides * peak

    def task_peak(self, skeletons: Ranks) -> float:
        """What a task that eliminates one cluster reads: its row, and its neighbors' panels."""
        rows = ((x.near, m, k) for x, m, k in self._steps(skeletons, LEAST_GAIN))
        return self.sides * max(near * (m * m + near * (m * m - k * k) / 4) for near, m, k in rows)

    def factor_flops(self, skeletons: Ranks) -> float:
        flops = 0.0
        for level, m, k in self._steps(skeletons, LEAST_GAIN):
            r, near = m - k, level.near
            terms = near * r * (k * k * near + r * (m + k) * min(near, 12) / 2)
            projections = (k < m) * near * m * (2 * r * (2 * m + r) + 3 * k * (m + k))
            flops += level.clusters * (terms + projections + 10 * m**3 + 2 * level.far * k**3)
        return self.sides * flops

    def build_seconds(self, ranks: Ranks) -> float:
        samples = self.samples(ranks, self.is_smooth) * (self.seconds_per_entry + 1e-9)
        return samples + self.build_flops(ranks) * SECONDS_PER_FLOP

    def _seconds_per_use(self, columns: int) -> float:
        """The seconds for one entry, in all the products of a solve."""
        return _PRODUCTS * (self.seconds_per_entry + 4 * columns * SECONDS_PER_FLOP)

    def hierarchical_seconds(self, ranks: Ranks, columns: int) -> float:
        """The seconds for a build and a solve's products with it."""
        return self.build_seconds(ranks) + self.blocks(ranks) * self._seconds_per_use(columns)

    def pairwise_seconds(self, fraction: float, columns: int) -> float:
        """The seconds to see every entry, and for a solve's products with this fraction."""
        each = self.seconds_per_entry + fraction * self._seconds_per_use(columns)
        return self.size**2 / 2 * each

    def least_matrix(self, level: int, rank: float, store: bool) -> float:
        """The least size of a matrix, if ranks doubled up to this level and grow no further."""
        numbers = (each.number for each in self.levels[:-1])
        return self.matrix({at: rank / 2 ** max(at - level, 0) for at in numbers}, store)


def revised(ranks: Ranks, level: int, found: float) -> dict[int, float]:
    """The guesses, once a level's rank is `found`. Those above it are taken to be off as much."""
    ratio = found / max(ranks.get(level, found), 1)
    return {at: k if at > level else found if at == level else k * ratio for at, k in ranks.items()}
