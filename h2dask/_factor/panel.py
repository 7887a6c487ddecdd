"""The panel P_c of an eliminated cluster, and its layout.

A layout is a block of integers with one column for each part of the panel: the ordinal of the
cluster that the part belongs to, and where the part starts. The cluster's own skeleton comes
first, then its neighbors in order. A last column holds the number of positive pivots, which come
before the negative ones, and the panel's width.
"""

from h2dask._batch.blocks import COLUMN_MASK
from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat, add_transposed, clear, columns, scale
from h2dask._batch.workspace import Work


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
