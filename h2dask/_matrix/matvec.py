"""The graph of y = A x. O(n) for bounded ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix import product
from h2dask._matrix.data import H2Data
from h2dask._matrix.transit import give, take
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists, children
from h2dask._structure.partition import Partition


def sweep_seconds(nbytes: int, columns: int) -> float:
    """About how long it takes to apply blocks of this size to so many vectors."""
    return nbytes * 1e-10 * (1 + columns / 8)


@dataclass(frozen=True)
class _Across:
    """The stages that apply near blocks and couplings, whether they are stored or not."""

    graph: Graph
    data: H2Data
    columns: int
    side: int

    def shards(self, blocks: Field | None, pairs: Lists, sizes: Array) -> list[Shard]:
        if blocks is not None:
            return self.graph.engine.follow(blocks, sweep_seconds(blocks.nbytes, self.columns))
        assert self.data.truth is not None
        i, j = pairs.pairs()
        entries = self.data.sides * int(sizes[i] @ sizes[j])
        seconds = entries * self.data.truth.source.seconds_per_entry
        return self.graph.engine.shards(
            len(sizes), seconds + sweep_seconds(8 * entries, self.columns)
        )

    def terms(
        self, stage: Stage, blocks: Field | None, pairs: Lists, sizes: Array, x: Field
    ) -> Field:
        graph, data, is_near, shares = self.graph, self.data, stage.name == "near", []
        offsets = (
            graph.constant(data.partition.tree.leaf_offsets) if is_near and not blocks else None
        )
        for shard in self.shards(blocks, pairs, sizes):
            own = shard.clusters
            around = np.concatenate([own, pairs.union(own)])
            read = partial(graph.read, x, shard=shard, rows=around, halo=False)
            add = partial(graph.add, stage, shard, clusters=own, side=self.side)
            if blocks is None:
                piece = add(
                    product.across_evaluated,
                    source=data.source_in(graph),
                    points=offsets if is_near else read("points"),
                    pairs=graph.constant(pairs.pairs(own), shard.home),
                    x=read("vectors" if is_near else "at_points"),
                )
            else:
                stored = graph.read(blocks, "blocks", shard)
                piece = add(
                    product.across,
                    blocks=stored,
                    x=read("vectors"),
                    sizes=sizes[own],
                    sides=data.sides,
                )
            shares.append((own, piece))
        return Field.of(len(sizes), shares)


def matvec(data: H2Data, x: Array, engine: Engine, side: int = 0) -> Array:
    """A x, or on side 1 Aᵀ x, for an (n, k) array of the matrix's type in the caller's order."""
    graph, partition = Graph("matvec", engine), data.partition
    tree, across = partition.tree, _Across(graph, data, x.shape[1], side)
    near_pairs, leaf_sizes = partition.near[-1].upper(), tree.sizes(tree.depth)

    def near(leaves: Field) -> Field:
        return across.terms(Stage("near", tree.depth), data.near, near_pairs, leaf_sizes, leaves)

    def far(level: int, x_hat: Field) -> Field:
        stage, pairs = Stage("couple", level), partition.far[level].upper()
        return across.terms(stage, data.couplings.get(level), pairs, data.ranks[level], x_hat)

    shards = across.shards(data.near, near_pairs, leaf_sizes)
    y = multiply(graph, partition, data.bases, data.ranks, x, shards, near, far, data.on_demand)
    if data.truth is not None and data.on_demand:  # what stored near blocks would include
        nugget, correction = np.empty(tree.size, x.dtype), data.truth.source.correction
        nugget[tree.order] = data.nugget
        y += nugget[:, None] * x
        if correction is not None:
            y[tree.order] += (correction.T if side else correction) @ x[tree.order]
    return y


def multiply(
    graph: Graph,
    partition: Partition,
    bases: Mapping[int, Field],
    ranks: Mapping[int, Array],
    x: Array,
    leaf_shards: list[Shard],
    near_terms: Callable[[Field], Field],
    far_terms: Callable[[int, Field], Field],
    at_points: bool = False,
) -> Array:
    """Up, across and down. The two functions wire the "terms" of the near blocks and of a
    level's couplings, which may act `at_points` of the skeletons instead of in the bases."""
    tree, depth = partition.tree, partition.tree.depth

    def shards_of(field: Field) -> list[Shard]:
        return graph.engine.follow(field, sweep_seconds(field.nbytes, x.shape[1]))

    def terms(field: Field | None, shard: Shard, givers: Array) -> object:
        return graph.read(field, "terms", shard, givers, halo=False)

    def givers(pairs: Lists, shard: Shard) -> Array:
        around = pairs.union(shard.clusters)
        return np.concatenate([around[around < shard.start], shard.clusters])

    below = give(graph, tree, x, leaf_shards)
    near, leaf_sizes = near_terms(below), tree.sizes(depth)

    far = {}
    for level in partition.basis_levels:
        span, shares = 1 if level == depth else 2, []
        for shard in shards_of(bases[level]):
            clusters = shard.clusters
            parts = ("weights", "skeletons") if at_points else ()
            piece = graph.add(
                Stage("up", level),
                shard,
                product.up_to_points if at_points else product.up,
                bases=graph.read(bases[level], "blocks", shard),
                x=graph.read(below, "vectors", shard, children(clusters, span), halo=False),
                clusters=clusters,
                ranks=ranks[level][clusters],
                span=span,
                **{part: graph.read(bases[level], part, shard) for part in parts},
            )
            shares.append((shard.clusters, piece))
        below = Field.of(1 << level, shares)
        far[level] = far_terms(level, below)

    above = None
    for level in reversed(partition.basis_levels):
        span, member_sizes = (1, leaf_sizes) if level == depth else (2, ranks[level + 1])
        shares = []
        for shard in shards_of(bases[level]):
            clusters = shard.clusters
            piece = graph.add(
                Stage("down", level),
                shard,
                product.down,
                bases=graph.read(bases[level], "blocks", shard),
                weights=graph.read(bases[level] if at_points else None, "weights", shard),
                clusters=clusters,
                sizes=ranks[level][clusters],
                member_sizes=member_sizes[children(clusters, span)],
                own=terms(far[level], shard, givers(partition.far[level], shard)),
                above=terms(above, shard, clusters // 2),
            )
            shares.append((clusters, piece))
        above = Field.of(1 << level, shares)

    sums = [
        graph.add(
            Stage("sum", depth),
            shard,
            product.collect,
            clusters=shard.clusters,
            sizes=leaf_sizes[shard.clusters],
            own=terms(near, shard, givers(partition.near[depth], shard)),
            above=terms(above, shard, shard.clusters),
        )
        for shard in leaf_shards
    ]
    leaves = Field.of(1 << depth, zip((shard.clusters for shard in leaf_shards), sums, strict=True))
    return take(graph, tree, x, leaves, None)[0]
