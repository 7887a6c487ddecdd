"""Finding small bodies: a few points that lie close together, and far from all others.

Truncation bounds an error in the norm. Most clusters spread it over their rows, but a small body's
directions are its own, so its few rows take all of it, and its columns take that of many clusters.
"""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from h2dask._batch.blocks import Array
from h2dask._policy import sampling
from h2dask._structure.subdomains import clusters_within
from h2dask._vectors.partitioned import summaries

_RUN = 256  # points that are looked at together


def _widest_gaps(runs: Array) -> Array:
    """For each run of points, the widest gap along any axis, over its longest side."""
    along = np.sort(runs.transpose(0, 2, 1).copy())
    sides = (along[..., -1] - along[..., 0]).max(1)
    return np.diff(along).max((1, 2), initial=0) / np.where(sides > 0, sides, 1)


def _in_bodies(points: Array) -> Array:
    """The numbers of those points that are in a small body, with one for each site."""
    sites, numbers = np.unique(points, axis=0, return_index=True)
    if (most := len(sites) // 3) < 2:
        return numbers[:0]
    distances = np.sort(cdist(sites, sites))
    within, beyond = distances[:, 1:most], distances[:, 2 : most + 1]
    freedoms = min(points.shape[1], 2) * np.arange(1, most)
    ratios = np.maximum(sampling.BODY_CHANCE ** (-1 / freedoms), sampling.BODY_GAP)
    is_apart = beyond > sampling.BODY_SPACINGS * np.median(distances[:, 1])
    return np.sort(numbers[(is_apart & (beyond > ratios * within)).any(1)])


def _own_gaps(count: int, n: int, span: slice, points: Array) -> Array:
    """The widest gaps of those of `count` runs that lie in this subdomain."""
    own = clusters_within(span, count, n)[1][:-1]
    return _widest_gaps(points[own[:, None] + np.arange(n // count)])


def small_bodies(points: Array) -> list[int]:
    """For points in a tree's order, the positions of some that lie in small bodies. O(n)."""
    n = len(points)
    count = 1 << ((n - 1) // _RUN).bit_length()
    starts, steps = np.arange(count) * n // count, np.arange(n // count)
    gaps = np.concatenate(summaries(partial(_own_gaps, count, n), points))
    suspects = np.sort(starts[np.argsort(-gaps, kind="stable")[: sampling.BODY_RUNS]])
    runs = np.split(points[(suspects[:, None] + steps).ravel()], len(suspects))
    found = np.concatenate([at + _in_bodies(run) for at, run in zip(suspects, runs, strict=True)])
    return found[:: len(found) // sampling.BODY_LANDMARKS + 1].tolist()
