"""How much a color stage may write. Bounds can be generous: pages never written cost nothing."""

import numpy as np

from h2dask._batch.blocks import COLUMN_MASK, OFFSET, Array, Batches, runs
from h2dask._batch.table import Writer
from h2dask._factor.eliminate import ColorOutputs
from h2dask._factor.gather import ColorInputs


def cluster_sizes(members: Batches, span: int) -> Array:
    """By cluster, for those whose members are all at hand."""
    known = np.concatenate([batch.i for batch in members])
    sizes = np.concatenate([batch.data[batch.index[:, OFFSET]] for batch in members])
    return np.bincount(known // span, sizes).astype(np.int64)


def row_entries(inputs: ColorInputs, clusters: Array, span: int, sides: int) -> tuple[int, int]:
    """The blocks between these clusters and their neighbors, and the entries of those."""
    (near,), sizes = inputs.near, cluster_sizes(inputs.sizes, span)
    rows = np.searchsorted(near.i, clusters)
    lengths, own = near.rows[rows], sizes[clusters]
    neighbors = near.data[runs(near.index[rows, OFFSET], lengths)] & COLUMN_MASK
    return len(neighbors), sides * int(np.repeat(own, lengths) @ sizes[neighbors])


def color_writers(
    inputs: ColorInputs, clusters: Array, span: int, sides: int, dtype: np.dtype
) -> ColorOutputs:
    own, count = cluster_sizes(inputs.sizes, span)[clusters], len(clusters)
    blocks, block_rows = row_entries(inputs, clusters, span, sides)
    maps = int(own.sum()) * max(
        (int(batch.cols.max(initial=0)) for batch in inputs.bases), default=0
    )
    return ColorOutputs(
        layouts=Writer(count, 2 * (blocks + count), np.int64),
        transforms=Writer(count, sides * int(own @ own), dtype),
        panels=Writer(count, block_rows, dtype),
        projected=Writer(blocks, block_rows, dtype),
        maps=Writer(count, maps, dtype),
        weighted_maps=Writer(count, maps if inputs.weights else 0, dtype),
    )
