"""The three steps of y = A x: up through the bases, across the couplings, and down again.

Vectors are rows: a cluster's block has one row for each right-hand side. That makes a run of
points contiguous, and is the memory layout of a C-ordered (n, k) array.
"""

from typing import NamedTuple

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, locator, native
from h2dask._batch.device import on_device
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import Mat, add, block_at, clear, columns, copy, scratch, side_of
from h2dask._batch.products import FEW_VECTORS, apply_both_ways
from h2dask._batch.table import (
    ABSENT,
    Numbers,
    Writer,
    emit,
    find,
    get,
    join_members,
    pointers,
    row_block,
    row_length,
    rows_in,
    table,
    tables,
    vacant,
)
from h2dask._batch.workspace import Phase, Work, Workspace, begin, lap, mark, release, take
from h2dask._entries.evaluator import Evaluator, Points, evaluate_pairs
from h2dask._entries.source import Source
from h2dask._matrix.algebra.couplings import Pairs, native_pairs
from h2dask._matrix.stored import points_of
from h2dask._native.intrinsics import Pointer, pointer
from h2dask._native.jit import compiled, inner


class Room(NamedTuple):
    """The size of a step's result: its blocks, and their entries for each right-hand side."""

    blocks: int
    entries: int

    def writer(self, workspace: Workspace, like: Batches) -> Writer:
        """A writer of this size, for vectors as many and as precise as those in `like`."""
        entries = self.entries * like[0].rows.item(0)
        return Writer(self.blocks, entries, like[0].data.dtype, workspace)


class _Step(NamedTuple):
    blocks: Numbers = ()
    weights: Numbers = ()
    x: Numbers = ()
    above: Numbers = ()


@compiled
def _up(
    state: Array, like: Array, step: _Step, clusters: Array, span: int, out: Array, weighted: Array
) -> None:
    work, known = begin(state, like), pointers(step)
    for i in clusters:
        marked, basis = mark(work), get(work, known.blocks, i, 0)
        count = get(work, known.x, span * i, 0).rows
        result = emit(work.real, pointer(out), i, 0, count, basis.cols)
        gemm(work, 1.0, join_members(work, known.x, i, span, count, basis.rows), basis, 0.0, result)
        weights = find(work, known.weights, i, 0)
        if weights.rows != ABSENT:
            at_points = emit(work.real, pointer(weighted), i, 0, count, basis.cols)
            gemm(work, 1.0, result, weights, 0.0, at_points)
        release(work, marked)
    lap(work, Phase.MULTIPLY.value)


def up(
    workspace: Workspace,
    *,
    bases: Batches,
    x: Batches,
    clusters: Array,
    ranks: Array,
    span: int,
    weights: Batches = (),
    skeletons: Batches = (),
) -> Bundle:
    """x̂_i = U_iᵀ x_i, from the `span` blocks of x that make up each cluster. With `weights`, also
    R_iᵀ x̂_i "at_points", and the "points" that it stands at."""
    room, dtype = Room(len(clusters), int(ranks.sum())), x[0].data.dtype
    out = room.writer(workspace, x)
    weighted = room.writer(workspace, x) if weights else out
    step = tables(_Step(blocks=bases, weights=weights, x=x), dtype, workspace.device)
    workspace.run(_up, dtype, step, native(clusters), span, out.state, weighted.state)
    if not weights:
        return Bundle(vectors=out.finish())
    return Bundle(vectors=out.finish(), at_points=weighted.finish(), points=skeletons)


@inner
def _own_term(work: Work, out: Pointer, i: int, own: Mat) -> Mat:
    total = emit(work.real, out, i, i, own.rows, own.cols)
    clear(work, total)
    return total


