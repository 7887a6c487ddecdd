"""From a kernel's terms to the compiled code that writes its blocks."""

from typing import Protocol

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.workspace import Workspace
from h2dask.kernels._compiled import fill_blocks, program
from h2dask.kernels._terms import Terms


class BlockRequest(Protocol):
    """A batch of blocks to evaluate: two ragged lists of int64 indices."""

    @property
    def rows(self) -> Array: ...
    @property
    def row_offsets(self) -> Array: ...
    @property
    def cols(self) -> Array: ...
    @property
    def col_offsets(self) -> Array: ...


def fill(
    workspace: Workspace, terms: Terms, points: Array, request: BlockRequest, out: Array
) -> bool:
    return workspace.call(
        fill_blocks,
        np.float64,
        factors=native(program(terms, points.shape[1])),
        coordinates=native(points),
        rows=request.rows,
        row_offsets=request.row_offsets,
        cols=request.cols,
        col_offsets=request.col_offsets,
        out=out,
    )
