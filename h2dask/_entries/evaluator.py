"""A matrix's entries as compiled loops ask for them: a block at a time, into scratch."""

from typing import NamedTuple

import numpy as np

from h2dask._batch import device
from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.closures import call_closure, call_python
from h2dask._batch.device import on_device
from h2dask._batch.mat import (
    Mat,
    block_in,
    column,
    columns,
    copy,
    dense,
    put_back,
    rows_of,
    scratch,
)
from h2dask._batch.table import integers
from h2dask._batch.workspace import Phase, Work, begin, book, lap, mark, release, take
from h2dask._native.intrinsics import (
    Pointer,
    address,
    as_doubles,
    as_reals,
    at,
    itemsize,
    nanoseconds,
    pointer,
)
from h2dask._native.jit import compiled, inner

OVERRUN = 64  # doubles that a closure may write past its block, since it writes whole vectors
_LEAST_COLUMNS = 32  # of a chunk, so that its rows are not gathered too often


class Evaluator(NamedTuple):
    """Entries in double precision. Side 0 is the matrix, and side 1 its transpose."""

    closures: tuple[int, int]  # the address of each side's, or 0
    scaling: Array  # what multiplies the rows, and under it its columns; or empty
    # For a block that has no closure, or whose closure returns False, these two `id`s give it
    # unscaled: `fallback(source, side, rows, len(rows), cols, len(cols), out)`, by address.
    fallback: int
    source: int
    side: int  # the first that is evaluated
    sides: int
    parts: int  # doubles in an entry
    chunk: int  # how many entries to ask for at a time
    formula: int  # the address of what a GPU needs to evaluate them itself, or 0


@inner
def _rescale(scaling: Array, side: int, rows: Mat, cols: Mat, parts: int, out: Pointer) -> None:
    """Multiply a block of this side by the factors of its rows and columns."""
    for j in range(cols.rows):
        right, target = scaling[1 - side, cols.start[j]], parts * rows.rows * j
        for i in range(rows.rows):
            factor = scaling[side, rows.start[i]] * right
            for part in range(parts):
                out[target + parts * i + part] *= factor


@inner
def _fill(work: Work, entries: Evaluator, side: int, rows: Mat, cols: Mat, out: Pointer) -> None:
    closure, marked = entries.closures[side], mark(work)
    if not rows.rows or not cols.rows:
        return
    if not (closure and call_closure(closure, Work(work.state, out), rows, cols, out)):
        block = side, address(rows.start), rows.rows, address(cols.start), cols.rows, address(out)
        call_python(work, entries.fallback, entries.source, block)
    if entries.scaling.size:
        _rescale(entries.scaling, side, rows, cols, entries.parts, out)
    release(work, marked)


@inner
def _on_host(work: Work, entries: Evaluator, rows: Mat, cols: Mat, height: int) -> Mat:
    size = entries.parts * rows.rows * cols.rows
    doubles = take(work, as_doubles(work.real), entries.sides * size + OVERRUN)
    for side in range(entries.sides):
        out = column(dense(doubles, size, entries.sides), side)
        _fill(work, entries, entries.side + side, rows, cols, out)
    reals = as_reals(at(work.real, address(doubles)))
    if itemsize(reals) < 8:
        reals = take(work, reals, entries.sides * size)
        for p in range(entries.sides * size):
            reals[p] = doubles[p]
    return dense(at(work.real, address(reals)), height, entries.sides * cols.rows)


@inner
def evaluate(work: Work, entries: Evaluator, rows: Mat, cols: Mat) -> Mat:
    """The block between two lists of points, in scratch and in the workspace's precision, with its
    other side beside it if it has one. A real workspace gets a complex entry as two rows."""
    height = entries.parts * rows.rows * itemsize(as_reals(work.real)) // itemsize(work.real)
    is_remote = on_device(work.real)
    block = scratch(work, height, entries.sides * cols.rows * is_remote)
    if is_remote and entries.formula:
        device.evaluate(work, entries.formula, rows.start, cols.start, entries.sides, block)
    else:
        start, here = nanoseconds(), _on_host(work, entries, rows, cols, height)
        if is_remote:
            book(work.state, Phase.EVALUATE.value, nanoseconds() - start)
            put_back(work, here, block)
        else:
            block = here
    lap(work, Phase.EVALUATE.value)
    return block


