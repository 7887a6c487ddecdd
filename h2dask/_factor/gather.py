"""Gathering what a cluster is owed: the left-looking form of the paper's updates.

When its color comes, a cluster's block row is

    D_i* = start_i* - Σ_c P_ciᵀ J P_c*,    over its earlier neighbors c.

The row is never formed. The basis needs only a sketch of its fill, and elimination only its
diagonal block and its redundant rows. The skeleton's rows wait for the merge. A nonsymmetric
matrix has a second such row, that of Aᵀ, and each takes P_ci from the other's panels.
"""

from typing import NamedTuple

from h2dask._batch.jit import inner
from h2dask._batch.linalg import gemm
from h2dask._batch.lowrank import SKETCH_COPIES, fold_from, random_bits
from h2dask._batch.mat import (
    Mat,
    clear,
    columns,
    follows,
    joined,
    rows_of,
    scratch,
    transposed,
    zeros,
)
from h2dask._batch.native import Pointer
from h2dask._batch.records import Integers, Numbers
from h2dask._batch.table import ABSENT, get, integers
from h2dask._batch.workspace import Work, mark, release, take
from h2dask._factor.panel import (
    cluster_of,
    panel_part,
    part_of,
    part_turn,
    parts,
    skeleton_size,
    write_signed_transpose,
)
from h2dask._factor.start import (
    Start,
    add_to_cluster,
    cluster_size,
    member_size,
    other_side,
    own_side,
    stored_block,
    unchanged,
)


class ColorInputs(NamedTuple):
    """What a color stage reads. Members are the clusters of the level below."""

    near: Integers  # for each cluster, its neighbors' turns
    inherited: Integers  # the other clusters with which its members may have blocks
    sizes: Integers  # of members
    start: Numbers  # blocks between members
    maps: Numbers  # from each member's basis in the matrix to its skeleton
    bases: Numbers  # the matrix's
    strengths: Numbers  # how much of the far field lies along each column of a basis
    weights: Numbers  # from a basis to the points at which its couplings are evaluated, if they are
    layouts: Integers  # these three are of earlier neighbors
    transforms: Numbers
    panels: Numbers


class Row(NamedTuple):
    """A cluster at its turn."""

    inputs: ColorInputs
    start: Start
    turn: int
    size: int
    near: Mat  # turns, of which the first `earlier` come before its own
    earlier: int
    owed: Mat  # P_ciᵀ J for each earlier c, side by side
    places: Pointer  # for each of the level's clusters, its place in `near`, or else ABSENT


@inner
def open_row(work: Work, inputs: ColorInputs, start: Start, turn: int, places: Pointer) -> Row:
    """`places` must be all ABSENT, and `close_row` makes it so again."""
    i = cluster_of(turn)
    near, earlier, width = integers(inputs.near, i), 0, 0
    for p in range(near.rows):
        places[cluster_of(near.start[p])] = p
        if near.start[p] < turn:
            earlier += 1
            width += get(work, inputs.panels, cluster_of(near.start[p]), 0).rows
    owed, first = scratch(work, cluster_size(start, i), width), 0
    for p in range(earlier):
        c = cluster_of(near.start[p])
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        part = panel_part(other_side(start, panel), layout, part_of(layout, turn))
        write_signed_transpose(work, part, layout, columns(owed, first, panel.rows))
        first += panel.rows
    return Row(inputs, start, turn, owed.rows, near, earlier, owed, places)


@inner
def close_row(row: Row) -> None:
    for p in range(row.near.rows):
        row.places[cluster_of(row.near.start[p])] = ABSENT


@inner
def _sketch_inherited(work: Work, row: Row, sketch: Mat) -> None:
    i, start = cluster_of(row.turn), row.start
    others = integers(row.inputs.inherited, i)
    for p in range(others.rows):
        j, first = others.start[p], 0
        for b in range(start.span * j, start.span * (j + 1)):
            top = 0
            for a in range(start.span * i, start.span * (i + 1)):
                marked, block = mark(work), stored_block(work, start, a, b)
                if block.rows != ABSENT:
                    block = block if a <= b else transposed(work, block)
                    seed = random_bits(i, 2 * j)
                    fold_from(work, block, first, seed, rows_of(sketch, top, block.rows))
                release(work, marked)
                top += member_size(start, a)
            first += member_size(start, b)


