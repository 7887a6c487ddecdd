"""The black-box route: no points and no kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask._batch.blocks import Array, Blocks, Bundle, like_kind
from h2dask._build.foreign.layout import Keyed, check_layout
from h2dask._build.scales import estimate_scales
from h2dask._checks import check_dtype, check_flag
from h2dask._entries.source import Source
from h2dask._matrix.algebra.couplings import Kind
from h2dask._matrix.algebra.graph import FarPart, Rebasing
from h2dask._matrix.algebra.operations import spectral_norm
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.matvec import matvec
from h2dask._matrix.wiring import moved, recast
from h2dask._policy.costs import SECONDS_PER_STORED_ENTRY
from h2dask._profile.calls import public
from h2dask._profile.records import Stage
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.graph import Graph


@dataclass(frozen=True, eq=False)
class _DiagonalBlocks(Source):
    """The leaves' own blocks, which show the small end of the spectrum."""

    offsets: Array
    dense: Keyed
    name = "`dense`"

    def _call(self, rows: Array, cols: Array) -> Array:
        out = np.zeros((len(rows), len(cols)), self.dtype)
        row_leaves = np.searchsorted(self.offsets, rows, "right") - 1
        col_leaves = np.searchsorted(self.offsets, cols, "right") - 1
        for leaf in np.intersect1d(row_leaves, col_leaves).tolist():
            down, across, first = row_leaves == leaf, col_leaves == leaf, self.offsets[leaf]
            block = self.dense[leaf, leaf]
            out[np.ix_(down, across)] = block[np.ix_(rows[down] - first, cols[across] - first)]
        return out


def _give(graph: Graph, blocks: Keyed, count: int, dtype: np.dtype) -> Field:
    """Blocks (i, j) of a level with `count` clusters, as a field."""
    entries = sum(block.size for block in blocks.values())
    seconds = entries * SECONDS_PER_STORED_ENTRY
    shards = graph.engine.shards(count, seconds, entries * dtype.itemsize)
    owner = np.repeat(np.arange(len(shards)), [shard.stop - shard.start for shard in shards])
    shares: list[dict[tuple[int, int], Array]] = [{} for _ in shards]
    for i, j in sorted(blocks):
        shares[owner[i]][i, j] = blocks[i, j]
    pieces = (
        (shard.clusters, graph.given(Bundle(blocks=Blocks.of(share, dtype)), shard.worker))
        for shard, share in zip(shards, shares, strict=True)
    )
    return Field.of(count, pieces)


@public("build")
def from_blocks(
    leaves: Sequence[ArrayLike],
    bases: Sequence[ArrayLike],
    transfers: Mapping[tuple[int, int], ArrayLike],
    couplings: Mapping[tuple[int, int, int], ArrayLike],
    dense: Mapping[tuple[int, int], ArrayLike],
    *,
    symmetric: bool = True,
    dtype: DTypeLike = np.float64,
    scheduler: Any = None,
    device: str | None = None,
) -> H2Matrix:
    """An H² matrix that was made elsewhere. Its bases are orthogonalized, and nothing
    is dropped.

    The tree is binary and complete. Level 0 is the root, and cluster i of a level has the
    children 2i and 2i + 1 in the next.

    Parameters
    ----------
    leaves : list of 2**depth index arrays
        Each leaf's unknowns, from left to right. A leaf may be empty.
    bases : list of arrays
        Each leaf's basis, with a row for each of its indices. Any columns will do.
    transfers : {(level, i): array}
        E of shape (rank of the cluster, rank of its parent), such that the parent's basis is
        ``vstack([U_left @ E_left, U_right @ E_right])``. Leave out those whose parent needs
        no basis.
    couplings : {(level, i, j): array}
        S such that the block between the two clusters is ``U_i @ S @ U_j.T``.
    dense : {(i, j): array}
        The blocks between leaves that no coupling covers. Of a symmetric pair, here and in
        `couplings`, give either or both.
    symmetric : bool
        If False, give both of each pair. Where columns have bases V of their own, join them to the
        rows' as ``[U, V]``, and pad the transfers and couplings with zeros to match.
    dtype, scheduler, device
        As in `from_kernel`.

    Returns
    -------
    H2Matrix

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> ones = np.ones((2, 1))
    >>> A = h2dask.from_blocks(
    ...     leaves=[[0, 1], [2, 3]],
    ...     bases=[ones, ones],
    ...     transfers={},
    ...     couplings={(1, 0, 1): [[0.5]]},
    ...     dense={(0, 0): 3 * np.eye(2), (1, 1): 3 * np.eye(2)},
    ... )
    >>> h2dask.factorize(A).solve(np.ones(4)).round(6)
    array([0.25, 0.25, 0.25, 0.25])
    """
    engine, symmetric = Engine.choose(scheduler), check_flag(symmetric, "symmetric")
    target = engine.on(device_name(device))
    layout = check_layout(leaves, bases, transfers, couplings, dense, symmetric)
    partition, dtype, graph = layout.partition, check_dtype(dtype), Graph("build", engine)
    tree, is_complex = partition.tree, layout.is_complex or dtype.kind == "c"
    diagonal = _DiagonalBlocks(
        tree.order, tree.leaf_offsets, layout.dense, symmetric=symmetric, is_complex=is_complex
    )
    kind, precision = Kind(diagonal.dtype, diagonal.sides), like_kind(dtype, diagonal.dtype)

    def give(blocks: Mapping[int, Keyed]) -> dict[int, Field]:
        return {at: _give(graph, blocks[at], 1 << at, kind.dtype) for at in partition.basis_levels}

    rebasing = Rebasing(graph, partition, layout.ranks, kind)
    far = rebasing.orthogonalize(FarPart(give(layout.bases), give(layout.couplings)), precision)
    near = _give(graph, layout.dense, 1 << tree.depth, precision)
    near = recast(graph, Stage("store_near", tree.depth), near, "blocks", precision)
    scales = estimate_scales(diagonal, tree, np.zeros(tree.size), semidefinite=False)
    data = rebasing.finish(near, far, precision, scales, threshold=0.0)
    norm = spectral_norm(lambda x: matvec(data, x.astype(precision), engine), tree.size)
    data = replace(data, scales=scales._replace(norm=max(norm, scales.norm)))
    return H2Matrix(moved(data, target))
