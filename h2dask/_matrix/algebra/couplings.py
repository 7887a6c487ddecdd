"""The blocks between clusters: how a task gets them, and what a change of basis does with them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.linalg import gemm, gemm_nt, gemm_tn
from h2dask._batch.lowrank import SKETCH_COPIES, fold, random_bits
from h2dask._batch.mat import columns, copy, scratch, side_of, transposed
from h2dask._batch.table import ABSENT, Numbers, find, get, pointers, table, tables
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._native.jit import compiled

Pairs = tuple[Array, Array]


def native_pairs(pairs: Pairs) -> Pairs:
    """The pairs as compiled code expects them."""
    return native(pairs[0], np.int64), native(pairs[1], np.int64)


class BasisSupply(Protocol):
    def bases(self, workspace: Workspace, level: int, clusters: Array) -> Batches:
        """Blocks (i, 0): the basis of a leaf, or the children's stacked transfer matrices."""


class CouplingSupply(Protocol):
    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        """Runs of the pairs, each with its blocks (i, j) or (j, i). They last until the next."""


@dataclass(frozen=True)
class Stored:
    """Blocks that exist already."""

    batches: Batches

    def bases(self, workspace: Workspace, level: int, clusters: Array) -> Batches:
        return self.batches

    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        yield pairs, self.batches


class Kind(NamedTuple):
    """The type and sides of the blocks between clusters. Bases are real, at the same precision."""

    dtype: np.dtype
    sides: int = 1


class _Operands(NamedTuple):
    blocks: Numbers
    by_cluster: Numbers  # weights, maps or factors
    out: Numbers
    core: Numbers  # block (0, 0): C of an update X C Xᵀ


def in_type(batches: Batches, dtype: DTypeLike) -> Batches:
    """Bases and maps are real in value, but are held in the type of what they multiply."""
    return [batch.astype(dtype) for batch in batches]


def row_counts(batches: Batches, clusters: Array) -> Array:
    """The number of rows of block (i, 0), for each i of `clusters`."""
    counts = np.zeros(max((b.i.max(initial=0) for b in batches), default=0) + 1, np.int64)
    for batch in batches:
        counts[batch.i] = batch.rows
    return counts[clusters]


@compiled
def _fold(state: Array, like: Array, operands: _Operands, i: Array, j: Array, sides: int) -> None:
    work, known = begin(state, like), pointers(operands)
    for p in range(len(i)):
        both, weight = find(work, known.blocks, i[p], j[p]), find(work, known.by_cluster, j[p], 0)
        for side in range(sides):
            marked, block = mark(work), side_of(both, side, sides)
            if both.rows == ABSENT:
                block = transposed(work, side_of(get(work, known.blocks, j[p], i[p]), side, sides))
            seed, out = random_bits(i[p], sides * j[p] + side), get(work, known.out, i[p], 0)
            fold(work, block, weight, 0, seed, out)
            release(work, marked)
    lap(work, Phase.SKETCH.value)


