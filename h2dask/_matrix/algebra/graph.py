"""The graphs of orthogonalization and algebraic compression. O(n) for bounded ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from h2dask._batch.blocks import Array
from h2dask._matrix.algebra.bases import far_roots, orthogonalize, truncate
from h2dask._matrix.algebra.couplings import project
from h2dask._matrix.algebra.supply import Stored
from h2dask._matrix.finish import recast, store_bases
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists, children
from h2dask._structure.partition import Partition

_SECONDS_PER_ENTRY = 4e-9
_BASIS_WORK = 12  # of one cluster's basis, in couplings


class FarPart(NamedTuple):
    """Each level's bases and couplings, as fields of "blocks"."""

    bases: Mapping[int, Field]
    couplings: Mapping[int, Field]


def each_shard(graph: Graph, stage: Stage, shards: list[Shard], task: Callable) -> Field:
    """A field of one task per shard; `task(shard)` gives its function and arguments."""
    shares = [(shard.clusters, graph.add(stage, shard, *task(shard))) for shard in shards]
    return Field.of(shards[-1].stop, shares)


def around(lists: Lists, shard: Shard) -> Array:
    """A shard's clusters, and those in their lists."""
    return np.union1d(shard.clusters, lists.union(shard.clusters))


def read_rows(graph: Graph, field: Field, lists: Lists, shard: Shard) -> Task:
    """A shard's whole block rows, from a field that stores each symmetric pair once."""
    rows = around(lists, shard)
    return graph.read(field, "blocks", shard, rows[rows < shard.stop], touching=shard.clusters)


@dataclass(frozen=True)
class Rebasing:
    """The stages that give a far part new bases. `sizes` are the ranks of the old ones, and
    `working` is their precision."""

    graph: Graph
    partition: Partition
    sizes: Mapping[int, Array]
    working: np.dtype

    def shards(self, level: int) -> list[Shard]:
        sizes = self.sizes[level]
        entries = (self.partition.far[level].lengths + _BASIS_WORK) @ sizes**2
        return self.graph.engine.shards(len(sizes), entries * _SECONDS_PER_ENTRY)

    def project(
        self, stage: Stage, supply: Callable[[Shard], Any], maps: Field, dtype: np.dtype
    ) -> Field:
        """A level's couplings in the new bases. `supply` gives a shard's `CouplingSupply`."""
        graph, upper = self.graph, self.partition.far[stage.level].upper()

        def task(shard: Shard) -> tuple:
            pairs = graph.constant(upper.pairs(shard.clusters), shard.home)
            known = graph.read(maps, "maps", shard, around(upper, shard))
            return project, supply(shard), stage.level, pairs, known, self.working, dtype

        return each_shard(graph, stage, maps.shards(), task)

    def stored(self, field: Field) -> Callable[[Shard], Task]:
        return lambda shard: Task(None, Stored, self.graph.read(field, "blocks", shard))

    def orthogonalize(
        self, old: FarPart, dtype: np.dtype, factors: Field | None = None, added: int = 0
    ) -> FarPart:
        """The same matrix with orthonormal bases; or that plus X Xᵀ, where the leaves' "vectors"
        of `factors` hold the `added` columns of X."""
        graph, depth = self.graph, self.partition.tree.depth
        made: dict[int, Field] = {}

        def task(level: int, shard: Shard) -> tuple:
            if level == depth:
                below = graph.read(factors, "vectors", shard)
            else:
                below = graph.read(made[level + 1], "maps", shard, children(shard.clusters))
            bases = graph.read(old.bases[level], "blocks", shard)
            return orthogonalize, bases, below, shard.clusters, level == depth, added, self.working

        bases, couplings = {}, {}
        for level in self.partition.basis_levels:
            stage = Stage("orthogonalize", level)
            made[level] = each_shard(graph, stage, self.shards(level), partial(task, level))
            bases[level] = recast(graph, Stage("orthonormal", level), made[level], "bases", dtype)
            supply = self.stored(old.couplings[level])
            couplings[level] = self.project(Stage("recouple", level), supply, made[level], dtype)
        return FarPart(bases, couplings)

    def compress(
        self,
        old: FarPart | TaskRef,
        threshold: float,
        dtype: np.dtype,
        weights: Mapping[int, Field] | None = None,
    ) -> FarPart:
        """Orthonormal bases that drop each cluster's singular values below `threshold`.

        `old` is either stored, or one supply that makes any block when asked. Its bases are
        orthonormal, or else bounded by the "blocks" of `weights` (see `far_roots`).
        """
        graph, roots = self.graph, self._roots(old, threshold, weights or {})
        made: dict[int, Field] = {}

        def task(level: int, shard: Shard) -> tuple:
            supply = self.stored(old.bases[level])(shard) if isinstance(old, FarPart) else old
            below = graph.read(made.get(level + 1), "maps", shard, children(shard.clusters))
            known = below, graph.read(roots[level], "blocks", shard)
            return truncate, supply, level, shard.clusters, *known, threshold, self.working

        bases, couplings = {}, {}
        for level in self.partition.basis_levels:
            stage = Stage("truncate", level)
            made[level] = each_shard(graph, stage, self.shards(level), partial(task, level))
            bases[level] = store_bases(graph, level, made[level], dtype)
            supply = (
                self.stored(old.couplings[level]) if isinstance(old, FarPart) else lambda _: old
            )
            couplings[level] = self.project(Stage("couple", level), supply, made[level], dtype)
        return FarPart(bases, couplings)

    def _roots(
        self, old: FarPart | TaskRef, threshold: float, weights: Mapping[int, Field]
    ) -> dict[int, Field]:
        graph = self.graph
        made: dict[int, Field] = {}

        def task(level: int, shard: Shard) -> tuple:
            far, clusters = self.partition.far[level], shard.clusters
            supplies: tuple[Any, Any] = old, old
            if isinstance(old, FarPart):
                rows = Task(None, Stored, read_rows(graph, old.couplings[level], far, shard))
                supplies = self.stored(old.bases[level])(shard), rows
            below = self.sizes.get(level + 1)
            return (
                *(far_roots, *supplies, level, graph.constant(far.pairs(clusters), shard.home)),
                *(clusters, self.sizes[level][clusters]),
                clusters[:0] if below is None else below[children(clusters)],
                graph.read(made.get(level - 1), "inherited", shard, clusters // 2),
                graph.read(weights.get(level), "blocks", shard, around(far, shard)),
                *(threshold, self.working),
            )

        for level in reversed(self.partition.basis_levels):
            stage = Stage("weigh", level)
            made[level] = each_shard(graph, stage, self.shards(level), partial(task, level))
        return {
            level: recast(graph, Stage("roots", level), field, "roots", self.working)
            for level, field in made.items()
        }


def orthonormal_ranks(partition: Partition, sizes: Mapping[int, Array]) -> dict[int, Array]:
    """The ranks after orthogonalization: no basis keeps more columns than it has rows."""
    ranks, rows = {}, partition.tree.sizes(partition.tree.depth)
    for level in partition.basis_levels:
        ranks[level] = np.minimum(sizes[level], rows)
        rows = ranks[level].reshape(-1, 2).sum(1)
    return ranks
