"""How much of a cluster's far field lies along each column of its basis.

The default build knows these as it goes. For other matrices they are read off the couplings:

    w_i² = the row sums of squares of S_i*, and of E_i diag(w_parent).

With them a factorization can drop what its own threshold does not need.
"""

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids
from h2dask._batch.jit import compiled, inner
from h2dask._batch.mat import Mat, column, columns, sum_of_squares
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.table import ABSENT, find, get, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap
from h2dask._matrix.algebra.supply import Pairs, native_pairs
from h2dask._matrix.data import H2Data
from h2dask._matrix.wiring import pairs_of, read_rows
from h2dask._policy.costs import SECONDS_PER_READ_BYTE
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage


@inner
def _add_row_squares(block: Mat, squares: Pointer) -> None:
    for q in range(block.cols):
        entries = column(block, q)
        for p in range(block.rows):
            squares[p] += entries[p].real ** 2 + entries[p].imag ** 2


@compiled
def _add_squares(
    state: Array, like: Array, couplings: Array, out: Array, i: Array, j: Array
) -> None:
    work = begin(state, like)
    for p in range(len(i)):
        own = get(work, pointer(out), i[p], 0)
        squares, rank = own.start, own.rows
        block = find(work, pointer(couplings), i[p], j[p])
        if block.rows != ABSENT:
            _add_row_squares(block, squares)
        else:
            block = get(work, pointer(couplings), j[p], i[p])
            for q in range(block.cols):  # each side's columns in turn
                squares[q % rank] += sum_of_squares(work, columns(block, q, 1))
    lap(work, Phase.COMPRESS.value)


def _strengths(
    workspace: Workspace,
    *,
    bases: Batches,
    couplings: Batches,
    above: Batches,
    pairs: Pairs,
    clusters: Array,
    ranks: Array,
    first_ranks: Array | None,
    dtype: np.dtype,
) -> Bundle:
    """The "strengths" of these clusters, and the squares of them that each child has "inherited".
    `first_ranks` are those of the first children."""
    out = Blocks.zeros(block_ids(clusters), ranks, 1, dtype)
    (i, j), couplings = native_pairs(pairs), [batch.on(None) for batch in couplings]
    workspace.call(_add_squares, dtype, table(couplings, dtype), table([out], dtype), i, j)
    shares = {child: share for batch in above for (_, child), share in batch.items()}
    transfers = {i: basis for batch in bases for (i, _), basis in batch.on(None).items()}
    below: dict[tuple[int, int], Array] = {}
    for place, ((cluster, _), squares) in enumerate(out.items()):
        squares += shares.get(cluster, 0)
        if first_ranks is not None:
            both = transfers[cluster] ** 2 @ squares
            halves = np.split(both, [first_ranks[place]])
            below |= {(cluster, 2 * cluster + side): halves[side] for side in range(2)}
    np.sqrt(out.data, out=out.data)
    return Bundle(blocks=bases, strengths=out, inherited=Blocks.of(below, dtype))


def with_strengths(graph: Graph, matrix: H2Data) -> dict[int, Field]:
    """The matrix's bases, as fields that also have the part "strengths"."""
    if matrix.has_strengths:
        return dict(matrix.bases)
    made: dict[int, Field] = {}
    for level in reversed(matrix.partition.basis_levels):
        far, below, shares = matrix.partition.far[level], matrix.ranks.get(level + 1), []
        bases, couplings = matrix.bases[level], matrix.couplings[level]
        for shard in graph.engine.follow(bases, couplings.nbytes * SECONDS_PER_READ_BYTE):
            clusters = shard.clusters
            piece = graph.add(
                Stage("strengths", level),
                shard,
                _strengths,
                bases=graph.read(bases, "blocks", shard),
                couplings=read_rows(graph, couplings, far, shard),
                above=graph.read(made.get(level - 1), "inherited", shard, clusters // 2),
                pairs=pairs_of(graph, far, shard),
                clusters=clusters,
                ranks=matrix.ranks[level][clusters],
                first_ranks=None if below is None else below[2 * clusters],
                dtype=matrix.dtype,
            )
            shares.append((clusters, piece))
        made[level] = Field.of(len(far), shares)
    return made
