"""Many blocks of entries at once, for callers in Python."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native, prefix_sum
from h2dask._batch.closures import Closure, call_closure
from h2dask._batch.evaluator import OVERRUN, rescale
from h2dask._batch.jit import compiled, inner
from h2dask._batch.mat import Mat, block_in, copy, dense, rows_of
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release, take

_CHUNK, _LEAST_COLUMNS = 1 << 14, 32  # of a block, that are evaluated at a time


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
    def offsets(self) -> Array:
        """Where each column-major block starts in the output."""
        return prefix_sum(np.diff(self.row_offsets) * np.diff(self.col_offsets))

    @property
    def entries(self) -> int:
        rows, cols = self.row_offsets, self.col_offsets
        return int((rows[1:] - rows[:-1]) @ (cols[1:] - cols[:-1]))

    def job(self, number: int) -> tuple[Array, Array]:
        rows, cols = self.row_offsets[number : number + 2], self.col_offsets[number : number + 2]
        return self.rows[slice(*rows)], self.cols[slice(*cols)]


@inner
def _job(indices: Array, offsets: Array, number: int) -> Mat:
    return block_in(indices, offsets[number], offsets[number + 1] - offsets[number], 1)


@compiled
def _fill(
    state: Array, like: Array, closure: int, request: Request, parts: int, out: Array
) -> bool:
    work, done = begin(state, like), 0
    for job in range(len(request.row_offsets) - 1):
        rows = _job(request.rows, request.row_offsets, job)
        cols = _job(request.cols, request.col_offsets, job)
        step = max(_CHUNK // max(rows.rows, 1), _LEAST_COLUMNS)
        for first in range(0, cols.rows if rows.rows else 0, step):
            marked, some = mark(work), rows_of(cols, first, min(step, cols.rows - first))
            count = parts * rows.rows * some.rows
            values = take(work, work.real, count + OVERRUN)
            if not call_closure(closure, work, rows, some, values):
                return False
            copy(work, dense(values, count, 1), block_in(out, done, count, 1))
            done += count
            release(work, marked)
    lap(work, Phase.EVALUATE.value)
    return True


def fill_blocks(workspace: Workspace, closure: Closure, request: Request, out: Array) -> bool:
    """Write the blocks one after another. False if the closure finds a value that is not finite."""
    doubles, parts = out.view(np.float64), out.itemsize // 8
    return workspace.call(_fill, np.float64, closure.address, request, parts, doubles)


@compiled
def _rescale(scaling: Array, side: int, request: Request, parts: int, out: Array) -> None:
    done = 0
    for job in range(len(request.row_offsets) - 1):
        rows = _job(request.rows, request.row_offsets, job)
        cols = _job(request.cols, request.col_offsets, job)
        block = block_in(out, done, parts * rows.rows, cols.rows)
        rescale(scaling, side, rows, cols, parts, block.start)
        done += block.rows * block.cols


def rescale_blocks(scaling: Array, side: int, request: Request, out: Array) -> None:
    """Multiply the blocks of this side by the factors of their rows and columns."""
    _rescale(native(scaling), side, request, out.itemsize // 8, out.view(np.float64))
