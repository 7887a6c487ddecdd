"""The graph of the Chebyshev construction, and its order, which is given or found by trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace, thread_workspace
from h2dask._build.chebyshev.grids import Grids, bound_bases
from h2dask._build.geometry import Geometry, TrueMatrix
from h2dask._checks import check_count
from h2dask._entries.source import KernelSource
from h2dask._entries.task_points import task_points
from h2dask._errors import warn_inaccurate
from h2dask._matrix.algebra.couplings import Kind
from h2dask._matrix.algebra.graph import Rebasing
from h2dask._matrix.data import H2Data
from h2dask._matrix.stored import Wiring, near_stage
from h2dask._matrix.wiring import recast, stage_of
from h2dask._policy.sampling import TESTED_PAIRS, TESTED_POINTS
from h2dask._policy.thresholds import CHEBYSHEV_SLACK
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.task import one_blas_thread
from h2dask._structure.lists import children

_MOST_NODES = 4096  # of any grid; one coupling then takes 128 MB
_MOST_TRIED_NODES, _MOST_TRIED_ORDER = 512, 32  # at the leaves


def check_order(order: Any, method: str) -> int | None:
    if order is None:
        return None
    if method != "chebyshev":
        raise ValueError('order belongs to method="chebyshev"; pass that too, or leave order out')
    return check_count(order, "order", such_as=8)


def _most_nodes(grids: Grids, level: int) -> int:
    box = grids.boxes[level]
    return grids.order(level) ** int((box.high > box.low).sum(1).max())


def check_size(grids: Grids, top: int) -> None:
    most = max((_most_nodes(grids, level) for level in range(top, grids.depth + 1)), default=0)
    if most > _MOST_NODES:
        raise ValueError(
            f"order {grids.leaf_order} gives Chebyshev grids of up to {most:,} nodes, and the "
            f'limit is {_MOST_NODES:,}; lower `order`, or use method="auto"'
        )


def _closest_pairs(geometry: Geometry) -> list[tuple[int, Array]]:
    """Each level's far pairs with the smallest gap for their size."""
    chosen = []
    for level in geometry.partition.basis_levels:
        (i, j), boxes = geometry.partition.far[level].upper().pairs(), geometry.boxes[level]
        size = np.maximum(boxes.diameters[i], boxes.diameters[j])
        gaps = np.divide(boxes.gaps(i, j), size, out=np.full(len(i), np.inf), where=size > 0)
        chosen += [(level, np.array([i[p], j[p]])) for p in gaps.argsort()[:TESTED_PAIRS]]
    return chosen


def _error(
    workspace: Workspace, grids: Grids, geometry: Geometry, level: int, pair: Array
) -> float:
    """The Frobenius norm of one block's interpolation error, from a sample of its entries."""
    offsets = geometry.tree.offsets(level)
    sizes = offsets[pair + 1] - offsets[pair]
    counts = np.minimum(sizes, TESTED_POINTS)
    x, y = (
        grids.points[np.linspace(offsets[c], offsets[c + 1] - 1, count).astype(int)]
        for c, count in zip(pair, counts, strict=True)
    )
    local = np.vstack([x, y]) - grids.boxes[level].low[pair].repeat(counts, 0)
    (_, u), (_, v) = grids.interpolate(workspace, level, pair, counts, local).items()
    ((_, (blocks,)),) = grids.couplings(workspace, level, (pair[:1], pair[1:]))
    ((_, coupling),) = blocks.items()
    error = np.linalg.norm(u @ coupling[:, : v.shape[1]] @ v.T - grids.source.kernel(x, y))
    return float(error * np.sqrt(sizes.prod() / counts.prod()))


def fit_order(grids: Grids, geometry: Geometry, threshold: float) -> Grids:
    """The lowest order, from that of `grids` on, that interpolates about as well as `threshold`."""
    pairs, top = _closest_pairs(geometry), geometry.partition.top

    def errors(grids: Grids) -> Any:
        return (thread_workspace().attempt(_error, grids, geometry, *pair) for pair in pairs)

    with one_blas_thread:
        while any(error > CHEBYSHEV_SLACK * threshold for error in errors(grids)):
            finer = replace(grids, leaf_order=grids.leaf_order + 1)
            if (
                finer.leaf_order > _MOST_TRIED_ORDER
                or _most_nodes(finer, finer.depth) > _MOST_TRIED_NODES
                or _most_nodes(finer, top) > _MOST_NODES
            ):
                warn_inaccurate(
                    f"Chebyshev interpolation of order {grids.leaf_order} leaves errors of "
                    f"{max(errors(grids)):.1e} in a block, where {threshold:.1e} was wanted; use "
                    'method="auto", or pass a larger `tol`, a lower `eta` or an explicit `order`'
                )
                break
            grids = finer
    return grids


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
    near = near_stage(Wiring(graph, partition, task_points(graph, source), dtype), true.nugget)
    return rebasing.finish(near, far, dtype, true.scales, threshold)
