"""Some rows of the true matrix times vectors, in compiled code."""

import numpy as np

from h2dask._batch.blocks import Array, locator, native
from h2dask._batch.evaluator import Evaluator, evaluate
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm_nt
from h2dask._batch.mat import block_at, block_in, clear, columns, dense
from h2dask._batch.parts import side_of
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release, take
from h2dask._matrix.source import Source

_LEAST_COLUMNS = 16  # of a chunk, so that its rows are not gathered too often


@compiled
def _rows_times(
    state: Array,
    like: Array,
    entries: Evaluator,
    rows: Array,
    cols: Array,
    shape: tuple[int, int],
    x: int,
    out: int,
) -> None:
    work, (n, count) = begin(state, like), shape
    vectors, step = block_at(work, x, count, n), max(entries.chunk // len(rows), _LEAST_COLUMNS)
    totals = block_at(work, out, count, entries.sides * len(rows))
    clear(work, totals)
    for first in range(0, n, step):
        marked, some = mark(work), dense(take(work, work.state, step), min(step, n - first), 1)
        for p in range(some.rows):
            some.start[p] = cols[first + p] if len(cols) else first + p
        both = evaluate(work, entries, block_in(rows, 0, len(rows), 1), some)
        for side in range(entries.sides):
            block, total = side_of(both, side, entries.sides), side_of(totals, side, entries.sides)
            gemm_nt(work, 1.0, columns(vectors, first, some.rows), block, 1.0, total)
        release(work, marked)
        lap(work, Phase.MULTIPLY.value)


def rows_times(
    workspace: Workspace, source: Source, rows: Array, cols: Array | None, x: Array, sides: int
) -> Array:
    """A[rows, cols] x without the correction, and with two sides Aᵀ[rows, cols] x under it. By
    default `cols` are the first len(x)."""
    x = native(x, complex if source.is_complex or np.iscomplexobj(x) else float)
    numbers, device = x.view(source.dtype), workspace.device  # a real matrix acts on each part
    given = numbers if device is None else device.upload(numbers.ravel())
    out = workspace.empty(sides * len(rows) * numbers.shape[1], source.dtype)
    entries = source.evaluator(device)._replace(sides=sides)
    indices = (native(each, np.int64) for each in (rows, np.empty(0) if cols is None else cols))
    operands = numbers.shape, locator(given), locator(out)
    workspace.run(_rows_times, source.dtype, entries, *indices, *operands)
    return (
        (out if device is None else out.get()).view(x.dtype).reshape(sides, len(rows), x.shape[1])
    )
