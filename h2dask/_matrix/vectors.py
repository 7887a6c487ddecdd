"""Vectors on their way into and out of a graph."""

from collections.abc import Callable

import numpy as np

from h2dask._batch.blocks import OFFSET, Array, Batches, Blocks, Bundle, block_ids, runs
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import Tree

_MOST_ENTRIES = (
    1 << 26
)  # of the columns that go through one graph; its vectors are a few times that


def give_vectors(graph: Graph, tree: Tree, x: Array, shards: list[Shard]) -> Field:
    """An (n, k) array in the caller's order as the leaves' "vectors"."""
    offsets, shares = tree.leaf_offsets, []
    for shard in shards:
        bounds = offsets[shard.start : shard.stop + 1]
        data = x.take(tree.order[bounds[0] : bounds[-1]], 0).ravel()
        blocks = Blocks.over(data, block_ids(shard.clusters), x.shape[1], np.diff(bounds))
        shares.append((shard.clusters, graph.given(Bundle(vectors=blocks), shard.home)))
    return Field.of(len(offsets) - 1, shares)


def row_positions(batch: Blocks, offsets: Array) -> Array:
    """For each k-vector in a batch's buffer, its row, given where each cluster's rows start."""
    as_stored = np.argsort(batch.index[:, OFFSET])
    return runs(offsets[batch.i[as_stored]], batch.cols[as_stored])


def take_vectors(tree: Tree, batches: Batches) -> Array:
    """Batches of the leaves' vectors as an (n, k) array in the caller's order."""
    count = int(batches[0].rows[0])
    out = np.empty((tree.size, count), batches[0].data.dtype)
    target = out[:, 0] if count == 1 else out  # NumPy scatters numbers faster than short rows
    for batch in batches:
        positions = row_positions(batch, tree.leaf_offsets)
        target[tree.order[positions]] = batch.data.reshape(-1, *target.shape[1:])
    return out


def by_columns(apply: Callable[[Array], Array], x: Array, dtype: np.dtype) -> Array:
    """Extend `apply`, a linear map of (n, k) arrays of `dtype`, to vectors, complex values and
    any number of columns."""
    if np.iscomplexobj(x):
        parts = by_columns(apply, np.stack([x.real, x.imag], axis=-1).reshape(len(x), -1), dtype)
        return (parts[:, ::2] + 1j * parts[:, 1::2]).reshape(x.shape)
    columns = x[:, None] if x.ndim == 1 else x
    step = max(_MOST_ENTRIES // len(x), 1)
    chunks = [
        apply(columns[:, first : first + step].astype(dtype, copy=False))
        for first in range(0, columns.shape[1], step)
    ]
    if len(chunks) == 1:
        return chunks[0].reshape(x.shape)
    return np.concatenate([np.empty((len(x), 0), dtype), *chunks], axis=1)
