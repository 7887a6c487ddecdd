"""The graph of y = A x. O(n) for bounded ranks."""

from collections.abc import Callable, Mapping

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix import product
from h2dask._matrix.data import H2Data
from h2dask._matrix.vectors import give_vectors, take_vectors
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists, children
from h2dask._structure.partition import Partition


def sweep_seconds(nbytes: int, columns: int) -> float:
    """About how long it takes to apply blocks of this size to so many vectors."""
    return nbytes * 1e-10 * (1 + columns / 8)


def _across(
    graph: Graph,
    stage: Stage,
    shards: list[Shard],
    blocks: Field,
    pairs: Lists,
    x: Field,
    sizes: Array,
) -> Field:
    shares = []
    for shard in shards:
        around = np.concatenate([shard.clusters, pairs.union(shard.clusters)])
        inputs = (
            graph.read(blocks, "blocks", shard),
            graph.read(x, "vectors", shard, around, halo=False),
        )
        piece = graph.add(
            stage, shard, product.across, *inputs, shard.clusters, sizes[shard.clusters]
        )
        shares.append((shard.clusters, piece))
    return Field.of(len(sizes), shares)


def matvec(data: H2Data, x: Array, engine: Engine) -> Array:
    """A x for an (n, k) array of the matrix's precision, in the caller's order."""
    graph, partition = Graph("matvec", engine), data.partition
    depth = partition.tree.depth

    def shards_of(field: Field) -> list[Shard]:
        return engine.follow(field, sweep_seconds(field.nbytes, x.shape[1]))

    def near(leaves: Field) -> Field:
        stage, pairs = Stage("near", depth), partition.near[depth].upper()
        sizes = partition.tree.sizes(depth)
        return _across(graph, stage, shards_of(data.near), data.near, pairs, leaves, sizes)

    def far(level: int, x_hat: Field) -> Field:
        stage, pairs = Stage("couple", level), partition.far[level].upper()
        blocks = data.couplings[level]
        return _across(graph, stage, shards_of(blocks), blocks, pairs, x_hat, data.ranks[level])

    return multiply(graph, partition, data.bases, data.ranks, x, shards_of(data.near), near, far)


def multiply(
    graph: Graph,
    partition: Partition,
    bases: Mapping[int, Field],
    ranks: Mapping[int, Array],
    x: Array,
    leaf_shards: list[Shard],
    near_terms: Callable[[Field], Field],
    far_terms: Callable[[int, Field], Field],
) -> Array:
    """Up, across and down. The two functions wire the "terms" of the near blocks and of a
    level's couplings, which need not be stored."""
    tree, depth = partition.tree, partition.tree.depth

    def shards_of(field: Field) -> list[Shard]:
        return graph.engine.follow(field, sweep_seconds(field.nbytes, x.shape[1]))

    def terms(field: Field | None, shard: Shard, givers: Array) -> object:
        return graph.read(field, "terms", shard, givers, halo=False)

    def givers(pairs: Lists, shard: Shard) -> Array:
        around = pairs.union(shard.clusters)
        return np.concatenate([around[around < shard.start], shard.clusters])

    below = give_vectors(graph, tree, x, leaf_shards)
    near, leaf_sizes = near_terms(below), tree.sizes(depth)

    far = {}
    for level in partition.basis_levels:
        span, shares = 1 if level == depth else 2, []
        for shard in shards_of(bases[level]):
            members = graph.read(
                below, "vectors", shard, children(shard.clusters, span), halo=False
            )
            piece = graph.add(
                Stage("up", level),
                shard,
                product.up,
                graph.read(bases[level], "blocks", shard),
                members,
                shard.clusters,
                ranks[level][shard.clusters],
                span,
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
                graph.read(bases[level], "blocks", shard),
                *(clusters, ranks[level][clusters], member_sizes[children(clusters, span)]),
                terms(far[level], shard, givers(partition.far[level], shard)),
                terms(above, shard, clusters // 2),
            )
            shares.append((clusters, piece))
        above = Field.of(1 << level, shares)

    sums = [
        graph.add(
            Stage("sum", depth),
            shard,
            product.collect,
            *(shard.clusters, leaf_sizes[shard.clusters]),
            terms(near, shard, givers(partition.near[depth], shard)),
            terms(above, shard, shard.clusters),
        )
        for shard in leaf_shards
    ]
    return take_vectors(tree, graph.run(fetch=sums).batches(sums, "vectors"))
