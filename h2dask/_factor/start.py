"""The blocks that a level starts from. They lie between members, each pair stored once."""

from typing import NamedTuple

from h2dask._batch.blocks import Array, Blocks, block_ids
from h2dask._batch.jit import inner
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import Mat, add, add_transposed, columns, dense, rows_of
from h2dask._batch.native import Pointer
from h2dask._batch.parts import side_of
from h2dask._batch.table import ABSENT, find, integers
from h2dask._batch.workspace import Work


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
