"""Both ends of the spectrum, from a few small blocks, and the problems that are refused for
them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, real_dtype
from h2dask._batch.workspace import Workspace
from h2dask._entries.source import KernelSource, Source
from h2dask._matrix.data import imbalance
from h2dask._policy.sampling import NORM_SAMPLE, NORM_SPREAD, SPECTRUM_BLOCK, TYPICAL_BLOCKS
from h2dask._policy.thresholds import (
    COVARIANCE_MARGIN,
    DEFINITE_MARGIN,
    GENERAL_MARGIN,
    INDEFINITE_MARGIN,
    MOST_ASYMMETRY,
    NORM_RANGES,
    Scales,
)
from h2dask._profile.records import Stage
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.task import one_blas_thread
from h2dask._structure.tree import Tree, clusters_within
from h2dask._vectors.partitioned import Partitioned, is_uniform, summaries
from h2dask._vectors.shuffle import dealt_to


def _is_real_symmetric(source: Source) -> bool:
    return source.symmetric and not source.is_complex


def _norm(source: Source, n: int, nugget: Array, rng: np.random.Generator) -> float:
    """‖A‖₂, erring low, from samples of ever shorter runs of the tree's order."""
    norm, length = 0.0, n
    while True:
        count = min(length, NORM_SAMPLE)
        start = int(rng.integers(n - length + 1))
        chosen = start + rng.choice(length, count, replace=False)
        block = source.block(chosen, chosen)
        check_symmetric(source, block, chosen)
        diagonal = block.diagonal() + nugget[chosen]
        block = block * ((length - 1) / max(count - 1, 1))
        np.fill_diagonal(block, diagonal)
        if _is_real_symmetric(source):
            values, vectors = np.linalg.eigh(block)
        else:
            vectors, values, _ = np.linalg.svd(block)
        top = np.abs(values).argmax()
        if count == length or 1 / (abs(vectors[:, top]) ** 4).sum() > NORM_SPREAD:
            return max(norm, abs(values[top]), np.abs(diagonal).max())
        norm, length = max(norm, np.abs(diagonal).max()), max(length // 8, NORM_SAMPLE)


def check_symmetric(source: Source, block: Array, chosen: Array) -> None:
    difference = np.abs(block - block.T)
    if source.symmetric and difference.max() > MOST_ASYMMETRY * np.abs(block).max():
        p, q = np.unravel_index(difference.argmax(), block.shape)
        i, j = source.order[chosen[[q, p]]]
        raise ValueError(
            f"{source.name} is not symmetric: it gives {block[p, q]:.9g} for points {i} and {j}, "
            f"but {block[q, p]:.9g} the other way round. Pass `symmetric=False` if that is meant"
        )


def _diagonal_blocks(source: Source, offsets: Array, nugget: Array, chosen: Array) -> list[Array]:
    blocks = []
    for cluster in chosen:
        points = np.arange(offsets[cluster], offsets[cluster + 1])
        block = source.block(points, points)
        check_symmetric(source, block, points)
        blocks.append(block + np.diag(nugget[points]))
    return blocks


def _decline(block: Array, values: Array, spectrum: Callable[[Array], Array]) -> float:
    """The small end of a block with these eigenvalues, over that of its four quarters."""
    parts = np.array_split(np.arange(len(block)), 4)
    quarters = np.concatenate([spectrum(block[np.ix_(part, part)]) for part in parts])
    before = _small_end(quarters, len(block))
    return min(_small_end(values, len(block)) / before, 1.0) if before else 1.0


def _small_end(values: Array, count: int) -> float:
    """1 / √(Σ λ⁻² / count), which is 1 / ‖A⁻¹ b‖ for a random b of norm 1."""
    least = float(np.abs(values).min())
    return least / math.sqrt(((least / values) ** 2).sum() / count) if least else 0.0


def _gaps(points: Array, offsets: Array) -> Array:
    """For each cluster, the least squared step between its points, and under it the sum of all."""
    steps, offsets = np.diff(points[offsets[0] : offsets[-1]], axis=0), offsets - offsets[0]
    gaps = np.append(np.einsum("ij,ij->i", steps, steps), np.inf)
    gaps[offsets[1:] - 1] = np.inf
    least = np.minimum.reduceat(gaps, offsets[:-1])
    return np.array([least, np.add.reduceat(np.where(gaps < np.inf, gaps, 0), offsets[:-1])])


class _Extremes(NamedTuple):
    """What has to be looked for among all points. Small eigenvalues hide from an even sample in the
    clusters with the least noise, the tightest, and that with the closest adjacent pair."""

    scores: Array  # the least by each of these measures,
    clusters: Array  # and which cluster has it
    least_nugget: float
    small_end: float  # of the nugget, with a count of 1

    @classmethod
    def within(cls, count: int, n: int, span: slice, nugget: Array, *points: Array) -> "_Extremes":
        """The extremes among those of `count` clusters that lie in this subdomain."""
        (first, offsets), real = clusters_within(span, count, n), nugget.real
        noises = [each.reduceat(real, offsets[:-1]) for each in (np.minimum, np.add)]
        scores = np.vstack([*noises, *(_gaps(x, offsets) for x in points)])
        return cls(scores.min(1), first + scores.argmin(1), real.min(), _small_end(real, 1))

    @classmethod
    def of(cls, source: Source, count: int, nugget: Array) -> "_Extremes":
        points = [source.points] if isinstance(source, KernelSource) and count > 1 else []
        found = summaries(partial(cls.within, count, len(nugget)), nugget, *points)
        scores, clusters, least, ends = map(np.array, zip(*found, strict=True))
        worst = np.unique(np.take_along_axis(clusters, scores.argmin(0)[None], 0))
        return cls(scores.min(0), worst, least.min(), _small_end(ends, 1))


def estimate_scales(source: Source, tree: Tree, nugget: Array, *, semidefinite: bool) -> Scales:
    """`nugget` is in the tree's order; `semidefinite` says that the source is known to be."""
    n = tree.size
    count = 1 << ((n - 1) // SPECTRUM_BLOCK).bit_length()  # clusters, whatever the leaves' size
    offsets = np.arange(count + 1) * n // count
    # Golden-ratio steps, since even ones would fall on the same corner of each subtree.
    typical = np.unique((np.arange(TYPICAL_BLOCKS) * 0.618034 % 1 * count).astype(int))
    spectrum: Any = np.linalg.eigvalsh if _is_real_symmetric(source) else np.linalg.svdvals
    with one_blas_thread:
        norm = _norm(source, n, nugget, np.random.default_rng(0))
        blocks = _diagonal_blocks(source, offsets, nugget, typical)
        spectra = [*map(spectrum, blocks)]
        decline = (
            float(np.median([*map(partial(_decline, spectrum=spectrum), blocks, spectra)]))
            if count > 1
            else 1.0
        )
        extremes = _Extremes.of(source, count, nugget)
        blocks = _diagonal_blocks(source, offsets, nugget, extremes.clusters)
        values, worst = np.concatenate(spectra), np.concatenate([*map(spectrum, blocks)])
    seen = np.concatenate([values, worst])
    norm = float(max(norm, np.abs(seen).max()))
    rounding = 100 * np.finfo(float).eps * np.abs(seen).max()
    smallest = min(_small_end(values, len(values)), _small_end(worst, n))
    has_units = source.scale is not None
    uneven, scales = imbalance(source.scaling, has_units), partial(Scales, has_units=has_units)
    if not _is_real_symmetric(source):  # singular values cannot tell if any cross zero
        return scales(norm, smallest * decline**2 / (GENERAL_MARGIN * uneven), False, uneven)
    if seen.min() < -rounding and seen.max() > rounding:
        # Eigenvalues cross zero, so the nearest is the nearer the more there are.
        margin = INDEFINITE_MARGIN * math.sqrt(n / len(values)) * uneven
        return scales(norm, smallest / margin, False, margin)

    # Blocks flatter. The step from quarters to blocks tells how much is still to come.
    smallest *= decline**2
    known = bool(semidefinite and extremes.least_nugget >= 0)
    smallest /= COVARIANCE_MARGIN if known else DEFINITE_MARGIN
    if known or 0 < extremes.least_nugget <= seen.min() + rounding:
        smallest = max(smallest, extremes.small_end * math.sqrt(n))
    return scales(norm, smallest / uneven, known or (None if seen.max() > rounding else False))


def check_range(scales: Scales, dtype: np.dtype) -> None:
    low, high = NORM_RANGES[real_dtype(dtype)]
    if scales.norm and not low <= scales.norm <= high:
        wider = ", or use float64" if real_dtype(dtype) == np.float32 else ""
        raise ValueError(
            f"the matrix has a norm of about {scales.norm:.0e}, outside the {low:.0e} to "
            f"{high:.0e} that {dtype} can work with; scale the kernel and the nugget{wider}"
        )


class _Repeats(NamedTuple):
    site: tuple[float, ...]  # the first that is repeated, with its last axis first
    pair: list[int]  # two points there, in the caller's numbering
    total: int


def _repeats(points: Array, numbers: Array) -> list[_Repeats]:
    """A list of one record of the repeated points, or an empty one if all points differ."""
    order = np.lexsort(points.T)
    points, numbers = points[order], numbers[order]
    at = np.flatnonzero((points[1:] == points[:-1]).all(axis=1))
    return [_Repeats(tuple(points[p, ::-1]), sorted(numbers[p : p + 2]), len(at)) for p in at[:1]]


def _deal_by_site(_: Workspace, points: Array, order: Array, nugget: Array, count: int) -> Bundle:
    """The points without a nugget. All that coincide go to the same one of `count` targets."""
    rows, keys = np.column_stack([points + 0.0, order])[nugget == 0], np.uint64(0)  # -0 becomes 0
    for bits in rows[:, :-1].view(np.uint64).T:
        keys = (keys ^ bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    targets = (keys >> np.uint64(33)).astype(np.int64) % count
    data, sizes = rows[targets.argsort(kind="stable")].ravel(), np.bincount(targets, None, count)
    return Bundle(rows=Blocks.over(data, block_ids(np.arange(count)), rows.shape[1], sizes))


def _dealt_repeats(_: Workspace, dealt: Batches, target: int) -> list[_Repeats]:
    rows = np.concatenate([dict(batch.items())[target, 0].T for batch in dealt])
    return _repeats(rows[:, :-1], rows[:, -1].astype(np.int64))


def _distributed_repeats(points: Partitioned, order: Array, nugget: Array) -> list[_Repeats]:
    graph, dealers = Graph("summary", points.engine), []
    shards = [Shard(s.number, 0, 0, s.worker) for s in points.runs(graph)]
    for shard, run in zip(shards, points.runs(graph), strict=True):
        rows = (points.like(x).read_run(graph, run) for x in (points, order, nugget))
        dealers.append(graph.add(Stage("deal", 0), shard, _deal_by_site, *rows, len(shards)))
    dealt = ((s, dealt_to(graph, dealers, "rows", s, len(shards))) for s in shards)
    pieces = [graph.add(Stage("collect", 0), s, _dealt_repeats, own, s.number) for s, own in dealt]
    return sum(map(graph.run(fetch=pieces).value, pieces), [])


def _zeros(_: slice, nugget: Array) -> int:
    return int((nugget == 0).sum())


def repeated_sites(source: Source, nugget: Array) -> str | None:
    """Why the matrix is singular, if two points without a nugget coincide."""
    if not isinstance(source, KernelSource) or source.correction is not None:
        return None
    if nugget[0] if is_uniform(nugget) else sum(summaries(_zeros, nugget)) < 2:
        return None
    if isinstance(source.points, Partitioned):
        found = _distributed_repeats(source.points, source.order, nugget)
    else:
        found = _repeats(source.points[bare := np.flatnonzero(nugget == 0)], source.order[bare])
    if not found:
        return None
    (i, j), total = min(found).pair, sum(each.total for each in found)
    return (
        f"the matrix is singular: points {i} and {j} are the same site and have no nugget "
        f"(repeated points in all: {total:,}); add a nugget, or merge the repeated points"
    )