@inner
def _apply(
    work: Work, both: Mat, side: int, sides: int, own: Mat, others: Mat, total: Mat, terms: Mat
) -> None:
    """Apply some of a row's blocks to the `others`' vectors, and their transposes to its `own`.
    A diagonal block comes first and is applied once, so `terms` has no columns for it."""
    block, mirror = side_of(both, side, sides), side_of(both, sides - 1 - side, sides)
    count, skipped = terms.cols, block.cols - terms.cols
    is_fused = sides == 1 and own.rows <= FEW_VECTORS and not on_device(own.start)
    apart = skipped if is_fused else block.cols
    if apart:
        gemm_nt(work, 1.0, columns(others, 0, apart), columns(block, 0, apart), 1.0, total)
    mirror = columns(mirror, skipped, count)
    if is_fused:
        apply_both_ways(work, mirror, columns(others, skipped, count), total, own, terms)
    else:
        gemm(work, 1.0, own, mirror, 0.0, terms)


@compiled
def _across(
    state: Array, like: Array, step: _Step, clusters: Array, side: int, sides: int, out: Array
) -> None:
    work, known = begin(state, like), pointers(step)
    for i in clusters:
        own = get(work, known.x, i, 0)
        total = _own_term(work, pointer(out), i, own)
        for position in range(row_length(known.blocks, i)):
            j, both = row_block(work.real, known.blocks, i, position)
            other = get(work, known.x, j, 0)
            term = columns(total, 0, 0)
            if j != i:
                term = emit(work.real, pointer(out), i, j, other.rows, other.cols)
            _apply(work, both, side, sides, own, other, total, term)
    lap(work, Phase.MULTIPLY.value)


def across(
    workspace: Workspace,
    *,
    blocks: Batches,
    x: Batches,
    clusters: Array,
    room: Room,
    side: int,
    sides: int,
) -> Bundle:
    """Apply each stored block and its transpose in one reading.

    Term (i, j) is what row i gives to cluster j; term (i, i) sums all that it gives to itself.
    """
    out, dtype = room.writer(workspace, x), x[0].data.dtype
    step = tables(_Step(blocks=blocks, x=x), dtype, workspace.device)
    workspace.run(_across, dtype, step, native(clusters), side, sides, out.state)
    return Bundle(terms=out.finish())