@inner
def _sketch_side(work: Work, row: Row, sketch: Mat) -> None:
    """sketch += F_i* Ω, through the panels that cause the fill.

    Ω's rows follow the column's cluster, so terms that meet in one block add up as they would
    there. Only terms from before and after that cluster's own turn are kept apart.
    """
    i, inputs, first = cluster_of(row.turn), row.inputs, 0
    _sketch_inherited(work, row, sketch)
    for q in range(row.earlier):
        c, marked = cluster_of(row.near.start[q]), mark(work)
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        folded, found = zeros(work, panel.rows, sketch.cols), False
        for p in range(1, parts(layout) if panel.rows else 0):
            j = cluster_of(part_turn(layout, p))
            if row.places[j] == ABSENT:
                seed = random_bits(i, 2 * j + (part_turn(layout, p) < part_turn(layout, 0)))
                fold_from(work, panel_part(own_side(row.start, panel), layout, p), 0, seed, folded)
                found = True
        if found:
            gemm(work, -1.0, columns(row.owed, first, panel.rows), folded, 1.0, sketch)
        first += panel.rows
        release(work, marked)


@inner
def sketch_fill(work: Work, row: Row, mirror: Row) -> Mat:
    """The fill of each side, in about as many columns as the cluster has directions."""
    sketch = zeros(work, row.size, row.start.sides * SKETCH_COPIES * (row.size // 4 + 6))
    for side in range(row.start.sides):
        own = mirror if side else row
        _sketch_side(work, own, own_side(own.start, sketch))
    return sketch


@inner
def diagonal_block(work: Work, row: Row) -> Mat:
    """D_ii, in scratch."""
    i, block, first = cluster_of(row.turn), zeros(work, row.size, row.size), 0
    add_to_cluster(work, row.start, unchanged(work), i, i, block)
    for q in range(row.earlier):
        c = cluster_of(row.near.start[q])
        panel, layout = get(work, row.inputs.panels, c, 0), integers(row.inputs.layouts, c)
        part = panel_part(own_side(row.start, panel), layout, part_of(layout, row.turn))
        gemm(work, -1.0, columns(row.owed, first, panel.rows), part, 1.0, block)
        first += panel.rows
    return block


@inner
def neighbor_width(row: Row, p: int) -> int:
    """The columns that neighbor p has in the panel: its skeleton's, once it has had its turn."""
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
def gather_rows(work: Work, row: Row, left: Mat, out: Mat) -> None:
    """out = left D_i*, over the neighbors in turn.

    Terms from before a neighbor's own turn have all its columns. They are summed in `whole`, and
    then projected onto its skeleton once.
    """
    i, inputs, count, marked = cluster_of(row.turn), row.inputs, row.near.rows, mark(work)
    at, whole_at = take(work, work.state, count + 1), take(work, work.state, count + 1)
    at[0] = whole_at[0] = 0
    for p in range(count):
        width, size = neighbor_width(row, p), cluster_size(row.start, cluster_of(row.near.start[p]))
        at[p + 1] = at[p] + width
        whole_at[p + 1] = whole_at[p] + (size if p < row.earlier and width < size else 0)
    whole = zeros(work, left.rows, whole_at[count])
    clear(out)

    for p in range(count):
        if p != row.earlier:
            target = _target(out, at, whole, whole_at, p, True)
            add_to_cluster(work, row.start, left, i, cluster_of(row.near.start[p]), target)

    owed, first = scratch(work, left.rows, row.owed.cols), 0
    gemm(work, 1.0, left, row.owed, 0.0, owed)
    for q in range(row.earlier):
        c = cluster_of(row.near.start[q])
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        right, target = columns(panel, 0, 0), columns(out, 0, 0)
        for part in range(parts(layout) if panel.rows else 0):
            p = row.places[cluster_of(part_turn(layout, part))]
            if p != ABSENT and p != row.earlier:
                source = panel_part(own_side(row.start, panel), layout, part)
                into = _target(out, at, whole, whole_at, p, p > q)
                if _is_wide(owed, source) and follows(source, right) and follows(into, target):
                    source, into = joined(right, source), joined(target, into)
                else:
                    gemm(work, -1.0, columns(owed, first, panel.rows), right, 1.0, target)
                right, target = source, into
        gemm(work, -1.0, columns(owed, first, panel.rows), right, 1.0, target)
        first += panel.rows

    for p in range(row.earlier):
        if whole_at[p + 1] > whole_at[p]:
            target = _target(out, at, whole, whole_at, p, False)
            transform = get(work, inputs.transforms, cluster_of(row.near.start[p]), 0)
            summed = _target(out, at, whole, whole_at, p, True)
            gemm(work, 1.0, summed, columns(transform, 0, target.cols), 1.0, target)
    release(work, marked)


@inner
def _is_wide(left: Mat, right: Mat) -> bool:
    """Whether BLAS will pack the operands, which it then had better do once for several blocks."""
    return left.rows * right.rows * right.cols > 10**6


@inner
def _target(out: Mat, at: Pointer, whole: Mat, whole_at: Pointer, p: int, is_whole: bool) -> Mat:
    if is_whole and whole_at[p + 1] > whole_at[p]:
        return columns(whole, whole_at[p], whole_at[p + 1] - whole_at[p])
    return columns(out, at[p], at[p + 1] - at[p])
