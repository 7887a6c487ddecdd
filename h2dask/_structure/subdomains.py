"""Subdomains: the clusters of one level, which follows from n alone.

Whatever is summed over points is summed in each subdomain first, and each subdomain is split from
the caller's order of its points. So no bit depends on where the points lie.
"""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._policy.tuning import tuning


def subdomain_level(n: int) -> int:
    return ((n - 1) // tuning().subdomain_points).bit_length()


def subdomain_bounds(n: int) -> Array:
    """Where each subdomain starts, with n at the end."""
    level = subdomain_level(n)
    return np.arange((1 << level) + 1) * n >> level


def clusters_within(span: slice, count: int, n: int) -> tuple[int, Array]:
    """Of `count` even clusters, the number of the first in the subdomain at `span`, and where
    those in it start within it, with its length at the end."""
    first, stop = (((end + 1) * count - 1) // n for end in (span.start, span.stop))
    return first, np.arange(first, stop + 1) * n // count - span.start


def strides(n: int) -> Array:
    """The powers of 3 whose multiples represent distant points, down to a subdomain's worth. Those
    of 2 would fall on the same corner of each cluster."""
    return 3 ** np.arange(len(np.base_repr(max(n // tuning().subdomain_points, 1), 3)))