@compiled
def _across_evaluated(
    state: Array,
    like: Array,
    entries: Evaluator,
    points: Points,
    pairs: Pairs,
    vectors: Array,
    clusters: Array,
    side: int,
    writer: Array,
) -> None:
    work, x, out = begin(state, like), pointer(vectors), pointer(writer)
    (rows, cols), sides, first = pairs, entries.sides, 0
    for i in clusters:
        own = get(work, x, i, 0)
        total = _own_term(work, out, i, own)
        while first < len(rows) and rows[first] == i:
            marked, left = mark(work), 0
            both, stop = evaluate_pairs(work, entries, points, rows, cols, first)
            others = scratch(work, own.rows, both.cols // sides)
            terms = vacant(work.real, out, own.rows, others.cols - own.cols * (cols[first] == i))
            for p in range(first, stop):
                other = get(work, x, cols[p], 0)
                copy(work, other, columns(others, left, other.cols))
                left += other.cols
                if cols[p] != i:
                    emit(work.real, out, i, cols[p], other.rows, other.cols)
            _apply(work, both, side, sides, own, others, total, terms)
            first = stop
            release(work, marked)
            lap(work, Phase.MULTIPLY.value)


def across_evaluated(
    workspace: Workspace,
    *,
    source: Source,
    points: Batches | Array,
    pairs: Pairs,
    x: Batches,
    clusters: Array,
    room: Room,
    side: int,
) -> Bundle:
    """As `across`, for blocks that are evaluated, applied and dropped a chunk at a time. `points`
    are the clusters' skeletons, or for near blocks the leaves' offsets."""
    out, dtype = room.writer(workspace, x), x[0].data.dtype
    workspace.run(
        _across_evaluated,
        dtype,
        entries=source.evaluator(workspace.device),
        points=points_of(points),
        pairs=native_pairs(pairs),
        vectors=table(x, dtype, workspace.device),
        clusters=native(clusters),
        side=side,
        writer=out.state,
    )
    return Bundle(terms=out.finish())


@inner
def _collect(
    work: Work, terms: Pointer, first: int, count: int, room: tuple[int, int]
) -> tuple[Mat, Pointer]:
    """For a run of clusters, the sums of the terms given to them, side by side, and the column at
    which each starts. `room` is an array's locator and size."""
    starts = take(work, work.state, count + 1)
    starts[0] = 0
    for p in range(count):
        starts[p + 1] = starts[p] + get(work, terms, first + p, first + p).cols
    sums = block_at(work, room[0], get(work, terms, first, first).rows, starts[count])
    if sums.rows * sums.cols > room[1]:
        raise IndexError("a task's output outgrew its bound")
    clear(work, sums)
    lowest, stop = rows_in(terms)
    for giver in range(lowest, stop):  # in ascending order, whatever the sharding
        for position in range(row_length(terms, giver)):
            j, term = row_block(work.real, terms, giver, position)
            if first <= j < first + count:
                add(work, term, columns(sums, starts[j - first], term.cols))
    return sums, starts


@compiled
def _down(
    state: Array,
    like: Array,
    step: _Step,
    first: int,
    sizes: Array,
    span: int,
    room: tuple[int, int],
    writer: Array,
) -> None:
    work, known, out = begin(state, like), pointers(step), pointer(writer)
    sums, starts = _collect(work, known.x, first, len(sizes) // span, room)
    for p in range(len(sizes) // span):
        marked, i, y = mark(work), first + p, columns(sums, starts[p], starts[p + 1] - starts[p])
        basis, weights = find(work, known.blocks, i, 0), find(work, known.weights, i, 0)
        if weights.rows != ABSENT:
            at_points, y = y, scratch(work, y.rows, y.cols)
            gemm_nt(work, 1.0, at_points, weights, 0.0, y)
        above = find(work, known.above, i if basis.rows == ABSENT else i // 2, i)
        if above.rows != ABSENT:
            add(work, above, y)
        if basis.rows == ABSENT:
            copy(work, y, emit(work.real, out, i, 0, y.rows, y.cols))
        else:
            gemm_nt(work, 1.0, y, basis, 0.0, vacant(work.real, out, y.rows, basis.rows))
            for member in range(span):
                emit(work.real, out, i, span * i + member, y.rows, sizes[span * p + member])
        release(work, marked)
    lap(work, Phase.MULTIPLY.value)


def _collected(workspace: Workspace, step: _Step, clusters: Array, sizes: Array) -> Blocks:
    entries, dtype = int(sizes.sum()), step.x[0].data.dtype
    out = Room(len(sizes), entries).writer(workspace, step.x)
    first = clusters.item(0)
    span = len(sizes) // len(clusters)
    # The sums grow with the vectors, so scratch would stay large. No rank exceeds its members'.
    sums = workspace.empty(entries * step.x[0].rows.item(0), dtype)
    found, room = tables(step, dtype, workspace.device), (locator(sums), sums.size)
    workspace.run(_down, dtype, found, first, native(sizes), span, room, out.state)
    return out.finish()


def down(
    workspace: Workspace,
    *,
    bases: Batches,
    weights: Batches,
    clusters: Array,
    member_sizes: Array,
    own: Batches,
    above: Batches,
) -> Bundle:
    """Collect ŷ_i, and give U_i ŷ_i to the members of each cluster, as terms (i, member). If there
    are `weights`, the level's `own` terms stand at the skeletons' points."""
    step = _Step(blocks=bases, weights=weights, x=own, above=above)
    return Bundle(terms=_collected(workspace, step, clusters, member_sizes))


def collect(
    workspace: Workspace, *, clusters: Array, sizes: Array, own: Batches, above: Batches
) -> Bundle:
    """For each leaf of a run, the sum of its near terms and of the term from its own basis."""
    return Bundle(vectors=_collected(workspace, _Step(x=own, above=above), clusters, sizes))
