"""The empirical variogram beside the model's, from a sample of pairs at every scale."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.gp._posterior import Posterior, some_rows
from h2dask.kernels import Kernel
from h2dask.kernels._derived import radius_of
from h2dask.kernels._terms import tree_metric

_ALL_PAIRS, _ANCHORS, _NEIGHBORS = 1200, 4000, 16
_BINS, _LEAST_PAIRS = 20, 10
_FLAT_AFTER = 4  # lengths


class Variogram(NamedTuple):
    """Means over the pairs of each bin. Both semivariances include the noise."""

    lags: Array
    observed: Array
    modeled: Array
    pairs: Array


def _pairs(points: Array) -> Array:
    """All pairs of a few sites, and near pairs of ever denser subsets, up to all sites."""
    order = np.random.default_rng(0).permutation(len(points))
    count = min(len(points), _ALL_PAIRS)
    found = [np.column_stack(np.triu_indices(count, 1))]
    while count < len(points):
        count = min(4 * count, len(points))
        anchors, some = some_rows(count, _ANCHORS), points[order[:count]]
        near = KDTree(some).query(some[anchors], _NEIGHBORS + 1)[1]
        found.append(np.sort(np.column_stack([anchors.repeat(near.shape[1]), near.ravel()])))
    pairs = np.unique(np.concatenate(found) @ [len(points), 1])
    first, second = np.divmod(pairs, len(points))
    return order[np.column_stack([first, second])[first != second]]


def variogram(post: Posterior, scale: float = 1.0) -> Variogram:
    """The variogram of the first output less its trend, whose covariance is `scale` times the
    model's. Where the lengths differ, a lag is the distance along the kernel's first finite axis
    that correlates as much."""
    kernel, sites = post.kernel, post.sites.points
    assert isinstance(kernel, Kernel)
    first, d = kernel._terms()[0][0], sites.shape[1]
    axis = int(np.isfinite(first.length).argmax())
    metric, length = tree_metric(kernel._terms(), d), 1 / first.inverse_lengths(d)[axis]
    along = first.metric(d)[axis] * length
    points = (sites - sites[0]) @ metric / np.linalg.norm(along @ metric)
    i, j = _pairs(points).T
    lags, longest = np.linalg.norm(points[i] - points[j], axis=1), radius_of(points)
    spacing = longest / len(sites) ** (1 / d)
    if post.covariance.kernel is kernel and len(kernel._terms()) == 1:  # it has a sill
        longest = min(longest, _FLAT_AFTER * max(length, 2 * spacing))
    i, j, lags = (each[lags < longest] for each in (i, j, lags))
    values, noise, origin = post.regression.detrended[:, 0], post.covariance.nugget, 0 * sites[:1]
    modeled = kernel(origin, origin)[0] - kernel(origin, sites[i] - sites[j])[0]
    bins = (lags / longest * _BINS).astype(int)
    counts = np.bincount(bins, minlength=_BINS)
    kept = counts >= min(_LEAST_PAIRS, max(counts.max(), 1))

    def means(terms: Array) -> Array:
        return np.bincount(bins, terms, _BINS)[kept] / counts[kept]

    halves = (values[i] - values[j]) ** 2 / 2
    modeled = scale * (modeled + (noise[i] + noise[j]) / 2)
    return Variogram(means(lags), means(halves), means(modeled), counts[kept])
