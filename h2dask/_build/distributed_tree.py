"""The cluster tree of points that are spread over the workers. No task has more than a run of them.

The top levels are split where the points lie, at exact medians. Then one exchange brings each
subtree's points together, and the levels below are made as on threads.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids
from h2dask._batch.workspace import Phase, Workspace
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.medians import Bracket, Histogram, Median, Sample
from h2dask._structure.tree import Cluster, in_metric, subdomain_level, tree_depth
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned
from h2dask._vectors.shuffle import dealt_to

_BLOCK = 64  # rows of the table, the least that a halo takes


def _chunk(clusters: Sequence[Array]) -> Bundle:
    """A block for each cluster, with those of its rows that this chunk has."""
    rows, ids = np.concatenate(clusters), block_ids(np.arange(len(clusters)))
    return Bundle(rows=Blocks.over(rows.ravel(), ids, rows.shape[1], [*map(len, clusters)]))


def _clusters(chunk: Bundle) -> list[Array]:
    return [block.T for _, block in chunk["rows"][0].items()]


def _root(_: Workspace, points: Array, first: int, metric: Array | None) -> Bundle:
    coordinates, numbers = in_metric(points, metric), np.arange(first, first + len(points))
    both = [points] if coordinates is points else [coordinates, points]
    return _chunk([np.column_stack([*both, numbers])])


def _sample(workspace: Workspace, chunk: Bundle, dimension: int) -> list[Sample]:
    with workspace.phase(Phase.SPLIT):
        return [Sample.of(rows[:, :dimension]) for rows in _clusters(chunk)]


def _bracket(_: Workspace, lefts: Array, *samples: list[Sample]) -> list[Bracket]:
    return [*map(Bracket.of, zip(*samples, strict=True), lefts)]


def _count(workspace: Workspace, chunk: Bundle, brackets: list[Bracket]) -> list[Histogram]:
    with workspace.phase(Phase.SPLIT):
        return [*map(Histogram.of, _clusters(chunk), brackets)]


def _median(_: Workspace, brackets: list[Bracket], *counts: list[Histogram]) -> list[Median]:
    return [*map(Median.of, zip(*counts, strict=True), brackets)]


def _halve(workspace: Workspace, chunk: Bundle, medians: list[Median], number: int) -> Bundle:
    with workspace.phase(Phase.SPLIT):
        pairs = zip(medians, _clusters(chunk), strict=True)
        return _chunk([half for median, rows in pairs for half in median.halves(rows, number)])


def _split_level(graph: Graph, level: int, chunks: list[Piece], n: int, d: int) -> list[Piece]:
    shards, whole = [Shard(s, 0, 0, c.worker) for s, c in enumerate(chunks)], graph.whole

    def on_each(name: str, function: Any, *args: Any) -> list[Any]:
        stage, own = Stage(name, level), zip(shards, map(whole, chunks), strict=True)
        return [whole(graph.add(stage, shard, function, chunk, *args)) for shard, chunk in own]

    def on_one(name: str, function: Any, *args: Any) -> Any:
        return whole(graph.add(Stage(name, level), shards[0], function, *args))

    lefts = np.diff(np.arange((2 << level) + 1) * n >> level + 1)[::2]
    brackets = on_one("bracket", _bracket, lefts, *on_each("sample", _sample, d))
    medians = on_one("median", _median, brackets, *on_each("count", _count, brackets))
    own = zip(shards, map(whole, chunks), strict=True)
    return [graph.add(Stage("split", level), s, _halve, c, medians, s.number) for s, c in own]


def _subtree(
    workspace: Workspace, dealt: Batches, cluster: Cluster, n: int, d: int, depth: int, blocks: int
) -> Bundle:
    """Its rows of the table, in blocks that are the clusters of the level `blocks`."""
    with workspace.phase(Phase.SPLIT):
        rows = np.concatenate([dict(batch.items())[cluster.number, 0].T for batch in dealt])
        cluster = cluster._replace(order=np.arange(len(rows)), coordinates=rows[:, :d].T)
        first, count = cluster.number << blocks - cluster.level, 1 << blocks - cluster.level
        bounds = (first + np.arange(count + 1)) * n >> blocks
        in_order = rows.take(cluster.split_to(depth, n).order, 0)
        return rows_bundle(np.column_stack([in_order, np.arange(*bounds[[0, -1]])]), first, bounds)


def top_level(engine: Engine, n: int, width: int) -> int:
    """The level whose clusters are the table's pieces."""
    count = len(engine.runs(1 << subdomain_level(n), 8 * n * width))
    return min((count - 1).bit_length() + (count.bit_count() > 1), subdomain_level(n))


def _block_level(n: int) -> int:
    return max(tree_depth(n, _BLOCK), subdomain_level(n))


def _computed(graph: Graph, pieces: list[Piece], n: int, width: int) -> Partitioned:
    owners = np.arange(len(pieces), dtype=np.int32).repeat((1 << _block_level(n)) // len(pieces))
    field = Field(owners, tuple(pieces))
    return Partitioned(graph.engine, graph.run([field]).kept(field), (n, width), np.float64)


def table_of(points: Partitioned, depth: int, metric: Array | None) -> Partitioned:
    """A row for each position in the tree's order. It has the coordinates in the metric, then the
    point itself if that differs, then the caller's index, and last the position."""
    graph, (n, d), chunks = Graph("tree", points.engine), points.shape, []
    for run in points.runs(graph):
        rows, own = points.read_run(graph, run), run._replace(start=0, stop=0)
        chunks.append(
            graph.add(Stage("number", 0), own, _root, rows, points.bounds[run.start], metric)
        )
    no_point = np.empty((0, d))
    width = 2 + d * (1 if in_metric(no_point, metric) is no_point else 2)
    subdomains, workers = min(subdomain_level(n), depth), graph.engine.workers
    top = min(top_level(graph.engine, n, width), depth)
    for level in range(top):
        chunks = _split_level(graph, level, chunks, n, d)
    blocks, pieces = _block_level(n), []
    for i in range(1 << top):
        shard = Shard(i, i, i + 1, workers[i * len(workers) >> top])
        dealt = dealt_to(graph, chunks, "rows", shard, 1 << top)
        cluster = Cluster(top, i, no_point, no_point, subdomains)
        pieces.append(
            graph.add(Stage("split", top), shard, _subtree, dealt, cluster, n, d, depth, blocks)
        )
    return _computed(graph, pieces, n, width)


def uploaded_table(engine: Engine, rows: Array) -> Partitioned:
    """Rows like those of `table_of`, from this process."""
    graph, (n, width) = Graph("upload", engine), rows.shape
    top, blocks, workers = top_level(graph.engine, n, width), _block_level(n), graph.engine.workers
    pieces, count = [], 1 << blocks - top
    for i in range(1 << top):
        bounds = (i * count + np.arange(count + 1)) * n >> blocks
        own = rows_bundle(rows[bounds[0] : bounds[-1]], i * count, bounds)
        pieces.append(graph.given(own, workers[i * len(workers) >> top]))
    return _computed(graph, pieces, n, width)


def views_of(table: Partitioned, dimension: int) -> tuple[Any, Any, Any]:
    """A table's coordinates, points and order."""
    spans = slice(dimension), slice(-2 - dimension, -2)
    return table.columns(spans[0]), table.columns(spans[1]), table.columns(-2, np.int64)
