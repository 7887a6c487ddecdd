"""What a change of basis does with the blocks between clusters."""

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm, gemm_nt, gemm_tn
from h2dask._batch.lowrank import SKETCH_COPIES, fold, random_bits
from h2dask._batch.mat import columns, copy, scratch, transposed
from h2dask._batch.native import pointer
from h2dask._batch.table import find, get, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._matrix.algebra.supply import CouplingSupply, Pairs


def _native(pairs: Pairs) -> Pairs:
    return native(pairs[0], np.int64), native(pairs[1], np.int64)


def row_counts(batches: Batches, clusters: Array) -> Array:
    """The number of rows of block (i, 0), for each i of `clusters`."""
    counts = np.zeros(max((b.i.max(initial=0) for b in batches), default=0) + 1, np.int64)
    for batch in batches:
        counts[batch.i] = batch.rows
    return counts[clusters]


@compiled
def _fold(
    state: Array, like: Array, blocks: Array, weights: Array, out: Array, i: Array, j: Array
) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        marked, block = mark(work), find(work, pointer(blocks), i[p], j[p])
        if block.rows < 0:
            block = transposed(work, get(work, pointer(blocks), j[p], i[p]))
        weight = find(work, pointer(weights), j[p], 0)
        if weight.rows < 0:
            weight = scratch(work, block.cols, 1)
            for q in range(block.cols):
                weight.start[q] = 1
        fold(work, block, weight.start, random_bits(i[p], j[p]), get(work, pointer(out), i[p], 0))
        release(work, marked)
    lap(work, Phase.SKETCH.value)


def sketch_rows(
    workspace: Workspace,
    supply: CouplingSupply,
    level: int,
    pairs: Pairs,
    clusters: Array,
    sizes: Array,
    weights: Batches,
    dtype: DTypeLike,
) -> Blocks:
    """For each cluster, a narrow Y with Y Yᵀ ≈ Σ_j S_ij diag(w_j)² S_ijᵀ; absent weights are 1."""
    out = Blocks.empty(block_ids(clusters), sizes, SKETCH_COPIES * (sizes // 2 + 8), dtype)
    out.data[:] = 0
    known = table(weights, dtype), table([out], dtype)
    for some, blocks in supply.couplings(workspace, level, _native(pairs)):
        workspace.call(_fold, dtype, table(blocks, dtype), *known, *some)
    return out


@compiled
def _project(
    state: Array, like: Array, blocks: Array, maps: Array, out: Array, i: Array, j: Array
) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        marked, block = mark(work), get(work, pointer(blocks), i[p], j[p])
        left, right = get(work, pointer(maps), i[p], 0), get(work, pointer(maps), j[p], 0)
        half, added = scratch(work, left.rows, right.cols), left.cols - block.rows
        gemm(work, 1.0, columns(left, 0, block.rows), block, 0.0, columns(half, 0, block.cols))
        copy(work, columns(left, block.rows, added), columns(half, block.cols, added))
        gemm_nt(work, 1.0, half, right, 1.0, get(work, pointer(out), i[p], j[p]))
        release(work, marked)
    lap(work, Phase.COUPLE.value)


def project(
    workspace: Workspace,
    supply: CouplingSupply,
    level: int,
    pairs: Pairs,
    maps: Batches,
    working: DTypeLike,
    dtype: DTypeLike,
) -> Bundle:
    """The couplings P_i diag(S_ij, I) P_jᵀ in the new bases. The identity is there only if the
    maps P have more columns than S, as after a low-rank update."""
    i, j = _native(pairs)
    out = Blocks.empty(block_ids(i, j), row_counts(maps, i), row_counts(maps, j), working)
    out.data[:] = 0
    add_projected(workspace, supply, level, pairs, maps, out)
    return Bundle(blocks=out.astype(dtype))


def add_projected(
    workspace: Workspace,
    supply: CouplingSupply,
    level: int,
    pairs: Pairs,
    maps: Batches,
    out: Blocks,
) -> None:
    """Add what `project` gives to the same blocks of `out`."""
    dtype = out.data.dtype
    known, targets = table(maps, dtype), table([out], dtype)
    for (i, j), blocks in supply.couplings(workspace, level, _native(pairs)):
        workspace.call(
            _project, dtype, blocks=table(blocks, dtype), maps=known, out=targets, i=i, j=j
        )


@compiled
def _add_products(
    state: Array, like: Array, blocks: Array, factors: Array, out: Array, i: Array, j: Array
) -> None:
    work, u = begin(state, like), pointer(factors)
    for p in range(len(i)):
        target = get(work, pointer(out), i[p], j[p])
        copy(work, get(work, pointer(blocks), i[p], j[p]), target)
        gemm_tn(work, 1.0, get(work, u, i[p], 0), get(work, u, j[p], 0), 1.0, target)
    lap(work, Phase.MULTIPLY.value)


def add_products(workspace: Workspace, near: Batches, factors: Batches) -> Bundle:
    """D_ij + U_i U_jᵀ for all these blocks, where `factors` holds each U_iᵀ."""
    outs = [Blocks(batch.index, np.empty_like(batch.data)) for batch in near]
    for batch, out in zip(near, outs, strict=True):
        dtype = batch.data.dtype
        tables = (table(batches, dtype) for batches in ([batch], factors, [out]))
        workspace.call(_add_products, dtype, *tables, batch.i, batch.j)
    return Bundle(blocks=outs)
