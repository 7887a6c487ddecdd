"""The blocks that come straight from entries: near blocks, and couplings between skeletons."""

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, prefix_sum, runs
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import scratch
from h2dask._batch.native import pointer
from h2dask._batch.table import get, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._matrix.source import Request, Source


def _evaluate_pairs(
    workspace: Workspace,
    source: Source,
    i: Array,
    j: Array,
    starts: Array,
    sizes: Array,
    points: Array | None,
) -> Blocks:
    """Blocks (i, j), sorted by i, where cluster c stands for a run of `points` (of all points,
    if None). Each block row is asked for at once."""
    blocks = Blocks.empty(block_ids(i, j), sizes[i], sizes[j], np.float64)
    owners, first = np.unique(i, return_index=True)
    rows, cols = runs(starts[owners], sizes[owners]), runs(starts[j], sizes[j])
    if points is not None:
        rows, cols = points[rows], points[cols]
    col_offsets = prefix_sum(sizes[j])[np.append(first, len(j))]
    source.fill(workspace, Request(rows, prefix_sum(sizes[owners]), cols, col_offsets), blocks.data)
    return blocks


def near_blocks(
    workspace: Workspace,
    source: Source,
    offsets: Array,
    pairs: tuple[Array, Array],
    nugget: float | Array,
    dtype: DTypeLike,
) -> Bundle:
    """The dense blocks of these leaf pairs. `nugget` is for the points of their rows."""
    i, j = (side.astype(np.int64) for side in pairs)
    blocks = _evaluate_pairs(workspace, source, i, j, offsets, np.diff(offsets), None)
    _, sizes, _, starts = blocks.index[i == j].T
    steps = runs(np.zeros_like(sizes), sizes) * np.repeat(sizes + 1, sizes)
    blocks.data[np.repeat(starts, sizes) + steps] += nugget
    return Bundle(blocks=blocks.astype(dtype))


@compiled
def _weigh(state: Array, like: Array, weights: Array, blocks: Array, i: Array, j: Array) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        marked, block = mark(work), get(work, pointer(blocks), i[p], j[p])
        half = scratch(work, block.rows, block.cols)
        gemm(work, 1.0, get(work, pointer(weights), i[p], 0), block, 0.0, half)
        gemm_nt(work, 1.0, half, get(work, pointer(weights), j[p], 0), 0.0, block)
        release(work, marked)
    lap(work, Phase.COUPLE.value)


def couplings(
    workspace: Workspace,
    source: Source,
    pairs: tuple[Array, Array],
    skeletons: Batches,
    weights: Batches,
    dtype: DTypeLike,
) -> Bundle:
    """S_ij = R_i A[s_i, s_j] R_jᵀ for these far pairs."""
    i, j = (side.astype(np.int64) for side in pairs)
    count = max(batch.i.max(initial=0) for batch in skeletons) + 1
    starts, sizes = np.zeros((2, count), np.int64)
    bases = prefix_sum([batch.data.size for batch in skeletons])
    for batch, base in zip(skeletons, bases, strict=False):
        starts[batch.i], sizes[batch.i] = base + batch.index[:, OFFSET], batch.rows
    points = np.concatenate([batch.data for batch in skeletons])
    blocks = _evaluate_pairs(workspace, source, i, j, starts, sizes, points)
    workspace.call(
        _weigh, np.float64, table(weights, np.float64), table([blocks], np.float64), i, j
    )
    return Bundle(blocks=blocks.astype(dtype))
