"""The order of interpolation: checked if it is given, and found by trial if not."""

from dataclasses import replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Workspace, thread_workspace
from h2dask._build.chebyshev.grids import Grids
from h2dask._build.geometry import Geometry
from h2dask._checks import check_count
from h2dask._errors import warn_inaccurate
from h2dask._policy.sampling import TESTED_PAIRS, TESTED_POINTS
from h2dask._policy.thresholds import CHEBYSHEV_SLACK
from h2dask._runtime.task import one_blas_thread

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
