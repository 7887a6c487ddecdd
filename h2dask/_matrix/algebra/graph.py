"""The graphs of orthogonalization and algebraic compression. O(n) for bounded ranks.

The default build knows these as it goes. For other matrices they are read off the couplings:

    w_i² = the row sums of squares of S_i*, and of E_i diag(w_parent).

With them a factorization can drop what its own threshold does not need.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, real_dtype
from h2dask._batch.mat import Mat, column, columns, sum_of_squares
from h2dask._batch.table import ABSENT, find, get, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap
from h2dask._matrix.algebra.bases import far_roots, orthogonalize, truncate
from h2dask._matrix.algebra.couplings import Kind, Pairs, Stored, native_pairs, project
from h2dask._matrix.data import H2Data
from h2dask._matrix.wiring import (
    around,
    finish_matrix,
    pairs_of,
    read_rows,
    recast,
    stage_of,
    store_bases,
)
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import compiled, inner
from h2dask._policy.costs import SECONDS_PER_READ_BYTE, SECONDS_PER_STORED_ENTRY
from h2dask._policy.thresholds import Scales
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import children
from h2dask._structure.partition import Partition

_BASIS_WORK = 12  # of one cluster's basis, in couplings


@inner
def _add_row_squares(block: Mat, squares: Pointer) -> None:
    for q in range(block.cols):
        entries = column(block, q)
        for p in range(block.rows):
            squares[p] += entries[p].real ** 2 + entries[p].imag ** 2


@compiled
def _add_squares(
    state: Array, like: Array, couplings: Array, out: Array, i: Array, j: Array
) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        own = get(work, pointer(out), i[p], 0)
        squares, rank = own.start, own.rows
        block = find(work, pointer(couplings), i[p], j[p])
        if block.rows != ABSENT:
            _add_row_squares(block, squares)
        else:
            block = get(work, pointer(couplings), j[p], i[p])
            for q in range(block.cols):  # each side's columns in turn
                squares[q % rank] += sum_of_squares(work, columns(block, q, 1))
    lap(work, Phase.COMPRESS.value)


def _strengths(
    workspace: Workspace,
    *,
    bases: Batches,
    couplings: Batches,
    above: Batches,
    pairs: Pairs,
    clusters: Array,
    ranks: Array,
    first_ranks: Array | None,
    dtype: np.dtype,
) -> Bundle:
    """The "strengths" of these clusters, and the squares of them that each child has "inherited".
    `first_ranks` are those of the first children."""
    out = Blocks.zeros(block_ids(clusters), ranks, 1, dtype)
    (i, j), couplings = native_pairs(pairs), [batch.on(None) for batch in couplings]
    workspace.call(_add_squares, dtype, table(couplings, dtype), table([out], dtype), i, j)
    shares = {child: share for batch in above for (_, child), share in batch.items()}
    transfers = {i: basis for batch in bases for (i, _), basis in batch.on(None).items()}
    below: dict[tuple[int, int], Array] = {}
    for place, ((cluster, _), squares) in enumerate(out.items()):
        squares += shares.get(cluster, 0)
        if first_ranks is not None:
            both = transfers[cluster] ** 2 @ squares
            halves = np.split(both, [first_ranks[place]])
            below |= {(cluster, 2 * cluster + side): halves[side] for side in range(2)}
    np.sqrt(out.data, out=out.data)
    return Bundle(blocks=bases, strengths=out, inherited=Blocks.of(below, dtype))


def with_strengths(graph: Graph, matrix: H2Data) -> dict[int, Field]:
    """The matrix's bases, as fields that also have the part "strengths"."""
    if matrix.has_strengths:
        return dict(matrix.bases)
    made: dict[int, Field] = {}
    for level in reversed(matrix.partition.basis_levels):
        far, below, shares = matrix.partition.far[level], matrix.ranks.get(level + 1), []
        bases, couplings = matrix.bases[level], matrix.couplings[level]
        for shard in graph.engine.follow(bases, couplings.nbytes * SECONDS_PER_READ_BYTE):
            clusters = shard.clusters
            piece = graph.add(
                Stage("strengths", level),
                shard,
                _strengths,
                bases=graph.read(bases, "blocks", shard),
                couplings=read_rows(graph, couplings, far, shard),
                above=graph.read(made.get(level - 1), "inherited", shard, clusters // 2),
                pairs=pairs_of(graph, far, shard),
                clusters=clusters,
                ranks=matrix.ranks[level][clusters],
                first_ranks=None if below is None else below[2 * clusters],
                dtype=matrix.dtype,
            )
            shares.append((clusters, piece))
        made[level] = Field.of(len(far), shares)
    return made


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
