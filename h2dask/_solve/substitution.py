"""The steps of Algorithm 3 on a batch of clusters. Vectors are rows, as in the matvec.

forward    [b_S, y] = (b + terms from earlier neighbors) U;   terms = -y J P
upsweep    b_S + its own term + terms from later neighbors, which is part of the parent's b
backward   x = [x_S, (y - x_* Pᵀ) J] Uᵀ

A nonsymmetric matrix takes U from one side and P from the other, and the reverse on the way back.
Only vectors pass between clusters, so the factor never leaves its worker. A batch may hold
several colors, in turn, because each step also looks among its own outputs.
"""

from typing import NamedTuple

import numpy as np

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
)
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import Mat, add, clear, columns, copy, dense, scale, scratch, side_of
from h2dask._batch.table import (
    Integers,
    Numbers,
    get,
    integers,
    join_members,
    row_block,
    row_length,
    table,
)
from h2dask._batch.table import tables as tables_for
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release
from h2dask._factor.layout import (
    cluster_of,
    part_ordinal,
    part_start,
    part_width,
    parts,
    positive_pivots,
)
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import brief, compiled, inner
from h2dask._structure.lists import children


class Factor(NamedTuple):
    """The blocks of a `FactorLevel`."""

    layouts: Batches
    transforms: Batches
    panels: Batches
    side: int  # 0 to solve with A, and 1 with Aᵀ
    sides: int


class _Tables(NamedTuple):
    """What a sweep looks blocks up in."""

    layouts: Integers
    transforms: Numbers
    panels: Numbers
    y: Numbers
    outside: Numbers  # b from the level below, or x from the level above
    between: Numbers  # what clusters pass to each other: terms, or x


def _tables(
    workspace: Workspace, factor: Factor, *, y: Batches, outside: Batches, between: Batches
) -> _Tables:
    batches = _Tables(factor.layouts, factor.transforms, factor.panels, y, outside, between)
    return tables_for(batches, y[0].data.dtype, workspace.device)


@inner
def _blocks(work: Work, tables: _Tables, i: int, side: int, sides: int) -> tuple[Mat, Mat]:
    """The transform of this side, and the panel of the other."""
    transforms = get(work, pointer(tables.transforms), i, 0)
    panels = get(work, pointer(tables.panels), i, 0)
    return side_of(transforms, side, sides), side_of(panels, sides - 1 - side, sides)


@inner
def _apply_signs(work: Work, layout: Mat, y: Mat) -> None:
    scale(work, columns(y, positive_pivots(layout), y.cols - positive_pivots(layout)), -1.0)


@compiled
def _forward(
    state: Array, like: Array, tables: _Tables, clusters: Array, span: int, side: int, sides: int
) -> None:
    work = begin(state, like)
    rhs, terms = pointer(tables.outside), pointer(tables.between)
    for i in clusters:
        marked, layout = mark(work), integers(pointer(tables.layouts), i)
        transform, panel = _blocks(work, tables, i, side, sides)
        y = get(work, pointer(tables.y), i, 0)
        b = join_members(work, rhs, i, span, y.rows, transform.rows)
        for p in range(1, parts(layout)):
            if part_ordinal(layout, p) < part_ordinal(layout, 0):
                add(work, get(work, terms, cluster_of(part_ordinal(layout, p)), i), b)
        rotated, own = scratch(work, b.rows, b.cols), get(work, terms, i, i)
        gemm(work, 1.0, b, transform, 0.0, rotated)
        redundant = columns(rotated, own.cols, y.cols)
        copy(work, redundant, y)
        _apply_signs(work, layout, redundant)
        gemm(work, -1.0, redundant, panel, 0.0, dense(own.start, own.rows, panel.cols))
        add(work, columns(rotated, 0, own.cols), own)
        release(work, marked)
    lap(work, Phase.FORWARD.value)


@brief
def _lay_out_terms(layouts: Array, clusters: Array, count: int, index: Array) -> int:
    """Fill in the index of the terms of ascending `clusters`, and return their entries. A row's
    terms lie as the parts of its panel do."""
    first = end = entries = 0
    for i in clusters:
        layout, first = integers(pointer(layouts), i), end
        for p in range(parts(layout)):
            key, place = i << ROW_SHIFT | cluster_of(part_ordinal(layout, p)), end
            while place > first and index[place - 1, ID] > key:
                for word in range(index.shape[1]):
                    index[place, word] = index[place - 1, word]
                place -= 1
            index[place, ID], index[place, OFFSET] = key, entries
            index[place, ROWS], index[place, COLS] = count, part_width(layout, p)
            end, entries = end + 1, entries + count * part_width(layout, p)
    return entries


