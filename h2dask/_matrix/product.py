"""The three steps of y = A x: up through the bases, across the couplings, and down again.

Vectors are rows: a cluster's block has one row for each right-hand side. That makes a run of
points contiguous, and is the memory layout of a C-ordered (n, k) array.
"""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import COLS, ID, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.jit import compiled
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import add, dense
from h2dask._batch.native import pointer
from h2dask._batch.parts import side_of
from h2dask._batch.records import Numbers, pointers, tables
from h2dask._batch.table import get, join_members, row_block, row_length, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release
from h2dask._matrix.algebra.supply import Pairs
from h2dask._matrix.entries import Evaluated, leaf_points
from h2dask._matrix.source import Source
from h2dask._structure.lists import children


class _Step(NamedTuple):
    blocks: Numbers
    x: Numbers
    out: Numbers


def _zeros(ids: Array, sizes: Array, like: Batches) -> Blocks:
    """Vectors of these sizes, as many and as precise as those in `like`."""
    out = Blocks.empty(ids, like[0].rows[0], sizes, like[0].data.dtype)
    out.data[:] = 0
    return out


@compiled
def _up(state: Array, like: Array, step: _Step, clusters: Array, span: int) -> None:
    work, known = begin(state, like), pointers(step)
    for i in clusters:
        marked, basis, result = (
            mark(work),
            get(work, known.blocks, i, 0),
            get(work, known.out, i, 0),
        )
        joined = join_members(work, known.x, i, span, result.rows, basis.rows)
        gemm(work, 1.0, joined, basis, 0.0, result)
        release(work, marked)
    lap(work, Phase.MULTIPLY.value)


def up(
    workspace: Workspace, bases: Batches, x: Batches, clusters: Array, ranks: Array, span: int
) -> Bundle:
    """x̂_i = U_iᵀ x_i, from the `span` blocks of x that make up each cluster."""
    out, dtype = _zeros(block_ids(clusters), ranks, x), x[0].data.dtype
    step = tables(_Step(blocks=bases, x=x, out=[out]), dtype)
    workspace.call(_up, dtype, step=step, clusters=native(clusters), span=span)
    return Bundle(vectors=out)


def up_to_points(
    workspace: Workspace,
    *,
    bases: Batches,
    weights: Batches,
    skeletons: Batches,
    x: Batches,
    clusters: Array,
    ranks: Array,
    span: int,
) -> Bundle:
    """As `up`, and also R_iᵀ x̂_i "at_points", with the "points" that it stands at."""
    x_hat = up(workspace, bases, x, clusters, ranks, span)["vectors"]
    at_points = up(workspace, weights, x_hat, clusters, ranks, 1)["vectors"]
    return Bundle(vectors=x_hat, at_points=at_points, points=skeletons)


@compiled
def _across(
    state: Array, like: Array, step: _Step, first: int, stop: int, side: int, sides: int
) -> None:
    work, known = begin(state, like), pointers(step)
    for i in range(first, stop):
        own, total = get(work, known.x, i, 0), get(work, known.out, i, i)
        for position in range(row_length(known.blocks, i)):
            j, both = row_block(work.real, known.blocks, i, position)
            gemm_nt(work, 1.0, get(work, known.x, j, 0), side_of(both, side, sides), 1.0, total)
            if j != i:
                gemm(
                    work,
                    1.0,
                    own,
                    side_of(both, sides - 1 - side, sides),
                    0.0,
                    get(work, known.out, i, j),
                )
    lap(work, Phase.MULTIPLY.value)


