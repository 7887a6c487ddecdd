"""The blocks that come straight from entries: near blocks, and couplings between skeletons."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import sparray

from h2dask._batch.blocks import (
    COLS,
    ID,
    OFFSET,
    ROW_SHIFT,
    ROWS,
    Array,
    Batches,
    Blocks,
    Bundle,
    block_ids,
    native,
    prefix_sum,
    runs,
)
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import Mat, scratch
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.parts import side_of
from h2dask._batch.table import get, integers, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._matrix.algebra.supply import Pairs
from h2dask._matrix.source import Request, Source

_CHUNK = 1 << 17  # entries that are evaluated at a time, to be used while they are in cache


@inner
def _append(points: Mat, out: Pointer, end: int) -> int:
    for p in range(points.rows):
        out[end + p] = points.start[p]
    return end + points.rows


@compiled
def _next_request(
    points: Array, i: Array, j: Array, request: Request, index: Array
) -> tuple[int, int, int]:
    """Ask for the first pairs that make a chunk. Returns the numbers of pairs, jobs and entries.

    Where a job ends depends on its own row alone, so that shards cannot change what a kernel sees.
    """
    count = jobs = entries = load = 0
    request.row_offsets[0] = request.col_offsets[0] = 0
    while count < len(i) and load < _CHUNK:
        row, rows, end = i[count], integers(pointer(points), i[count]), request.col_offsets[jobs]
        request.row_offsets[jobs + 1] = _append(
            rows, pointer(request.rows), request.row_offsets[jobs]
        )
        most = load + _CHUNK
        while count < len(i) and i[count] == row and load < most:
            cols = integers(pointer(points), j[count])
            end = _append(cols, pointer(request.cols), end)
            index[count, ID], index[count, OFFSET] = row << ROW_SHIFT | j[count], entries
            index[count, ROWS], index[count, COLS] = rows.rows, cols.rows
            entries += rows.rows * cols.rows
            load += max(rows.rows, 1) * max(cols.rows, 1)
            count += 1
        jobs += 1
        request.col_offsets[jobs] = end
    return count, jobs, entries


@dataclass(frozen=True)
class Evaluated:
    """A supply of blocks that are evaluated when they are asked for, and never kept."""

    source: Source
    points: Batches  # for each cluster, the indices that it stands for
    dtype: DTypeLike

    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        (i, j), known = (native(side, np.int64) for side in pairs), table(self.points, np.int64)
        largest = max((int(batch.rows.max(initial=0)) for batch in self.points), default=0)
        most, count = min(2 * _CHUNK + largest, largest * len(i)), min(2 * _CHUNK, len(i))
        rows, cols = np.empty((2, most), np.int64)
        (tops, lefts), index = np.empty((2, count + 1), np.int64), np.empty((count, 4), np.int64)
        while len(i):
            done, jobs, entries = _next_request(
                known, i, j, Request(rows, tops, cols, lefts), index
            )
            sides, shapes = self.source.sides, index[:done]
            data = workspace.staging(sides * entries, self.source.dtype)
            request = Request(rows, tops[: jobs + 1], cols, lefts[: jobs + 1])
            self.source.fill_sides(workspace, request, shapes[:, ROWS] * shapes[:, COLS], data)
            if sides > 1:
                shapes[:, [COLS, OFFSET]] *= sides
            yield (i[:done], j[:done]), [Blocks(shapes, data.astype(self.dtype, copy=False))]
            i, j = i[done:], j[done:]


def leaf_points(offsets: Array, leaves: Array) -> Blocks:
    """The `points` of an `Evaluated` supply of near blocks."""
    sizes = offsets[leaves + 1] - offsets[leaves]
    return Blocks.over(runs(offsets[leaves], sizes), block_ids(leaves), sizes, 1)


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
    blocks = Blocks.empty(block_ids(i, j), sizes[i], source.sides * sizes[j], source.dtype)
    owners, first = np.unique(i, return_index=True)
    rows, cols = runs(starts[owners], sizes[owners]), runs(starts[j], sizes[j])
    if points is not None:
        rows, cols = points[rows], points[cols]
    col_offsets = prefix_sum(sizes[j])[np.append(first, len(j))]
    request = Request(rows, prefix_sum(sizes[owners]), cols, col_offsets)
    source.fill_sides(workspace, request, sizes[i] * sizes[j], blocks.data)
    return blocks


def near_blocks(
    workspace: Workspace,
    source: Source,
    offsets: Array,
    pairs: tuple[Array, Array],
    nugget: complex | Array,
    dtype: DTypeLike,
) -> Bundle:
    """The dense blocks of these leaf pairs. `nugget` is for the points of their rows."""
    i, j = (side.astype(np.int64) for side in pairs)
    blocks = _evaluate_pairs(workspace, source, i, j, offsets, np.diff(offsets), None)
    _, sizes, _, starts = blocks.index[i == j].T
    steps = runs(np.zeros_like(sizes), sizes) * np.repeat(sizes + 1, sizes)
    for side in range(source.sides):
        blocks.data[np.repeat(starts + side * sizes**2, sizes) + steps] += nugget
        if source.correction is not None:
            _correct(blocks, source.correction.T if side else source.correction, offsets, side)
    return Bundle(blocks=blocks.astype(dtype))


def _correct(blocks: Blocks, correction: sparray, offsets: Array, side: int) -> None:
    """Add the entries that fall in these near blocks, which are whole rows of the upper half."""
    top, bottom = offsets[[blocks.i[0], blocks.i[-1] + 1]]
    entries = correction[top:bottom].tocoo()
    rows, cols = entries.coords[0] + top, entries.coords[1]
    i, j = (np.searchsorted(offsets, x, "right") - 1 for x in (rows, cols))
    rows, cols, values, i, j = (x[i <= j] for x in (rows, cols, entries.data, i, j))
    index = blocks.index[np.searchsorted(blocks.index[:, ID], block_ids(i, j))]
    across = cols - offsets[j] + side * (offsets[j + 1] - offsets[j])
    blocks.data[index[:, OFFSET] + across * index[:, ROWS] + rows - offsets[i]] += values


@compiled
def _weigh(
    state: Array, like: Array, weights: Array, blocks: Array, i: Array, j: Array, sides: int
) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        marked, both = mark(work), get(work, pointer(blocks), i[p], j[p])
        half, right = scratch(work, both.rows, both.cols), get(work, pointer(weights), j[p], 0)
        gemm(work, 1.0, get(work, pointer(weights), i[p], 0), both, 0.0, half)
        for side in range(sides):
            gemm_nt(work, 1.0, side_of(half, side, sides), right, 0.0, side_of(both, side, sides))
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
    doubles = [batch.astype(source.dtype) for batch in weights]
    workspace.call(
        _weigh,
        source.dtype,
        weights=table(doubles, source.dtype),
        blocks=table([blocks], source.dtype),
        i=i,
        j=j,
        sides=source.sides,
    )
    return Bundle(blocks=blocks.astype(dtype))
