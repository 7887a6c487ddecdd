"""Checks of a model for its user: the empirical variogram beside the model's, from a sample of
pairs at every scale, and whether the data say anything about the targets."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.gp._model import some_rows
from h2dask.gp.predict.posterior import Posterior
from h2dask.kernels import Kernel
from h2dask.kernels._derived import radius_of
from h2dask.kernels._terms import tree_metric

_ALL_PAIRS, _ANCHORS, _NEIGHBORS = 1200, 4000, 16
_BINS, _LEAST_PAIRS = 20, 10
_FLAT_AFTER = 4  # lengths
_UNRELATED = 0.05  # the correlation at a variogram's practical range
_FEWEST_TARGETS, _NEAREST = 16, 8  # that make a map; sites that are looked at for each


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


def variogram(post: Posterior, scale: float = 1.0, unit: float = 1.0) -> Variogram:
    """The variogram of the first output less its trend, whose covariance is `scale` times the
    model's, and whose values are held in this `unit`. Where the lengths differ, a lag is the
    distance along the kernel's first finite axis that correlates as much."""
    own = slice(None) if post.model.sills is None else post.data.sites[:, -1] == 0
    kernel, sites = post.model.covariance, post.data.sites[own]
    assert isinstance(kernel, Kernel)
    first, d = kernel._terms()[0][0], sites.shape[1]
    axis = int(np.isfinite(first.length).argmax())
    metric, length = tree_metric(kernel._terms(), d), np.ravel(first.length)[axis]
    along = first.metric(d)[axis] * length
    points = (sites - sites[0]) @ metric / np.linalg.norm(along @ metric)
    i, j = _pairs(points).T
    lags, longest = np.linalg.norm(points[i] - points[j], axis=1), radius_of(points)
    spacing = longest / len(sites) ** (1 / d)
    if post.has_sill and len(kernel._terms()) == 1:
        longest = min(longest, _FLAT_AFTER * max(length, 2 * spacing))
    i, j, lags = (each[lags < longest] for each in (i, j, lags))
    values, noise = post.regression.detrended[own, 0], post.covariance.nugget[own]
    origin = 0 * sites[:1]
    modeled = kernel(origin, origin)[0] - kernel(origin, sites[i] - sites[j])[0]
    bins = (lags / longest * _BINS).astype(int)
    counts = np.bincount(bins, minlength=_BINS)
    kept = counts >= min(_LEAST_PAIRS, max(counts.max(), 1))

    def means(terms: Array) -> Array:
        return np.bincount(bins, terms, _BINS)[kept] / counts[kept]

    halves = (values[i] - values[j]) ** 2 / 2
    modeled = scale * (modeled + (noise[i] + noise[j]) / 2)
    return Variogram(means(lags), unit**2 * means(halves), unit**2 * means(modeled), counts[kept])


def beyond_reach(post: Posterior, targets: Array) -> str | None:
    """What to tell the user, if most targets are beyond the practical range of every site."""
    kernel, sites = post.model.covariance, post.data.sites
    if not (post.has_sill and isinstance(kernel, Kernel)) or len(targets) < _FEWEST_TARGETS:
        return None
    some, metric = (
        targets[some_rows(len(targets), 256)],
        tree_metric(kernel._terms(), sites.shape[1]),
    )
    tree = KDTree((sites - sites[0]) @ metric, balanced_tree=False, compact_nodes=False)
    nearest = tree.query((some - sites[0]) @ metric, range(1, min(_NEAREST, len(sites)) + 1))[1]
    steps, origin = (sites[nearest] - some[:, None]).reshape(-1, sites.shape[1]), 0 * sites[:1]
    steps[:, -1] *= post.model.sills is None  # as if all were of the first variable
    correlations = kernel(origin, steps).reshape(nearest.shape) / kernel(origin, origin)
    if (share := (correlations.max(axis=1) < _UNRELATED).mean()) <= 0.5:
        return None
    return (
        f"{share:.0%} of the targets are beyond the reach of all data, so they get little but the "
        "trend; check their coordinates, and the kernel's lengths"
    )
