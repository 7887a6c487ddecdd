"""Rows that are there twice. As independent measurements they would prove that there is no noise:
the likelihood grows without bound as the nugget goes to zero."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.gp._model import some_rows

_BEYOND_CHANCE = 3.0  # times the ties that rounding would give
_HARMLESS = 0.1  # a share of ties among true replicates, which lowers the nugget by as much
_ROUNDED, _NEIGHBOR = 0.01, 4  # a shift by rounding, over the usual distance to this neighbor
_FEW = 0.005  # of the rows


def _first_alike(rows: Array) -> Array:
    """For each row, the index of the first that equals it."""
    order = np.lexsort(rows.T)  # which is stable
    starts = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    first = np.empty(len(rows), np.int64)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first


def _are_chance(values: Array, first_at_site: Array) -> bool:
    """Whether the ties are those of true replicates that were rounded or capped."""
    order = np.argsort(first_at_site, kind="stable")
    steps = np.diff(values[order], axis=0)[np.diff(first_at_site[order]) == 0]
    if (ties := ~steps.any(axis=1)).all():
        return False
    chance = 1.0
    for column, step in zip(values.T, steps[~ties].T, strict=True):
        if step.any():
            resolution = np.diff(np.unique(column)).min()
            chance *= min(resolution / math.sqrt(2 * math.pi * (step**2).mean()), 1)
    shares = np.bincount(_first_alike(values)) / len(values)
    chance = max(chance, float(shares @ shares))  # any two rows tie so often, as on dry days
    return bool(ties.mean() <= np.clip(_BEYOND_CHANCE * chance, _HARMLESS, 1 - _HARMLESS))


def _first_nearby(places: Array) -> Array:
    """For each row, the index of the first that is all but at its place. No two may be equal."""
    n, extents = len(places), np.ptp(places, axis=0)
    points = (places - places[0]) / np.where(extents, extents, 1)
    tree = KDTree(points, balanced_tree=False)
    spacing = np.median(tree.query(points[some_rows(n, 256)], [min(_NEIGHBOR + 1, n)])[0])
    nearest = tree.query(points, [2], distance_upper_bound=_ROUNDED * spacing)[1].ravel()
    close = np.flatnonzero(nearest < n)
    pairs = coo_array((np.ones(len(close)), (close, nearest[close])), (n, n))
    clumps = connected_components(pairs, directed=False)[1]
    return _first_alike(clumps[:, None])


def _first_copied(first_at_site: Array, values: Array, least: float) -> Array:
    """Each row's original, if more than `least` rows are copies and not by chance. Else its own."""
    own = np.arange(len(values))
    if (first_at_site == own).all():
        return own
    first = _first_alike(np.column_stack([first_at_site, values]))
    return own if (first != own).sum() <= least or _are_chance(values, first_at_site) else first


def originals(places: Array, values: Array) -> Array | None:
    """For each row, the index of the row that it is a copy of, or its own. None if there are no
    copies. Those whose coordinates were rounded count too, unless they are too few to matter."""
    first_at_site = _first_alike(places)
    first = _first_copied(first_at_site, values, 0)
    distinct, numbers = np.unique(first_at_site, return_inverse=True)
    kept, rows = np.unique(first, return_inverse=True)
    nearby = _first_alike(_first_nearby(places[distinct])[numbers[kept], None])
    first = kept[_first_copied(nearby, values[kept], 2 + _FEW * len(kept))][rows]
    return None if (first == np.arange(len(first))).all() else first
