"""Problems that are refused, or marked as singular, before any real work is done."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, real_dtype
from h2dask._batch.workspace import Workspace
from h2dask._matrix.shuffle import dealt_to
from h2dask._matrix.source import KernelSource, Source
from h2dask._policy.thresholds import NORM_RANGES, Scales
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._vectors.partitioned import Partitioned, is_uniform, summaries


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


def _spread_repeats(points: Partitioned, order: Array, nugget: Array) -> list[_Repeats]:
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
        found = _spread_repeats(source.points, source.order, nugget)
    else:
        found = _repeats(source.points[bare := np.flatnonzero(nugget == 0)], source.order[bare])
    if not found:
        return None
    (i, j), total = min(found).pair, sum(each.total for each in found)
    return (
        f"the matrix is singular: points {i} and {j} are the same site and have no nugget "
        f"(repeated points in all: {total:,}); add a nugget, or merge the repeated points"
    )
