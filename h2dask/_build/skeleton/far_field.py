"""The far lists as compiled code reads them, and the representatives that they can lead to.

A sample of a distant cluster takes only positions that are multiples of a power of 3, the largest
that leaves it enough to choose from. So a task on a cluster holds few distant points, and it is
known beforehand which.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._build.geometry import Geometry
from h2dask._policy.sampling import FALL, LEAST_CHOICE, LISTS_WITH_SPARES, SPARE
from h2dask._structure.lists import Lists
from h2dask._structure.tree import strides
from h2dask._vectors.layout import covered
from h2dask._vectors.partitioned import fetched

SIZE, COARSEST, LANDMARKS, IS_WHOLE = range(4)  # the words of `FlatFarField.counts`
_NOTHING = np.empty(0, np.int64)


class TooFewPoints(LookupError):
    """A sample has outgrown the representatives that its task holds."""


def ancestors(level: int, start: int, stop: int) -> tuple[Array, Array]:
    """Where a run's ancestors start and stop, on each level from the root to its own."""
    ups = np.arange(level, -1, -1)
    return start >> ups, (stop - 1 >> ups) + 1


class FlatFarField(NamedTuple):
    """The lists of a run of clusters and of their ancestors. Cluster i of a level has the list
    number `nodes[level] + i`. Points have the numbers that the task's source gives them."""

    nodes: Array
    ring_offsets: Array
    ring: Array
    outer_offsets: Array
    outer: Array
    skipped: Array  # for each level, the members of `outer` before its own that were left out
    counts: Array
    landmarks: Array  # as positions
    landmark_points: Array = _NOTHING
    leaf_offsets: Array = _NOTHING
    coordinates: Array = _NOTHING  # as the tree sees them
    # Unless it is whole, position x of member p of a list is point `bases[p] + x // held[list]`.
    held: Array = _NOTHING
    bases: Array = _NOTHING

    @property
    def depth(self) -> int:
        return (len(self.leaf_offsets) - 1).bit_length() - 1

    def aligned(self) -> "FlatFarField":
        return FlatFarField(*map(native, self))


def flat_lists(geometry: Geometry, level: int, start: int, stop: int) -> FlatFarField:
    """A run's lists, without any points."""
    n, far, marks = geometry.tree.size, geometry.far_field, geometry.landmarks
    starts, stops = ancestors(level, start, stop)

    def flat(levels: tuple[Lists, ...]) -> tuple[Array, Array]:
        spans = [*zip(levels, starts, stops, strict=False)]
        lengths = np.concatenate([x.lengths_of(slice(a, b)) for x, a, b in spans])
        members = [x.members[x.offsets[a] : x.offsets[b]] for x, a, b in spans]
        return prefix_sum(lengths), np.concatenate(members)

    firsts, ring, outer = prefix_sum(stops - starts)[:-1], flat(far.ring), flat(far.outer)
    skipped = prefix_sum([x.total for x in far.outer[:level]]) - outer[0][firsts]
    skipped += [x.offsets[a] for x, a in zip(far.outer, starts, strict=False)]
    counts = np.array([n, strides(n)[-1], len(marks), False])
    return FlatFarField(firsts - starts, *ring, *outer, skipped, counts, marks)


def whole_far_field(geometry: Geometry) -> FlatFarField:
    """The lists of all clusters, for a source that has all points."""
    tree = geometry.tree
    lists = flat_lists(geometry, tree.depth, 0, 1 << tree.depth)
    lists.counts[IS_WHOLE] = True
    return lists._replace(
        landmark_points=geometry.landmarks,
        leaf_offsets=tree.leaf_offsets,
        coordinates=fetched(geometry.coordinates),
    )


class Representatives(NamedTuple):
    """Those of the distant clusters that a run of clusters may sample, as runs of rows. Tier t has
    a row for every 3**t positions."""

    codes: Array  # for each list, what makes a key of each member: 2**level, and above it the tier
    keys: Array  # distinct and ascending
    shift: int  # of the tier in a key

    @classmethod
    def of(
        cls, far: FlatFarField, outer: Sequence[Lists], start: int, budget: float
    ) -> "Representatives":
        """Choose the distant points that a shard may sample. It starts at cluster `start`."""
        n, lengths, shift = far.counts[SIZE], np.diff(far.outer_offsets), len(far.nodes)
        firsts = far.nodes + (start >> np.arange(shift - 1, -1, -1))
        levels = np.repeat(np.arange(shift), np.diff(firsts, append=len(lengths)))
        ups, steps = shift - 1 - levels, strides(n)
        pooled = budget * FALL**ups * np.where(ups < LISTS_WITH_SPARES, SPARE, 1)
        choice = np.maximum(2 * pooled / np.maximum(lengths, 1), LEAST_CHOICE)
        tiers = steps[1:].searchsorted((n >> levels) / choice, "right")
        codes, keys = tiers << shift | 1 << levels, [_NOTHING]
        for code in np.unique(codes[lengths > 0]):
            level = levels[(lists := np.flatnonzero(codes == code))[0]]
            keys.append(code + outer[level].union(lists - far.nodes[level]))
        return cls(codes, np.concatenate(keys), shift)

    def _spans(self, n: int) -> tuple[Array, Array]:
        """Where each key's rows start and stop, if tier t were to start at t * (n + 1)."""
        tiers, nodes = np.divmod(self.keys, 1 << self.shift)
        levels = np.frexp(nodes)[1].astype(np.int64) - 1
        positions = (nodes - (1 << levels) + [[0], [1]]) * n >> levels
        starts, stops = tiers * (n + 1) - -positions // 3**tiers
        return starts, stops

    def runs(self, n: int) -> tuple[Array, Array, Array]:
        """For each run of rows, its tier, and where it starts and stops there."""
        starts, stops = covered(*self._spans(n))
        return starts // (n + 1), starts % (n + 1), stops % (n + 1)

    def placed(self, far: FlatFarField, points: int) -> FlatFarField:
        """The lists, for a source of so many points that ends with the landmarks and the runs."""
        spans = self._spans(n := far.counts[SIZE])
        starts, stops = covered(*spans)
        firsts = points - (stops - starts).sum() + prefix_sum(stops - starts)
        own = (firsts[:-1] - starts)[starts.searchsorted(spans[0], "right") - 1]
        bases = np.empty(self.keys.max(initial=0) + 1, np.int64)
        bases[self.keys] = own + (self.keys >> self.shift) * (n + 1)
        return far._replace(
            held=3 ** (self.codes >> self.shift),
            bases=bases[np.repeat(self.codes, np.diff(far.outer_offsets)) + far.outer],
            landmark_points=np.arange(firsts[0] - len(far.landmarks), firsts[0]),
        )
