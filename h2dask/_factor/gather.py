"""Gathering a cluster's pending Schur updates: the left-looking form of the paper's updates.

When its color comes, a cluster's block row is

    D_i* = start_i* - Σ_c P_ciᵀ J P_c*,    over its earlier neighbors c.

The row is never formed. The basis needs only a sketch of its fill, and elimination only its
diagonal block and its redundant rows. The skeleton's rows wait for the merge. A nonsymmetric
matrix has a second such row, that of Aᵀ, and each takes P_ci from the other's panels.
"""

from typing import NamedTuple

from h2dask._batch.linalg import gemm
from h2dask._batch.lowrank import SKETCH_COPIES, fold, random_bits
from h2dask._batch.mat import Mat, clear, columns, copy, equal, rows_of, scratch, transposed, zeros
from h2dask._batch.table import (
    ABSENT,
    HostNumbers,
    Integers,
    Numbers,
    find,
    get,
    integers,
    row_block,
    row_length,
)
from h2dask._batch.workspace import Phase, Work, lap, mark, release
from h2dask._factor.layout import (
    Start,
    add_to_cluster,
    cluster_of,
    cluster_size,
    member_size,
    other_side,
    own_side,
    panel_part,
    part_of,
    part_ordinal,
    parts,
    skeleton_size,
    stored_block,
    unchanged,
    write_signed_transpose,
)
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner


class ColorInputs(NamedTuple):
    """What a color stage reads. Members are the clusters of the level below."""

    near: Integers = ()  # for each cluster, its neighbors' ordinals
    inherited: Integers = ()  # the other clusters with which its members may have blocks
    sizes: Integers = ()  # of members
    start: Numbers = ()  # blocks between members
    maps: Numbers = ()  # from each member's basis in the matrix to its skeleton
    bases: Numbers = ()  # the matrix's
    strengths: HostNumbers = ()  # how much of the far field lies along each column of a basis
    weights: Numbers = ()  # from a basis to the points where its couplings are evaluated, if any
    layouts: Integers = ()  # these three are of earlier neighbors
    transforms: Numbers = ()
    panels: Numbers = ()
    # What other tasks have done for a cluster, if its level is divided; see `divided`.
    sketches: Numbers = ()  # (i, q) has the terms of i's first q neighbors
    diagonals: Numbers = ()  # likewise
    directions: Numbers = ()  # (i, k) is Q̃, whose first k columns are the skeleton
    lefts: Numbers = ()  # the rows by which the strips were gathered
    strips: Numbers = ()  # (j, i) is left D_ij


class Row(NamedTuple):
    """A cluster that is being eliminated."""

    inputs: ColorInputs
    start: Start
    ordinal: int
    size: int
    near: Mat  # ordinals, of which the first `earlier` come before its own
    earlier: int
    pending: Mat  # P_ciᵀ J for each earlier c, side by side


@inner
def _open_row(work: Work, inputs: ColorInputs, start: Start, ordinal: int, until: int) -> Row:
    """A cluster's row as it is before the ordinal `until`."""
    i = cluster_of(ordinal)
    near, earlier, width = integers(inputs.near, i), 0, 0
    for p in range(near.rows):
        if near.start[p] < until:
            earlier += 1
            width += get(work, inputs.panels, cluster_of(near.start[p]), 0).rows
    pending, first = scratch(work, cluster_size(start, i), width), 0
    for p in range(earlier):
        c = cluster_of(near.start[p])
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        part = panel_part(other_side(start, panel), layout, part_of(layout, ordinal))
        write_signed_transpose(work, part, layout, columns(pending, first, panel.rows))
        first += panel.rows
    return Row(inputs, start, ordinal, pending.rows, near, earlier, pending)


@inner
def open_rows(
    work: Work, inputs: ColorInputs, span: int, sides: int, ordinal: int, until: int
) -> tuple[Row, Row]:
    """A cluster's row of A, and its mirror: its row of Aᵀ, which may be the same."""
    start = Start(inputs.start, inputs.sizes, span, 0, sides)
    row = mirror = _open_row(work, inputs, start, ordinal, until)
    for side in range(1, sides):
        start = Start(inputs.start, inputs.sizes, span, side, sides)
        mirror = _open_row(work, inputs, start, ordinal, until)
    return row, mirror


@inner
def _resume(work: Work, row: Row, sums: Pointer, out: Mat) -> int:
    """Start `out` from another task's sum. Returns how many neighbors' terms it has, or ABSENT."""
    if not row_length(sums, cluster_of(row.ordinal)):
        return ABSENT
    done, block = row_block(work.real, sums, cluster_of(row.ordinal), 0)
    copy(work, block, out)
    return done


@inner
def _sketch_inherited(work: Work, row: Row, sketch: Mat) -> None:
    i, start = cluster_of(row.ordinal), row.start
    others, top = integers(row.inputs.inherited, i), 0
    for a in range(start.span * i, start.span * (i + 1)):
        own = rows_of(sketch, top, member_size(start, a))
        for p in range(others.rows):
            j, first = others.start[p], 0
            for b in range(start.span * j, start.span * (j + 1)):
                marked, block = mark(work), stored_block(work, start, a, b)
                if block.rows != ABSENT:
                    block = block if a <= b else transposed(work, block)
                    fold(work, block, unchanged(work), first, random_bits(i, 2 * j), own)
                release(work, marked)
                first += member_size(start, b)
        top += own.rows


