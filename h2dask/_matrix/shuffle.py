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
from h2dask._matrix.remote_vectors import RemoteVectors, rows_bundle
from h2dask._matrix.tree_vectors import LocalVectors, TreeVectors, subdomain_bounds
from h2dask._runtime.arguments import Argument
from h2dask._runtime.beside import beside_data
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import RemoteArray


@beside_data
def _inverse(order: Array) -> Array:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _deal(_: Workspace, parts: Sequence[Array], places: Array, bounds: Array) -> Bundle:
    """Block t holds the rows whose `places` are between the `bounds` of target t."""
    rows, order = np.concatenate(parts), np.argsort(places)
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


def _dealt(graph: Graph, dealers: Sequence[Piece], shard: Shard, targets: int) -> dict[str, Any]:
    """The arguments that bring a target its rows."""
    fields = [Field(np.zeros(targets, np.int32), (piece,)) for piece in dealers]
    own = np.array([shard.number])
    return {part: graph.read_all(fields, part, shard, own) for part in ("rows", "places")} | {
        "target": shard.number
    }


def _alone(rows: Array) -> list[Array]:
    return [rows]


def no_columns(order: Array, engine: Engine) -> TreeVectors:
    """Vectors from which to make others, that lie where the order does."""
    nothing = np.empty((len(order), 0))
    if isinstance(order, RemoteArray):
        return RemoteVectors(order, engine, 0, nothing.dtype, nothing)
    return LocalVectors(order, nothing)


def in_tree_order(x: Any, order: Array, engine: Engine) -> TreeVectors:
    """A checked (n, k) array of NumPy or Dask as vectors in the tree's order. On a cluster the
    vectors stay on the workers, if x or the order is there."""
    if engine.client is None or not (is_dask_array(x) or isinstance(order, RemoteArray)):
        return LocalVectors(order, np.asarray(x).take(order, 0))
    graph, places = Graph("shuffle", engine), _inverse(order)
    out = RemoteVectors(order, graph.engine, x.shape[1], x.dtype, None)
    targets, stage = out.runs(graph), out.stage("deal", graph)
    bounds = out.bounds[[*(run.start for run in targets), -1]]
    sources: list[tuple[str | None, Argument]]
    if is_dask_array(x):
        starts, pieces = prefix_sum(x.chunks[0]), persisted(x, engine.client)
        sources = [(piece.worker, graph.whole(piece)) for piece in pieces]
    else:
        starts, own = bounds, zip(targets, pairwise(bounds), strict=True)
        sources = [(run.worker, graph.rows(x, a, b, run.worker)) for run, (a, b) in own]
    dealers = []
    for number, (worker, rows) in enumerate(sources):
        where = graph.rows(places, starts[number], starts[number + 1], worker)
        parts = graph.record(_alone, rows=rows)
        dealers.append(graph.add(stage, Shard(number, 0, 0, worker), _deal, parts, where, bounds))
    stage, shares = out.stage("collect", graph), []
    for run in targets:
        dealt = _dealt(graph, dealers, run, len(targets))
        piece = graph.add(stage, run, _subdomains, run.start, out.bounds_of(run), **dealt)
        shares.append((run.clusters, piece))
    out.value = Field.of(len(out.bounds) - 1, shares)
    out.finish(graph)
    return out


def _dealt_back(x: RemoteVectors, graph: Graph, bounds: Array) -> Field:
    """The chunks between these bounds of the caller's order."""
    stage, dealers, workers, count = (
        x.stage("deal", graph),
        [],
        graph.engine.workers,
        len(bounds) - 1,
    )
    for run in x.runs(graph):
        places = graph.rows(x.order, x.bounds[run.start], x.bounds[run.stop], run.worker)
        dealers.append(graph.add(stage, run, _deal, x.read(graph, run), places, bounds))
    stage, pieces = Stage("collect", stage.level), []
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
    pieces = _dealt_back(x, graph, subdomain_bounds(len(x))[starts]).pieces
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
