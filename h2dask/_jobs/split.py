"""How a solve divides its work between the factor and the product.

Choices follow counts and fixed rates, never a clock, so that every run makes the same ones.
"""

import numpy as np

from h2dask._build.subject import Subject
from h2dask._jobs.pairwise import share_that_matters
from h2dask._matrix.data import H2Data
from h2dask._matrix.outlook import Outlook, Ranks

_LOOSE_SHARE = 0.1  # of the spectrum's small end: a step then gains more than a digit
_WORTH_HALVING = 2e9  # bytes
_MOST_CONDITION = 1e8  # the norm over the threshold, in single precision
PRODUCTS = 7  # that a solve takes, about
_SECONDS_PER_FLOP = 3.5e-11
_INSTANT = 0.2  # seconds, which no probe or build could beat
_SURELY_COMPRESSES = 200  # points for each near entry of a row


def loose_threshold(subject: Subject, columns: int) -> float:
    """Steps cost more with each right-hand side, so more of them pay for a tighter factor."""
    scales = subject.scales
    share = _LOOSE_SHARE * scales.margin / (1 + columns / 16) ** 1.5
    return scales.threshold(None, max(share, 1e-4), np.dtype(np.float64))


def factor_precision(loose: H2Data, threshold: float) -> np.dtype:
    """Single, if the factor is large and its threshold is above that precision's rounding."""
    outlook, ranks = Outlook.of(loose.partition), loose.mean_ranks
    is_large = 8 * outlook.factor_peak(outlook.skeletons(ranks)) > _WORTH_HALVING
    fits = threshold > 1e-13 and loose.scales.norm < min(_MOST_CONDITION * threshold, 1e18)
    return np.dtype(np.float32 if is_large and fits else np.float64)


def seconds_per_use(subject: Subject, columns: int) -> float:
    """For one entry, in all the products of a solve."""
    return PRODUCTS * (subject.source.seconds_per_entry + 4 * columns * _SECONDS_PER_FLOP)


def pairwise_seconds(subject: Subject, threshold: float, columns: int) -> float:
    share, entry = share_that_matters(subject, threshold), subject.source.seconds_per_entry
    return subject.geometry.tree.size**2 / 2 * (entry + share * seconds_per_use(subject, columns))


def hierarchical_seconds(subject: Subject, ranks: Ranks, columns: int) -> float:
    outlook = subject.outlook
    build = outlook.samples(ranks, subject.is_smooth) * (subject.source.seconds_per_entry + 1e-9)
    products = outlook.blocks(ranks) * seconds_per_use(subject, columns)
    return build + outlook.build_flops(ranks) * _SECONDS_PER_FLOP + products


def prefers_pairwise(subject: Subject, threshold: float, columns: int) -> bool:
    """Whether exact products cost less than a tight build and its products."""
    n, exact = subject.geometry.tree.size, pairwise_seconds(subject, threshold, columns)
    if exact < _INSTANT:
        return True
    if subject.is_smooth and n * n > _SURELY_COMPRESSES * subject.geometry.partition.near_entries:
        return False
    ranks = subject.probe(threshold).ranks(threshold)
    return exact < hierarchical_seconds(subject, ranks, columns)
