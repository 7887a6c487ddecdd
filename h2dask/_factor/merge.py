"""After a level's last color: the blocks between skeletons, which start the next level.

    B_ij = Q_Siᵀ (start_ij + far_ij) Q_Sj - Σ_c (P_ci Q_Si)ᵀ J (P_cj Q_Sj)

Each is formed here, once and at skeleton size, whether it is near, far or fill.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, native
from h2dask._batch.linalg import gemm
from h2dask._batch.mat import (
    Mat,
    clear,
    column,
    columns,
    dense,
    rows_of,
    scratch,
    side_of,
    transposed,
    zeros,
)
from h2dask._batch.table import (
    ABSENT,
    Integers,
    Numbers,
    Writer,
    emit,
    get,
    integers,
    pointers,
    tables,
    vacant,
)
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._factor.layout import (
    Start,
    add_to_member,
    cluster_of,
    has_blocks,
    member_size,
    panel_part,
    part_of,
    part_ordinal,
    parts,
    skeleton_size,
    unchanged,
    write_signed_transpose,
)
from h2dask._matrix.algebra.couplings import Pairs, Stored, add_projected
from h2dask._matrix.stored import Evaluated
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import brief, compiled, inner

_WANTED = -2  # marks a block that exists, until it has its place


class MergeInputs(NamedTuple):
    near: Integers  # for each cluster, its neighbors' ordinals
    far: Integers  # the far clusters j > i
    reach: Integers  # all j ≥ i with which it may have a block
    sizes: Integers  # of members
    start: Numbers
    layouts: Integers
    transforms: Numbers
    panels: Numbers
    projected: Numbers


@inner
def _size(inputs: MergeInputs, i: int) -> int:
    return skeleton_size(integers(inputs.layouts, i))


@inner
def _lay_out(
    work: Work, inputs: MergeInputs, start: Start, i: int, starts: Pointer, out: Pointer
) -> Mat:
    """Make room for row i's blocks, side by side, and note where each starts."""
    near, far, reach = integers(inputs.near, i), integers(inputs.far, i), integers(inputs.reach, i)
    for p in range(reach.rows):
        j = reach.start[p]
        starts[j] = ABSENT
        for b in range(start.span * j, start.span * (j + 1)):
            if has_blocks(work, start, i, b):
                starts[j] = _WANTED
    for p in range(far.rows):
        starts[far.start[p]] = _WANTED
    for q in range(near.rows):
        c = cluster_of(near.start[q])
        layout = integers(inputs.layouts, c)
        for p in range(parts(layout) if get(work, inputs.panels, c, 0).rows else 0):
            starts[cluster_of(part_ordinal(layout, p))] = _WANTED
    k, width = _size(inputs, i), 0
    origin = vacant(work.real, out, k, 0)
    for p in range(reach.rows):
        j = reach.start[p]
        if starts[j] == _WANTED:
            block = emit(work.real, out, i, j, k, start.sides * _size(inputs, j))
            starts[j], width = width, width + block.cols
    return dense(origin.start, k, width)


@inner
def _skeleton(work: Work, inputs: MergeInputs, i: int) -> Mat:
    """Q_S, which is square only if it is the identity."""
    transform = get(work, inputs.transforms, i, 0)
    return columns(transform, 0, _size(inputs, i))


@inner
def _add_start(
    work: Work, inputs: MergeInputs, start: Start, left: Mat, i: int, j: int, block: Mat
) -> None:
    """block += left start_ij Q_Sj."""
    top = 0
    for b in range(start.span * j, start.span * (j + 1)):
        marked, size = mark(work), member_size(start, b)
        if has_blocks(work, start, i, b):
            right = _skeleton(work, inputs, j)
            if right.rows == right.cols:
                add_to_member(work, start, left, i, b, columns(block, top, size))
            else:
                half = zeros(work, block.rows, size)
                add_to_member(work, start, left, i, b, half)
                gemm(work, 1.0, half, rows_of(right, top, size), 1.0, block)
        release(work, marked)
        top += size


@inner
def _skeleton_part(
    work: Work, inputs: MergeInputs, layout: Mat, panel: Mat, p: int, side: int, sides: int
) -> Mat:
    """P_cj Q_Sj. The panel holds it, unless j came later and had something to eliminate."""
    c, j = cluster_of(part_ordinal(layout, 0)), cluster_of(part_ordinal(layout, p))
    part = panel_part(side_of(panel, side, sides), layout, p)
    if part.cols == _size(inputs, j):
        return part
    return side_of(get(work, inputs.projected, j, c), side, sides)


class _Terms(NamedTuple):
    """The Schur terms of one row, in a chain for each block, in the order of elimination."""

    lefts: Mat  # (P_ci Q_Si)ᵀ J for each neighbor c, side by side
    links: Mat  # a column for each term
    heads: Pointer  # for each of the level's clusters, its first link, or ABSENT


_NEIGHBOR, _PART, _LEFT, _NEXT, _LINK = range(5)  # the words of a link, and their number


