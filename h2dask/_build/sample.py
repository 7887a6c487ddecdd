"""Choosing the columns that stand for a cluster's far field.

A cluster's candidates are its children's skeletons, or at a leaf its points. The clusters of its
ring give all their candidates; for a smooth kernel these are thinned, the more the farther they
are. Whatever is not read in full is sampled twice: once to choose the skeleton, and once more to
test it. Each column has a weight for the points that it stands for.
"""

import math
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.jit import compiled, inner
from h2dask._batch.lowrank import random_bits
from h2dask._batch.mat import Mat, block_in, column, dense, rows_of
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.records import Integers, Numbers, pointers
from h2dask._batch.table import get, integers
from h2dask._batch.workspace import Phase, Work, begin, lap, mark, release, take
from h2dask._build.geometry import Geometry
from h2dask._structure.lists import Lists

_CHUNK = 1 << 17  # entries evaluated at a time, to be sketched while they are in cache
_BASE_SAMPLES = 32
_TEST_SHARE = 0.5
_WORTH_THINNING = 3  # times the columns that would be left
_LEAST_CHANCE = 1 / 32


class Effort(NamedTuple):
    """How many columns to sample, in multiples of a cluster's candidates and a few more."""

    ring: float  # infinite to read it in full
    outer: float  # of the nearest list; each ancestor's gets less
    attempts: float = math.inf  # after which a skeleton stands, even if it fails its test

    def times(self, factor: float) -> "Effort":
        return self._replace(ring=factor * self.ring, outer=factor * self.outer)


CAREFUL, SMOOTH, DRAFT = Effort(math.inf, 1.0), Effort(8.0, 1.0), Effort(4.0, 0.7, 2.0)


class FlatFarField(NamedTuple):
    """All levels' lists in one, where cluster i of a level has number 2**level - 1 + i."""

    leaf_offsets: Array
    ring_offsets: Array
    ring: Array
    outer_offsets: Array
    outer: Array
    coordinates: Array  # as the tree sees them; left empty if rings are read in full

    @classmethod
    def of(cls, geometry: Geometry, effort: Effort) -> "FlatFarField":
        def flat(levels: tuple[Lists, ...]) -> Lists:
            lengths = np.concatenate([lists.lengths for lists in levels])
            return Lists(prefix_sum(lengths), np.concatenate([lists.members for lists in levels]))

        ring, outer = flat(geometry.far_field.ring), flat(geometry.far_field.outer)
        return cls(
            leaf_offsets=geometry.tree.leaf_offsets,
            ring_offsets=ring.offsets,
            ring=ring.members,
            outer_offsets=outer.offsets,
            outer=outer.members,
            coordinates=geometry.coordinates if effort.ring < math.inf else np.empty((0, 0)),
        )

    @property
    def depth(self) -> int:
        return (len(self.leaf_offsets) - 1).bit_length() - 1

    def aligned(self) -> "FlatFarField":
        return FlatFarField(**{name: native(array) for name, array in self._asdict().items()})


class Below(NamedTuple):
    """What a level reads of the one below. All are empty at the leaves."""

    skeletons: Integers  # of its own children and its ring's
    scales: Numbers  # likewise: how much each skeleton point stands for
    weights: Numbers  # of its own children


class Sample(NamedTuple):
    """Room for a request, with a weight for each row and column."""

    rows: Array
    row_offsets: Array
    row_weights: Array
    cols: Array
    col_offsets: Array
    col_weights: Array
    tests_from: Array  # for each job, the column where its test begins

    @classmethod
    def room(cls, jobs: int, rows: int, n: int) -> "Sample":
        cols = _CHUNK + 2 * n  # a full chunk, and one more cluster's two samples
        return cls(
            rows=np.empty(rows, np.int64),
            row_offsets=np.empty(jobs + 1, np.int64),
            row_weights=np.empty(rows),
            cols=np.empty(cols, np.int64),
            col_offsets=np.empty(jobs + 1, np.int64),
            col_weights=np.empty(cols),
            tests_from=np.empty(jobs, np.int64),
        )


