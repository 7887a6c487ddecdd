"""Vectors on their way into and out of a graph."""

from collections.abc import Callable

import numpy as np

from h2dask._batch.blocks import (
    OFFSET,
    Array,
    Batches,
    Blocks,
    Bundle,
    block_ids,
    like_kind,
    real_dtype,
    runs,
)
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.tree import Tree

Operator = Callable[[Array], Array]

_MOST_ENTRIES = 1 << 26  # of the columns in one graph; its vectors take a few times that


def leaf_vectors(tree: Tree, x: Array, shard: Shard) -> Bundle:
    """A shard's rows of an (n, k) array in the caller's order."""
    bounds = tree.leaf_offsets[shard.start : shard.stop + 1]
    data, sizes = x.take(tree.order[bounds[0] : bounds[-1]], 0).ravel(), bounds[1:] - bounds[:-1]
    return Bundle(vectors=Blocks.over(data, block_ids(shard.clusters), x.shape[1], sizes))


def give_vectors(graph: Graph, tree: Tree, x: Array, shards: list[Shard]) -> Field:
    """An (n, k) array in the caller's order as the leaves' "vectors"."""
    graph.wide = x.shape[1] >= 8
    shares = [(s.clusters, graph.variable(leaf_vectors(tree, x, s), s.home)) for s in shards]
    return Field.of(1 << tree.depth, shares)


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


def as_real(x: Array) -> Array:
    """An (n,) or (n, k) array as real columns; a complex column becomes two."""
    if np.iscomplexobj(x):
        x = np.stack([x.real, x.imag], axis=-1)
    return x.reshape(len(x), x.size // len(x))


def as_columns(x: Array, dtype: np.dtype) -> Array:
    """An (n,) or (n, k) array as the columns that a matrix of this type can take."""
    return x.reshape(len(x), x.size // len(x)) if dtype.kind == "c" else as_real(x)


def in_double(x: Array, dtype: np.dtype) -> Array:
    return as_columns(x, dtype).astype(like_kind(np.float64, dtype), copy=False)


def from_columns(columns: Array, like: Array) -> Array:
    """The inverse of `as_columns(like)`."""
    if np.iscomplexobj(like) and not np.iscomplexobj(columns):
        columns = columns[:, ::2] + 1j * columns[:, 1::2]
    return columns.reshape(like.shape)


def ratios(a: Array, b: Array) -> Array:
    """a / b, and 0 where b is."""
    if np.all(b):
        return np.divide(a, b, dtype=np.result_type(a, b, np.float64))
    return np.divide(
        a, b, out=np.zeros(np.shape(a), np.result_type(a, b, np.float64)), where=b != 0
    )


def norms(a: Array) -> Array:
    """Of each column, even if its squares would overflow."""
    if a.dtype == np.float64:
        squares = np.einsum("ij,ij->j", a, a)
        if ((squares > 1e-250) & (squares < np.inf)).all():
            return np.sqrt(squares)
    largest = np.abs(a).max(axis=0).astype(np.float64)
    scaled = ratios(np.abs(a) if np.iscomplexobj(a) else a, largest)
    return largest * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))


def worst_ratio(errors: Array, b: Array) -> float:
    """The largest relative error of any column of b, from the errors of `as_columns(b)`."""
    sizes = norms(b.reshape(len(b), b.size // len(b)))
    if len(errors) > len(sizes):
        errors = np.hypot(errors[::2], errors[1::2])
    return float(ratios(errors, sizes).max(initial=0))


def _in_range(apply: Callable[[Array], Array], x: Array, dtype: np.dtype) -> Array:
    """Single precision has little range, so its columns are scaled, exactly, to about 1."""
    if real_dtype(dtype) == np.float64:
        return apply(x.astype(dtype, copy=False))
    sizes = np.ldexp(1.0, np.frexp(np.abs(x).max(axis=0))[1].clip(-1000, 1000))
    result = apply(np.multiply(x, 1 / sizes, out=np.empty(x.shape, dtype), casting="same_kind"))
    with np.errstate(over="ignore", invalid="ignore"):
        return (result * sizes).astype(np.result_type(dtype, x), copy=False)


def by_columns(apply: Callable[[Array], Array], x: Array, dtype: np.dtype) -> Array:
    """Extend `apply`, a linear map of (n, k) arrays of `dtype`, to vectors, complex values and
    any number of columns. The result's type follows NumPy's rules."""
    columns, step = as_columns(x, dtype), max(_MOST_ENTRIES // len(x), 1)
    chunks = [
        _in_range(apply, columns[:, first : first + step], dtype)
        for first in range(0, columns.shape[1], step)
    ]
    if len(chunks) != 1:
        chunks = [np.hstack([np.empty((len(x), 0), np.result_type(dtype, columns)), *chunks])]
    if not np.isfinite(chunks[0]).all():
        raise ValueError(
            f"the result overflows {chunks[0].dtype}; change units so that the matrix and the "
            "vectors are nearer to 1"
        )
    return from_columns(chunks[0], x)
