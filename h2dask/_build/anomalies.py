"""What a tree cannot see in the points: labels, periods, stragglers, and small bodies.

The tree then takes near blocks for far ones. These do not compress, and samples miss them. Two
cases are common enough to look for: a coordinate that numbers variables, and a periodic one.

Truncation bounds an error in the norm. Most clusters spread it over their rows, but a small body's
directions are its own, so its few rows take all of it, and its columns take that of many clusters.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from h2dask._batch.blocks import Array, runs
from h2dask._build.geometry import Geometry
from h2dask._entries.source import KernelFunction, KernelSource, Source
from h2dask._errors import warn
from h2dask._matrix.exact import stratified
from h2dask._native.process import one_blas_thread
from h2dask._policy import sampling
from h2dask._structure.tree import clusters_within
from h2dask._vectors.partitioned import summaries

_GROUP, _MOST_SEARCHED = 40, 1 << 18  # points
_MOST_LABELS = 16
_RANK_TOLERANCE = 1e-9
_TELLING = 3  # by how much a near block's rank must pass a far one's
_RUN = 256  # points that are looked at together


def _closest(points: Array, among: Array, place: Array, count: int = _GROUP) -> Array:
    """The `count` of these points that are closest to a place, the closest first."""
    squares = ((points[among] - place) ** 2).sum(1)
    chosen = np.argpartition(squares, min(count, len(among)) - 1)[:count]
    return among[chosen[np.argsort(squares[chosen], kind="stable")]]


def _acts_as_near(source: Source, points: Array, among: Array, place: Array, other: Array) -> bool:
    """Whether the group of `among` at a place has a block with the points `other` whose rank is
    more like that with its own surroundings than that with a group well apart."""
    around = _closest(points, among, place, 64 * _GROUP)
    own, touching = around[:_GROUP], around[_GROUP : 2 * _GROUP]
    if len(around) < 4 * _GROUP or np.isin(other, around[: 2 * _GROUP]).any():
        return False
    apart = _closest(points, among, points[around[len(around) // 2]])
    with one_blas_thread:
        spectra = [np.linalg.svdvals(source.block(own, cols)) for cols in (touching, apart, other)]
    near, far, rank = ((values > _RANK_TOLERANCE * spectra[0][0]).sum() for values in spectra)
    return bool(far and near >= far + _TELLING and 2 * rank >= near + far)


def _is_label(source: Source, points: Array, axis: int) -> bool:
    x = points[:, axis]
    if len(np.unique(x[:: -(-len(x) // 1024)])) > _MOST_LABELS:  # it spares most sorts
        return False
    labels, counts = np.unique(x, return_counts=True)
    if len(labels) > _MOST_LABELS:
        return False
    places, commonest = np.delete(points, axis, 1), labels[counts.argmax()]
    most = np.flatnonzero(x == commonest)
    for label in labels[labels != commonest]:
        others = np.flatnonzero(x == label)
        # Two variables may share only a part of their regions.
        seeds = places[others[:: -(-len(others) // 8)]]
        gaps = [((places[most] - seed) ** 2).sum(1).min() for seed in seeds]
        place = seeds[np.argmin(gaps)]
        if _acts_as_near(source, places, most, place, _closest(places, others, place)):
            return True
    return False


def metric_without_labels(kernel: KernelFunction, points: Array) -> Array | None:
    """A metric that ignores each coordinate whose few values do not set points apart, if there is
    one."""
    n, dimension = points.shape
    if dimension < 2:
        return None
    points = points[some := stratified(n, _MOST_SEARCHED)]
    source = KernelSource(some, points, kernel, symmetric=False, is_complex=True)
    is_label = np.array([_is_label(source, points, axis) for axis in range(dimension)])
    return np.diag(1.0 - is_label) if is_label.any() and not is_label.all() else None


def _periodic_axis(source: Source, points: Array) -> int | None:
    everything = np.arange(len(points))
    for axis, x in enumerate(points.T):
        low, high = points[[x.argmin()] * 2]
        high[axis] = x.max()
        own, other = (_closest(points, everything, end) for end in (low, high))
        # Between the groups, not the ends: an outlier's closest points may be anywhere.
        widths = (np.linalg.norm(np.ptp(points[group], axis=0)) for group in (own, other))
        is_long = x[other].min() - x[own].max() > 4 * max(widths)
        if is_long and _acts_as_near(source, points, everything, low, other):
            return axis
    return None


def notice_period(source: Source, points: Array) -> bool:
    """Warn if the two ends of a coordinate act as neighbors, and return whether they do."""
    if isinstance(source, KernelSource):  # its points may be on the workers
        some = stratified(len(points), _MOST_SEARCHED)
        source, points = source.among(some), points[some]
    if (axis := _periodic_axis(source, points)) is not None:
        warn(
            f"{source.name} treats the two ends of coordinate {axis} as neighbors, as a periodic "
            "Green's function does, and the tree cannot know that. This costs many entries and "
            "much rank. Roll the points onto a ring, by replacing that coordinate x with "
            "(L / 2π) (cos 2πx/L, sin 2πx/L) for the period L"
        )
    return axis is not None


def _widest_gaps(parts: Array) -> Array:
    """For each run of points, the widest gap along any axis, over its longest side."""
    along = np.sort(parts.transpose(0, 2, 1).copy())
    sides = (along[..., -1] - along[..., 0]).max(1)
    return np.diff(along).max((1, 2), initial=0) / np.where(sides > 0, sides, 1)


def _in_bodies(points: Array) -> Array:
    """The numbers of those points that are in a small body, with one for each site."""
    sites, numbers = np.unique(points, axis=0, return_index=True)
    if (most := len(sites) // 3) < 2:
        return numbers[:0]
    distances = np.sort(cdist(sites, sites))
    within, beyond = distances[:, 1:most], distances[:, 2 : most + 1]
    freedoms = min(points.shape[1], 2) * np.arange(1, most)
    ratios = np.maximum(sampling.BODY_CHANCE ** (-1 / freedoms), sampling.BODY_GAP)
    is_apart = beyond > sampling.BODY_SPACINGS * np.median(distances[:, 1])
    return np.sort(numbers[(is_apart & (beyond > ratios * within)).any(1)])


def _own_gaps(count: int, n: int, span: slice, points: Array) -> Array:
    """The widest gaps of those of `count` runs that lie in this subdomain."""
    own = clusters_within(span, count, n)[1][:-1]
    return _widest_gaps(points[own[:, None] + np.arange(n // count)])


def small_bodies(points: Array) -> list[int]:
    """For points in a tree's order, the positions of some that lie in small bodies. O(n)."""
    n = len(points)
    count = 1 << ((n - 1) // _RUN).bit_length()
    starts, steps = np.arange(count) * n // count, np.arange(n // count)
    gaps = np.concatenate(summaries(partial(_own_gaps, count, n), points))
    suspects = np.sort(starts[np.argsort(-gaps, kind="stable")[: sampling.BODY_RUNS]])
    parts = np.split(points[(suspects[:, None] + steps).ravel()], len(suspects))
    found = np.concatenate([at + _in_bodies(run) for at, run in zip(suspects, parts, strict=True)])
    return found[:: len(found) // sampling.BODY_LANDMARKS + 1].tolist()


def stragglers(geometry: Geometry) -> Array:
    """The positions of the loneliest points, if some leaves are far wider than the usual one.

    A sample takes points by their number, so it misses the outskirts of a cloud, where no point
    speaks for another. As landmarks they spare two of three builds of 100,000 clustered points.
    """
    diameters, offsets = geometry.boxes[-1].diameters, geometry.tree.leaf_offsets
    wide = np.flatnonzero(diameters > sampling.STRAGGLING * np.median(diameters))
    if not len(wide) or not geometry.partition.basis_levels:
        return wide[:0]
    wide = np.sort(wide[np.argsort(-diameters[wide], kind="stable")[: sampling.STRAGGLING_LEAVES]])
    positions = runs(offsets[wide], offsets[wide + 1] - offsets[wide])
    gaps = KDTree(points := geometry.coordinates[positions]).query(points, [5])[0][:, 0]
    loneliest = np.argsort(-gaps, kind="stable")[: sampling.STRAGGLERS]
    return np.sort(positions[loneliest[gaps[loneliest] > np.median(diameters)]])