class _Columns(NamedTuple):
    points: Pointer
    weights: Pointer


class _Level(NamedTuple):
    far: FlatFarField
    below: Below
    number: int
    depth: int
    points: Mat  # `far.coordinates`, a column each


@inner
def _uniform(seed: int, counter: int) -> float:
    return random_bits(seed, counter) * 2.0**-63


@inner
def _candidate_count(level: _Level, i: int) -> int:
    if level.number == level.depth:
        return level.far.leaf_offsets[i + 1] - level.far.leaf_offsets[i]
    skeletons = level.below.skeletons
    return integers(skeletons, 2 * i).rows + integers(skeletons, 2 * i + 1).rows


@inner
def _candidates(work: Work, level: _Level, i: int, out: _Columns, end: int) -> int:
    """Append cluster i's candidates at `end`, and return the new end."""
    if level.number == level.depth:
        for point in range(level.far.leaf_offsets[i], level.far.leaf_offsets[i + 1]):
            out.points[end], out.weights[end] = point, 1.0
            end += 1
        return end
    for child in range(2 * i, 2 * i + 2):
        skeleton = integers(level.below.skeletons, child)
        weights = get(work, level.below.scales, child, 0)
        for p in range(skeleton.rows):
            out.points[end], out.weights[end] = skeleton.start[p], weights.start[p]
            end += 1
    return end


@inner
def _bound(level: _Level, chosen: Mat, low: Pointer, high: Pointer) -> float:
    """Write the box of the chosen points, and return the square of its diameter."""
    squares = 0.0
    for a in range(level.points.rows if chosen.rows else 0):
        low[a] = high[a] = column(level.points, chosen.start[0])[a]
        for p in range(chosen.rows):
            x = column(level.points, chosen.start[p])[a]
            low[a], high[a] = min(low[a], x), max(high[a], x)
        squares += (high[a] - low[a]) ** 2
    return squares


@inner
def _chances(
    work: Work,
    level: _Level,
    node: int,
    own: Mat,
    ring: _Columns,
    count: int,
    budget: float,
) -> Pointer:
    """For each of the ring's columns, the probability that it is read. They add up to about
    `budget`, and fall with the distance from the candidates' box."""
    chances, d = take(work, work.real, count), level.points.rows
    for p in range(count):
        chances[p] = 1.0
    if own.rows == 0 or count < _WORTH_THINNING * budget:
        return chances
    low, high = take(work, work.real, d), take(work, work.real, d)
    other_low, other_high = take(work, work.real, d), take(work, work.real, d)
    size, first = _bound(level, own, low, high), 0
    for q in range(level.far.ring_offsets[node], level.far.ring_offsets[node + 1]):
        members = _candidate_count(level, level.far.ring[q])
        spread = _bound(
            level, rows_of(dense(ring.points, count, 1), first, members), other_low, other_high
        )
        for p in range(first, first + members):
            x, squares = column(level.points, ring.points[p]), size / 64 + 1e-300
            for a in range(d):
                squares += max(max(low[a] - x[a], x[a] - high[a]), 0.0) ** 2
            # Points that lie far apart, as the cluster sees them, do not speak for each other.
            closeness = (size + 1e-300) / squares
            chances[p] = ring.weights[p] * closeness**0.5 * min(spread / squares, 64) + 1e-100
        first += members
    factor = 0.0
    for _ in range(4):  # columns that are certain leave the rest of their share to the others
        certain, rest = 0, 0.0
        for p in range(count):
            certain += factor * chances[p] >= 1
            rest += chances[p] if factor * chances[p] < 1 else 0.0
        factor = max(factor, (budget - certain) / rest)
    for p in range(count):
        chances[p] = min(max(factor * chances[p], _LEAST_CHANCE), 1.0)
    return chances