def across(
    workspace: Workspace,
    blocks: Batches,
    x: Batches,
    clusters: Array,
    sizes: Array,
    side: int = 0,
    sides: int = 1,
) -> Bundle:
    """Apply each stored block and its transpose in one reading.

    Term (i, j) is what row i gives to cluster j; term (i, i) sums all that it gives to itself.
    """
    dtype, first, last = x[0].data.dtype, int(clusters[0]), int(clusters[-1])
    off = [b.index[(b.i != b.j) & (first <= b.i) & (b.i <= last)] for b in blocks]
    ids = np.concatenate([block_ids(clusters, clusters), *(index[:, ID] for index in off)])
    out = _zeros(ids, np.concatenate([sizes, *(index[:, COLS] // sides for index in off)]), x)
    step = tables(_Step(blocks=blocks, x=x, out=[out]), dtype)
    workspace.call(_across, dtype, step=step, first=first, stop=last + 1, side=side, sides=sides)
    return Bundle(terms=out)


def across_evaluated(
    workspace: Workspace,
    *,
    source: Source,
    points: Batches | Array,
    pairs: Pairs,
    x: Batches,
    clusters: Array,
    side: int = 0,
) -> Bundle:
    """As `across`, for blocks that are evaluated, applied and dropped a chunk at a time. `points`
    are the clusters' skeletons, or for near blocks the leaves' offsets."""
    (i, j), dtype = pairs, x[0].data.dtype
    if isinstance(points, np.ndarray):
        points = [leaf_points(points, np.union1d(clusters, j))]
    sizes = np.zeros(max(batch.i.max(initial=0) for batch in points) + 1, np.int64)
    for batch in points:
        sizes[batch.i] = batch.rows
    givers, takers = (np.concatenate([clusters, each[i != j]]) for each in pairs)
    out = _zeros(block_ids(givers, takers), sizes[takers], x)
    step = tables(_Step(blocks=[], x=x, out=[out]), dtype)
    for (rows, _), blocks in Evaluated(source, points, dtype).couplings(workspace, 0, pairs):
        step = step._replace(blocks=table(blocks, dtype))
        workspace.call(
            _across,
            dtype,
            step=step,
            first=int(rows[0]),
            stop=int(rows[-1]) + 1,
            side=side,
            sides=source.sides,
        )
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


def collect(
    workspace: Workspace, *, clusters: Array, sizes: Array, own: Batches, above: Batches = ()
) -> Bundle:
    """For each cluster of a run, the sum of the terms given to it on its level and from above."""
    out, dtype = _zeros(block_ids(clusters), sizes, own), own[0].data.dtype
    for terms in filter(None, (own, above)):
        workspace.call(
            _collect,
            dtype,
            terms=table(terms, dtype),
            givers=np.unique(np.concatenate([batch.i for batch in terms])),
            out=table([out], dtype),
            first=int(clusters[0]),
            stop=int(clusters[-1]) + 1,
        )
    return Bundle(vectors=out)


@compiled
def _down(state: Array, like: Array, step: _Step, clusters: Array, span: int) -> None:
    work, known = begin(state, like), pointers(step)
    for i in clusters:
        basis, first = get(work, known.blocks, i, 0), get(work, known.out, i, span * i)
        members = dense(first.start, first.rows, basis.rows)  # they lie side by side
        gemm_nt(work, 1.0, get(work, known.x, i, 0), basis, 0.0, members)
    lap(work, Phase.MULTIPLY.value)


def _give(
    workspace: Workspace, bases: Batches, y: Batches, clusters: Array, member_sizes: Array
) -> Blocks:
    """U_i ŷ_i, as terms (i, member)."""
    dtype, span = y[0].data.dtype, len(member_sizes) // len(clusters)
    out = _zeros(block_ids(np.repeat(clusters, span), children(clusters, span)), member_sizes, y)
    step = tables(_Step(blocks=bases, x=y, out=[out]), dtype)
    workspace.call(_down, dtype, step=step, clusters=native(clusters), span=span)
    return out


def down(
    workspace: Workspace,
    *,
    bases: Batches,
    weights: Batches,
    clusters: Array,
    sizes: Array,
    member_sizes: Array,
    own: Batches,
    above: Batches,
) -> Bundle:
    """Collect ŷ_i, and give U_i ŷ_i to the members of each cluster. If there are `weights`, the
    level's `own` terms stand at the skeletons' points."""
    if weights:
        at_points = collect(workspace, clusters=clusters, sizes=sizes, own=own)["vectors"]
        own = [_give(workspace, weights, at_points, clusters, sizes)]
    y = collect(workspace, clusters=clusters, sizes=sizes, own=own, above=above)["vectors"]
    return Bundle(terms=_give(workspace, bases, y, clusters, member_sizes))