@inner
def _chain_terms(work: Work, inputs: MergeInputs, start: Start, i: int, heads: Pointer) -> _Terms:
    near = integers(inputs.near, i)
    reach = integers(inputs.reach, i)
    own = integers(inputs.layouts, i)
    width, count, mirror = 0, 0, start.sides - 1 - start.side
    for q in range(near.rows):
        width += get(work, inputs.panels, cluster_of(near.start[q]), 0).rows
        count += parts(integers(inputs.layouts, cluster_of(near.start[q])))
    for p in range(reach.rows):
        heads[reach.start[p]] = ABSENT
    lefts = scratch(work, skeleton_size(own), width)
    links = dense(take(work, work.state, _LINK * count), _LINK, count)
    for q in range(near.rows - 1, -1, -1):
        c = cluster_of(near.start[q])
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        width, mine = width - panel.rows, part_of(layout, part_ordinal(own, 0))
        part = _skeleton_part(work, inputs, layout, panel, mine, mirror, start.sides)
        write_signed_transpose(work, part, layout, columns(lefts, width, panel.rows))
        for p in range(parts(layout) if panel.rows else 0):
            j = cluster_of(part_ordinal(layout, p))
            if j >= i:
                count -= 1
                link = column(links, count)
                link[_NEIGHBOR], link[_PART], link[_LEFT], link[_NEXT] = c, p, width, heads[j]
                heads[j] = count
    return _Terms(lefts, links, heads)


@inner
def _subtract_terms(
    work: Work, inputs: MergeInputs, start: Start, terms: _Terms, j: int, block: Mat
) -> None:
    number = terms.heads[j]
    while number != ABSENT:
        link = column(terms.links, number)
        c, number = link[_NEIGHBOR], link[_NEXT]
        panel, layout = get(work, inputs.panels, c, 0), integers(inputs.layouts, c)
        right = _skeleton_part(work, inputs, layout, panel, link[_PART], start.side, start.sides)
        gemm(work, -1.0, columns(terms.lefts, link[_LEFT], panel.rows), right, 1.0, block)


@inner
def _fill_row(
    work: Work, inputs: MergeInputs, start: Start, i: int, starts: Pointer, heads: Pointer, row: Mat
) -> None:
    """Form one side of row i. A row outgrows the cache, so each block is finished before the
    next."""
    own, reach = _skeleton(work, inputs, i), integers(inputs.reach, i)
    left = unchanged(work) if own.rows == own.cols else transposed(work, own)
    terms = _chain_terms(work, inputs, start, i, heads)
    for p in range(reach.rows):
        j = reach.start[p]
        if starts[j] != ABSENT:
            k = _size(inputs, j)
            block = columns(row, starts[j] + start.side * k, k)
            clear(work, block)
            lap(work, Phase.MERGE.value)
            _add_start(work, inputs, start, left, i, j, block)
            lap(work, Phase.PROJECT.value)
            _subtract_terms(work, inputs, start, terms, j, block)
    lap(work, Phase.MERGE.value)


@compiled
def _merge(
    state: Array,
    like: Array,
    inputs: MergeInputs,
    writer: Array,
    clusters: Array,
    count: int,
    span: int,
    sides: int,
) -> None:
    work, known = begin(state, like), pointers(inputs)
    starts, first = take(work, work.state, count), Start(known.start, known.sizes, span, 0, sides)
    heads = take(work, work.state, count)
    for i in clusters:
        marked, row = mark(work), _lay_out(work, known, first, i, starts, pointer(writer))
        for side in range(sides):
            start = Start(known.start, known.sizes, span, side, sides)
            _fill_row(work, known, start, i, starts, heads, row)
        release(work, marked)


@brief
def _room(reach: Array, layouts: Array, clusters: Array, sizes: Array) -> tuple[int, int]:
    """The most blocks in these clusters' rows, and their entries. Writes the skeletons' sizes."""
    blocks = entries = 0
    for i in clusters:
        others, size = integers(pointer(reach), i), skeleton_size(integers(pointer(layouts), i))
        emit(pointer(sizes), pointer(sizes), i, 0, 1, 1).start[0] = size
        blocks = blocks + others.rows
        for p in range(others.rows):
            entries += size * skeleton_size(integers(pointer(layouts), others.start[p]))
    return blocks, entries


class FarBlocks(NamedTuple):
    """A shard's couplings, with the maps that take them to the skeletons."""

    supply: Stored | Evaluated
    level: int
    pairs: Pairs
    maps: Batches

    def add_to(self, workspace: Workspace, out: Blocks, sides: int) -> None:
        supply, level, pairs, maps = self
        if isinstance(supply, Evaluated):
            supply.add_to(workspace, pairs, maps, out)
        else:
            add_projected(
                workspace, supply, level=level, pairs=pairs, maps=maps, sides=sides, out=out
            )


def merge(
    workspace: Workspace,
    *,
    inputs: MergeInputs,
    far: FarBlocks | None,
    maps: Batches,
    clusters: Array,
    count: int,
    span: int,
    sides: int,
    dtype: np.dtype,
) -> Bundle:
    """Merge one shard of a level of `count` clusters. Its own `maps` pass through, for the
    parents."""
    found, clusters = tables(inputs, dtype, workspace.device), native(clusters)
    sizes = Writer(len(clusters), len(clusters), np.int64)
    pairs, entries = _room(found.reach, found.layouts, clusters, sizes.state)
    writer = Writer(pairs, sides * entries, dtype, workspace)
    workspace.run(
        _merge,
        dtype,
        inputs=found,
        writer=writer.state,
        clusters=clusters,
        count=count,
        span=span,
        sides=sides,
    )
    if far is not None:
        far.add_to(workspace, writer.so_far(), sides)
    return Bundle(blocks=writer.finish(), sizes=sizes.finish(), maps=maps)
