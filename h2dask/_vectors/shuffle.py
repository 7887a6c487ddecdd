"""Between the caller's order and the tree's. On a cluster, rows go from worker to worker.

The chunks of an array are runs of the caller's order, and subdomains are runs of the tree's. So
each source deals its rows out to all targets, and each target puts together what it was dealt.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, prefix_sum
from h2dask._batch.workspace import Workspace
from h2dask._checks import is_dask_array
from h2dask._policy.tuning import tuning
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._vectors.columns import Operator
from h2dask._vectors.inputs import (
    Chunks,
    checked_columns,
    persisted,
    with_chunks,
    with_known_chunks,
    without_empty,
)
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned, Span, fetched, is_uniform


def _deal(_: Workspace, rows: Array, places: Array, bounds: Array) -> Bundle:
    """Block t holds the rows whose `places` are between the `bounds` of target t."""
    order = np.argsort(places := places.ravel())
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
    if isinstance(order, Partitioned):
        positions: Any = no_columns(order, graph.engine).map(_positions, Span)
        return [*map(graph.whole, _dealt_back(positions, graph, starts, workers).pieces)]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return [*map(graph.constant, np.split(places, starts[1:-1]), workers)]


def _beside(order: Array, engine: Engine) -> Engine:
    """Where vectors are to lie: on the workers only if the order does."""
    if engine.remote and not isinstance(order, Partitioned):
        return Engine.choose("synchronous")
    return engine


def no_columns(order: Array, engine: Engine) -> Partitioned:
    """Vectors from which to make others, that lie where the order does."""
    nothing = np.empty((len(order), 0))
    return Partitioned.of(nothing, _beside(order, engine), order)


def in_tree_order(x: Any, order: Array, engine: Engine) -> Partitioned:
    """A checked (n, k) array of any kind as vectors in the tree's order. On a cluster the
    vectors stay on the workers, if x or the order is there."""
    if engine.client is None or not (is_dask_array(x) or isinstance(order, Partitioned)):
        return Partitioned.of(
            np.asarray(x).take(fetched(order), 0), _beside(fetched(order), engine), order
        )
    graph = Graph("shuffle", engine)
    out = Partitioned(graph.engine, None, x.shape, x.dtype, order)
    targets, stage = out.runs(graph), out.stage("deal", graph)
    bounds = out.bounds[[*(run.start for run in targets), -1]]
    if is_dask_array(x):
        starts, pieces = prefix_sum(x.chunks[0]), persisted(x, engine.client)
        workers, sources = [piece.worker for piece in pieces], [*map(graph.whole, pieces)]
    else:
        starts, workers = bounds, [run.worker for run in targets]
        sources = [out.like(x).read_run(graph, run) for run in targets]
    dealers = []
    for number, places in enumerate(_places(graph, order, starts, workers)):
        shard, rows = Shard(number, 0, 0, workers[number]), sources[number]
        dealers.append(graph.add(stage, shard, _deal, rows, places, bounds))
    stage, own = out.stage("collect", graph), {}
    for run in targets:
        dealt = _dealt(graph, dealers, run, len(targets))
        own[run] = graph.add(stage, run, _subdomains, run.start, out.bounds_of(run), **dealt)
    out.finish(graph, own)
    return out


def reordered(values: Array, order: Array) -> Any:
    """`values[order]`, for (n,) values of NumPy or on the workers. It lies where the order does."""
    if not isinstance(order, Partitioned):
        return values[order]
    if is_uniform(values):
        return np.broadcast_to(values[0], len(values))
    column = values.base if isinstance(values, Partitioned) else values[:, None]
    return in_tree_order(column, order, order.engine).columns(0)


def _dealt_back(x: Partitioned, graph: Graph, bounds: Array, workers: Any = None) -> Field:
    """The chunks between these bounds of the caller's order, by default on all workers in turn."""
    stage, dealers, count = x.stage("deal", graph), [], len(bounds) - 1
    for run in x.runs(graph):
        places = x.like(x.order).read_run(graph, run)
        dealers.append(graph.add(stage, run, _deal, x.read_run(graph, run), places, bounds))
    stage, pieces, workers = x.stage("collect", graph), [], workers or graph.engine.workers
    for number in range(count):
        shard = Shard(number, 0, 0, workers[number * len(workers) // count])
        dealt, own = _dealt(graph, dealers, shard, count), bounds[number : number + 2]
        pieces.append(graph.add(stage, shard, _chunk, bounds=own, **dealt))
    return Field(np.arange(count), tuple(pieces))


def as_numpy(x: Partitioned | Array) -> Array:
    """The vectors as an (n, k) array in the caller's order."""
    if isinstance(x, np.ndarray):
        return x
    if not x.engine.remote:
        out = np.empty(x.shape, x.dtype)
        out[fetched(x.order)] = x.fetch()
        return out
    graph = Graph("shuffle", x.engine)
    starts = [*(run.start for run in x.runs(graph)), -1]
    pieces = _dealt_back(x, graph, x.bounds[starts]).pieces
    return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)])


def as_dask(x: Partitioned | Array, rows: Chunks) -> Any:
    """As an (n, k) Dask array in the caller's order, with those of these chunks that have rows."""
    import dask.array as da

    rows = without_empty(rows)
    if isinstance(x, np.ndarray) or not x.engine.remote:
        return da.from_array(as_numpy(x), (rows, -1), name=False)
    graph = Graph("shuffle", x.engine)
    chunks = _dealt_back(x, graph, prefix_sum(rows))
    futures = zip(graph.run([chunks]).kept(chunks).futures, rows, strict=True)
    return da.concatenate([da.from_delayed(f, (size, x.shape[1]), x.dtype) for f, size in futures])


def by_dask_columns(
    x: Any,
    *,
    name: str,
    order: Array,
    engine: Engine,
    there: Operator | None,
    here: Callable[[Array], Array],
) -> Any:
    """A linear map of `x`, computed now, as a Dask array with the same chunks.

    On a cluster, `there` maps `Partitioned`, so that no column is fetched. Without either, `here`
    maps any NumPy array.
    """
    import dask.array as da

    x = with_known_chunks(x, engine.client)
    columns, client = checked_columns(x, len(order), name), engine.client
    if not x.size:
        return da.from_array(here(np.empty(x.shape, x.dtype)), x.chunks)
    step, parts = (
        max(tuning().dask_entries * (len(engine.workers) if there else 1) // len(order), 1),
        [],
    )
    for first in range(0, columns.shape[1], step):
        some = columns[:, first : first + step]
        if client is not None and there is not None:
            given: Any = in_tree_order(some, order, engine)
            result: Any = there(given)
            parts.append(as_dask(result, x.chunks[0]))
        else:
            result = here(some.compute(scheduler=client))
            parts.append(da.from_array(result, (columns.chunks[0], -1), name=False))
    return with_chunks(da.concatenate(parts, axis=1), x.chunks)
