"""Some rows of the true matrix times vectors, in compiled code."""

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.evaluator import Evaluator, evaluate
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm_nt
from h2dask._batch.mat import block_in, columns, dense
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release, take
from h2dask._matrix.source import Source

_LEAST_COLUMNS = 16  # of a chunk, so that its rows are not gathered too often


@compiled
def _rows_times(
    state: Array, like: Array, entries: Evaluator, rows: Array, x: Array, out: Array
) -> None:
    work, (n, count) = begin(state, like), x.shape
    vectors, total = block_in(x, 0, count, n), block_in(out, 0, count, len(rows))
    step = max(entries.chunk // len(rows), _LEAST_COLUMNS)
    for first in range(0, n, step):
        marked, cols = mark(work), dense(take(work, work.state, step), min(step, n - first), 1)
        for p in range(cols.rows):
            cols.start[p] = first + p
        block = evaluate(work, entries, block_in(rows, 0, len(rows), 1), cols)
        gemm_nt(work, 1.0, columns(vectors, first, cols.rows), block, 1.0, total)
        release(work, marked)
        lap(work, Phase.MULTIPLY.value)


def rows_times(workspace: Workspace, source: Source, rows: Array, x: Array) -> Array:
    """These rows of the source's first len(x) columns, without its correction, times x."""
    x = native(x, complex if source.is_complex or np.iscomplexobj(x) else float)
    out = np.zeros((len(rows), x.shape[1]), x.dtype)
    entries = source.evaluator()._replace(sides=1)
    numbers = x.view(source.dtype), out.view(source.dtype)  # a real matrix acts on each part
    workspace.call(_rows_times, source.dtype, entries, native(rows, np.int64), *numbers)
    return out
