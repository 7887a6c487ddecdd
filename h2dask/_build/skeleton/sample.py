"""Choosing the columns that stand for a cluster's far field.

A cluster's candidates are its children's skeletons, or at a leaf its points. The clusters of its
ring give all their candidates; for a smooth kernel these are thinned, the more the farther they
are. Whatever is not read in full is sampled twice: once to choose the skeleton, and once more to
test it. Each column has a weight for the points that it stands for. Landmarks, the few points that
no other speaks for, are in every sample.
"""

import math
from typing import NamedTuple

from h2dask._batch.lowrank import random_bits
from h2dask._batch.mat import Mat, column, dense, rows_of
from h2dask._batch.table import HostNumbers, Integers, Numbers, get, integers
from h2dask._batch.workspace import Phase, Work, lap, take
from h2dask._build.skeleton.far_field import (
    COARSEST,
    IS_WHOLE,
    LANDMARKS,
    SIZE,
    FlatFarField,
    TooFewPoints,
)
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner
from h2dask._policy.sampling import (
    BASE_SAMPLES,
    FALL,
    LEAST_CHANCE,
    LEAST_CHOICE,
    LISTS_WITH_SPARES,
    RETRY_STEP,
    SPARE,
    TEST_SHARE,
    Oversampling,
)

_WORTH_THINNING = 3  # times the columns that would be left
_NEVER_CERTAIN = 0.999  # a point that stands for others must be tested


class Columns(NamedTuple):
    points: Pointer
    weights: Pointer


class _Choices(NamedTuple):
    """Points at even steps, which stand for `size` in all."""

    first: int
    step: int
    number: int
    size: int


@inner
def uniform(seed: int, counter: int) -> float:
    return random_bits(seed, counter) * 2.0**-63


@inner
def _start(far: FlatFarField, level: int, i: int) -> int:
    return i * far.counts[SIZE] >> level


@inner
def _draw(choices: _Choices, expected: float, seed: int, out: Columns, end: int) -> int:
    """Append about `expected` of the choices, one from each stratum."""
    count, place = min(int(expected + uniform(seed, -1)), choices.number), uniform(seed, 0)
    weight, stratum = (choices.size / expected) ** 0.5, choices.number / max(count, 1)
    for s in range(count):
        place += 0.618034 - (place >= 0.381966)  # golden steps, which no grid keeps pace with
        chosen = min(int((s + place) * stratum), choices.number - 1)
        out.points[end], out.weights[end] = choices.first + choices.step * chosen, weight
        end += 1
    return end


@inner
def _choices(far: FlatFarField, level: int, node: int, p: int, stride: int, half: int) -> _Choices:
    """All points of member p of a list, or else one half of its representatives."""
    first, stop = _start(far, level, far.outer[p]), _start(far, level, far.outer[p] + 1)
    is_whole, size = far.counts[IS_WHOLE], stop - first
    base, held = (0, 1) if is_whole else (far.bases[p], far.held[node])
    if held > stride:
        raise TooFewPoints("a sample needs more distant points; the build starts again with them")
    if stride == 1:
        return _Choices(base + first, 1, size, size)
    low, high, step = (first + stride - 1) // stride, (stop + stride - 1) // stride, stride // held
    return _Choices(base + (low + half) * step, 2 * step, (high - low) >> 1, size)


@inner
def outer_room(far: FlatFarField, level: int, i: int, budget: float) -> int:
    """The most points that `pool_outer` can give."""
    room = 0.0
    for up in range(level):
        node = far.nodes[level - up] + (i >> up)
        room += SPARE * budget + 1 + far.outer_offsets[node + 1] - far.outer_offsets[node]
    return int(min(room, far.counts[SIZE]))


@inner
def pool_outer(
    far: FlatFarField,
    level: int,
    i: int,
    budget: float,
    seed: int,
    testing: int,
    out: Columns,
    chances: Pointer,
) -> int:
    """Write points with chances that spread about `budget` evenly over each list, and return their
    number. The first lists give spare points, among which the closest are favored. A test has other
    representatives than the sample that it tests."""
    end = 0
    for up in range(level):
        above = level - up
        node = far.nodes[above] + (i >> up)
        expected = budget * FALL**up / (far.outer_offsets[node + 1] - far.outer_offsets[node])
        pooled, stride = expected * (SPARE if up < LISTS_WITH_SPARES else 1), 1
        coarsest = (far.counts[SIZE] >> above) / max(2 * pooled, LEAST_CHOICE)
        while 3 * stride <= min(coarsest, far.counts[COARSEST]):
            stride *= 3
        for p in range(far.outer_offsets[node], far.outer_offsets[node + 1]):
            choices, start = _choices(far, above, node, p, stride, (i + testing) & 1), end
            drawn = min(pooled, choices.size)
            end = _draw(choices, drawn, random_bits(seed, p + far.skipped[above]), out, end)
            for q in range(start, end):
                chances[q] = expected / drawn
    return end