@inner
def _sketch_side(work: Work, row: Row, done: int, sketch: Mat) -> None:
    """sketch += F_i* Ω, through the panels that cause the fill.

    Ω's rows follow the column's cluster, so terms that meet in one block add up as they would
    there. Only terms from before and after that cluster's color are kept apart.
    """
    i, inputs, first = cluster_of(row.ordinal), row.inputs, 0
    if done == ABSENT:
        _sketch_inherited(work, row, sketch)
    for q in range(row.earlier):
        c, marked = cluster_of(row.near.start[q]), mark(work)
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        folded, found, place = zeros(work, panel.rows, sketch.cols), False, 0
        for p in range(1, parts(layout) if panel.rows and q >= done else 0):
            j = cluster_of(part_ordinal(layout, p))
            while place + 1 < row.near.rows and row.near.start[place] < part_ordinal(layout, p):
                place += 1
            if row.near.start[place] != part_ordinal(layout, p):  # j is no neighbor, so it is fill
                seed = random_bits(i, 2 * j + (part_ordinal(layout, p) < part_ordinal(layout, 0)))
                part = panel_part(own_side(row.start, panel), layout, p)
                fold(work, part, unchanged(work), 0, seed, folded)
                found = True
        if found:
            gemm(work, -1.0, columns(row.pending, first, panel.rows), folded, 1.0, sketch)
        first += panel.rows
        release(work, marked)


@inner
def sketch_fill(work: Work, row: Row, mirror: Row) -> Mat:
    """The fill of each side, in about as many columns as the cluster has directions."""
    sketch = zeros(work, row.size, row.start.sides * SKETCH_COPIES * (row.size // 4 + 6))
    done = _resume(work, row, row.inputs.sketches, sketch)
    for side in range(row.start.sides):
        own = mirror if side else row
        _sketch_side(work, own, done, own_side(own.start, sketch))
    lap(work, Phase.GATHER.value)
    return sketch


@inner
def diagonal_block(work: Work, row: Row) -> Mat:
    """D_ii, in scratch."""
    i, block, first = cluster_of(row.ordinal), zeros(work, row.size, row.size), 0
    done = _resume(work, row, row.inputs.diagonals, block)
    if done == ABSENT:
        add_to_cluster(work, row.start, unchanged(work), i, i, block)
    for q in range(row.earlier):
        c = cluster_of(row.near.start[q])
        panel, layout = get(work, row.inputs.panels, c, 0), integers(row.inputs.layouts, c)
        part = panel_part(own_side(row.start, panel), layout, part_of(layout, row.ordinal))
        if q >= done:
            gemm(work, -1.0, columns(row.pending, first, panel.rows), part, 1.0, block)
        first += panel.rows
    return block


@inner
def neighbor_width(row: Row, p: int) -> int:
    """The columns that neighbor p has in the panel: its skeleton's, if it is eliminated."""
    j = cluster_of(row.near.start[p])
    if p < row.earlier:
        return skeleton_size(integers(row.inputs.layouts, j))
    return cluster_size(row.start, j) if p > row.earlier else 0


@inner
def neighbors_width(row: Row) -> int:
    width = 0
    for p in range(row.near.rows):
        width += neighbor_width(row, p)
    return width


@inner
def open_block(work: Work, start: Start, left: Mat, i: int, j: int, out: Mat) -> Mat:
    """Begin `out` = left D_ij. Terms from before j's own color have all its columns, so they are
    summed in the block that is returned, and `close_block` projects that onto its skeleton."""
    size = cluster_size(start, j)
    whole = out if out.cols == size else zeros(work, left.rows, size)
    clear(work, out)
    add_to_cluster(work, start, left, i, j, whole)
    return whole


@inner
def subtract_term(
    work: Work,
    inputs: ColorInputs,
    start: Start,
    pending: Mat,
    c: int,
    j: int,
    whole: Mat,
    out: Mat,
) -> None:
    """What eliminating c did to the block, if j is its neighbor too. `pending` is left P_ciᵀ J."""
    layout = integers(inputs.layouts, c)
    for p in range(parts(layout) if pending.cols else 0):
        if cluster_of(part_ordinal(layout, p)) == j:
            part = panel_part(own_side(start, get(work, inputs.panels, c, 0)), layout, p)
            gemm(work, -1.0, pending, part, 1.0, whole if part.cols == whole.cols else out)


@inner
def close_block(work: Work, inputs: ColorInputs, j: int, whole: Mat, out: Mat) -> None:
    if whole.cols > out.cols:
        gemm(work, 1.0, whole, columns(get(work, inputs.transforms, j, 0), 0, out.cols), 1.0, out)


@inner
def gather_rows(work: Work, row: Row, left: Mat, out: Mat) -> None:
    """out = left D_i*, over the neighbors in order."""
    i, inputs, start, first = cluster_of(row.ordinal), row.inputs, row.start, 0
    is_gathered = equal(left, own_side(start, find(work, inputs.lefts, i, 0)))
    marked, pending = mark(work), scratch(work, left.rows, row.pending.cols)
    if not is_gathered:
        gemm(work, 1.0, left, row.pending, 0.0, pending)
    for p in range(row.near.rows):
        j, block = cluster_of(row.near.start[p]), columns(out, first, neighbor_width(row, p))
        if j != i and is_gathered:
            copy(work, own_side(start, get(work, inputs.strips, j, i)), block)
        elif j != i:
            _gather_block(work, row, left, pending, j, block)
        first += block.cols
    release(work, marked)


@inner
def _gather_block(work: Work, row: Row, left: Mat, pending: Mat, j: int, out: Mat) -> None:
    marked, first = mark(work), 0
    whole = open_block(work, row.start, left, cluster_of(row.ordinal), j, out)
    for q in range(row.earlier):
        c = cluster_of(row.near.start[q])
        own = columns(pending, first, get(work, row.inputs.panels, c, 0).rows)
        subtract_term(work, row.inputs, row.start, own, c, j, whole, out)
        first += own.cols
    close_block(work, row.inputs, j, whole, out)
    release(work, marked)
