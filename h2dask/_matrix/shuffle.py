"""Between the caller's order and the tree's. On a cluster, rows go from worker to worker.

The chunks of an array are runs of the caller's order, and subdomains are runs of the tree's. So
each source deals its rows out to all targets, and each target puts together what it was dealt.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, prefix_sum
from h2dask._batch.workspace import Workspace
from h2dask._checks import is_dask_array
from h2dask._matrix.chunks import Chunks, persisted, without_empty
from h2dask._matrix.remote_vectors import RemoteVectors
from h2dask._matrix.tree_vectors import LocalVectors, Span, TreeVectors
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.remote import RemoteArray, is_uniform, read_run, rows_bundle


def _deal(_: Workspace, parts: Sequence[Array], places: Array, bounds: Array) -> Bundle:
    """Block t holds the rows whose `places` are between the `bounds` of target t."""
    rows, order = np.concatenate(parts), np.argsort(places := places.ravel())
    ids, counts = block_ids(np.arange(len(bounds) - 1)), np.diff(places[order].searchsorted(bounds))
    return Bundle(
        rows=Blocks.over(rows[order].ravel(), ids, rows.shape[1], counts),
        places=Blocks.over(places[order], ids, 1, counts),
    )


def _chunk(_: Workspace, rows: Batches, places: Batches, target: int, bounds: Array) -> Array:
    out = np.empty((bounds[-1] - bounds[0], rows[0].rows[0]), rows[0].data.dtype)
    for values, where in zip(rows, places, strict=True):
        out[dict(where.items())[target, 0][0] - bounds[0]] = dict(values.items())[target, 0].T
    return out


def _subdomains(workspace: Workspace, first: int, bounds: Array, **dealt: Any) -> Bundle:
    return rows_bundle(_chunk(workspace, bounds=bounds, **dealt), first, bounds)


def dealt_to(
    graph: Graph, dealers: Sequence[Piece], part: str, target: Shard, targets: int
) -> Argument:
    """From each dealer, a batch that holds at least the block with this target's number."""
    fields = [Field(np.zeros(targets, np.int32), (piece,)) for piece in dealers]
    return graph.read_all(fields, part, target, np.array([target.number]))


def _dealt(graph: Graph, dealers: Sequence[Piece], shard: Shard, targets: int) -> dict[str, Any]:
    """The arguments that bring a target its rows."""
    parts = {part: dealt_to(graph, dealers, part, shard, targets) for part in ("rows", "places")}
    return parts | {"target": shard.number}


def _positions(span: slice) -> Array:
    return np.arange(span.start, span.stop)[:, None]


def _places(graph: Graph, order: Array, starts: Array, workers: list[Any]) -> list[Argument]:
    """For each run of the caller's order, the positions of its points in the tree's."""
    if isinstance(order, RemoteArray):
        positions: Any = no_columns(order, graph.engine).map(_positions, Span)
        return [*map(graph.whole, _dealt_back(positions, graph, starts, workers).pieces)]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return [*map(graph.constant, np.split(places, starts[1:-1]), workers)]


def _alone(rows: Array) -> list[Array]:
    return [rows]


def no_columns(order: Array, engine: Engine) -> TreeVectors:
    """Vectors from which to make others, that lie where the order does."""
    nothing = np.empty((len(order), 0))
    if isinstance(order, RemoteArray):
        return RemoteVectors(order, engine, 0, nothing.dtype, nothing)
    return LocalVectors(order, nothing)


def in_tree_order(x: Any, order: Array, engine: Engine) -> TreeVectors:
    """A checked (n, k) array of any kind as vectors in the tree's order. On a cluster the
    vectors stay on the workers, if x or the order is there."""
    if engine.client is None or not (is_dask_array(x) or isinstance(order, RemoteArray)):
        return LocalVectors(order, np.asarray(x).take(order, 0))
    graph = Graph("shuffle", engine)
    out = RemoteVectors(order, graph.engine, x.shape[1], x.dtype, None)
    targets, stage = out.runs(graph), out.stage("deal", graph)
    bounds = out.bounds[[*(run.start for run in targets), -1]]
    if is_dask_array(x):
        starts, pieces = prefix_sum(x.chunks[0]), persisted(x, engine.client)
        workers, sources = [piece.worker for piece in pieces], [*map(graph.whole, pieces)]
    else:
        starts, workers = bounds, [run.worker for run in targets]
        sources = [read_run(graph, x, *own) for own in zip(targets, pairwise(bounds), strict=True)]
    dealers = []
    for number, places in enumerate(_places(graph, order, starts, workers)):
        shard, parts = Shard(number, 0, 0, workers[number]), graph.record(_alone, sources[number])
        dealers.append(graph.add(stage, shard, _deal, parts, places, bounds))
    stage, shares = out.stage("collect", graph), []
    for run in targets:
        dealt = _dealt(graph, dealers, run, len(targets))
        piece = graph.add(stage, run, _subdomains, run.start, out.bounds_of(run), **dealt)
        shares.append((run.clusters, piece))
    out.value = Field.of(len(out.bounds) - 1, shares)
    out.finish(graph)
    return out


def reordered(values: Array, order: Array) -> Any:
    """`values[order]`, for (n,) values of NumPy or on the workers. It lies where the order does."""
    if not isinstance(order, RemoteArray):
        return values[order]
    if is_uniform(values):
        return np.broadcast_to(values[0], len(values))
    column = values.base if isinstance(values, RemoteArray) else values[:, None]
    x: Any = in_tree_order(column, order, order.engine)
    return RemoteArray(x.engine, x.value, x.shape, x.dtype).columns(0)


def _dealt_back(x: RemoteVectors, graph: Graph, bounds: Array, workers: Any = None) -> Field:
    """The chunks between these bounds of the caller's order, by default on all workers in turn."""
    stage, dealers, count = x.stage("deal", graph), [], len(bounds) - 1
    for run in x.runs(graph):
        places = read_run(graph, x.order, run, x.bounds_of(run))
        dealers.append(graph.add(stage, run, _deal, x.read(graph, run), places, bounds))
    stage, pieces, workers = x.stage("collect", graph), [], workers or graph.engine.workers
    for number in range(count):
        shard = Shard(number, 0, 0, workers[number * len(workers) // count])
        dealt, own = _dealt(graph, dealers, shard, count), bounds[number : number + 2]
        pieces.append(graph.add(stage, shard, _chunk, bounds=own, **dealt))
    return Field(np.arange(count), tuple(pieces))


def as_numpy(x: TreeVectors) -> Array:
    """The vectors as an (n, k) array in the caller's order."""
    if isinstance(x, LocalVectors):
        out = np.empty_like(x.array)
        out[np.asarray(x.order)] = x.array
        return out
    assert isinstance(x, RemoteVectors)
    graph = Graph("shuffle", x.engine)
    starts = [*(run.start for run in x.runs(graph)), -1]
    pieces = _dealt_back(x, graph, x.bounds[starts]).pieces
    return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)])


def as_dask(x: TreeVectors, rows: Chunks) -> Any:
    """As an (n, k) Dask array in the caller's order, with those of these chunks that have rows."""
    import dask.array as da

    rows = without_empty(rows)
    if not isinstance(x, RemoteVectors):
        return da.from_array(as_numpy(x), (rows, -1), name=False)
    graph = Graph("shuffle", x.engine)
    chunks = _dealt_back(x, graph, prefix_sum(rows))
    futures = zip(graph.run([chunks]).kept(chunks).futures, rows, strict=True)
    return da.concatenate([da.from_delayed(f, (size, x.shape[1]), x.dtype) for f, size in futures])
