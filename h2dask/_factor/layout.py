"""How a level's blocks lie: those that it starts from, and an eliminated cluster's panel.

A layout is a block of integers with one column for each part of the panel: the ordinal of the
cluster that the part belongs to, and where the part starts. The cluster's own skeleton comes
first, then its neighbors in order. A last column holds the number of positive pivots, which come
before the negative ones, and the panel's width.
"""

from typing import NamedTuple

from h2dask._batch.blocks import COLUMN_MASK, Array, Blocks, block_ids
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import (
    Mat,
    add,
    add_transposed,
    clear,
    columns,
    dense,
    rows_of,
    scale,
    side_of,
)
from h2dask._batch.table import ABSENT, find, integers
from h2dask._batch.workspace import Work
from h2dask._native.intrinsics import Pointer
from h2dask._native.jit import inner


class Start(NamedTuple):
    blocks: Pointer  # (a, b) for members a ≤ b
    sizes: Pointer  # of members
    span: int  # members per cluster
    side: int  # 0 for the rows of A, and 1 for those of Aᵀ
    sides: int  # 1 if they are the same


def member_sizes(members: Array, sizes: Array) -> Blocks:
    """The "sizes" of a `Start`."""
    return Blocks.over(sizes.astype("int64"), block_ids(members), 1, 1)


@inner
def own_side(start: Start, both: Mat) -> Mat:
    return side_of(both, start.side, start.sides)


@inner
def other_side(start: Start, both: Mat) -> Mat:
    return side_of(both, start.sides - 1 - start.side, start.sides)


@inner
def member_size(start: Start, member: int) -> int:
    return integers(start.sizes, member).start[0]


@inner
def cluster_size(start: Start, i: int) -> int:
    size = 0
    for member in range(start.span * i, start.span * (i + 1)):
        size += member_size(start, member)
    return size


@inner
def stored_block(work: Work, start: Start, a: int, b: int) -> Mat:
    """Block (a, b) if a ≤ b, and else its transpose. It may be absent."""
    both = find(work, start.blocks, min(a, b), max(a, b))
    return own_side(start, both) if a <= b else other_side(start, both)


@inner
def unchanged(work: Work) -> Mat:
    """Stands for the identity, as the `left` of the functions below."""
    return dense(work.real, ABSENT, ABSENT)


@inner
def has_blocks(work: Work, start: Start, i: int, b: int) -> bool:
    """Whether cluster i has a block with member b."""
    for a in range(start.span * i, start.span * (i + 1)):
        if stored_block(work, start, a, b).rows != ABSENT:
            return True
    return False


@inner
def add_to_member(work: Work, start: Start, left: Mat, i: int, b: int, out: Mat) -> None:
    """out += left D, for the block D between cluster i and member b."""
    top = 0
    for a in range(start.span * i, start.span * (i + 1)):
        block, size = stored_block(work, start, a, b), member_size(start, a)
        if block.rows == ABSENT:
            pass
        elif left.rows == ABSENT and a <= b:
            add(work, block, rows_of(out, top, size))
        elif left.rows == ABSENT:
            add_transposed(work, block, rows_of(out, top, size))
        elif a <= b:
            gemm(work, 1.0, columns(left, top, size), block, 1.0, out)
        else:
            gemm_nt(work, 1.0, columns(left, top, size), block, 1.0, out)
        top += size


@inner
def add_to_cluster(work: Work, start: Start, left: Mat, i: int, j: int, out: Mat) -> None:
    """out += left D, for the block D between clusters i and j."""
    first = 0
    for b in range(start.span * j, start.span * (j + 1)):
        size = member_size(start, b)
        add_to_member(work, start, left, i, b, columns(out, first, size))
        first += size


@inner
def cluster_of(ordinal: int) -> int:
    return ordinal & COLUMN_MASK


@inner
def parts(layout: Mat) -> int:
    return layout.cols - 1


@inner
def part_ordinal(layout: Mat, p: int) -> int:
    return layout.start[2 * p]


@inner
def part_start(layout: Mat, p: int) -> int:
    return layout.start[2 * p + 1]


@inner
def part_width(layout: Mat, p: int) -> int:
    return part_start(layout, p + 1) - part_start(layout, p)


@inner
def skeleton_size(layout: Mat) -> int:
    return part_width(layout, 0)


@inner
def positive_pivots(layout: Mat) -> int:
    return part_ordinal(layout, parts(layout))


@inner
def set_part(layout: Mat, p: int, ordinal: int, start: int) -> None:
    layout.start[2 * p], layout.start[2 * p + 1] = ordinal, start


@inner
def part_of(layout: Mat, ordinal: int) -> int:
    """The part that belongs to the cluster with this ordinal."""
    for p in range(parts(layout)):
        if part_ordinal(layout, p) == ordinal:
            return p
    raise LookupError("a panel lacks one of its parts")


@inner
def panel_part(panel: Mat, layout: Mat, p: int) -> Mat:
    return columns(panel, part_start(layout, p), part_width(layout, p))


@inner
def write_signed_transpose(work: Work, part: Mat, layout: Mat, out: Mat) -> None:
    """out = partᵀ J, the left side of a Schur term."""
    clear(work, out)
    add_transposed(work, part, out)
    scale(work, columns(out, positive_pivots(layout), out.cols - positive_pivots(layout)), -1.0)
