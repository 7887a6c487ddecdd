"""Tensor grids of Chebyshev points, and the blocks that interpolation on them gives.

These blocks are many times larger than the compressed matrix, so none is kept: a task makes the
ones it needs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle, block_ids, native, prefix_sum, runs
from h2dask._batch.linalg import gemm, gemm_tn
from h2dask._batch.mat import clear, column, scratch, window
from h2dask._batch.table import Numbers, get, pointers, table, tables
from h2dask._batch.workspace import Phase, Workspace, begin, count_flops, lap, mark, release
from h2dask._build.geometry import Geometry
from h2dask._entries.evaluator import Request
from h2dask._entries.source import KernelSource
from h2dask._matrix.algebra.couplings import Pairs
from h2dask._native.intrinsics import pointer
from h2dask._native.jit import compiled
from h2dask._structure.lists import children
from h2dask._structure.tree import Boxes, all_levels

_CHUNK = 1 << 19  # entries of couplings that exist at a time


class _NodeSource(KernelSource):
    name = "the kernel, on a Chebyshev grid,"


def _unit_nodes(order: int) -> Array:
    """Chebyshev points of the first kind in (0, 1)."""
    return 0.5 - 0.5 * np.cos((2 * np.arange(order) + 1) * np.pi / (2 * order))


@compiled
def _lagrange(
    state: Array, like: Array, x: Array, nodes: Array, flat: Array, clusters: Array, out: Array
) -> None:
    """The tensor Lagrange polynomials of each cluster, at its run of `x` in the unit cube."""
    work, first = begin(state, like), 0
    for job in range(len(clusters)):
        marked, block = mark(work), get(work, pointer(out), clusters[job], 0)
        m, done = block.rows, 1
        along, factor = scratch(work, m, 1).start, scratch(work, m, 1).start
        for p in range(m):
            block.start[p] = 1.0
        for axis in range(x.shape[1]):
            if flat[job, axis]:
                continue
            for p in range(m):
                along[p] = x[first + p, axis]
            for q in range(len(nodes) - 1, -1, -1):  # node 0 last: it overwrites the inputs
                for p in range(m):
                    factor[p] = 1.0
                for other in range(len(nodes)):
                    if other != q:
                        root, slope = nodes[other], 1 / (nodes[q] - nodes[other])
                        for p in range(m):
                            factor[p] *= (along[p] - root) * slope
                for c in range(done):
                    source, target = column(block, c), column(block, q * done + c)
                    for p in range(m):
                        target[p] = source[p] * factor[p]
            done *= len(nodes)
        count_flops(work, m * done)
        first += m
        release(work, marked)
    lap(work, Phase.EVALUATE.value)


@dataclass(frozen=True, eq=False)
class Grids:
    """A grid on each cluster's box. An axis on which the box is flat has one node."""

    points: Array  # in the tree's order
    leaf_offsets: Array
    boxes: list[Boxes]  # unscaled
    source: _NodeSource  # the kernel, as yet without points
    leaf_order: int

    @classmethod
    def of(cls, geometry: Geometry, source: KernelSource, order: int) -> "Grids":
        points, offsets = geometry.points, geometry.tree.leaf_offsets
        boxes = all_levels([Boxes.around(points, offsets[:-1])])
        none = np.empty(0, np.int64)
        bare = _NodeSource(
            none, none, source.kernel, symmetric=source.symmetric, is_complex=source.is_complex
        )
        return cls(points, offsets, boxes, bare, order)

    @property
    def depth(self) -> int:
        return len(self.boxes) - 1

    def order(self, level: int) -> int:
        return self.leaf_order + (self.depth - level) // 2

    def _box(self, level: int, clusters: Array) -> tuple[Array, Array]:
        low = self.boxes[level].low[clusters]
        return low, self.boxes[level].high[clusters] - low

    def sizes(self, level: int, clusters: Array) -> Array:
        """The number of nodes of each grid."""
        return self.order(level) ** (self._box(level, clusters)[1] > 0).sum(1)

    def nodes(self, level: int, clusters: Array, origins: Array | float = 0.0) -> Array:
        """The grids' nodes one after another, measured from each one's origin."""
        (low, width), order = self._box(level, clusters), self.order(level)
        sizes, spanned = self.sizes(level, clusters), width > 0
        strides = order ** (spanned.cumsum(1) - spanned)
        digits = runs(np.zeros_like(sizes), sizes)[:, None] // strides.repeat(sizes, 0) % order
        unit = _unit_nodes(order)[digits]
        return (low - origins).repeat(sizes, 0) + width.repeat(sizes, 0) * unit

    def interpolate(
        self, workspace: Workspace, level: int, clusters: Array, counts: Array, x: Array
    ) -> Blocks:
        """Each grid's Lagrange polynomials at its `counts` rows of x, which are measured from the
        low corner of its box."""
        width = self._box(level, clusters)[1]
        unit = x / np.where(width > 0, width, 1).repeat(counts, 0)
        out = Blocks.empty(block_ids(clusters), counts, self.sizes(level, clusters), np.float64)
        workspace.call(
            _lagrange,
            np.float64,
            x=native(unit),
            nodes=_unit_nodes(self.order(level)),
            flat=native(width == 0),
            clusters=native(clusters),
            out=table([out], np.float64),
        )
        return out

    def bases(self, workspace: Workspace, level: int, clusters: Array) -> Batches:
        """The polynomials at a leaf's points, or at the nodes of a cluster's two children."""
        low = self.boxes[level].low[clusters]
        if level == self.depth:
            starts = self.leaf_offsets[clusters]
            counts = self.leaf_offsets[clusters + 1] - starts
            x = self.points[runs(starts, counts)] - low.repeat(counts, 0)
        else:
            counts = self.sizes(level + 1, children(clusters)).reshape(-1, 2).sum(1)
            x = self.nodes(level + 1, children(clusters), low.repeat(2, 0))
        return [self.interpolate(workspace, level, clusters, counts, x)]

    def couplings(
        self, workspace: Workspace, level: int, pairs: Pairs
    ) -> Iterator[tuple[Pairs, Batches]]:
        """The kernel between pairs of grids, a chunk at a time."""
        if not len(pairs[0]):
            return
        clusters, local = np.unique(np.concatenate(pairs), return_inverse=True)
        sizes, nodes = self.sizes(level, clusters), self.nodes(level, clusters)
        source = replace(self.source, order=np.arange(len(nodes)), points=nodes)
        starts, counts = prefix_sum(sizes)[local].reshape(2, -1), sizes[local].reshape(2, -1)
        rows, cols = runs(starts[0], counts[0]), runs(starts[1], counts[1])
        row_offsets, col_offsets = prefix_sum(counts[0]), prefix_sum(counts[1])
        offsets, ids = prefix_sum(counts.prod(0)), block_ids(*pairs)
        cuts = np.flatnonzero(np.diff(offsets[:-1] // _CHUNK, prepend=-1)).tolist()
        for a, b in zip(cuts, [*cuts[1:], len(ids)], strict=True):
            data = workspace.staging(source.sides * (offsets[b] - offsets[a]), source.dtype)
            request = Request(rows, row_offsets[a : b + 1], cols, col_offsets[a : b + 1])
            source.fill(workspace, request, data)
            blocks = Blocks.over(data, ids[a:b], counts[0, a:b], source.sides * counts[1, a:b])
            yield (pairs[0][a:b], pairs[1][a:b]), [blocks]


class _Bounding(NamedTuple):
    bases: Numbers
    below: Numbers  # the children's grams
    grams: Numbers
    weights: Numbers


@compiled
def _bound(state: Array, like: Array, blocks: _Bounding, clusters: Array, is_leaf: bool) -> None:
    work, known = begin(state, like), pointers(blocks)
    for i in clusters:
        marked, u = mark(work), get(work, known.bases, i, 0)
        weighted, top = u, 0
        if not is_leaf:
            weighted = scratch(work, u.rows, u.cols)
            for child in range(2 * i, 2 * i + 2):
                g = get(work, known.below, child, 0)
                target = window(weighted, top, 0, g.rows, u.cols)
                gemm(work, 1.0, g, window(u, top, 0, g.rows, u.cols), 0.0, target)
                top += g.rows
        g, w = get(work, known.grams, i, 0), get(work, known.weights, i, 0)
        gemm_tn(work, 1.0, u, weighted, 0.0, g)
        inverse_norms = scratch(work, g.rows, 1).start
        for a in range(g.rows):
            inverse_norms[a] = column(g, a)[a] ** -0.5 if column(g, a)[a] > 0 else 0.0
        clear(work, w)
        for a in range(g.rows):  # Gershgorin's bound, for columns scaled to norm 1
            entries, total = column(g, a), 0.0
            for b in range(g.rows):
                total += abs(entries[b]) * inverse_norms[b]
            if inverse_norms[a]:
                w.start[a] = (total / inverse_norms[a]) ** 0.5
        release(work, marked)
    lap(work, Phase.ORTHOGONALIZE.value)


def bound_bases(
    workspace: Workspace, grids: Grids, level: int, clusters: Array, below: Batches
) -> Bundle:
    """The "grams" Uᵀ U from those of the children, and "weights" w with Uᵀ U ≤ diag(w)².

    Lagrange polynomials are nearly orthogonal, so the bound is close. It lets compression weigh
    a coupling in one pass over it, where a triangular factor would take a matrix product.
    """
    ids, sizes = block_ids(clusters), grids.sizes(level, clusters)
    grams, weights = (Blocks.empty(ids, sizes, cols, np.float64) for cols in (sizes, 1))
    bases = grids.bases(workspace, level, clusters)
    blocks = tables(_Bounding(bases, below=below, grams=[grams], weights=[weights]), np.float64)
    workspace.call(_bound, np.float64, blocks, native(clusters), is_leaf=level == grids.depth)
    return Bundle(grams=grams, weights=weights)
