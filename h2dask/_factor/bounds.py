"""How much a color stage may write. Bounds can be generous: pages never written cost nothing."""

from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.jit import brief, inner
from h2dask._batch.native import pointer
from h2dask._batch.table import Writer, integers, row_length
from h2dask._batch.workspace import Workspace
from h2dask._factor.eliminate import ColorOutputs
from h2dask._factor.gather import ColorInputs
from h2dask._factor.panel import cluster_of
from h2dask._factor.start import Start, cluster_size


class Rows(NamedTuple):
    """Sums over the block rows of some clusters."""

    height: int
    diagonal: int  # entries of the diagonal blocks
    blocks: int
    entries: int
    maps: int  # entries, of a map from the basis to each cluster
    weighted_maps: int


@inner
def _sizes_only(sizes: Array, span: int) -> Start:
    return Start(pointer(sizes), pointer(sizes), span, 0, 1)


@inner
def _rank(bases: Array, i: int) -> int:
    return integers(pointer(bases), i).cols if row_length(pointer(bases), i) else 0  # only a shape


@brief
def _sums(
    near: Array, sizes: Array, bases: Array, weights: Array, ordinals: Array, span: int
) -> tuple[int, ...]:
    start = _sizes_only(sizes, span)
    height = diagonal = blocks = entries = maps = weighted = 0
    for ordinal in ordinals:
        i = cluster_of(ordinal)
        size, neighbors = cluster_size(start, i), integers(pointer(near), i)
        height, diagonal, blocks = height + size, diagonal + size * size, blocks + neighbors.rows
        maps, weighted = maps + size * _rank(bases, i), weighted + size * _rank(weights, i)
        for p in range(neighbors.rows):
            entries += size * cluster_size(start, cluster_of(neighbors.start[p]))
    return height, diagonal, blocks, entries, maps, weighted


@brief
def pair_entries(sizes: Array, ordinals: Array, others: Array, span: int) -> int:
    """The entries of one side of the blocks between these pairs of clusters."""
    start, entries = _sizes_only(sizes, span), 0
    for p in range(len(ordinals)):
        entries += cluster_size(start, cluster_of(ordinals[p])) * cluster_size(
            start, cluster_of(others[p])
        )
    return entries


def block_rows(tables: ColorInputs, ordinals: Array, span: int) -> Rows:
    """The sizes of one side of these clusters' rows, from the `tables` of a task's inputs."""
    return Rows(*_sums(tables.near, tables.sizes, tables.bases, tables.weights, ordinals, span))


def color_writers(
    workspace: Workspace,
    tables: ColorInputs,
    ordinals: Array,
    span: int,
    sides: int,
    stats: int,
    dtype: np.dtype,
) -> ColorOutputs:
    """Room for what these clusters leave, with so many `stats` for each."""
    rows, count = block_rows(tables, ordinals, span), len(ordinals)
    return ColorOutputs(
        layouts=Writer(count, 2 * (rows.blocks + count), np.int64, workspace, on_host=True),
        transforms=Writer(count, sides * rows.diagonal, dtype, workspace),
        panels=Writer(count, sides * rows.entries, dtype, workspace),
        projected=Writer(rows.blocks, sides * rows.entries, dtype, workspace),
        maps=Writer(count, rows.maps, dtype, workspace),
        weighted_maps=Writer(count, rows.weighted_maps, dtype, workspace),
        stats=Writer(count, stats * count, np.float64, workspace, on_host=True),
    )
