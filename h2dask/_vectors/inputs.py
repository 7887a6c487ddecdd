"""Users' points, nuggets and Dask arrays, checked where they are to stay."""

from typing import Any

import dask
import numpy as np
from distributed import Client, futures_of

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._checks import numbers
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.cluster.shares import survey
from h2dask._runtime.cluster.waiting import wait_for
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import subdomain_bounds
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned, fetched, is_uniform, summaries

NUMBER_KINDS = "biufcO"  # pandas' nullable types give objects
Chunks = tuple[int, ...]  # their sizes along one axis


def without_empty(sizes: Chunks) -> Chunks:
    return tuple(filter(None, sizes)) or (0,)


def rechunked(x: Any, chunks: Any) -> Any:
    """The array in other chunks, by plain tasks. Dask's other method needs its own extension on
    every worker."""
    return x.rechunk(chunks, method="tasks")


def with_known_chunks(x: Any, client: Client | None) -> Any:
    """The same array, computed if its chunks have unknown sizes, as a data frame's do."""
    if not np.isnan(x.shape).any():
        return x
    with dask.config.set(scheduler=client or "threads"):
        return x.persist().compute_chunk_sizes()


def _checked_chunk(chunk: Any, label: str, is_complex: bool, block_info: Any = None) -> Array:
    origin = [start for start, _ in block_info[0]["array-location"]]
    return numbers(chunk, label, allow_complex=is_complex, origin=origin)


def checked_chunks(x: Any, name: str) -> Any:
    """A Dask array of floats without empty chunks, which checks each chunk as it is computed."""
    x = rechunked(x, [*map(without_empty, x.chunks)])
    kind = x.dtype if x.dtype.kind in "fc" else np.float64
    meta = np.empty((0,) * x.ndim, kind)
    return x.map_blocks(_checked_chunk, name, x.dtype.kind == "c", dtype=kind, meta=meta)


def checked_columns(x: Any, n: int, name: str) -> Any:
    """As `checked_chunks`, for an (n,) or (n, k) array. The result is (n, k)."""
    if x.ndim not in (1, 2) or len(x) != n:
        raise ValueError(f"{name} has shape {x.shape}; it must be ({n},) or ({n}, k)")
    if x.dtype.kind not in NUMBER_KINDS:
        raise TypeError(f"{name} holds {x.dtype}; pass numbers")
    return checked_chunks(x, name)[:, None] if x.ndim == 1 else checked_chunks(x, name)


def with_chunks(columns: Any, chunks: tuple[Any, ...]) -> Any:
    """An (n, k) Dask array with these chunks, and with one axis if they have only one."""
    return rechunked(columns[:, 0] if len(chunks) == 1 else columns, chunks)


def persisted(x: Any, client: Client) -> list[Piece]:
    """Have the workers compute the array, and return its chunks of whole rows in order."""
    rows = rechunked(x, dict.fromkeys(range(1, x.ndim), -1))
    futures = sorted(futures_of(client.persist(rows)), key=lambda future: future.key[1])
    wait_for(client, futures)
    survey(client, pieces := [Piece(future.key, None, future) for future in futures])
    return pieces


def _as_run(_: Workspace, rows: Array, dtype: np.dtype, first: int, bounds: Array) -> Any:
    return rows_bundle(np.asarray(rows, dtype).reshape(len(rows), -1), first, bounds)


def input_runs(engine: Engine, n: int, nbytes: int) -> list[Shard]:
    """The runs of subdomains in which an input waits for the tree."""
    return engine.narrowed(n // tuning().dealt_rows).runs(len(subdomain_bounds(n)) - 1, nbytes)


def distribute(x: Any, engine: Engine) -> Partitioned:
    """A checked array of Dask or NumPy as (n, k) doubles on the workers, in the same order."""
    graph, bounds = Graph("upload", engine), subdomain_bounds(len(x))
    dtype, count = np.result_type(x.dtype, np.float64), len(bounds) - 1
    runs = input_runs(graph.engine, len(x), x.size * dtype.itemsize)
    ends = bounds[[*(run.start for run in runs), -1]]
    if engine.client is not None and checks.is_dask_array(x):
        rows = rechunked(x, {0: tuple(np.diff(ends).tolist())})
        chunks = [*map(graph.whole, persisted(rows, engine.client))]
    else:
        chunks = [*map(graph.constant, np.split(x, ends[1:-1]), (run.worker for run in runs))]
    stage, shares = Stage("gather", count.bit_length() - 1), []
    for run, chunk in zip(runs, chunks, strict=True):
        own = dtype, run.start, bounds[run.start : run.stop + 1]
        shares.append((run.clusters, graph.add(stage, run, _as_run, chunk, *own)))
    field = Field.of(count, shares)
    shape = len(x), x.size // len(x)
    return Partitioned(graph.engine, graph.run([field]).kept(field), shape, dtype)


def _lazy(x: Any, engine: Engine) -> Any:
    """A Dask array that is to stay on the cluster, with its chunks known. What has no rows of
    numbers is computed, for the checks to name."""
    if engine.client is None or not checks.is_dask_array(x):
        return x
    x = with_known_chunks(x, engine.client)
    has_rows = x.ndim and x.size and x.dtype.kind in NUMBER_KINDS
    return x if has_rows else x.compute(scheduler=engine.client)


def _largest(_: slice, rows: Array) -> float:
    return abs(rows).max()


def points_on(engine: Engine, points: Any) -> Any:
    """As `check_points`. On a cluster the result may be a `Partitioned`."""
    points = _lazy(points, engine)
    if engine.client is None or not checks.is_dask_array(points):
        points = checks.check_points(points)
        return (
            distribute(points, engine)
            if engine.client and len(points) >= tuning().distributed_points
            else points
        )
    checks.numbers(np.empty(0, points.dtype), "points")
    checks.check_shape_of_points(points.shape)
    points = distribute(checked_chunks(points, "points"), engine)
    checks.check_extent(max(summaries(_largest, points)))
    return points


def _some_values(_: slice, rows: Array) -> Array:
    return rows[[0, (rows != rows[0]).argmax()]]


def nugget_beside(points: Array, nugget: Any, engine: Engine) -> Any:
    """As `check_nugget`, with complex values allowed. A Dask array stays on the workers if the
    points do, unless it is the same everywhere."""
    nugget, n = _lazy(nugget, engine), len(points)
    if not checks.is_dask_array(nugget) or engine.client is None:
        return checks.check_nugget(nugget, n, allow_complex=True)
    if not isinstance(points, Partitioned) or nugget.shape != (n,):
        return checks.check_nugget(nugget.compute(scheduler=engine.client), n, allow_complex=True)
    nugget = distribute(checked_chunks(nugget, "nugget"), engine).columns(0)
    values = np.concatenate(summaries(_some_values, nugget))
    return np.broadcast_to(values[0], n) if is_uniform(values) else nugget


def summed(nugget: Array, diagonal: Array) -> Array:
    """The sum of both. It is `nugget` itself, wherever that lies, if `diagonal` adds nothing."""
    if not is_uniform(diagonal):
        return fetched(nugget) + diagonal
    if not diagonal[0] and not np.iscomplexobj(diagonal):
        return nugget
    if is_uniform(nugget):
        return np.broadcast_to(nugget[0] + diagonal[0], len(nugget))
    return fetched(nugget) + diagonal
