"""How a solve divides its work between the factor and the product.

Choices follow counts and fixed rates, never a clock, so that every run makes the same ones.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from h2dask._build.subject import Subject
from h2dask._jobs.pairwise import share_that_matters
from h2dask._matrix.data import Scales
from h2dask._matrix.outlook import Outlook, Ranks

# Of the spectrum's small end. A step gains about two digits at the first, and half a digit at the
# second.
_LOOSE_SHARE, _LOOSEST_SHARE = 0.06, 1.0
_LOOSER = 2.5
_PRODUCT_ETA = 0.6
_LARGEST_LEAF, _BARELY = 256, 0.75  # points; the rank over them
_WORTH_HALVING = 5e8  # bytes
_MOST_CONDITION = 1e8  # the norm over the threshold, in single precision
PRODUCTS = 5  # that a solve takes, about
PRODUCT_SHARE = 0.45  # the product's threshold, of the error allowed; a build errs by half of that
SECONDS_PER_FLOP = 4e-11
_INSTANT = 0.2  # seconds, which no probe or build could beat
_SURELY_COMPRESSES = 200  # points for each near entry of a row


def factor_precision(scales: Scales, entries: float, threshold: float) -> np.dtype:
    """Single, if the factor is large and its threshold is above that precision's rounding."""
    fits = threshold > 1e-13 and scales.norm < min(_MOST_CONDITION * threshold, 1e18)
    return np.dtype(np.float32 if fits and 8 * entries > _WORTH_HALVING else np.float64)


def factor_entries(outlook: Outlook, ranks: Ranks) -> float:
    return outlook.factor_peak(outlook.skeletons(ranks))


def loose_threshold(subject: Subject, columns: int, free: float) -> float:
    """More right-hand sides pay for a tighter factor. It is looser where memory is short, or where
    ranks fall steeply with the threshold, as they do across a kink."""
    scales, outlook, double = subject.scales, subject.outlook, np.dtype(np.float64)
    share = _LOOSE_SHARE * (_LOOSER if subject.geometry.partition.is_volume else 1)  # it costs more
    share = max(share / (1 + columns / 16) ** 1.5, 1e-4)
    threshold = scales.threshold(None, share * scales.margin, double)
    loosest = _LOOSEST_SHARE * scales.margin * scales.smallest
    in_single = 1.01 * scales.norm / _MOST_CONDITION
    is_large = 8 * subject.geometry.partition.near_entries > _WORTH_HALVING
    if is_large and threshold < in_single < min(_LOOSER**2 * threshold, loosest):
        threshold = in_single  # half the memory is worth a step or two
    if subject.is_smooth and not subject.may_fill(free):
        return threshold
    probe = subject.probe(threshold)

    def flops(at: float) -> float:
        return outlook.factor_flops(outlook.skeletons(probe.ranks(at)))

    while _LOOSER * threshold <= loosest:
        entries = factor_entries(outlook, probe.ranks(threshold))
        fits = entries * factor_precision(scales, entries, threshold).itemsize < 0.7 * free
        saved = (flops(threshold) - flops(_LOOSER * threshold)) * SECONDS_PER_FLOP
        steep = flops(threshold) > 1.6 * flops(_LOOSER * threshold)
        if fits and not (steep and saved > _INSTANT * columns):
            break
        threshold *= _LOOSER
    return threshold


def for_products(subject: Subject) -> Subject:
    """In a volume, a wider near field lowers ranks by a third. That halves the build, and a few
    products lose less than it gains."""
    if subject.geometry.partition.is_volume and subject.source.is_compiled:
        with suppress(ValueError):  # it would be too wide
            return replace(subject, geometry=subject.geometry.with_eta(_PRODUCT_ETA))
    return subject


def with_paying_leaves(subject: Subject, threshold: float) -> Subject:
    """Leaves that would hardly compress are joined in pairs, which spares the build a level."""
    while subject.geometry.partition.basis_levels:
        depth, size = subject.geometry.tree.depth, subject.outlook.leaf_size
        if 2 * size > _LARGEST_LEAF:
            break
        rank = subject.probe(threshold).ranks(threshold, range(depth, depth + 1))[depth]
        if rank < _BARELY * size:
            break
        subject = replace(subject, geometry=subject.geometry.with_larger_leaves())
    return subject


def _seconds_per_use(subject: Subject, columns: int) -> float:
    """For one entry, in all the products of a solve."""
    return PRODUCTS * (subject.source.seconds_per_entry + 4 * columns * SECONDS_PER_FLOP)


def pairwise_seconds(subject: Subject, threshold: float, columns: int) -> float:
    share, entry = share_that_matters(subject, threshold), subject.source.seconds_per_entry
    return subject.geometry.tree.size**2 / 2 * (entry + share * _seconds_per_use(subject, columns))


def build_seconds(subject: Subject, ranks: Ranks) -> float:
    outlook = subject.outlook
    samples = outlook.samples(ranks, subject.is_smooth) * (subject.source.seconds_per_entry + 1e-9)
    return samples + outlook.build_flops(ranks) * SECONDS_PER_FLOP


def hierarchical_seconds(subject: Subject, ranks: Ranks, columns: int) -> float:
    products = subject.outlook.blocks(ranks) * _seconds_per_use(subject, columns)
    return build_seconds(subject, ranks) + products


def prefers_pairwise(subject: Subject, threshold: float, columns: int, free: float) -> bool:
    """Whether exact products cost less than a tight build and its products, or that cannot fit."""
    n, exact = subject.geometry.tree.size, pairwise_seconds(subject, threshold, columns)
    if exact < _INSTANT:
        return True
    if subject.is_smooth and n * n > _SURELY_COMPRESSES * subject.geometry.partition.near_entries:
        return False
    ranks = subject.probe(threshold).ranks(threshold)
    return exact < hierarchical_seconds(subject, ranks, columns) or (
        8 * subject.outlook.bases(ranks) > free
    )
