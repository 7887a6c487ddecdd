"""The three steps of y = A x: up through the bases, across the couplings, and down again.

Vectors are rows: a cluster's block has one row for each right-hand side. That makes a run of
points contiguous, and is the memory layout of a C-ordered (n, k) array.
"""

import numpy as np

from h2dask._batch.blocks import COLS, ID, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import add, clear, dense
from h2dask._batch.native import pointer
from h2dask._batch.table import get, join_members, row_block, row_length, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._structure.lists import children


@compiled
def _up(
    state: Array, like: Array, bases: Array, x: Array, out: Array, clusters: Array, span: int
) -> None:
    work = begin(state, like)
    for i in clusters:
        marked, basis = mark(work), get(work, pointer(bases), i, 0)
        result = get(work, pointer(out), i, 0)
        joined = join_members(work, pointer(x), i, span, result.rows, basis.rows)
        gemm(work, 1.0, joined, basis, 0.0, result)
        release(work, marked)
    lap(work, Phase.MULTIPLY.value)


def up(
    workspace: Workspace, bases: Batches, x: Batches, clusters: Array, ranks: Array, span: int
) -> Bundle:
    """x̂_i = U_iᵀ x_i, from the `span` blocks of x that make up each cluster."""
    dtype, count = x[0].data.dtype, x[0].rows[0]
    out = Blocks.empty(block_ids(clusters), count, ranks, dtype)
    tables = (table(batches, dtype) for batches in (bases, x, [out]))
    workspace.call(_up, dtype, *tables, native(clusters), span)
    return Bundle(vectors=out)


@compiled
def _across(
    state: Array, like: Array, blocks: Array, x: Array, out: Array, clusters: Array
) -> None:
    work = begin(state, like)
    for i in clusters:
        own, total = get(work, pointer(x), i, 0), get(work, pointer(out), i, i)
        clear(total)
        for position in range(row_length(pointer(blocks), i)):
            j, block = row_block(work.real, pointer(blocks), i, position)
            gemm_nt(work, 1.0, get(work, pointer(x), j, 0), block, 1.0, total)
            if j != i:
                gemm(work, 1.0, own, block, 0.0, get(work, pointer(out), i, j))
    lap(work, Phase.MULTIPLY.value)


def across(
    workspace: Workspace, blocks: Batches, x: Batches, clusters: Array, sizes: Array
) -> Bundle:
    """Apply each stored block and its transpose in one reading.

    Term (i, j) is what row i gives to cluster j; term (i, i) sums all that it gives to itself.
    """
    dtype, count = x[0].data.dtype, x[0].rows[0]
    off = [b.index[(b.i != b.j) & (clusters[0] <= b.i) & (b.i <= clusters[-1])] for b in blocks]
    ids = np.concatenate([block_ids(clusters, clusters), *(index[:, ID] for index in off)])
    widths = np.concatenate([sizes, *(index[:, COLS] for index in off)])
    out = Blocks.empty(ids, count, widths, dtype)
    tables = (table(batches, dtype) for batches in (blocks, x, [out]))
    workspace.call(_across, dtype, *tables, native(clusters))
    return Bundle(terms=out)


@compiled
def _collect(
    state: Array, like: Array, terms: Array, givers: Array, out: Array, first: int, stop: int
) -> None:
    work = begin(state, like)
    for giver in givers:  # in ascending order, whatever the sharding
        for position in range(row_length(pointer(terms), giver)):
            j, term = row_block(work.real, pointer(terms), giver, position)
            if first <= j < stop:
                add(work, term, get(work, pointer(out), j, 0))
    lap(work, Phase.MULTIPLY.value)


def collect(workspace: Workspace, clusters: Array, sizes: Array, *term_sets: Batches) -> Bundle:
    """For each cluster of a run, the sum of the terms that were given to it."""
    dtype, count = term_sets[0][0].data.dtype, term_sets[0][0].rows[0]
    out = Blocks.empty(block_ids(clusters), count, sizes, dtype)
    out.data[:] = 0
    for terms in filter(None, term_sets):
        givers = np.unique(np.concatenate([batch.i for batch in terms]))
        inputs = table(terms, dtype), givers, table([out], dtype)
        workspace.call(_collect, dtype, *inputs, int(clusters[0]), int(clusters[-1]) + 1)
    return Bundle(vectors=out)


@compiled
def _down(
    state: Array, like: Array, bases: Array, y: Array, out: Array, clusters: Array, span: int
) -> None:
    work = begin(state, like)
    for i in clusters:
        basis, first = get(work, pointer(bases), i, 0), get(work, pointer(out), i, span * i)
        members = dense(first.start, first.rows, basis.rows)  # they lie side by side
        gemm_nt(work, 1.0, get(work, pointer(y), i, 0), basis, 0.0, members)
    lap(work, Phase.MULTIPLY.value)


def down(
    workspace: Workspace,
    bases: Batches,
    clusters: Array,
    sizes: Array,
    member_sizes: Array,
    *term_sets: Batches,
) -> Bundle:
    """Collect ŷ_i, and give U_i ŷ_i to the members of each cluster as terms (i, member)."""
    (y,) = collect(workspace, clusters, sizes, *term_sets)["vectors"]
    dtype, span = y.data.dtype, len(member_sizes) // len(clusters)
    ids = block_ids(np.repeat(clusters, span), children(clusters, span))
    out = Blocks.empty(ids, y.rows[0], member_sizes, dtype)
    tables = (table(batches, dtype) for batches in (bases, [y], [out]))
    workspace.call(_down, dtype, *tables, native(clusters), span)
    return Bundle(terms=out)
