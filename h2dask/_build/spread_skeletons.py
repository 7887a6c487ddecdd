"""Skeletons for a source whose points are spread over the workers.

A task holds the candidates of its clusters and of their rings, the representatives of their outer
lists, and the landmarks. The bits are those of a task that holds all points.
"""

from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, Blocks, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._build.far_field import FlatFarField, Representatives
from h2dask._build.geometry import Geometry
from h2dask._build.sample import Below
from h2dask._build.skeleton import skeletonize
from h2dask._matrix.holdings import Spread, leaf_offsets, rows_of_sites, sites_of
from h2dask._matrix.source import KernelSource
from h2dask._policy.sampling import Oversampling
from h2dask._policy.tuning import tuning
from h2dask._runtime.arguments import Argument
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.subdomains import strides
from h2dask._vectors.layout import rows_bundle
from h2dask._vectors.partitioned import Partitioned


def _every_third(_: Workspace, rows: Array, number: int) -> Bundle:
    return rows_bundle(kept := rows[::3].copy(), number, np.array([0, len(kept)]))


def _thinned(graph: Graph, tier: Partitioned, is_first: bool) -> Partitioned:
    height, workers, stage = -(-len(tier) // 3), graph.engine.workers, graph.fresh("thin", 0)
    count, pieces = -(-height // tuning().tier_rows), []
    for s in range(count):
        shard = Shard(s, 0, 0, workers[(2 * s + 1) * len(workers) // (2 * count)])
        start, stop = (end * height // count for end in (s, s + 1))
        rows = tier.read(graph, shard, 3 * start, 3 * stop - 2, halo=is_first)
        pieces.append(graph.add(stage, shard, _every_third, rows, s))
    field = Field(np.arange(count, dtype=np.int32), tuple(pieces))
    return Partitioned(graph.engine, field, (height, tier.shape[1]), tier.dtype)


def _rows(*parts: Array) -> Array:
    return np.concatenate(parts)


def skeletonize_held(
    workspace: Workspace,
    *,
    bare: KernelSource,
    rows: Array,
    lists: FlatFarField,
    representatives: Representatives,
    offsets: Array,
    below: Below,
    **others: Any,
) -> Bundle:
    """As `skeletonize`, with the part "sites". `rows` are the candidates, the landmarks and the
    representatives, in that order."""
    source, dimension = bare.of_rows(rows), bare.points.shape[1]
    far_field = representatives.placed(lists, len(rows))._replace(
        leaf_offsets=offsets,
        coordinates=source.points if rows.shape[1] == dimension + 2 else rows[:, :dimension],
    )
    found = skeletonize(workspace, source=source, far_field=far_field, below=below, **others)
    (own,) = found["skeletons"]
    skeletons = Blocks(own.index, rows[own.data, -1].astype(np.int64))
    return Bundle(**found.parts | {"skeletons": skeletons, "sites": sites_of(rows, own)})


class HeldPoints:
    """The wiring of those rows, for samples of up to `reserve` times the usual size."""

    def __init__(
        self, spread: Spread, geometry: Geometry, oversampling: Oversampling, reserve: float
    ) -> None:
        self._spread, self._geometry, self._tiers = spread, geometry, [spread.table]
        usual = tuning().candidates * (4 if geometry.partition.is_volume else 1)
        self._budget = reserve * usual * max(oversampling.outer, oversampling.flat_outer)
        self._landmarks = spread.graph.constant(spread.table[geometry.landmarks])
        for stride in strides(geometry.tree.size)[1:]:
            self._tiers.append(_thinned(spread.graph, self._tiers[-1], stride == 3))

    @property
    def fields(self) -> list[Field]:
        return [tier.value for tier in self._tiers]

    def inputs(self, level: int, shard: Shard, sites: Argument) -> dict[str, Argument]:
        """`sites` are those of the children, in a shard and its rings."""
        spread, graph, tree = self._spread, self._spread.graph, self._geometry.tree
        far = self._geometry.far_field
        if level == tree.depth:
            own, offsets = spread.leaves(tree, far.ring[level], shard)
        else:
            own, none = graph.record(rows_of_sites, sites), np.empty(0, np.int64)
            offsets = graph.record(leaf_offsets, 1 << tree.depth, none, none)
        lists = FlatFarField.lists(self._geometry, level, shard.start, shard.stop)
        representatives = Representatives.of(lists, far.outer, shard.start, self._budget)
        tiers, starts, stops = representatives.runs(tree.size)
        distant = (
            self._tiers[t].read(graph, shard, starts[tiers == t], stops[tiers == t], halo=not t)
            for t in np.unique(tiers)
        )
        return {
            "bare": graph.constant(spread.source.bare),
            "rows": graph.record(_rows, own, self._landmarks, *distant),
            "lists": graph.constant(lists, shard.worker),
            "representatives": representatives,
            "offsets": offsets,
        }
