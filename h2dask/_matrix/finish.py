"""The last steps of any graph that makes a matrix."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._matrix.data import H2Data, level_facts
from h2dask._runtime.engine import by_worker
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage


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
    return replace(
        matrix, bases=bases, ranks=ranks, runs=(outcome.run,), device=graph.engine.device
    )
