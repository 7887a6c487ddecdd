"""The graph of the Chebyshev construction."""

from typing import Any

import numpy as np

from h2dask._build.chebyshev.grids import Grids, bound_bases
from h2dask._build.chebyshev.order import check_size, fit_order
from h2dask._build.true_matrix import TrueMatrix
from h2dask._matrix.algebra.couplings import Kind
from h2dask._matrix.algebra.graph import Rebasing
from h2dask._matrix.data import H2Data
from h2dask._matrix.finish import recast
from h2dask._matrix.holdings import holdings
from h2dask._matrix.source import KernelSource
from h2dask._matrix.stages import Wiring, near_stage
from h2dask._matrix.wiring import stage_of
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.lists import children


def build_by_chebyshev(
    engine: Engine, true: TrueMatrix, threshold: float, dtype: np.dtype, *, order: int | None
) -> H2Data:
    """Interpolate, and compress on the way: each coupling is evaluated when it is weighed, and
    again when it is projected. O(n), since the order grows more slowly than clusters thin out."""
    geometry, source = true.geometry, true.source
    assert isinstance(source, KernelSource)
    partition, grids = geometry.partition, Grids.of(geometry, source, order or 2)
    check_size(grids, partition.top)
    if order is None:
        grids = fit_order(grids, geometry, threshold)

    graph, double = Graph("build", engine), np.dtype(np.float64)
    sizes = {level: grids.sizes(level, np.arange(1 << level)) for level in partition.basis_levels}
    rebasing = Rebasing(graph, partition, sizes, Kind(source.dtype, source.sides))
    grams: dict[int, Field] = {}

    def inputs(shard: Shard) -> dict[str, Any]:
        below = graph.read(grams.get(level + 1), "grams", shard, children(shard.clusters))
        return {"clusters": shard.clusters, "below": below}

    supply, weights = graph.constant(grids), {}
    for level in partition.basis_levels:
        stage, shards = Stage("interpolate", level), rebasing.shards(level)
        grams[level] = stage_of(
            graph, stage, shards, bound_bases, inputs, grids=supply, level=level
        )
        weights[level] = recast(graph, Stage("weights", level), grams[level], "weights", double)
    far = rebasing.compress(supply, threshold, dtype, weights)
    near = near_stage(Wiring(graph, partition, holdings(graph, source), dtype), true.nugget)
    return rebasing.finish(near, far, dtype, true.scales, threshold)
