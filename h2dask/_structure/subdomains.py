"""Subdomains: the clusters of one level, which follows from n alone.

Whatever is summed over points is summed in each subdomain first, and each subdomain is split from
the caller's order of its points. So no bit depends on where the points lie.
"""

import numpy as np

from h2dask._batch.blocks import Array

_MOST_POINTS = 1 << 15


def subdomain_level(n: int) -> int:
    return ((n - 1) // _MOST_POINTS).bit_length()


def subdomain_bounds(n: int) -> Array:
    """Where each subdomain starts, with n at the end."""
    level = subdomain_level(n)
    return np.arange((1 << level) + 1) * n >> level


def strides(n: int) -> Array:
    """The powers of 3 whose multiples represent distant points, down to a subdomain's worth. Those
    of 2 would fall on the same corner of each cluster."""
    return 3 ** np.arange(len(np.base_repr(max(n // _MOST_POINTS, 1), 3)))
