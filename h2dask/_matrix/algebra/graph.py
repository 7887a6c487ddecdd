"""The graphs of orthogonalization and algebraic compression. O(n) for bounded ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, real_dtype
from h2dask._matrix.algebra.bases import far_roots, orthogonalize, truncate
from h2dask._matrix.algebra.couplings import Kind, project
from h2dask._matrix.algebra.supply import Stored
from h2dask._matrix.data import H2Data
from h2dask._matrix.finish import finish_matrix, recast, store_bases
from h2dask._matrix.wiring import around, pairs_of, read_rows, stage_of
from h2dask._policy.costs import SECONDS_PER_STORED_ENTRY
from h2dask._policy.thresholds import Scales
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import children
from h2dask._structure.partition import Partition

_BASIS_WORK = 12  # of one cluster's basis, in couplings


class FarPart(NamedTuple):
    """Each level's bases and couplings, as fields of "blocks"."""

    bases: Mapping[int, Field]
    couplings: Mapping[int, Field]


class Update(NamedTuple):
    """X C Xᵀ, for a real X whose rows are the leaves' "vectors" of `factors`."""

    factors: Field
    rank: int
    core: Batches


@dataclass(frozen=True)
class Rebasing:
    """The stages that give a far part new bases. `sizes` are the ranks of the old ones, and `kind`
    is that of the old couplings.

    An old far part is either stored, or one supply that makes any block when asked.
    """

    graph: Graph
    partition: Partition
    sizes: Mapping[int, Array]
    kind: Kind

    def shards(self, level: int) -> list[Shard]:
        sizes = self.sizes[level]
        entries = (self.partition.far[level].lengths + _BASIS_WORK) @ sizes**2
        return self.graph.engine.shards(len(sizes), entries * SECONDS_PER_STORED_ENTRY)

    def _project(
        self, stage: Stage, old: FarPart | Argument, maps: Field, core: Batches, dtype: np.dtype
    ) -> Field:
        """A level's couplings in the new bases."""
        graph, upper = self.graph, self.partition.far[stage.level].upper()

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "supply": self._own(old, "couplings", stage.level, shard),
                "pairs": pairs_of(graph, upper, shard),
                "maps": graph.read(maps, "maps", shard, around(upper, shard)),
            }

        shared = {"level": stage.level, "core": core, "kind": self.kind, "dtype": dtype}
        return stage_of(graph, stage, maps.shards(), project, inputs, **shared)

    def _own(self, old: FarPart | Argument, what: str, level: int, shard: Shard) -> Argument:
        """The supply of a shard's "bases" or "couplings"."""
        if not isinstance(old, FarPart):
            return old
        field = getattr(old, what)[level]
        return self.graph.record(Stored, batches=self.graph.read(field, "blocks", shard))

    def orthogonalize(self, old: FarPart, dtype: np.dtype, update: Update | None = None) -> FarPart:
        """The same matrix, or that plus an update, with orthonormal bases."""
        graph, depth = self.graph, self.partition.tree.depth
        made: dict[int, Field] = {}

        def inputs(shard: Shard) -> dict[str, Any]:
            if level == depth:
                below = graph.read(update.factors if update else None, "vectors", shard)
            else:
                below = graph.read(made[level + 1], "maps", shard, children(shard.clusters))
            bases = graph.read(old.bases[level], "blocks", shard)
            return {"bases": bases, "below": below, "clusters": shard.clusters}

        bases, couplings = {}, {}
        for level in self.partition.basis_levels:
            made[level] = stage_of(
                graph,
                Stage("orthogonalize", level),
                self.shards(level),
                orthogonalize,
                inputs,
                is_leaf=level == depth,
                added=update.rank if update else 0,
                dtype=real_dtype(self.kind.dtype),
            )
            bases[level] = recast(graph, Stage("orthonormal", level), made[level], "bases", dtype)
            stage, core = Stage("recouple", level), update.core if update else ()
            couplings[level] = self._project(stage, old, made[level], core, dtype)
        return FarPart(bases, couplings)

    def compress(
        self,
        old: FarPart | Argument,
        threshold: float,
        dtype: np.dtype,
        weights: Mapping[int, Field] | None = None,
    ) -> FarPart:
        """Orthonormal bases that drop each cluster's singular values below `threshold`.

        The old ones are orthonormal, or bounded by the "blocks" of `weights` (see `far_roots`).
        """
        graph, roots = self.graph, self._roots(old, threshold, weights or {})
        made: dict[int, Field] = {}

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "supply": self._own(old, "bases", level, shard),
                "clusters": shard.clusters,
                "below": graph.read(made.get(level + 1), "maps", shard, children(shard.clusters)),
                "roots": graph.read(roots[level], "blocks", shard),
            }

        bases, couplings, real = {}, {}, real_dtype(self.kind.dtype)
        for level in self.partition.basis_levels:
            stage, shards = Stage("truncate", level), self.shards(level)
            made[level] = stage_of(
                graph, stage, shards, truncate, inputs, level=level, threshold=threshold, dtype=real
            )
            bases[level] = store_bases(graph, level, made[level], dtype)
            couplings[level] = self._project(Stage("couple", level), old, made[level], (), dtype)
        return FarPart(bases, couplings)

    def finish(
        self, near: Field, far: FarPart, dtype: np.dtype, scales: Scales, threshold: float
    ) -> H2Data:
        """Run the graph, and return the matrix with these near blocks and this far part."""
        pending = H2Data(
            self.partition, dtype, near, far.bases, far.couplings, {}, scales, threshold
        )
        return finish_matrix(self.graph, replace(pending, sides=self.kind.sides))

    def _roots(
        self, old: FarPart | Argument, threshold: float, weights: Mapping[int, Field]
    ) -> dict[int, Field]:
        graph = self.graph
        made: dict[int, Field] = {}

        def inputs(shard: Shard) -> dict[str, Any]:
            far, clusters = self.partition.far[level], shard.clusters
            below = self.sizes.get(level + 1)
            couplings: Any = old
            if isinstance(old, FarPart):
                rows = read_rows(graph, old.couplings[level], far, shard)
                couplings = graph.record(Stored, batches=rows)
            return {
                "bases": self._own(old, "bases", level, shard),
                "couplings": couplings,
                "pairs": pairs_of(graph, far, shard),
                "clusters": clusters,
                "sizes": self.sizes[level][clusters],
                "child_sizes": clusters[:0] if below is None else below[children(clusters)],
                "inherited": graph.read(made.get(level - 1), "inherited", shard, clusters // 2),
                "weights": graph.read(weights.get(level), "blocks", shard, around(far, shard)),
            }

        for level in reversed(self.partition.basis_levels):
            stage, shards = Stage("weigh", level), self.shards(level)
            shared = {"level": level, "threshold": threshold, "kind": self.kind}
            made[level] = stage_of(graph, stage, shards, far_roots, inputs, **shared)
        return {
            level: recast(graph, Stage("roots", level), field, "roots", real_dtype(self.kind.dtype))
            for level, field in made.items()
        }


def basis_rows(partition: Partition, ranks: Mapping[int, Array], level: int) -> Array:
    """The rows of each basis of a level: a leaf's points, or its children's ranks together."""
    leaves = level == partition.tree.depth
    return partition.tree.sizes(level) if leaves else ranks[level + 1].reshape(-1, 2).sum(1)


def orthonormal_ranks(partition: Partition, sizes: Mapping[int, Array]) -> dict[int, Array]:
    """The ranks after orthogonalization: no basis keeps more columns than it has rows."""
    ranks: dict[int, Array] = {}
    for level in partition.basis_levels:
        ranks[level] = np.minimum(sizes[level], basis_rows(partition, ranks, level))
    return ranks
