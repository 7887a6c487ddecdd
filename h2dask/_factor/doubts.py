"""Which right-hand sides one sweep may have served badly, judged without a product.

`factorize` has tested a random b. Another does worse if its solution is larger, as near a
resonance; if that is smooth, so that the errors of many clusters add up; or if b is concentrated,
and so can meet a place where truncation dropped most.
"""

import math
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.rebuild import default_threshold
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data, judged_scaling, scaled_norms
from h2dask._policy import thresholds
from h2dask._policy.thresholds import FACTOR_RATIO, PROMISE
from h2dask._vectors.columns import norms, ratios
from h2dask._vectors.partitioned import Partitioned, Vectors

_CACHED = 1 << 15  # entries
_RUNS, _RUN = 512, 8  # of neighbors in the tree's order
_CHANCE = 1.25  # the squared sums of runs over the squares, which is about 1 for noise


def _fourth_powers(b: Array, factors: Array) -> Array:
    total, step = np.zeros(b.shape[1]), max(_CACHED // b.shape[1], 1)
    for first in range(0, len(b), step):
        some = b[first : first + step] * factors
        some *= some.conj()
        total += np.einsum("ij,ij->j", some.real, some.real)
    return total


def is_concentrated(b: Vectors, sizes: Array) -> Array:
    """For each column, with its norm in `sizes`."""
    factors: Any = ratios(np.ones(len(sizes)), sizes)
    is_cut = isinstance(b, Partitioned)
    parts = b.summaries(_fourth_powers, b, factors) if is_cut else [_fourth_powers(b, factors)]
    return len(b) * np.sum(parts, axis=0) > thresholds.MOST_KURTOSIS


def _smooth_part(x: Vectors, order: Array) -> Array:
    """For each column, the share of its norm that neighbors have in common, from sampled runs."""
    if not (count := min(_RUNS, len(x) // _RUN)):
        return np.ones(x.shape[1])
    rows = (np.arange(count)[:, None] * (len(x) // count) + np.arange(_RUN)).ravel()
    sample = x[rows if isinstance(x, Partitioned) else order[rows]]
    shared = ratios(norms(sample.reshape(count, _RUN, -1).sum(1)), norms(sample)) ** 2
    return np.sqrt(np.maximum(shared - _CHANCE, 0) / (_RUN - _CHANCE))


def solution_norms(matrix: H2Data, x: Vectors, trans: str) -> Array:
    scaling = matrix.scaling
    return scaled_norms(scaling if scaling is None or trans == "N" else scaling[::-1], x)


def usual_gain(matrix: H2Data, factor: FactorData) -> float:
    """‖x‖ / ‖b‖ for a random b, or 0 if this factor makes no promise for other b: it is loose by
    the user's wish, or its rows are in units of their own."""
    scales = matrix.scales
    if judged_scaling(matrix.scaling, scales.has_units) is not matrix.scaling:
        return 0.0
    if factor.gain is not None:
        return factor.gain
    is_tight = factor.threshold <= scales.threshold(None, FACTOR_RATIO, factor.dtype)
    return 1 / scales.smallest if is_tight and scales.smallest else 0.0


def doubtful(matrix: H2Data, factor: FactorData, b: Vectors, x: Vectors, trans: str) -> Array:
    """For each column, whether the sweep's x may miss the promise."""
    if not (usual := usual_gain(matrix, factor)) or not matrix.bases:
        return np.zeros(b.shape[1], bool)
    gains = ratios(solution_norms(matrix, x, trans), sizes := norms(b))
    built = min(matrix.threshold, default_threshold(matrix))
    typical = math.hypot(built, thresholds.FACTOR_ERROR * factor.threshold) * gains
    worst = thresholds.WORST_CASE * typical / PROMISE
    if not (is_open := worst > 1).any():
        return is_open
    is_smooth = worst * _smooth_part(x, factor.tree.order) > thresholds.SMOOTH_PART
    is_large = gains > thresholds.USUAL_GAINS * usual
    return is_open & (is_large | is_smooth | is_concentrated(b, sizes))
