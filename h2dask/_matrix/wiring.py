"""What all graphs do alike: a task for each shard, with its inputs by name."""

from collections.abc import Callable, Mapping
from typing import Any

from h2dask._batch.blocks import Array
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists


def stage_of(
    graph: Graph,
    stage: Stage,
    shards: list[Shard],
    function: Callable[..., Any],
    inputs: Callable[[Shard], Mapping[str, Any]],
    /,
    **shared: Any,
) -> Field:
    """The field of `function(workspace, **inputs(shard), **shared)`, over a whole level."""
    pieces = [(s.clusters, graph.add(stage, s, function, **inputs(s), **shared)) for s in shards]
    return Field.of(shards[-1].stop, pieces)


def around(lists: Lists, shard: Shard) -> Array:
    """A shard's clusters, and those in their lists."""
    return lists.union(shard.clusters, with_own=True)


def pairs_of(graph: Graph, lists: Lists, shard: Shard) -> Argument:
    return graph.constant(lists.pairs(shard.clusters), shard.worker)


def read_rows(graph: Graph, field: Field, lists: Lists, shard: Shard) -> Argument:
    """A shard's whole block rows, from a field that stores each pair once."""
    rows = around(lists, shard)
    return graph.read(field, "blocks", shard, rows[rows < shard.stop], touching=shard.clusters)
