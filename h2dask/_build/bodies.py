"""Finding small bodies: a few points that lie close together, and far from all others.

Truncation bounds an error in the norm. Most clusters spread it over their rows, but a small body's
directions are its own, so its few rows take all of it, and its columns take that of many clusters.
"""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from h2dask._batch.blocks import Array
from h2dask._runtime.summaries import summaries

_RUN = 256  # points that are looked at together
_EXAMINED, _MOST_POINTS = 16, 128  # runs, of those with the widest gaps; points that are reported
_LARGEST = 64  # sites of a body; more fill a leaf, and share its error
_LEAST_GAP, _LEAST_SPACINGS = 6, 2  # around a body: in its diameters, and in its run's spacings
_CHANCE = 1e-6  # at most, that random points on a line or a surface would form such a body


def _widest_gaps(runs: Array) -> Array:
    """For each run of points, the widest gap along any axis, over its longest side."""
    along = np.sort(runs.transpose(0, 2, 1).copy())
    sides = (along[..., -1] - along[..., 0]).max(1)
    return np.diff(along).max((1, 2), initial=0) / np.where(sides > 0, sides, 1)


def _in_bodies(points: Array) -> Array:
    """The numbers of those points that are in a small body, with one for each site."""
    sites, numbers = np.unique(points, axis=0, return_index=True)
    if (most := min(len(sites) // 3, _LARGEST)) < 2:
        return numbers[:0]
    distances = np.sort(cdist(sites, sites))
    within, beyond = distances[:, 1:most], distances[:, 2 : most + 1]
    freedoms = min(points.shape[1], 2) * np.arange(1, most)
    ratios = np.maximum(_CHANCE ** (-1 / freedoms), _LEAST_GAP)
    is_apart = beyond > _LEAST_SPACINGS * np.median(distances[:, 1])
    return np.sort(numbers[(is_apart & (beyond > ratios * within)).any(1)])


def _own_gaps(count: int, n: int, span: slice, points: Array) -> Array:
    """For a subdomain's share of so many runs."""
    first, stop = (((end + 1) * count - 1) // n for end in (span.start, span.stop))
    own = np.arange(first, stop) * n // count - span.start
    return _widest_gaps(points[own[:, None] + np.arange(n // count)])


def small_bodies(points: Array) -> list[int]:
    """For points in a tree's order, the positions of some that lie in small bodies. O(n)."""
    n = len(points)
    count = 1 << ((n - 1) // _RUN).bit_length()
    starts, steps = np.arange(count) * n // count, np.arange(n // count)
    gaps = np.concatenate(summaries(partial(_own_gaps, count, n), points))
    suspects = np.sort(starts[np.argsort(-gaps, kind="stable")[:_EXAMINED]])
    runs = np.split(points[(suspects[:, None] + steps).ravel()], len(suspects))
    found = np.concatenate([at + _in_bodies(run) for at, run in zip(suspects, runs, strict=True)])
    return found[:: len(found) // _MOST_POINTS + 1].tolist()
