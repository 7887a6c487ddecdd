"""Scaling a matrix so that its unknowns are alike, and so that one basis serves rows and columns.

Unknowns in different units are mixed by every rotation, and the rounding of the large ones drowns
the small. diag(s d) A diag(s / d) evens out any units of rows and of columns: s is found from
√|aᵢⱼ aⱼᵢ|, which does not depend on d, and then d from the ratios of aᵢⱼ to aⱼᵢ.

Quadrature weights scale a matrix's columns and not its rows. If they vary from point to point, the
two have different spans, and a shared basis needs twice the rank. d shares them out evenly.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._build.probe import RankProbe
from h2dask._entries.source import Source
from h2dask._entries.task_points import source_summaries
from h2dask._policy.sampling import BALANCE_ANCHORS
from h2dask._policy.thresholds import OTHER_UNITS
from h2dask._vectors.partitioned import fetched

_CHUNK, _BLOCK, _LEAST_SIZE = 1 << 12, 32, 1024  # points
_OSBORNE_STEPS, _RUIZ_STEPS = 20, 12
_THRESHOLD = 1e-5  # of an entry's size, at which ranks are compared
_WORTH = 0.93  # the most of the rank that may be left
_EVEN = 1.2  # a balance with a smaller range can change nothing
_MOST_RATIO = 1e30


def _diagonal_blocks(source: Source, own: Array, diagonal: Array) -> Iterator[Array]:
    """The magnitudes of small blocks that cover the diagonal at these positions."""
    for run in np.array_split(np.arange(len(diagonal)), -(-len(diagonal) // _BLOCK)):
        yield abs(source.block(own[run], own[run]) + np.diag(diagonal[run]))


def _ratio_of_norms(rows: Array, cols: Array) -> Array:
    """What balances rows and columns with these squared norms."""
    return np.divide(cols, rows, out=np.ones(len(rows)), where=(rows > 0) & (cols > 0)) ** 0.25


def _two_sided(block: Array) -> Array:
    """√|aᵢⱼ aⱼᵢ|. An unknown for which that is all 0 gets the larger of each two instead."""
    roots = np.sqrt(block)
    means = roots * roots.T
    is_empty = means.max(1) == 0
    return np.where(is_empty[:, None] | is_empty, np.maximum(block, block.T), means)


def _equilibrated(block: Array) -> tuple[Array, Array]:
    """s by Ruiz's iteration and d by Osborne's, for one diagonal block."""
    means, (s, d) = _two_sided(block), np.ones((2, len(block)))
    for _ in range(_RUIZ_STEPS):
        largest = s * (means * s).max(1)
        s /= np.sqrt(np.where(largest > 0, largest, 1))
    squares = (s[:, None] * block * s) ** 2
    np.fill_diagonal(squares, 0)
    for _ in range(_OSBORNE_STEPS if (block != block.T).any() else 0):
        d = np.sqrt(d * _ratio_of_norms(squares @ d**-2, d**2 @ squares))
    return s, d / np.exp(np.log(d).mean())


def _range_of_sizes(source: Source, own: Array, _: Array, diagonal: Array) -> tuple[float, float]:
    low, high = np.inf, 0.0
    for block in _diagonal_blocks(source, own, diagonal):
        sizes = (block if source.symmetric else _two_sided(block)).max(1)
        low, high = min(low, sizes.min(where=sizes > 0, initial=np.inf)), max(high, block.max())
    return low, high


def _has_units(source: Source, diagonal: Array) -> bool:
    """Whether some unknown's entries differ widely from another's, or from their mirror images."""
    ranges = np.array(source_summaries(_range_of_sizes, source, np.arange(0), diagonal))
    return ranges[:, 1].max() > OTHER_UNITS * ranges[:, 0].min()


def scaled_source(source: Source, diagonal: Array) -> Source:
    """The source, equilibrated if its unknowns are in different units."""
    if source.is_compiled or not _has_units(source, diagonal):
        return source
    source, diagonal = fetched(source), fetched(diagonal)
    blocks = _diagonal_blocks(source, np.arange(len(diagonal)), diagonal)
    s, d = map(np.concatenate, zip(*map(_equilibrated, blocks), strict=True))
    scale = np.clip(s / np.median(s), 1 / _MOST_RATIO, _MOST_RATIO)
    return replace(source, scale=scale, balance=None if source.symmetric else d)


def _squares(
    source: Source, points: Array, anchors: Array, distances: Array, extent: float
) -> Array:
    """Each side's squared entries with the anchors, from vectors to them."""
    squares = (distances**2).sum(2)
    sides = np.array([source.block(points, anchors, side) for side in range(2)])
    return (abs(sides) * (squares / (squares + extent)) ** 2) ** 2


def _norms(both: Array, at_anchors: Array) -> Array:
    return np.array([both[0] @ at_anchors**-2, both[1] @ at_anchors**2, both.sum((0, 2))])


def _own_norms(
    y: Array, at_anchors: Array, extent: float, source: Source, own: Array, anchors: Array, x: Array
) -> Array:
    chunks = (slice(first, first + _CHUNK) for first in range(0, len(own), _CHUNK))
    squares = (_squares(source, own[c], anchors, x[c, None] - y, extent) for c in chunks)
    return np.hstack([_norms(both, at_anchors) for both in squares])


def _estimate(geometry: Geometry, source: Source) -> tuple[Array, float, float]:
    """Osborne's iteration, against a few anchor points whose close neighbors count little. Also
    gives the size of a far entry, before and after."""
    n, x = geometry.tree.size, geometry.coordinates
    count = min(BALANCE_ANCHORS, n)
    anchors = ((np.arange(count) + 0.5) * n / count).astype(np.int64)
    extent = geometry.boxes[0].diameters[0] ** 2 / 16 + 1e-300
    y, at_anchors = x[anchors], np.ones(count)
    among = _squares(source, anchors, anchors, y[:, None] - y, extent)
    for _ in range(_OSBORNE_STEPS):
        at_anchors = np.sqrt(at_anchors * _ratio_of_norms(*_norms(among, at_anchors)[:2]))
    norms = source_summaries(partial(_own_norms, y, at_anchors, extent), source, anchors, x)
    rows, cols, unbalanced = np.hstack(norms)
    d = _ratio_of_norms(rows, cols)
    before, after = np.sqrt([unbalanced.mean() / 2 / count, (rows * d**2).mean() / count])
    return np.clip(d / np.median(d), 1 / _MOST_RATIO, _MOST_RATIO), before, after


def balanced_source(geometry: Geometry, source: Source) -> Source:
    """The source with a balance by its far field, if that shrinks the entries there, as it does
    between bodies in different units, or if a probe shows that it lowers the ranks."""
    levels, n = geometry.partition.basis_levels[:3], geometry.tree.size
    if source.symmetric or source.is_compiled:
        return source
    balance, before, after = _estimate(geometry, source)
    other = replace(source, balance=balance * (1 if source.balance is None else source.balance))
    if before > OTHER_UNITS**0.5 * after > 0:
        return other
    if n < _LEAST_SIZE or balance.max() < _EVEN * balance.min():
        return source
    threshold = _THRESHOLD * after * n**0.5
    ranks = [
        sum(RankProbe(geometry, each, threshold).ranks(threshold, levels).values())
        for each in (source, other)
    ]
    return other if ranks[1] < _WORTH * ranks[0] else source
