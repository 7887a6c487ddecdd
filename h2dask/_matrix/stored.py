"""The blocks that come straight from entries, near blocks and couplings, and their stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import sparray

from h2dask._batch.blocks import ID, OFFSET, ROWS, Array, Batches, Blocks, Bundle, block_ids, native
from h2dask._batch.linalg import gemm, gemm_nt
from h2dask._batch.mat import add, columns, copy, dense, diagonal_of, scratch, side_of
from h2dask._batch.table import Writer, emit, get, table
from h2dask._batch.workspace import Phase, Workspace, begin, lap, mark, release, take
from h2dask._entries.evaluator import Evaluator, Points, evaluate_pairs, point_count
from h2dask._entries.source import Source
from h2dask._entries.task_points import TaskPoints
from h2dask._matrix.algebra.couplings import Pairs, native_pairs, row_counts
from h2dask._matrix.data import H2Data
from h2dask._matrix.wiring import around, pairs_of, regroup, stage_of
from h2dask._native.intrinsics import pointer
from h2dask._native.jit import compiled
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.partition import Partition
from h2dask._vectors.partitioned import Partitioned, is_uniform

_NOTHING = np.empty(0, np.int64)
SECONDS_PER_ENTRY = 3e-9


def points_of(clusters: Batches | Array) -> Points:
    """The clusters' `Points`, from their skeletons or from the leaves' offsets, and valid while
    those are."""
    if isinstance(clusters, np.ndarray):
        return Points(offsets=native(clusters, np.int64), lists=_NOTHING)
    return Points(offsets=_NOTHING, lists=table(clusters, np.int64))


@compiled
def _near(
    state: Array,
    like: Array,
    entries: Evaluator,
    leaves: Points,
    i: Array,
    j: Array,
    nugget: Array,
    writer: Array,
) -> None:
    work, sides, first = begin(state, like), entries.sides, 0
    while first < len(i):
        marked, left = mark(work), 0
        row, stop = evaluate_pairs(work, entries, leaves, i, j, first)
        for p in range(first, stop):
            width, top = point_count(leaves, j[p]), leaves.offsets[i[p]] - leaves.offsets[i[0]]
            both = emit(work.real, pointer(writer), i[p], j[p], row.rows, sides * width)
            for side in range(sides):
                block = side_of(both, side, sides)
                copy(work, columns(side_of(row, side, sides), left, width), block)
                if i[p] == j[p]:
                    own = dense(take(work, work.real, width), 1, width)
                    for q in range(width):
                        own.start[q] = nugget[min(top + q, len(nugget) - 1)]
                    add(work, own, diagonal_of(block))
            left += width
        first = stop
        release(work, marked)
        lap(work, Phase.EVALUATE.value)


def near_blocks(
    workspace: Workspace,
    source: Source,
    offsets: Array,
    pairs: Pairs,
    nugget: complex | Array,
    dtype: DTypeLike,
) -> Bundle:
    """The dense blocks of these leaf pairs. `nugget` is for the points of their rows."""
    i, j = native_pairs(pairs)
    rows, cols = (offsets[side + 1] - offsets[side] for side in (i, j))
    precision = dtype if source.correction is None else source.dtype  # its entries may cancel ours
    is_corrected = source.correction is not None  # by NumPy, and so on the host
    entries = source.sides * int(rows @ cols)
    writer = Writer(len(i), entries, precision, workspace, on_host=is_corrected)
    (workspace.call if is_corrected else workspace.run)(
        _near,
        precision,
        entries=source.evaluator(None if is_corrected else workspace.device),
        leaves=points_of(offsets),
        i=i,
        j=j,
        nugget=np.array(nugget, source.dtype, ndmin=1),
        writer=writer.state,
    )
    blocks = writer.finish()
    if source.correction is not None:
        for side in range(source.sides):
            _correct(blocks, source.correction.T if side else source.correction, offsets, side)
    return Bundle(blocks=blocks.astype(dtype).on(workspace.device))


def _correct(blocks: Blocks, correction: sparray, offsets: Array, side: int) -> None:
    """Add the entries that fall in these near blocks, which are whole rows of the upper half."""
    top, bottom = offsets[[blocks.i[0], blocks.i[-1] + 1]]
    entries = correction[top:bottom].tocoo()
    rows, cols = entries.coords[0] + top, entries.coords[1]
    i, j = (np.searchsorted(offsets, x, "right") - 1 for x in (rows, cols))
    rows, cols, values, i, j = (x[i <= j] for x in (rows, cols, entries.data, i, j))
    index = blocks.index[np.searchsorted(blocks.index[:, ID], block_ids(i, j))]
    across = cols - offsets[j] + side * (offsets[j + 1] - offsets[j])
    blocks.data[index[:, OFFSET] + across * index[:, ROWS] + rows - offsets[i]] += values


@compiled
def _add_weighted(
    state: Array,
    like: Array,
    entries: Evaluator,
    skeletons: Points,
    i: Array,
    j: Array,
    maps: Array,
    out: Array,
) -> None:
    work, sides, first = begin(state, like), entries.sides, 0
    while first < len(i):
        marked, left, own = mark(work), 0, get(work, pointer(maps), i[first], 0)
        row, stop = evaluate_pairs(work, entries, skeletons, i, j, first)
        half = scratch(work, own.rows, row.cols)
        gemm(work, 1.0, own, row, 0.0, half)
        for p in range(first, stop):
            right, both = get(work, pointer(maps), j[p], 0), get(work, pointer(out), i[p], j[p])
            for side in range(sides):
                block = columns(side_of(half, side, sides), left, right.cols)
                gemm_nt(work, 1.0, block, right, 1.0, side_of(both, side, sides))
            left += right.cols
        first = stop
        release(work, marked)
        lap(work, Phase.COUPLE.value)


class Evaluated(NamedTuple):
    """Couplings that are evaluated when they are needed, and never kept."""

    source: Source
    skeletons: Batches

    def add_to(self, workspace: Workspace, pairs: Pairs, maps: Batches, out: Blocks) -> None:
        """Add M_i A[s_i, s_j] M_jᵀ to the blocks of these pairs, for the `maps` M."""
        (i, j), dtype = native_pairs(pairs), out.data.dtype
        workspace.run(
            _add_weighted,
            dtype,
            entries=self.source.evaluator(workspace.device),
            skeletons=points_of(self.skeletons),
            i=i,
            j=j,
            maps=table(maps, dtype, workspace.device),
            out=table([out], dtype, workspace.device),
        )


def couplings(
    workspace: Workspace,
    source: Source,
    pairs: Pairs,
    skeletons: Batches,
    weights: Batches,
    dtype: DTypeLike,
) -> Bundle:
    """S_ij = R_i A[s_i, s_j] R_jᵀ for these far pairs."""
    rows, cols = (row_counts(weights, side) for side in pairs)
    blocks = Blocks.zeros(
        block_ids(*pairs), rows, source.sides * cols, source.dtype, workspace.empty
    )
    doubles = [batch.astype(source.dtype) for batch in weights]
    Evaluated(source, skeletons).add_to(workspace, pairs, doubles, blocks)
    return Bundle(blocks=blocks.astype(dtype))


@compiled
def _largest(
    state: Array, like: Array, entries: Evaluator, leaves: Points, i: Array, j: Array, out: Array
) -> None:
    work, first = begin(state, like), 0
    while first < len(i):
        marked, left = mark(work), 0
        row, stop = evaluate_pairs(work, entries, leaves, i, j, first)
        for p in range(first, stop):
            width = point_count(leaves, j[p])
            for side in range(entries.sides):
                block = columns(side_of(row, side, entries.sides), left, width)
                for q in range(block.rows * width):
                    out[p] = max(out[p], abs(block.start[q]))
            left += width
        first = stop
        release(work, marked)


def largest_entries(workspace: Workspace, source: Source, offsets: Array, pairs: Pairs) -> Array:
    """The largest magnitude in the block of each pair of leaves."""
    (i, j), out = native_pairs(pairs), np.zeros(len(pairs[0]))
    workspace.call(_largest, source.dtype, source.evaluator(), points_of(offsets), i, j, out)
    return out


@dataclass(frozen=True)
class Wiring:
    """What the stages of a build share."""

    graph: Graph
    partition: Partition
    source: TaskPoints
    dtype: np.dtype
    seconds_per_entry: float = SECONDS_PER_ENTRY / 2  # to evaluate it, on all sides

    @classmethod
    def of(cls, graph: Graph, matrix: H2Data, dtype: np.dtype) -> "Wiring":
        """The wiring of a matrix that evaluates its blocks on demand."""
        assert matrix.exact is not None
        seconds = matrix.sides * matrix.exact.source.seconds_per_entry
        return cls(graph, matrix.partition, matrix.source_in(graph), dtype, seconds)


def near_stage(wiring: Wiring, nugget: Array, readers: Sequence[Shard] = ()) -> Field:
    """The leaves' dense blocks, with `nugget` (in the tree's order) on the diagonal. On a cluster
    they are made on the workers of their `readers`, if those are known."""
    graph, partition = wiring.graph, wiring.partition
    tree, upper = partition.tree, partition.near[-1].upper()
    entries, uniform = partition.near_entries / 2, is_uniform(nugget)
    diagonal = Partitioned.of(nugget, graph.engine)

    def inputs(shard: Shard) -> dict[str, Any]:
        ends = tree.leaf_offsets[[shard.start, shard.stop]]
        source, offsets = wiring.source.at_leaves(tree, upper, shard)
        return {
            "pairs": pairs_of(graph, upper, shard),
            "nugget": nugget[0].item() if uniform else diagonal.read(graph, shard, *ends),
            "source": source,
            "offsets": offsets,
        }

    seconds = entries * (wiring.seconds_per_entry + SECONDS_PER_ENTRY / 2)  # and to store it
    stage, shards = Stage("near", tree.depth), graph.engine.shards(len(upper), seconds, 8 * entries)
    if graph.engine.remote and len(readers) > len(shards):
        shards = list(readers)
    return stage_of(graph, stage, shards, near_blocks, inputs, dtype=wiring.dtype)


def coupling_stage(wiring: Wiring, level: int, skeletons: Field) -> Field:
    graph, upper = wiring.graph, wiring.partition.far[level].upper()

    def inputs(shard: Shard) -> dict[str, Any]:
        rows, held = around(upper, shard), wiring.source
        source, points = held.at_skeletons(graph.read(skeletons, held.part, shard, rows))
        return {
            "pairs": pairs_of(graph, upper, shard),
            "source": source,
            "skeletons": points,
            "weights": graph.read(skeletons, "weights", shard, rows),
        }

    stage, shards = Stage("couple", level), skeletons.shards()
    return stage_of(graph, stage, shards, couplings, inputs, dtype=wiring.dtype)


def storing(graph: Graph, matrix: H2Data) -> H2Data:
    """Wire the blocks of a matrix that evaluates on demand. They exist once the graph has run."""
    wiring, parts = Wiring.of(graph, matrix, matrix.dtype), ("blocks", "strengths")
    return replace(
        matrix,
        near=near_stage(wiring, matrix.nugget),
        bases={
            level: regroup(graph, Stage("store", level), field, {p: p for p in parts}, matrix.dtype)
            for level, field in matrix.bases.items()
        },
        couplings={level: coupling_stage(wiring, level, f) for level, f in matrix.bases.items()},
        source=None,
    )


def stored(matrix: H2Data, engine: Engine) -> H2Data:
    """The same matrix with all its blocks in memory."""
    if not matrix.on_demand:
        return matrix
    graph = Graph("build", engine)
    pending = storing(graph, matrix)
    outcome = graph.run(pending.fields)
    return pending.with_fields(outcome.kept)
