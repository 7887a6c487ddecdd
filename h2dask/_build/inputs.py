"""Points and nuggets, checked where they are to stay: on a cluster's workers, if they are Dask
arrays or are many."""

from typing import Any

import numpy as np

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace
from h2dask._matrix.chunks import checked_chunks, persisted, with_known_chunks
from h2dask._runtime.beside import ANYWHERE, alone, beside_data, remote_array, upload
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import Aligned, RemoteArray, is_uniform

MANY = 1 << 19  # points, whose job is long enough to pay for more graphs


def _joined(_: Workspace, *chunks: Array) -> Aligned:
    return Aligned(np.concatenate(chunks))


def _gathered(x: Any, name: str, engine: Engine) -> Any:
    """A Dask array as a remote one. What has no rows of numbers is left for the checks to name."""
    if engine.client is None or not checks.is_dask_array(x):
        return x
    x = with_known_chunks(x, engine.client)
    if not x.ndim or not x.size or x.dtype.kind not in "biufc":
        return x.compute(scheduler=engine.client)
    graph, x = Graph("upload", engine), checked_chunks(x, name)
    chunks = map(graph.whole, persisted(x, engine.client))
    piece = graph.add(Stage("gather", 0), ANYWHERE, _joined, *chunks)
    return remote_array(graph.run([alone(piece)]), piece, x.shape, x.dtype)


@beside_data
def _checked_points(points: Any) -> Array:
    return checks.check_points(points)


@beside_data
def _checked_nugget(nugget: Any, n: int) -> Array:
    return checks.check_nugget(nugget, n, allow_complex=True)


def points_on(engine: Engine, points: Any) -> Array:
    """As `check_points`. On a cluster the result may be a `RemoteArray`."""
    points = _checked_points(_gathered(points, "points", engine))
    is_here = engine.client is not None and not isinstance(points, RemoteArray)
    return upload(engine, points) if is_here and len(points) >= MANY else points


def nugget_beside(points: Array, nugget: Any, engine: Engine) -> Array:
    """As `check_nugget`, with complex values allowed. It lies where the points do."""
    nugget = _checked_nugget(_gathered(nugget, "nugget", engine), len(points))
    if not isinstance(points, RemoteArray):
        return np.asarray(nugget)
    if isinstance(nugget, RemoteArray):
        return nugget
    return np.broadcast_to(nugget[0], len(points)) if is_uniform(nugget) else upload(engine, nugget)


def summed(nugget: Array, diagonal: Array) -> Array:
    """Their sum. It is `nugget` itself, wherever that lies, if the other adds nothing."""
    adds_nothing = is_uniform(diagonal) and not diagonal[0] and not np.iscomplexobj(diagonal)
    return nugget if adds_nothing else nugget + diagonal