@inner
def _thin(
    ring: _Columns, chances: Pointer, count: int, testing: int, seed: int, out: _Columns, end: int
) -> int:
    """Append a systematic sample of the ring. What is certain to be read needs no test."""
    share, due = _TEST_SHARE if testing else 1.0, _uniform(seed, -1)
    for p in range(count):
        chance = share * chances[p]
        if chances[p] < 1:
            due += chance
        if due >= 1 or (chances[p] == 1 and not testing):
            due -= due >= 1
            out.points[end], out.weights[end] = ring.points[p], ring.weights[p] / chance**0.5
            end += 1
    return end


@inner
def _draw(first: int, size: int, expected: float, seed: int, out: _Columns, end: int) -> int:
    """Append about `expected` of `size` points, one from each stratum."""
    count = int(expected + _uniform(seed, -1))
    for s in range(count):
        out.points[end] = first + min(int((s + _uniform(seed, s)) * size / count), size - 1)
        out.weights[end] = (size / expected) ** 0.5
        end += 1
    return end


@inner
def _draw_outer(
    level: _Level, node: int, budget: float, testing: int, seed: int, out: _Columns, end: int
) -> int:
    """Append a sample of the outer lists of a cluster and its ancestors."""
    far = level.far
    for up in range(level.number):
        ancestor, shift = ((node + 1) >> up) - 1, level.depth - level.number + up
        pieces = far.outer_offsets[ancestor + 1] - far.outer_offsets[ancestor]
        expected = budget * 0.7**up / pieces  # the farther, the smoother
        for p in range(far.outer_offsets[ancestor], far.outer_offsets[ancestor + 1]):
            first = far.leaf_offsets[far.outer[p] << shift]
            size = far.leaf_offsets[(far.outer[p] + 1) << shift] - first
            if expected < size:
                share = _TEST_SHARE if testing else 1.0
                end = _draw(first, size, share * expected, random_bits(seed, p), out, end)
            elif not testing:  # read in full, which leaves nothing to test
                for point in range(first, first + size):
                    out.points[end], out.weights[end] = point, 1.0
                    end += 1
    return end


@compiled
def choose_columns(
    state: Array,
    like: Array,
    far_field: FlatFarField,
    below: Below,
    number: int,
    depth: int,
    clusters: Array,
    effort: Effort,
    attempt: int,
    sample: Sample,
) -> int:
    """Fill in `sample` for as many of `clusters` as make a chunk, and return how many."""
    work, (n, dimension) = begin(state, like), far_field.coordinates.shape
    points = block_in(far_field.coordinates, 0, dimension, n)
    level = _Level(pointers(far_field), pointers(below), number, depth, points)
    rows = _Columns(pointer(sample.rows), pointer(sample.row_weights))
    cols = _Columns(pointer(sample.cols), pointer(sample.col_weights))
    sample.row_offsets[0] = sample.col_offsets[0] = entries = jobs = 0
    while jobs < len(clusters) and entries < _CHUNK:
        top, left, marked = sample.row_offsets[jobs], sample.col_offsets[jobs], mark(work)
        node = (1 << number) - 1 + clusters[jobs]
        m = _candidates(work, level, clusters[jobs], rows, top) - top
        unit, count = _BASE_SAMPLES + m, 0
        for p in range(far_field.ring_offsets[node], far_field.ring_offsets[node + 1]):
            count += _candidate_count(level, far_field.ring[p])
        ring, count = _Columns(take(work, work.state, count), take(work, work.real, count)), 0
        for p in range(far_field.ring_offsets[node], far_field.ring_offsets[node + 1]):
            count = _candidates(work, level, far_field.ring[p], ring, count)
        own = block_in(sample.rows, top, m, 1)
        chances, end = _chances(work, level, node, own, ring, count, effort.ring * unit), left
        for testing in range(2):
            sample.tests_from[jobs], seed = end - left, random_bits(node, 2 * attempt + testing)
            end = _thin(ring, chances, count, testing, seed, cols, end)
            end = _draw_outer(level, node, effort.outer * unit, testing, seed, cols, end)
        sample.row_offsets[jobs + 1], sample.col_offsets[jobs + 1] = top + m, end
        entries += max(m, 1) * (end - left)
        jobs += 1
        release(work, marked)
    lap(work, Phase.SKETCH.value)
    return jobs
