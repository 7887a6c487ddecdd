"""The split that `tree._halve` would make, of a cluster whose points lie in several chunks.

It takes two rounds. A regular sample of each chunk brackets the median, and then the values in that
bracket are counted. Either is about the square root of a chunk. The chunks, and the rows in each,
are in the caller's order, which is the one that breaks ties.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, prefix_sum


class Sample(NamedTuple):
    low: Array
    high: Array
    values: Array  # for each axis, the last of every `step` in ascending order
    step: int

    @classmethod
    def of(cls, coordinates: Array) -> "Sample":
        x, step = np.array(coordinates.T, order="C"), math.isqrt(len(coordinates)) + 1
        x.sort()
        low, high = x[:, :1].min(1, initial=np.inf), x[:, -1:].max(1, initial=-np.inf)
        return cls(low, high, x[:, step - 1 :: step].copy(), step)


class Bracket(NamedTuple):
    """Bounds on the first coordinate that goes to the right half."""

    axis: int
    low: float
    high: float
    left: int  # how many points go to the other

    @classmethod
    def of(cls, samples: Sequence[Sample], left: int) -> "Bracket":
        sides = np.max([s.high for s in samples], 0) - np.min([s.low for s in samples], 0)
        axis = 0
        for other, side in enumerate(sides):
            axis = other if side > sides[axis] * (1 + 1e-9) else axis
        values = np.concatenate([s.values[axis] for s in samples])
        steps, order = [s.step for s in samples], values.argsort()
        at_least = np.repeat(steps, [s.values.shape[1] for s in samples])[order].cumsum()
        ends = at_least.searchsorted([left - sum(steps), left], "right")
        low, high = np.r_[-np.inf, values[order], np.inf][ends + [0, 1]]
        return cls(axis, low, high, left)


class Histogram(NamedTuple):
    below: int  # the bracket
    values: Array
    counts: Array

    @classmethod
    def of(cls, rows: Array, bracket: Bracket) -> "Histogram":
        x = rows[:, bracket.axis]
        within = x[(bracket.low <= x) & (x <= bracket.high)]
        return cls(int((x < bracket.low).sum()), *np.unique(within, return_counts=True))


class Median(NamedTuple):
    axis: int
    value: float
    ties: Array  # for each chunk, how many of its points with this value go to the left

    @classmethod
    def of(cls, histograms: Sequence[Histogram], bracket: Bracket) -> "Median":
        values = np.concatenate([each.values for each in histograms])
        counts, order = np.concatenate([each.counts for each in histograms]), values.argsort()
        left = bracket.left - sum(each.below for each in histograms)
        value = values[order[counts[order].cumsum().searchsorted(left, "right")]]
        tied = prefix_sum([each.counts[each.values == value].sum() for each in histograms])
        ties = np.diff(np.minimum(tied, left - counts[values < value].sum()))
        return cls(bracket.axis, value, ties)

    def halves(self, rows: Array, chunk: int) -> tuple[Array, Array]:
        x = rows[:, self.axis]
        is_left = x < self.value
        is_left[np.flatnonzero(x == self.value)[: self.ties[chunk]]] = True
        return rows.compress(is_left, 0), rows.compress(~is_left, 0)
