"""Balancing rows against columns, so that one basis can serve both.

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
_THRESHOLD = 1e-5  # of an entry's size, at which ranks are compared
_WORTH = 0.93  # the most of the rank that may be left
_MOST_RATIO = 1e6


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
