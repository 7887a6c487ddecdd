"""A few numbers for each subdomain, computed where its rows lie."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from h2dask._batch.blocks import Array
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._runtime.remote import RemoteArray, read_run
from h2dask._structure.subdomains import subdomain_bounds


def _each(_: Any, function: Callable[..., Any], bounds: list[int], *arrays: Array) -> list[Any]:
    return [
        function(slice(a, b), *(x[a - bounds[0] : b - bounds[0]] for x in arrays))
        for a, b in pairwise(bounds)
    ]


def summaries(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """`function(span, *rows)` for each subdomain, with its slice and those rows of each array."""
    bounds = subdomain_bounds(len(arrays[0]))
    remote = next((x for x in arrays if isinstance(x, RemoteArray)), None)
    if remote is None:
        return _each(None, function, bounds.tolist(), *arrays)
    graph, pieces = Graph("summary", remote.engine), []
    stage = Stage("summarize", remote.layout.count.bit_length() - 1)
    for shard in remote.field.shards():
        start, stop = remote.layout.start(shard.start), remote.layout.start(shard.stop)
        own = bounds[(start <= bounds) & (bounds <= stop)].tolist()
        rows = (read_run(graph, x, shard, own) for x in arrays)
        pieces.append(graph.add(stage, shard, _each, graph.constant(function), own, *rows))
    outcome = graph.run(fetch=pieces)
    return [each for piece in pieces for each in outcome.value(piece)]
