"""Gathering a cluster's block row of D + F: the left-looking form of the paper's updates.

Nothing is written twice. When its color comes, a cluster collects what it is owed from the level
below and from the clusters eliminated before it.
"""

from typing import NamedTuple

from h2dask._batch.blocks import ROW_SHIFT
from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, add, add_transposed, clear, columns, copy, scratch, window
from h2dask._batch.native import Pointer
from h2dask._batch.table import find, get, integers
from h2dask._batch.workspace import Work, mark, release, take
from h2dask._factor.panel import (
    cluster_of,
    color_of,
    first_part_from,
    part_turn,
    part_width,
    parts,
    signed_part,
    subtract_terms,
)

ABSENT = -1
SKELETON_SIZE, MATRIX_RANK = range(2)  # the entries of a member's "sizes" block


class Tables(NamedTuple):
    """What a color stage reads. Members are the clusters of the level below."""

    near: Pointer  # for each cluster, its neighbors' turns
    fill: Pointer  # and those of the clusters that it may have fill with
    sizes: Pointer  # of members
    layouts: Pointer
    start: Pointer  # blocks between members, stored either way round
    couplings: Pointer  # likewise
    bases: Pointer
    kept: Pointer
    panels: Pointer


class Row(NamedTuple):
    """A block row. Its parts are the diagonal block, the neighbors in turn, and then the fill."""

    entries: Mat
    turns: Pointer  # of each part
    near_parts: int
    parts: int
    starts: Pointer  # by cluster
    widths: Pointer  # by cluster


@inner
def cluster_size(sizes: Pointer, i: int, span: int) -> int:
    size = 0
    for member in range(span * i, span * (i + 1)):
        size += integers(sizes, member).start[SKELETON_SIZE]
    return size


@inner
def _paste(
    work: Work, blocks: Pointer, sizes: Pointer, i: int, j: int, span: int, out: Mat
) -> bool:
    """Add the blocks between the members of i and of j to `out`, and say if there are any.
    An `out` without rows only asks."""
    found, left = False, 0
    for b in range(span * j, span * (j + 1)):
        top = 0
        for a in range(span * i, span * (i + 1)):
            block = find(work, blocks, a, b)
            flipped = block.rows == ABSENT
            if flipped:
                block = find(work, blocks, b, a)
            found |= block.rows != ABSENT
            if block.rows != ABSENT and out.rows:
                corner = window(out, top, left, out.rows - top, out.cols - left)
                if flipped:
                    add_transposed(work, block, corner)
                else:
                    add(work, block, corner)
            top += integers(sizes, a).start[SKELETON_SIZE]
        left += integers(sizes, b).start[SKELETON_SIZE]
    return found


@inner
def _owed(layout: Mat, turn: int) -> tuple[int, int]:
    """Of an earlier neighbor's parts, `turn` is owed the terms before the first of these and
    from the second on. The others are in blocks that were kept after that neighbor's turn."""
    own_color = color_of(turn) << ROW_SHIFT
    return first_part_from(layout, part_turn(layout, 0)), first_part_from(layout, own_color)


@inner
def _measure(work: Work, tables: Tables, turn: int, span: int, widths: Pointer) -> None:
    """The width of each block (i, j) that exists at this moment."""
    i, nowhere = cluster_of(turn), scratch(work, 0, 0)
    near, fill = integers(tables.near, i), integers(tables.fill, i)
    for p in range(near.rows + fill.rows):
        other = near.start[p] if p < near.rows else fill.start[p - near.rows]
        j = cluster_of(other)
        if color_of(other) < color_of(turn):
            widths[j] = find(work, tables.kept, j, i).rows
        elif p < near.rows or _paste(work, tables.start, tables.sizes, i, j, span, nowhere):
            widths[j] = cluster_size(tables.sizes, j, span)
        else:
            widths[j] = ABSENT
    for q in range(near.rows):
        c = cluster_of(near.start[q])
        if near.start[q] < turn and get(work, tables.panels, c, 0).rows:
            layout = integers(tables.layouts, c)
            before, since = _owed(layout, turn)
            for p in range(1, parts(layout)):
                if not before <= p < since:
                    widths[cluster_of(part_turn(layout, p))] = part_width(layout, p)


@inner
def _lay_out(work: Work, tables: Tables, turn: int, starts: Pointer, widths: Pointer) -> Row:
    i = cluster_of(turn)
    near, fill = integers(tables.near, i), integers(tables.fill, i)
    turns = take(work, work.state, near.rows + fill.rows)
    turns[0], starts[i], count, width = turn, 0, 1, widths[i]
    for p in range(near.rows + fill.rows):
        other = near.start[p] if p < near.rows else fill.start[p - near.rows]
        j = cluster_of(other)
        if j != i and widths[j] != ABSENT:
            turns[count], starts[j] = other, width
            count, width = count + 1, width + widths[j]
    return Row(scratch(work, widths[i], width), turns, near.rows, count, starts, widths)


@inner
def gather(work: Work, tables: Tables, turn: int, span: int, count: int) -> Row:
    """The block row, in scratch, of one of a level's `count` clusters."""
    i, starts, widths = (
        cluster_of(turn),
        take(work, work.state, count),
        take(work, work.state, count),
    )
    _measure(work, tables, turn, span, widths)
    row = _lay_out(work, tables, turn, starts, widths)
    for p in range(row.parts):
        j = cluster_of(row.turns[p])
        block = columns(row.entries, starts[j], widths[j])
        clear(block)
        if color_of(row.turns[p]) < color_of(turn):
            add_transposed(work, find(work, tables.kept, j, i), block)
        else:
            _paste(work, tables.start, tables.sizes, i, j, span, block)
            if p < row.near_parts and span > 1:
                _paste(work, tables.couplings, tables.sizes, i, j, span, block)
    for p in range(1, row.near_parts):
        c = cluster_of(row.turns[p])
        if row.turns[p] < turn and get(work, tables.panels, c, 0).rows:
            marked = mark(work)
            panel, layout = get(work, tables.panels, c, 0), integers(tables.layouts, c)
            left = signed_part(work, panel, layout, first_part_from(layout, turn))
            before, since = _owed(layout, turn)
            subtract_terms(work, left, panel, layout, 1, before, row.entries, starts)
            subtract_terms(work, left, panel, layout, since, parts(layout), row.entries, starts)
            release(work, marked)
    return row


@inner
def near_width(row: Row) -> int:
    last = cluster_of(row.turns[row.near_parts - 1])
    return row.starts[last] + row.widths[last]


@inner
def padded_basis(work: Work, tables: Tables, i: int, span: int, size: int) -> Mat:
    """V_i, in scratch, with zero rows for the directions that fill added to its members."""
    basis = find(work, tables.bases, i, 0)
    out = scratch(work, size, max(basis.cols, 0))
    if out.cols:
        clear(out)
        source = top = 0
        for member in range(span * i, span * (i + 1)):
            sizes = integers(tables.sizes, member).start
            part = window(basis, source, 0, sizes[MATRIX_RANK], out.cols)
            copy(work, part, window(out, top, 0, part.rows, out.cols))
            source, top = source + sizes[MATRIX_RANK], top + sizes[SKELETON_SIZE]
    return out
