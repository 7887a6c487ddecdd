"""After a level's last color: the final blocks between skeletons, which start the next level.

Each pair is settled by the later of the two. Siblings are not copied together here; the next
level's gather reads the four blocks in place.
"""

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled, inner
from h2dask._batch.linalg import gemm
from h2dask._batch.mat import Mat, clear, columns, copy
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.table import Writer, emit, find, get, integers, table, vacant
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._factor.gather import ABSENT
from h2dask._factor.panel import (
    cluster_of,
    color_of,
    first_part_from,
    part_turn,
    part_width,
    signed_part,
    skeleton_sizes,
    subtract_terms,
)


@inner
def _measure(
    work: Work,
    turn: int,
    near: Mat,
    fill: Mat,
    layouts: Pointer,
    kept: Pointer,
    panels: Pointer,
    widths: Pointer,
) -> None:
    """The width of each final block (i, j) with j not after i."""
    for p in range(near.rows + fill.rows):
        other = near.start[p] if p < near.rows else fill.start[p - near.rows]
        j = cluster_of(other)
        exists = other <= turn and find(work, kept, cluster_of(turn), j).rows != ABSENT
        widths[j] = part_width(integers(layouts, j), 0) if exists else ABSENT
    for q in range(near.rows):
        c = cluster_of(near.start[q])
        if near.start[q] > turn and get(work, panels, c, 0).rows:
            layout = integers(layouts, c)
            for p in range(1, first_part_from(layout, turn)):
                widths[cluster_of(part_turn(layout, p))] = part_width(layout, p)


@compiled
def _merge(
    state: Array, like: Array, inputs: tuple[Array, ...], turns: Array, count: int, writer: Array
) -> None:
    work, out = begin(state, like), pointer(writer)
    layouts, kept = pointer(inputs[2]), pointer(inputs[3])
    panels, transforms = pointer(inputs[4]), pointer(inputs[5])
    starts, widths = take(work, work.state, count), take(work, work.state, count)
    for turn in turns:
        i, marked = cluster_of(turn), mark(work)
        near, fill = integers(pointer(inputs[0]), i), integers(pointer(inputs[1]), i)
        _measure(work, turn, near, fill, layouts, kept, panels, widths)
        k, width = widths[i], 0
        origin = vacant(work.real, out, k, 0)
        for p in range(near.rows + fill.rows):
            other = near.start[p] if p < near.rows else fill.start[p - near.rows]
            j = cluster_of(other)
            if widths[j] == ABSENT:
                continue
            starts[j], width = width, width + widths[j]
            block, before = emit(work.real, out, i, j, k, widths[j]), find(work, kept, i, j)
            if before.rows == ABSENT:
                clear(block)
            elif j != i and color_of(other) == color_of(turn):  # j's side is yet to be projected
                skeleton = columns(get(work, transforms, j, 0), 0, block.cols)
                gemm(work, 1.0, before, skeleton, 0.0, block)
            else:
                copy(work, before, block)
        row = columns(origin, 0, width)
        for q in range(near.rows):
            c = cluster_of(near.start[q])
            if near.start[q] > turn and get(work, panels, c, 0).rows:
                panel, layout = get(work, panels, c, 0), integers(layouts, c)
                own = first_part_from(layout, turn)
                left = signed_part(work, panel, layout, own)
                subtract_terms(work, left, panel, layout, 1, own + 1, row, starts)
                release(work, marked)
    lap(work, Phase.MERGE.value)


def member_sizes(clusters: Array, skeletons: Array, matrix_ranks: Array) -> Blocks:
    """The "sizes" blocks that the next level's gather reads."""
    data = np.stack([skeletons, matrix_ranks], axis=1, dtype=np.int64).ravel()
    return Blocks.over(data, block_ids(clusters), 2, 1)


def merge(
    workspace: Workspace,
    turns: Array,
    matrix_ranks: Array,
    count: int,
    dtype: np.dtype,
    lists: Bundle,
    layouts: Batches,
    kept: Batches,
    panels: Batches,
    transforms: Batches,
) -> Bundle:
    """One shard of a level of `count` clusters."""
    sizes = np.zeros(count, np.int64)
    for batch in layouts:
        sizes[batch.i] = skeleton_sizes(batch)
    clusters, blocks, entries = turns & COLUMN_MASK, 0, 0
    for batch in (*lists["near"], *lists["fill"]):
        blocks += batch.data.size
        entries += int(np.repeat(sizes[batch.i], batch.rows) @ sizes[batch.data & COLUMN_MASK])
    inputs = (
        *(table(batches, np.int64) for batches in (lists["near"], lists["fill"], layouts)),
        *(table(batches, dtype) for batches in (kept, panels, transforms)),
    )
    writer = Writer(blocks, entries, dtype)
    workspace.call(_merge, dtype, inputs, native(turns), count, writer.state)
    return Bundle(
        blocks=writer.finish(), sizes=member_sizes(clusters, sizes[clusters], matrix_ranks)
    )
