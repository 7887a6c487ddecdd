"""kernel(targets, sites) @ weights, in O(n + m) and with no n × m array."""

from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._build.entries import couplings, near_blocks
from h2dask._build.graph import Wiring, skeleton_stages
from h2dask._matrix import product
from h2dask._matrix.exact import rows_product
from h2dask._matrix.finish import store_bases
from h2dask._matrix.matvec import multiply
from h2dask._matrix.source import KernelSource, Request, Source
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists

# The hierarchy evaluates about this many entries per point, so a thinner matrix is read whole.
MOST_DIRECT = 2048
_SECONDS_PER_ENTRY = 5e-9
_TILE = 1 << 16  # entries that are applied while they are in cache
_DOUBLE = np.dtype(np.float64)


def union_source(kernel: KernelFunction, sites: Array, targets: Array) -> KernelSource:
    """Entries between all the points, numbered sites first."""
    points = np.concatenate([sites, targets])
    return KernelSource(np.arange(len(points)), points, kernel)


def exact_product(
    kernel: KernelFunction, targets: Array, sites: Array, weights: Array, engine: Engine
) -> Array:
    """From every entry, a cache-sized tile at a time. O(n m)."""
    source, rows = union_source(kernel, sites, targets), len(sites) + np.arange(len(targets))
    return rows_product(source, rows, weights, Graph("predict", engine))


def block_in_task(workspace: Workspace, kernel: KernelFunction, x: Array, y: Array) -> Array:
    """kernel(x, y), column-major."""
    out, request = (
        np.empty(len(x) * len(y)),
        Request.single(np.arange(len(x)), len(x) + np.arange(len(y))),
    )
    union_source(kernel, x, y).fill(workspace, request, out)
    return out.reshape(len(y), len(x)).T


def product_in_task(
    workspace: Workspace, kernel: KernelFunction, targets: Array, sites: Array, weights: Array
) -> Array:
    """As `exact_product`, within one task."""
    source, out = union_source(kernel, sites, targets), np.zeros((len(targets), weights.shape[1]))
    cols, step = np.arange(len(sites)), max(_TILE // max(len(sites), 1), 64)
    for first in range(0, len(targets) if len(sites) else 0, step):
        rows = len(sites) + np.arange(first, min(first + step, len(targets)))
        block = workspace.staging(len(rows) * len(cols))
        source.fill(workspace, Request.single(rows, cols), block)
        out[first : first + step] = block.reshape(len(cols), len(rows)).T @ weights
    return out


def _near_terms(
    workspace: Workspace, source: Source, pairs: tuple[Array, Array], offsets: Array, *rest: Any
) -> Bundle:
    blocks = near_blocks(workspace, source, offsets, pairs, 0.0, _DOUBLE)
    return product.across(workspace, blocks["blocks"], *rest)


def _far_terms(
    workspace: Workspace,
    source: Source,
    pairs: tuple[Array, Array],
    skeletons: Batches,
    weights: Batches,
    *rest: Any,
) -> Bundle:
    blocks = couplings(workspace, source, pairs, skeletons, weights, _DOUBLE)
    return product.across(workspace, blocks["blocks"], *rest)


def _lengths(_: Workspace, skeletons: Batches) -> Array:
    return np.concatenate([batch.rows for batch in skeletons])


class _Hierarchy:
    """Nested bases on one tree over sites and targets. Near blocks and couplings are evaluated,
    applied and dropped inside a task, and only where they join a site to a target."""

    def __init__(
        self, kernel: KernelFunction, targets: Array, sites: Array, threshold: float, engine: Engine
    ) -> None:
        geometry = kernel_geometry(np.concatenate([sites, targets]), kernel)
        self.n, self.engine, self.partition = len(sites), engine, geometry.partition
        self.source = KernelSource(geometry.tree.order, geometry.points, kernel)
        graph = Graph("build", engine)
        wiring = Wiring(graph, self.partition, graph.constant(self.source), _DOUBLE)
        levels = skeleton_stages(wiring, geometry, threshold)
        bases = {level: store_bases(graph, level, f, _DOUBLE) for level, f in levels.items()}
        counting = {
            level: [
                graph.add(Stage("ranks", level), s, _lengths, graph.read(field, "skeletons", s))
                for s in field.shards()
            ]
            for level, field in levels.items()
        }
        outcome = graph.run([*levels.values(), *bases.values()], sum(counting.values(), []))
        self.skeletons = {level: outcome.kept(field) for level, field in levels.items()}
        self.bases = {level: outcome.kept(field) for level, field in bases.items()}
        self.ranks = {
            level: np.concatenate([*map(outcome.value, each)]) for level, each in counting.items()
        }

    def _mixed(self, level: int, lists: Lists) -> Lists:
        """The stored pairs that have a site on one side and a target on the other."""
        tree, upper = self.partition.tree, lists.upper()
        is_site, starts = tree.order < self.n, tree.offsets(level)[:-1]
        sites, targets = (np.logical_or.reduceat(mask, starts) for mask in (is_site, ~is_site))
        i, j = upper.pairs()
        return upper.where(sites[i] & targets[j] | targets[i] & sites[j])

    def apply(self, weights: Array) -> Array:
        graph, tree = Graph("predict", self.engine), self.partition.tree
        source, offsets = graph.constant(self.source), graph.constant(tree.leaf_offsets)

        def stage(name: str, level: int, lists: Lists, sizes: Array, x: Field) -> Field:
            mixed, shares = self._mixed(level, lists), []
            i, j = mixed.pairs()
            entries = int(sizes[i] @ sizes[j])
            for shard in self.engine.shards(len(sizes), entries * _SECONDS_PER_ENTRY, 32 * entries):
                own = shard.clusters
                around = np.concatenate([own, mixed.union(own)])
                task: list[Any] = [source, graph.constant(mixed.pairs(own), shard.home)]
                if name == "near":
                    task = [_near_terms, *task, offsets]
                else:
                    parts = ("skeletons", "weights")
                    known = (graph.read(self.skeletons[level], p, shard, around) for p in parts)
                    task = [_far_terms, *task, *known]
                task += [graph.read(x, "vectors", shard, around, halo=False), own, sizes[own]]
                shares.append((own, graph.add(Stage(name, level), shard, *task)))
            return Field.of(len(sizes), shares)

        padded = np.zeros((tree.size, weights.shape[1]))
        padded[: self.n] = weights
        near, far, depth = self.partition.near[-1], self.partition.far, tree.depth
        return multiply(
            *(graph, self.partition, self.bases, self.ranks, padded),
            self.engine.shards(1 << depth, padded.size * 2e-8),
            lambda x: stage("near", depth, near, tree.sizes(depth), x),
            lambda level, x: stage("couple", level, far[level], self.ranks[level], x),
        )[self.n :]


def cross_product(
    kernel: KernelFunction,
    targets: Array,
    sites: Array,
    weights: Array,
    threshold: float,
    engine: Engine,
) -> Array:
    """For (n, k) weights. Singular values below `threshold` may be dropped."""
    if min(len(sites), len(targets)) <= MOST_DIRECT:
        return exact_product(kernel, targets, sites, weights, engine)
    hierarchy = _Hierarchy(kernel, targets, sites, threshold, engine)
    step = max((1 << 23) // (len(sites) + len(targets)), 1)  # terms take many times the vectors
    firsts = range(0, weights.shape[1], step)
    return np.hstack([hierarchy.apply(weights[:, first : first + step]) for first in firsts])