def forward(
    workspace: Workspace,
    *,
    factor: Factor,
    clusters: Array,
    redundant_sizes: Array,
    near_blocks: int,
    span: int,
    rhs: Batches,
    terms: Batches,
) -> Bundle:
    """Term (i, j) is what cluster i adds to j's right-hand side; (i, i) includes b_S."""
    dtype, count, clusters = rhs[0].data.dtype, rhs[0].rows.item(0), native(clusters)
    index, order = np.empty((near_blocks, 4), np.int64), clusters.argsort()
    entries = _lay_out_terms(table(factor.layouts, np.int64), clusters[order], count, index)
    given = Blocks(index, workspace.empty(entries, dtype))
    ids = clusters[order] << ROW_SHIFT
    y = Blocks.empty(ids, count, redundant_sizes[order], dtype, workspace.empty)
    tables = _tables(workspace, factor, y=[y], outside=rhs, between=[*terms, given])
    workspace.run(_forward, dtype, tables, clusters, span, factor.side, factor.sides)
    return Bundle(terms=given, y=y)


@compiled
def _upsweep(
    state: Array, like: Array, layouts: Array, terms: Array, out: Array, clusters: Array
) -> None:
    work = begin(state, like)
    for i in clusters:
        layout, total = integers(pointer(layouts), i), get(work, pointer(out), i, 0)
        clear(work, total)
        for p in range(parts(layout)):
            if part_ordinal(layout, p) >= part_ordinal(layout, 0):
                add(work, get(work, pointer(terms), cluster_of(part_ordinal(layout, p)), i), total)
    lap(work, Phase.FORWARD.value)


def upsweep(
    workspace: Workspace, clusters: Array, skeleton_sizes: Array, layouts: Batches, terms: Batches
) -> Bundle:
    dtype, count = terms[0].data.dtype, terms[0].rows[0]
    out = Blocks.empty(block_ids(clusters), count, skeleton_sizes, dtype, workspace.empty)
    tables = table(layouts, np.int64), *(table(x, dtype, workspace.device) for x in (terms, [out]))
    workspace.run(_upsweep, dtype, *tables, native(clusters))
    return Bundle(vectors=out)


@inner
def _known_solution(
    work: Work, layout: Mat, above: Pointer, solved: Pointer, parent_span: int, out: Mat
) -> None:
    """x_*: skeleton values from the level above, and whole clusters that came later."""
    for p in range(parts(layout)):
        j, left = cluster_of(part_ordinal(layout, p)), part_start(layout, p)
        if part_ordinal(layout, p) > part_ordinal(layout, 0):
            for position in range(row_length(solved, j)):
                member = row_block(work.real, solved, j, position)[1]
                copy(work, member, columns(out, left, member.cols))
                left += member.cols
        elif part_width(layout, p):
            skeleton = get(work, above, j // parent_span, j)
            copy(work, skeleton, columns(out, left, skeleton.cols))


@compiled
def _backward(
    state: Array,
    like: Array,
    tables: _Tables,
    clusters: Array,
    span: int,
    parent_span: int,
    side: int,
    sides: int,
) -> None:
    work = begin(state, like)
    above, solved = pointer(tables.outside), pointer(tables.between)
    for i in clusters:
        marked, layout = mark(work), integers(pointer(tables.layouts), i)
        transform, panel = _blocks(work, tables, i, sides - 1 - side, sides)
        y = get(work, pointer(tables.y), i, 0)
        known, rotated = scratch(work, y.rows, panel.cols), scratch(work, y.rows, transform.cols)
        _known_solution(work, layout, above, solved, parent_span, known)
        redundant = columns(rotated, part_width(layout, 0), y.cols)
        copy(work, columns(known, 0, part_width(layout, 0)), rotated)
        copy(work, y, redundant)
        gemm_nt(work, -1.0, known, panel, 1.0, redundant)
        _apply_signs(work, layout, redundant)
        first = get(work, solved, i, span * i)
        gemm_nt(work, 1.0, rotated, transform, 0.0, dense(first.start, y.rows, transform.rows))
        release(work, marked)
    lap(work, Phase.BACKWARD.value)


def backward(
    workspace: Workspace,
    *,
    factor: Factor,
    clusters: Array,
    member_sizes: Array,
    parent_span: int,
    y: Batches,
    above: Batches,
    solved: Batches,
) -> Bundle:
    """Block (i, member) is the part of cluster i's solution that goes down to that member."""
    dtype, count, span = y[0].data.dtype, y[0].rows[0], len(member_sizes) // len(clusters)
    ids = block_ids(np.repeat(clusters, span), children(clusters, span))
    x = Blocks.empty(ids, count, member_sizes, dtype, workspace.empty)
    tables = _tables(workspace, factor, y=y, outside=above, between=[*solved, x])
    workspace.run(
        _backward, dtype, tables, native(clusters), span, parent_span, factor.side, factor.sides
    )
    return Bundle(vectors=x)