@inner
def _landmarks_before(far: FlatFarField, position: int) -> int:
    low, high = 0, far.counts[LANDMARKS]
    while low < high:
        middle = (low + high) >> 1
        if far.landmarks[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def add_landmarks(far: FlatFarField, level: int, i: int, out: Columns) -> int:
    """Write those in a cluster's far field, and return their number. Their weight holds the errors
    that all the level's clusters leave in one of them, together, to the threshold."""
    weight, end = 2.0 ** (level / 2), 0
    for list_number in range(level + 1):
        up = max(list_number - 1, 0)
        offsets = far.outer_offsets if list_number else far.ring_offsets
        members, node = far.outer if list_number else far.ring, far.nodes[level - up] + (i >> up)
        for p in range(offsets[node], offsets[node + 1]):
            first = _landmarks_before(far, _start(far, level - up, members[p]))
            for q in range(first, _landmarks_before(far, _start(far, level - up, members[p] + 1))):
                out.points[end], out.weights[end] = far.landmark_points[q], weight
                end += 1
    return end


class Below(NamedTuple):
    """What a level reads of the one below. All are empty at the leaves."""

    skeletons: Integers  # of its own children and its ring's
    scales: HostNumbers  # likewise: how much each skeleton point stands for
    weights: Numbers  # of its own children


class Sample(NamedTuple):
    """A cluster's candidates and far points, with a weight for each."""

    rows: Mat
    row_weights: Pointer
    cols: Mat
    col_weights: Mat
    tests_from: int  # the first column that is held back for the test


class _Box(NamedTuple):
    low: Pointer
    high: Pointer
    size: float  # the square of its diameter


class _Pool(NamedTuple):
    """Columns, with the probability that each is read."""

    columns: Columns
    chances: Pointer
    size: int


class Level(NamedTuple):
    """What sampling needs of a level, as pointers."""

    far: FlatFarField
    below: Below
    number: int
    depth: int
    points: Mat  # `far.coordinates`, a column each


@inner
def candidate_count(leaf_offsets: Pointer, skeletons: Pointer, is_leaf: bool, i: int) -> int:
    if is_leaf:
        return leaf_offsets[i + 1] - leaf_offsets[i]
    return integers(skeletons, 2 * i).rows + integers(skeletons, 2 * i + 1).rows


@inner
def _candidate_count(level: Level, i: int) -> int:
    is_leaf = level.number == level.depth
    return candidate_count(level.far.leaf_offsets, level.below.skeletons, is_leaf, i)


@inner
def _candidates(work: Work, level: Level, i: int, out: Columns, end: int) -> int:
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
def _bound(work: Work, level: Level, chosen: Mat) -> _Box:
    d, squares = level.points.rows, 0.0
    low, high = take(work, work.real, d), take(work, work.real, d)
    for a in range(level.points.rows):
        low[a] = high[a] = column(level.points, chosen.start[0] if chosen.rows else 0)[a]
        for p in range(chosen.rows):
            x = column(level.points, chosen.start[p])[a]
            low[a], high[a] = min(low[a], x), max(high[a], x)
        squares += (high[a] - low[a]) ** 2
    return _Box(low, high, squares)


@inner
def _squared_gap(level: Level, point: int, box: _Box) -> float:
    """The squared distance from a point to a box, with a floor that keeps it above zero."""
    x, squares = column(level.points, point), box.size / 64 + 1e-300
    for a in range(level.points.rows):
        squares += max(max(box.low[a] - x[a], x[a] - box.high[a]), 0.0) ** 2
    return squares


@inner
def _chances(
    work: Work,
    level: Level,
    node: int,
    box: _Box,
    ring: Columns,
    count: int,
    budget: float,
) -> Pointer:
    """For each of the ring's columns, the probability that it is read. They add up to about
    `budget`, and fall with the distance from the candidates' box."""
    chances = take(work, work.real, count)
    for p in range(count):
        chances[p] = 1.0
    if count < _WORTH_THINNING * budget:
        return chances
    first = 0
    for q in range(level.far.ring_offsets[node], level.far.ring_offsets[node + 1]):
        members = _candidate_count(level, level.far.ring[q])
        spread = _bound(work, level, rows_of(dense(ring.points, count, 1), first, members)).size
        for p in range(first, first + members):
            squares = _squared_gap(level, ring.points[p], box)
            # Points that lie far apart, as the cluster sees them, do not speak for each other.
            closeness = (box.size + 1e-300) / squares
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
        chances[p] = min(max(factor * chances[p], LEAST_CHANCE), 1.0)
    return chances


@inner
def _thin(pool: _Pool, testing: int, seed: int, out: Columns, end: int) -> int:
    """Append a systematic sample. What is certain to be read needs no test."""
    share, due, chances = TEST_SHARE if testing else 1.0, uniform(seed, -1), pool.chances
    for p in range(pool.size):
        chance = share * chances[p]
        if chances[p] < 1:
            due += chance
        if due >= 1 or (chances[p] == 1 and not testing):
            due -= due >= 1
            out.points[end] = pool.columns.points[p]
            out.weights[end] = pool.columns.weights[p] / chance**0.5
            end += 1
    return end


@inner
def _favor_closest(work: Work, level: Level, box: _Box, pool: _Pool, budget: float) -> None:
    """Spend another `budget` on the pool's closest points. Where a kernel dies away within a
    cluster's width they hold the only entries that matter, and an even sample misses them."""
    shares, least, total = take(work, work.real, pool.size), math.inf, 0.0
    for p in range(pool.size):
        shares[p] = _squared_gap(level, pool.columns.points[p], box)
        least = min(least, shares[p])
    for p in range(pool.size):
        shares[p] = (least / shares[p]) ** 4 * pool.columns.weights[p] ** 2
        total += shares[p]
    for p in range(pool.size):
        most = 1.0 if pool.columns.weights[p] == 1 else _NEVER_CERTAIN
        pool.chances[p] = min(pool.chances[p] + budget * shares[p] / total, most)


@inner
def _room(work: Work, count: int) -> Columns:
    return Columns(take(work, work.state, count), take(work, work.real, count))


@inner
def choose_columns(
    work: Work, level: Level, i: int, oversampling: Oversampling, attempt: int
) -> Sample:
    """Cluster i's sample, in scratch. Each further attempt takes more columns."""
    far, node, m = level.far, level.far.nodes[level.number] + i, _candidate_count(level, i)
    rows, count = _room(work, m), 0
    _candidates(work, level, i, rows, 0)
    for p in range(far.ring_offsets[node], far.ring_offsets[node + 1]):
        count += _candidate_count(level, far.ring[p])
    ring, count = _room(work, count), 0
    for p in range(far.ring_offsets[node], far.ring_offsets[node + 1]):
        count = _candidates(work, level, far.ring[p], ring, count)
    box = _bound(work, level, dense(rows.points, m, 1))
    is_flat = box.size**0.5 < oversampling.flat_within
    unit = (BASE_SAMPLES + m) * RETRY_STEP**attempt
    of_ring = unit * (oversampling.flat_ring if is_flat else oversampling.ring)
    of_outer = unit * (oversampling.flat_outer if is_flat else oversampling.outer)
    chances = _chances(work, level, node, box, ring, count, of_ring)
    landmarks, most = far.counts[LANDMARKS], outer_room(far, level.number, i, of_outer)
    most = min(most, level.points.cols)
    cols = _room(work, 2 * (count + most) + landmarks)
    split = end = add_landmarks(far, level.number, i, cols) if landmarks else 0
    for testing in range(2):
        split, seed = end, random_bits((1 << level.number) - 1 + i, 2 * attempt + testing)
        end = _thin(_Pool(ring, chances, count), testing, seed, cols, end)
        pooled, odds = _room(work, most), take(work, work.real, most)
        size = pool_outer(far, level.number, i, of_outer, seed, testing, pooled, odds)
        outer = _Pool(pooled, odds, size)
        _favor_closest(work, level, box, outer, of_outer)
        end = _thin(outer, testing, seed + 1, cols, end)
    lap(work, Phase.SKETCH.value)
    return Sample(
        rows=dense(rows.points, m, 1),
        row_weights=rows.weights,
        cols=dense(cols.points, end, 1),
        col_weights=dense(cols.weights, end, 1),
        tests_from=split,
    )
