"""Noise in a callable's entries, found as a flat tail in the singular values of far blocks.

Tabulated Green's functions, adaptive quadrature and single precision all leave one. A build that
took it for rank would climb to full rank, and gain nothing.
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import nnls

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._matrix.source import Source
from h2dask._policy.sampling import FLAT_TAIL, NOISE_BLOCK, NOISE_CLUSTERS
from h2dask._policy.thresholds import MOST_NOISE, Noise
from h2dask._structure.tree import Boxes
from h2dask._vectors.partitioned import summaries

# A square block of white noise has singular values near these, at a half and at three quarters
# of the way down, in units of an entry's size times √m.
_AT_HALF, _AT_THREE_QUARTERS = 0.8, 0.39


def _centers(size: int, span: slice, coordinates: Array) -> Array:
    """Of the runs of `size` points that start in a subdomain, as far as they lie in it."""
    boxes = Boxes.around(coordinates, np.arange(-span.start % size, len(coordinates), size))
    return (boxes.low + boxes.high) / 2


def find_noise(geometry: Geometry, source: Source) -> Noise:
    n, rng = geometry.tree.size, np.random.default_rng(0)
    size = min(NOISE_BLOCK, n // 16)
    if source.is_compiled or size < NOISE_BLOCK // 2:
        return Noise()
    starts = np.arange(n // size) * size
    centers = np.concatenate(summaries(partial(_centers, size), geometry.coordinates))[: n // size]
    squares, noises, tried = [], [], 0
    for own in rng.choice(len(starts), NOISE_CLUSTERS, replace=False):
        by_distance = np.argsort(((centers - centers[own]) ** 2).sum(1))
        for other in by_distance[[min(len(starts) // 2, 200), -1]]:
            block = source.block(starts[own] + np.arange(size), starts[other] + np.arange(size))
            values = np.linalg.svd(block, compute_uv=False)
            half = values[size // 2]
            late = values[3 * size // 4]
            typical = np.linalg.norm(values) / size
            noise, tried = late / _AT_THREE_QUARTERS / math.sqrt(size), tried + bool(typical)
            is_flat = half * _AT_THREE_QUARTERS < FLAT_TAIL * _AT_HALF * late
            if is_flat and 100 * np.finfo(float).eps * typical < noise < MOST_NOISE * typical:
                squares.append(typical**2)
                noises.append(noise**2)
    if len(noises) < max(tried / 3, 2):
        return Noise()
    model = np.column_stack([np.ones(len(noises)), squares]) / np.array(noises)[:, None]
    sizes = np.linalg.norm(model, axis=0)
    absolute, relative = np.sqrt(nnls(model / sizes, np.ones(len(noises)))[0] / sizes)
    rows, cols = rng.integers(n, size=(2, 4 * NOISE_BLOCK))
    typical = np.sqrt(np.median((abs(source.block(rows, cols)) ** 2).mean(1)))
    per_row = math.sqrt(n) * math.hypot(absolute, relative * typical)
    return Noise(float(absolute), float(relative), per_row)