class Points(NamedTuple):
    """The points that each cluster stands for: a run between `offsets`, or if those are empty, its
    block in the table `lists`."""

    offsets: Array
    lists: Array


@inner
def point_count(points: Points, i: int) -> int:
    if len(points.offsets):
        return points.offsets[i + 1] - points.offsets[i]
    return integers(pointer(points.lists), i).rows


@inner
def _joined(work: Work, points: Points, clusters: Mat) -> Mat:
    count = 0
    for p in range(clusters.rows):
        count += point_count(points, clusters.start[p])
    out, end = take(work, work.state, count), 0
    for p in range(clusters.rows):
        i = clusters.start[p]
        if len(points.offsets):
            for q in range(points.offsets[i], points.offsets[i + 1]):
                out[end], end = q, end + 1
        else:
            own = integers(pointer(points.lists), i)
            for q in range(own.rows):
                out[end], end = own.start[q], end + 1
    return dense(out, count, 1)


@inner
def evaluate_pairs(
    work: Work, entries: Evaluator, points: Points, i: Array, j: Array, first: int
) -> tuple[Mat, int]:
    """The blocks of pair `first` and of the next in its row that make a chunk, side by side as
    `evaluate` gives them, and the number of the pair after those.

    Where a chunk ends depends on its own row alone, so that shards cannot change any sum.
    """
    rows, stop, load = _joined(work, points, block_in(i, first, 1, 1)), first, 0
    while stop < len(i) and i[stop] == i[first] and load < entries.chunk:
        load += rows.rows * point_count(points, j[stop])
        stop += 1
    cols = _joined(work, points, rows_of(block_in(j, 0, len(j), 1), first, stop - first))
    return evaluate(work, entries, rows, cols), stop


class Request(NamedTuple):
    """A batch of blocks to evaluate: two ragged lists of int64 indices."""

    rows: Array
    row_offsets: Array
    cols: Array
    col_offsets: Array

    @classmethod
    def single(cls, rows: Array, cols: Array) -> "Request":
        offsets = prefix_sum([len(rows)]), prefix_sum([len(cols)])
        return cls(native(rows, np.int64), offsets[0], native(cols, np.int64), offsets[1])

    @property
    def entries(self) -> int:
        return int(np.diff(self.row_offsets) @ np.diff(self.col_offsets))


@inner
def _listed(indices: Array, offsets: Array, number: int) -> Mat:
    return block_in(indices, offsets[number], offsets[number + 1] - offsets[number], 1)


@compiled
def fill_blocks(
    state: Array, like: Array, entries: Evaluator, request: Request, out: Array
) -> None:
    """Write the blocks as doubles, one after another, each with its sides side by side."""
    work, done = begin(state, like), 0
    for number in range(len(request.row_offsets) - 1):
        rows = _listed(request.rows, request.row_offsets, number)
        cols = _listed(request.cols, request.col_offsets, number)
        block = block_in(out, done, entries.parts * rows.rows, entries.sides * cols.rows)
        step = max(entries.chunk // max(rows.rows, 1), _LEAST_COLUMNS)
        for first in range(0, cols.rows, step):
            marked, some = mark(work), rows_of(cols, first, min(step, cols.rows - first))
            values = evaluate(work, entries, rows, some)
            for side in range(entries.sides):
                target = columns(block, side * cols.rows + first, some.rows)
                copy(work, columns(values, side * some.rows, some.rows), target)
            release(work, marked)
        done += block.rows * block.cols
