"""The panel P_c of an eliminated cluster, its layout, and the Schur terms that others take from it.

A layout is a block of integers with one column for each part of the panel: the turn of the
cluster that the part belongs to, and where the part starts. The cluster's own skeleton comes
first, then its neighbors in turn. A last column holds the number of positive pivots, which come
before the negative ones, and the panel's width.
"""

from h2dask._batch.blocks import COLUMN_MASK, OFFSET, ROW_SHIFT, Array, Blocks
from h2dask._batch.jit import inner
from h2dask._batch.linalg import gemm_tn
from h2dask._batch.mat import Mat, add, clone, columns, scale, scratch, window
from h2dask._batch.native import Pointer
from h2dask._batch.workspace import Work, mark, release

_CHUNK = 1 << 15  # entries of a Schur term that are made at a time, to be added while in cache


@inner
def cluster_of(turn: int) -> int:
    return turn & COLUMN_MASK


@inner
def color_of(turn: int) -> int:
    return turn >> ROW_SHIFT


@inner
def parts(layout: Mat) -> int:
    return layout.cols - 1


@inner
def part_turn(layout: Mat, p: int) -> int:
    return layout.start[2 * p]


@inner
def part_start(layout: Mat, p: int) -> int:
    return layout.start[2 * p + 1]


@inner
def part_width(layout: Mat, p: int) -> int:
    return part_start(layout, p + 1) - part_start(layout, p)


def skeleton_sizes(layouts: Blocks) -> Array:
    """`part_width(layout, 0)` for a whole batch."""
    return layouts.data[layouts.index[:, OFFSET] + 3]


@inner
def positive_pivots(layout: Mat) -> int:
    return part_turn(layout, parts(layout))


@inner
def set_part(layout: Mat, p: int, turn: int, start: int) -> None:
    layout.start[2 * p], layout.start[2 * p + 1] = turn, start


@inner
def first_part_from(layout: Mat, turn: int) -> int:
    """The first neighbor's part whose turn is not before `turn`."""
    p = 1
    while p < parts(layout) and part_turn(layout, p) < turn:
        p += 1
    return p


@inner
def signed_part(work: Work, panel: Mat, layout: Mat, p: int) -> Mat:
    """J times a part of the panel."""
    part, positive = (
        columns(panel, part_start(layout, p), part_width(layout, p)),
        positive_pivots(layout),
    )
    if positive < part.rows:
        part = clone(work, part)
        scale(window(part, positive, 0, part.rows - positive, part.cols), -1.0)
    return part


@inner
def subtract_terms(
    work: Work, left: Mat, panel: Mat, layout: Mat, first: int, stop: int, row: Mat, starts: Pointer
) -> None:
    """For each part j from `first` to `stop`, take leftᵀ P[:, j] from `row` at `starts[j]`."""
    while first < stop:
        origin, end, adjacent = part_start(layout, first), first + 1, True
        target = starts[cluster_of(part_turn(layout, first))]
        while end < stop and (part_start(layout, end + 1) - origin) * row.rows <= max(
            _CHUNK, 256 * row.rows
        ):
            there = starts[cluster_of(part_turn(layout, end))]
            adjacent &= there - target == part_start(layout, end) - origin
            end += 1
        right = columns(panel, origin, part_start(layout, end) - origin)
        if adjacent:
            gemm_tn(work, -1.0, left, right, 1.0, columns(row, target, right.cols))
        else:
            marked = mark(work)
            terms = scratch(work, row.rows, right.cols)
            gemm_tn(work, -1.0, left, right, 0.0, terms)
            for p in range(first, end):
                term = columns(terms, part_start(layout, p) - origin, part_width(layout, p))
                add(work, term, columns(row, starts[cluster_of(part_turn(layout, p))], term.cols))
            release(work, marked)
        first = end
