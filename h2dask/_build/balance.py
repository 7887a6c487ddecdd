"""Scaling a matrix so that its unknowns are alike, and so that one basis serves rows and columns.

Unknowns in different units are mixed by every rotation, and the rounding of the large ones drowns
the small. diag(s) A diag(s) evens them out.

Quadrature weights scale a matrix's columns and not its rows. If they vary from point to point, the
two have different spans, and a shared basis needs twice the rank. diag(d) A diag(d)⁻¹ shares the
weights out evenly.
"""

from dataclasses import replace

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._build.probe import RankProbe
from h2dask._matrix.source import Source

_ANCHORS, _CHUNK, _SWEEPS = 48, 1 << 12, 20
_LEAST_SIZE = 1024
_BLOCK, _RUIZ_STEPS, _WIDELY = 48, 12, 50
_THRESHOLD = 1e-5  # of an entry's size, at which ranks are compared
_WORTH = 0.93  # the most of the rank that may be left
_MOST_RATIO = 1e6


def _equilibrated(source: Source, diagonal: Array, points: Array) -> Array:
    """Ruiz's iteration on one diagonal block, with the same factors for rows and columns."""
    block = abs(source.block(points, points) + np.diag(diagonal[points]))
    block, s = np.maximum(block, block.T), np.ones(len(points))
    for _ in range(_RUIZ_STEPS):
        largest = s * (block * s).max(1)
        s /= np.sqrt(np.where(largest > 0, largest, 1))
    return s


def scaled_source(geometry: Geometry, source: Source, diagonal: Array) -> Source:
    """The source with a scale, if its unknowns differ widely within or among a few blocks."""
    n = geometry.tree.size
    if source.is_compiled or n < 2:
        return source
    runs = np.array_split(np.arange(n), -(-n // _BLOCK))
    sampled = np.concatenate(
        [_equilibrated(source, diagonal, run) for run in runs[:: -(-len(runs) // 8)]]
    )
    low, high = np.quantile(sampled, [0.1, 0.9])
    if high < _WIDELY * low:
        return source
    scale = np.concatenate([_equilibrated(source, diagonal, run) for run in runs])
    return replace(source, scale=np.clip(scale / high, 1 / _MOST_RATIO**2, 1))


def _estimate(geometry: Geometry, source: Source) -> tuple[Array, float]:
    """Osborne's iteration, against a few anchor points whose close neighbors count little. Also
    gives the size of a balanced entry."""
    n, x = geometry.tree.size, geometry.coordinates
    anchors = ((np.arange(_ANCHORS) + 0.5) * n / _ANCHORS).astype(np.int64)
    extent = geometry.boxes[0].diameters[0] ** 2 / 16 + 1e-300

    def squares(points: Array) -> Array:
        distances = ((x[points, None] - x[anchors]) ** 2).sum(2)
        sides = np.array([source.block(points, anchors, side) for side in range(2)])
        return (abs(sides) * (distances / (distances + extent)) ** 2) ** 2

    def balanced(both: Array, at_anchors: Array) -> Array:
        rows, cols = both[0] @ at_anchors**-2, both[1] @ at_anchors**2
        known = (rows > 0) & (cols > 0)
        return np.divide(cols, rows, out=np.ones(len(rows)), where=known) ** 0.25

    among, at_anchors = squares(anchors), np.ones(_ANCHORS)
    for _ in range(_SWEEPS):
        at_anchors = np.sqrt(at_anchors * balanced(among, at_anchors))
    chunks = np.split(np.arange(n), range(_CHUNK, n, _CHUNK))
    d = np.concatenate([balanced(squares(points), at_anchors) for points in chunks])
    size = np.sqrt((among[0] * np.outer(at_anchors, 1 / at_anchors) ** 2).mean())
    return np.clip(d / np.median(d), 1 / _MOST_RATIO, _MOST_RATIO), float(size)


def balanced_source(geometry: Geometry, source: Source) -> Source:
    """The source with a balance, if it has none and a probe shows that one lowers its ranks."""
    levels = geometry.partition.basis_levels[:3]
    if source.symmetric or source.balance is not None or geometry.tree.size < _LEAST_SIZE:
        return source
    balance, size = _estimate(geometry, source)
    threshold, other = _THRESHOLD * size * geometry.tree.size**0.5, replace(source, balance=balance)
    before, after = (
        sum(RankProbe(geometry, each, threshold).ranks(threshold, levels).values())
        for each in (source, other)
    )
    return other if after < _WORTH * before else source
