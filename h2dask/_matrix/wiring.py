"""What all graphs that make blocks do alike: wire a stage, regroup, finish, and change device."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._matrix.data import H2Data, level_facts
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine, by_worker
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.memory import Budget, free_memory, freeing_on_failure
from h2dask._structure.lists import Lists

Data = TypeVar("Data", bound=Any)  # an `H2Data` or a `FactorData`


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


def _cast(_: Workspace, dtype: np.dtype, /, **parts: Batches) -> Bundle:
    def cast(batch: Blocks) -> Blocks:
        return batch if batch.data.dtype.kind == "i" else batch.astype(dtype)

    return Bundle(**{name: map(cast, batches) for name, batches in parts.items()})


def regroup(
    graph: Graph,
    stage: Stage,
    field: Field,
    parts: Mapping[str, str],
    dtype: np.dtype,
    shards: list[Shard] | None = None,
) -> Field:
    """Some parts of a field as a new one, in the precision `dtype`, and by default in the same
    `shards`. `parts` gives the old name for each new one."""

    def piece(shard: Shard) -> Piece:
        batches = {new: graph.read(field, old, shard) for new, old in parts.items()}
        return graph.add(stage, shard, _cast, dtype, **batches)

    return Field.of(len(field.owner), [(s.clusters, piece(s)) for s in shards or field.shards()])


def _regrouped_here(field: Field, parts: Mapping[str, str]) -> Field:
    def piece(old: Piece) -> Piece:
        bundle = Bundle(**{new: old.value[name] for new, name in parts.items()})
        return replace(old, value=bundle, nbytes=bundle.nbytes)

    return Field(field.owner, tuple(map(piece, field.pieces)))


def recast(graph: Graph, stage: Stage, field: Field, part: str, dtype: np.dtype) -> Field:
    """One part of a field as the "blocks" of a new one, in the precision `dtype`."""
    return regroup(graph, stage, field, {"blocks": part}, dtype)


def store_bases(graph: Graph, level: int, field: Field, dtype: np.dtype) -> Field:
    """The "bases" of a field alone, so that its other parts can be freed."""
    return recast(graph, Stage("store", level), field, "bases", dtype)


def _ranks(_: Workspace, bases: Batches) -> Array:
    return np.concatenate([batch.cols for batch in bases])


def count_ranks(graph: Graph, level: int, field: Field, part: str) -> list[Piece]:
    """Pieces to fetch, which hold the ranks of a level's bases."""
    stage = Stage("ranks", level)
    return [graph.add(stage, s, _ranks, graph.read(field, part, s)) for s in by_worker(field)]


def finish_matrix(graph: Graph, pending: H2Data, parts: Mapping[str, str] | None = None) -> H2Data:
    """Run the graph of a matrix that has no ranks yet. The blocks stay where they were made; only
    the ranks come here. Bases that end up in this process can be regrouped afterwards into `parts`,
    which takes no tasks."""
    part = parts["blocks"] if parts else "blocks"
    counting = {level: count_ranks(graph, level, f, part) for level, f in pending.bases.items()}
    outcome = graph.run(pending.fields, sum(counting.values(), []), pending.facts())
    ranks = {level: np.concatenate([*map(outcome.value, each)]) for level, each in counting.items()}
    outcome.run.levels = level_facts(pending.partition, ranks)
    matrix = pending.with_fields(outcome.kept)
    bases = {level: _regrouped_here(f, parts) if parts else f for level, f in matrix.bases.items()}
    return replace(matrix, bases=bases, ranks=ranks, device=graph.engine.device)


def _move(workspace: Workspace, bundle: Bundle) -> Bundle:
    def there(name: str, batch: Blocks) -> Blocks:
        is_for_host = batch.data.dtype.kind == "i" or name == "strengths"
        return batch.on(None if is_for_host else workspace.device)

    return Bundle(**{name: [there(name, x) for x in part] for name, part in bundle.parts.items()})


@freeing_on_failure
def moved(data: Data, engine: Engine) -> Data:
    """The same data on the engine's device."""
    if data.device == engine.device:
        return data
    Budget(f"the copy on {engine.device}", free_memory(engine)).check(data.nbytes, 1.0)
    graph, pending = Graph("move", engine), {}
    for field in data.blocks:
        stage = graph.fresh("move", len(field.owner).bit_length() - 1)
        own = zip(field.shards(), field.pieces, strict=True)
        pieces = (graph.add(stage, shard, _move, graph.whole(old)) for shard, old in own)
        pending[field] = Field(field.owner, tuple(pieces))
    outcome = graph.run(pending.values())
    data = data.with_fields(lambda old: outcome.kept(pending[old]) if old in pending else old)
    return replace(data, device=engine.device)


def in_this_process(data: Data) -> Data:
    """Blocks from a cluster arrive in the host's memory, and this process may have no GPU."""
    is_away = any(field.futures for field in data.fields)
    data = data.with_fields(Field.to_local)
    return replace(data, device=CPU) if is_away else data
