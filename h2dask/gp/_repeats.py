"""Rows that are there twice. As independent measurements they would prove that there is no noise:
the likelihood grows without bound as the nugget goes to zero."""

import math

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.gp._trend import Places

_BEYOND_CHANCE = 3.0  # times the ties that rounding would give
_HARMLESS = 0.1  # a share of ties among true replicates, which lowers the nugget by as much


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
    return bool(ties.mean() <= np.clip(_BEYOND_CHANCE * chance, _HARMLESS, 1 - _HARMLESS))


def originals(sites: Places, values: Array) -> Array | None:
    """For each row, the index of the row that it is a copy of, or its own. None if there are no
    copies."""
    own, first_at_site = np.arange(len(values)), _first_alike(np.hstack(sites))
    if (first_at_site == own).all():
        return None
    first = _first_alike(np.column_stack([first_at_site, values]))
    return None if (first == own).all() or _are_chance(values, first_at_site) else first