def sketch_rows(
    workspace: Workspace,
    supply: CouplingSupply,
    *,
    level: int,
    pairs: Pairs,
    clusters: Array,
    sizes: Array,
    weights: Batches,
    kind: Kind,
) -> Blocks:
    """For each cluster, a narrow real Y with Y Yᵀ ≈ Re Σ_j S_ij diag(w_j)² S_ijᴴ, over all sides.
    Absent weights are 1."""
    widths, weights = SKETCH_COPIES * (sizes // 2 + 8), in_type(weights, kind.dtype)
    out = Blocks.zeros(block_ids(clusters), sizes, widths, kind.dtype)
    known = tables(_Operands(blocks=[], by_cluster=weights, out=[out], core=[]), kind.dtype)
    for (i, j), blocks in supply.couplings(workspace, level, native_pairs(pairs)):
        operands = known._replace(blocks=table(blocks, kind.dtype))
        workspace.call(_fold, kind.dtype, operands=operands, i=i, j=j, sides=kind.sides)
    if kind.dtype.kind != "c":
        return out
    parts = {key: np.hstack([block.real, block.imag]) for key, block in out.items()}
    return Blocks.of(parts, out.data.real.dtype)


@compiled
def _project(
    state: Array, like: Array, operands: _Operands, i: Array, j: Array, sides: int
) -> None:
    work, known = begin(state, like), pointers(operands)
    core = find(work, known.core, 0, 0)
    for p in range(len(i)):
        marked, both = mark(work), get(work, known.blocks, i[p], j[p])
        left, right = get(work, known.by_cluster, i[p], 0), get(work, known.by_cluster, j[p], 0)
        half, out = scratch(work, left.rows, right.cols), get(work, known.out, i[p], j[p])
        for side in range(sides):
            block = side_of(both, side, sides)
            gemm(work, 1.0, columns(left, 0, block.rows), block, 0.0, columns(half, 0, block.cols))
            if core.rows != ABSENT:
                of_update = columns(left, block.rows, core.rows)
                added = columns(half, block.cols, core.rows)
                gemm(work, 1.0, of_update, side_of(core, side, sides), 0.0, added)
            gemm_nt(work, 1.0, half, right, 1.0, side_of(out, side, sides))
        release(work, marked)
    lap(work, Phase.COUPLE.value)


def project(
    workspace: Workspace,
    *,
    supply: CouplingSupply,
    level: int,
    pairs: Pairs,
    maps: Batches,
    core: Batches,
    kind: Kind,
    dtype: DTypeLike,
) -> Bundle:
    """The couplings P_i diag(S_ij, C) P_jᵀ in the new bases, where the `core` C of a low-rank
    update may be absent."""
    (i, j), maps = native_pairs(pairs), in_type(maps, kind.dtype)
    rows, cols = row_counts(maps, i), kind.sides * row_counts(maps, j)
    out = Blocks.zeros(block_ids(i, j), rows, cols, kind.dtype)
    add_projected(
        workspace, supply, level=level, pairs=pairs, maps=maps, sides=kind.sides, out=out, core=core
    )
    return Bundle(blocks=out.astype(dtype))


def add_projected(
    workspace: Workspace,
    supply: CouplingSupply,
    *,
    level: int,
    pairs: Pairs,
    maps: Batches,
    sides: int,
    out: Blocks,
    core: Batches = (),
) -> None:
    """Add what `project` gives to the same blocks of `out`."""
    dtype, run = out.data.dtype, workspace.call if out.device is None else workspace.run
    known = tables(_Operands(blocks=[], by_cluster=maps, out=[out], core=core), dtype, out.device)
    for (i, j), blocks in supply.couplings(workspace, level, native_pairs(pairs)):
        operands = known._replace(blocks=table(blocks, dtype, out.device))
        run(_project, dtype, operands=operands, i=i, j=j, sides=sides)


@compiled
def _add_products(
    state: Array, like: Array, operands: _Operands, i: Array, j: Array, sides: int
) -> None:
    work, known = begin(state, like), pointers(operands)
    core = get(work, known.core, 0, 0)
    for p in range(len(i)):
        marked, out = mark(work), get(work, known.out, i[p], j[p])
        left, right = get(work, known.by_cluster, i[p], 0), get(work, known.by_cluster, j[p], 0)
        copy(work, get(work, known.blocks, i[p], j[p]), out)
        half = scratch(work, right.rows, right.cols)
        for side in range(sides):
            gemm(work, 1.0, side_of(core, side, sides), right, 0.0, half)
            gemm_tn(work, 1.0, left, half, 1.0, side_of(out, side, sides))
        release(work, marked)
    lap(work, Phase.MULTIPLY.value)


def add_products(
    workspace: Workspace, *, near: Batches, factors: Batches, core: Batches, kind: Kind
) -> Bundle:
    """D_ij + X_i C X_jᵀ for all these blocks, where `factors` holds each X_iᵀ."""
    outs = [Blocks(batch.index, np.empty_like(batch.data)) for batch in near]
    dtype, sides = kind
    factors = in_type(factors, dtype)
    for batch, out in zip(near, outs, strict=True):
        known = tables(_Operands(blocks=[batch], by_cluster=factors, out=[out], core=core), dtype)
        workspace.call(_add_products, dtype, operands=known, i=batch.i, j=batch.j, sides=sides)
    return Bundle(blocks=outs)
