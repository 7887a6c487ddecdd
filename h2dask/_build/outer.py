"""Drawing points from the outer lists of a cluster and of its ancestors."""

from typing import NamedTuple

from h2dask._batch.jit import inner
from h2dask._batch.lowrank import random_bits
from h2dask._batch.native import Pointer
from h2dask._build.far_field import COARSEST, IS_WHOLE, LANDMARKS, SIZE, FlatFarField, TooFewPoints
from h2dask._policy.sampling import FALL, LEAST_CHOICE, LISTS_WITH_SPARES, SPARE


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
