"""The exact product, over the pairs of points that matter. O(n²), with no build at all.

It is the cheaper for a few products with a small matrix, or one whose far field does not compress.
"""

from dataclasses import replace

import numpy as np

from h2dask._build.problem import Problem
from h2dask._matrix.data import H2Data, source_field
from h2dask._matrix.entries import largest_entries
from h2dask._matrix.holdings import holdings
from h2dask._matrix.memory import free_memory
from h2dask._matrix.source import Source
from h2dask._matrix.stages import stored
from h2dask._runtime.engine import Engine
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists
from h2dask._structure.partition import Partition
from h2dask._structure.tree import Tree

_LEAST_TILE, _MOST_DEPTH = 128, 8
_MOST_STORED = 1.5e9  # bytes


def _survey(source: Source, tree: Tree, pairs: Lists, least: float, engine: Engine) -> Lists:
    """The pairs of tiles that have an entry above `least`. It evaluates every entry once."""
    graph, upper = Graph("survey", engine), pairs.upper()
    held = holdings(graph, source)
    pieces = [
        graph.add(
            Stage("survey", tree.depth),
            shard,
            largest_entries,
            *held.at_leaves(tree, upper, shard),
            pairs=upper.pairs(shard.clusters),
        )
        for shard in engine.shards(len(pairs), tree.size**2 / 2 * source.seconds_per_entry)
    ]
    i, j = upper.pairs()
    kept = (np.concatenate([*map(graph.run(fetch=pieces).value, pieces)]) > least) | (i == j)
    off = kept & (i != j)
    return Lists.from_pairs(len(pairs), np.r_[i[kept], j[off]], np.r_[j[kept], i[off]])


def pairwise_matrix(problem: Problem, threshold: float, engine: Engine) -> H2Data:
    """A matrix that is all near field, and good for products only."""
    tree = problem.geometry.tree
    depth = min(max((tree.size // _LEAST_TILE).bit_length() - 1, 0), _MOST_DEPTH, tree.depth)
    tree, count = Tree(tree.order, tree.offsets(depth).copy()), 1 << depth
    pairs = Lists.from_pairs(count, *np.divmod(np.arange(count * count), count))
    negligible = threshold / tree.size  # all such entries together stay within the threshold
    if problem.fraction_above(negligible) < 0.7:
        pairs = _survey(problem.source, tree, pairs, negligible, engine)
    nothing = np.zeros(0, np.int64)
    none = tuple(Lists.from_pairs(1 << level, nothing, nothing) for level in range(depth + 1))
    own = tuple(Lists.from_pairs(1 << at, *[np.arange(1 << at)] * 2) for at in range(depth))
    partition, graph = Partition(tree, (*own, pairs), none), Graph("build", engine)

    source = source_field(graph, problem.source)
    matrix = H2Data(partition, problem.source.dtype, None, {}, {}, {}, problem.scales, 0.0)
    matrix = replace(matrix, device=engine.device)
    matrix = problem.own(replace(matrix, source=source and graph.run([source]).kept(source)))
    room = min(_MOST_STORED, free_memory(engine) / 2)
    nbytes = matrix.sides * matrix.dtype.itemsize * partition.near_entries / 2
    return stored(matrix, engine) if nbytes < room and not problem.source.is_compiled else matrix
