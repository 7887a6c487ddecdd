"""The graphs of adaptive sketching, a level at a time, from the user's checked products."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.geometry import TrueMatrix
from h2dask._build.sketching.samples import BLOCK, Chosen, decompose, peel, sample_sets
from h2dask._checks import numbers
from h2dask._entries.source import Source
from h2dask._entries.task_points import task_points
from h2dask._errors import warn_inaccurate
from h2dask._matrix import product
from h2dask._matrix.algebra.couplings import Kind
from h2dask._matrix.algebra.graph import FarPart, Rebasing, basis_rows
from h2dask._matrix.data import ExactOperator, H2Data
from h2dask._matrix.stored import Wiring, coupling_stage, near_stage
from h2dask._matrix.wiring import (
    around,
    count_ranks,
    pairs_of,
    read_rows,
    recast,
    stage_of,
    store_bases,
)
from h2dask._native.process import one_blas_thread
from h2dask._policy.costs import SECONDS_PER_CUBE
from h2dask._policy.sampling import PRODUCT_ROWS
from h2dask._policy.thresholds import (
    MOST_DISAGREEMENT,
    PRODUCT_NOISE_MARGIN,
    PRODUCT_ROUNDING,
    SKETCH_AT_LEAVES,
    SKETCH_AT_TOP,
)
from h2dask._profile.records import Stage
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Outcome, Shard
from h2dask._runtime.graph import Graph
from h2dask._structure.lists import Lists, children
from h2dask._structure.partition import Partition
from h2dask._vectors.graphs import give

Product = Callable[[Array], Any]
_MOST_SAMPLES = 4096


class Products(NamedTuple):
    """X -> A @ X, and for a nonsymmetric matrix, X -> Aᴴ @ X."""

    matvec: Product
    rmatvec: Product | None = None


def draw(products: Products, source: Source, number: int) -> Array:
    """Each side's product with the random block Ω of this number, and then Ω, in the caller's
    order. The products are those of the scaled matrix."""
    n, scaling = len(source.order), np.ones((2, len(source.order), 1))
    if source.scaling is not None:
        scaling[:, source.order, 0] = source.scaling
    omega = np.random.default_rng(number).standard_normal((n, BLOCK))
    blocks: list[Array] = []
    for side, name in enumerate(Products._fields[: source.sides]):
        y = getattr(products, name)(omega * scaling[1 - side])
        y = numbers(y, f"{name}(X)", allow_complex=source.is_complex)
        if y.shape != (n, BLOCK):
            raise ValueError(
                f"{name} returned shape {y.shape} for X of shape {(n, BLOCK)}; it must "
                "multiply every column of X"
            )
        blocks.append(scaling[side] * (y.conj() if side else y))
    return np.hstack([*blocks, omega], dtype=source.dtype)


def noise_floor(exact: ExactOperator, samples: Array, threshold: float) -> float:
    """The singular value below which samples show only the products' own error. It warns
    if that is above `threshold`."""
    return max(_side_floor(exact, samples, side, threshold) for side in range(exact.source.sides))


def _side_floor(operator: ExactOperator, samples: Array, side: int, threshold: float) -> float:
    source, n, name = operator.source, len(samples), Products._fields[side]
    rows = np.unique((np.arange(PRODUCT_ROWS) + 0.5) * n // PRODUCT_ROWS).astype(np.int64)
    omega = samples[source.order, -BLOCK:]
    found = samples[source.order[rows], side * BLOCK : (side + 1) * BLOCK]
    with one_blas_thread:
        exact = source.block(rows, np.arange(n), side) @ omega
    exact = exact + operator.nugget[rows, None] * omega[rows]
    noise, size = (float(np.sqrt(np.mean(abs(x) ** 2))) for x in (found - exact, exact))
    relative = noise / size if size else np.inf
    finding = f"`{name}` and `entries` differ by {relative:.1e} of the product"
    remedy = "check that both include the same diagonal, and use the order of `points`"
    if side:
        remedy = "check that it multiplies by the conjugate transpose, in the order of `points`"
    if noise > MOST_DISAGREEMENT * size:
        raise ValueError(f"{finding}, so they are not one matrix; {remedy}")
    if noise > max(threshold, PRODUCT_ROUNDING * size):
        warn_inaccurate(
            f"{finding}, which limits the matrix's accuracy; {remedy}. If `{name}` is "
            "approximate, pass a larger `tol`, or leave `matvec` out"
        )
    return PRODUCT_NOISE_MARGIN * noise


class _Sketch:
    """The levels that are done, and the samples of what lies beyond them."""

    def __init__(self, engine: Engine, partition: Partition, source: Source, nugget: Array) -> None:
        self.engine, self.partition, self.source = engine, partition, source
        self.depth, self.kind = partition.tree.depth, Kind(source.dtype, source.sides)
        self.bases: dict[int, Field] = {}
        self.couplings: dict[int, Field] = {}
        self.ranks: dict[int, Array] = {}
        self.samples: list[Field] = []
        self.skeletons: Field | None = None  # of the last level that is done
        graph = Graph("build", engine)
        near = near_stage(self._wiring(graph), nugget)
        self.near = self._run(graph, [near]).kept(near)

    def _wiring(self, graph: Graph) -> Wiring:
        return Wiring(graph, self.partition, task_points(graph, self.source), self.kind.dtype)

    def _run(self, graph: Graph, keep: list[Field], fetch: Any = ()) -> Outcome:
        outcome = graph.run(keep, fetch)
        return outcome

    def sizes(self, level: int) -> Array:
        return basis_rows(self.partition, self.ranks, level)

    def _peel(
        self, graph: Graph, stage: Stage, blocks: Field, lists: Lists, sizes: Array, samples: Field
    ) -> Field:
        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "blocks": read_rows(graph, blocks, lists, shard),
                "samples": graph.read(samples, "vectors", shard, around(lists, shard)),
                "clusters": shard.clusters,
                "sizes": sizes[shard.clusters],
                "pairs": pairs_of(graph, lists, shard),
            }

        return stage_of(graph, stage, blocks.shards(), peel, inputs, kind=self.kind)

    def _carry(self, graph: Graph, level: int, samples: Field) -> Field:
        """Samples in the bases of a finished level, without that level's couplings."""
        bases, ranks, span = self.bases[level], self.ranks[level], 1 if level == self.depth else 2

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "bases": graph.read(bases, "blocks", shard),
                "x": graph.read(samples, "vectors", shard, children(shard.clusters, span)),
                "clusters": shard.clusters,
                "ranks": ranks[shard.clusters],
            }

        reduced = stage_of(graph, Stage("up", level), bases.shards(), product.up, inputs, span=span)
        blocks, lists = self.couplings[level], self.partition.far[level]
        return self._peel(graph, Stage("subtract", level), blocks, lists, ranks, reduced)

    def add(self, block: Array) -> None:
        """Take the near field off new samples, and carry them through the finished levels."""
        graph, tree = Graph("build", self.engine), self.partition.tree
        given = give(graph, tree, block, self.near.shards())
        stage, lists = Stage("subtract_near", self.depth), self.partition.near[-1]
        samples = self._peel(graph, stage, self.near, lists, self.sizes(self.depth), given)
        for level in self.bases:
            samples = self._carry(graph, level, samples)
        self.samples.append(self._run(graph, [samples]).kept(samples))

    def attempt(self, level: int, threshold: float) -> tuple[Field, Array]:
        """A level's skeletons and ranks, by the samples there are."""
        graph, sizes = Graph("build", self.engine), self.sizes(level)
        span, starts = 1 if level == self.depth else 2, self.partition.tree.leaf_offsets

        def inputs(shard: Shard) -> dict[str, Any]:
            clusters, members = shard.clusters, children(shard.clusters, span)
            read = partial(graph.read, shard=shard, rows=members)
            parts = "skeletons", "values", "weights"
            below = {part: read(self.skeletons, part) for part in parts}
            sets = (read(each, "vectors") for each in self.samples)
            return {
                "clusters": clusters,
                "sizes": sizes[clusters],
                "starts": starts[clusters] if span == 1 else clusters[:0],
                "below": graph.record(Chosen, bases=(), **below),
                "samples": graph.record(sample_sets, *sets),
            }

        shards = self.engine.shards(len(sizes), float((sizes**3).sum()) * SECONDS_PER_CUBE)
        stage = Stage("skeletonize", level)
        made = stage_of(
            graph, stage, shards, decompose, inputs, threshold=threshold, kind=self.kind
        )
        counting = count_ranks(graph, level, made, "bases")
        outcome = self._run(graph, [made], counting)
        return outcome.kept(made), np.concatenate([*map(outcome.value, counting)])

    def accept(self, level: int, skeletons: Field, ranks: Array) -> None:
        """Take a level's couplings from entries, and carry the samples up."""
        graph = Graph("build", self.engine)
        bases = store_bases(graph, level, skeletons, self.kind.dtype)
        couplings = coupling_stage(self._wiring(graph), level, skeletons)
        outcome = self._run(graph, [bases, couplings])
        self.bases[level], self.couplings[level] = outcome.kept(bases), outcome.kept(couplings)
        self.skeletons, self.ranks[level] = skeletons, ranks
        for number in range(len(self.samples) if level > self.partition.top else 0):
            graph = Graph("build", self.engine)
            carried = self._carry(graph, level, self.samples[number])
            self.samples[number] = self._run(graph, [carried]).kept(carried)


def build_by_sketching(
    engine: Engine, true: TrueMatrix, threshold: float, dtype: np.dtype, *, products: Products
) -> H2Data:
    """O(n) entries, and products with about one and a half times as many vectors as the largest
    rank. `products` include the nugget."""
    partition, source, nugget = true.geometry.partition, true.source, true.nugget
    sketch = _Sketch(engine, partition, source, nugget)
    rise = 2 ** (partition.tree.depth - partition.top)
    fraction = min(SKETCH_AT_LEAVES, SKETCH_AT_TOP / rise)  # of the threshold, at the leaves
    if partition.basis_levels:
        first = draw(products, source, 0)
        floor = noise_floor(ExactOperator(source, nugget), first, fraction * threshold)
        threshold = max(threshold, floor / fraction)
        sketch.add(first)
        del first
    for height, level in enumerate(partition.basis_levels):
        while True:
            skeletons, ranks = sketch.attempt(level, threshold * fraction * 2**height)
            needed = 3 * ranks[ranks < sketch.sizes(level)].max(initial=0) // 2  # some to spare
            if needed <= BLOCK * len(sketch.samples):
                break
            if needed > _MOST_SAMPLES:
                raise ValueError(
                    f"this problem will not compress: ranks have passed {ranks.max():,}. The "
                    "matrix is too rough for this accuracy, or `matvec` is too inexact; pass a "
                    "larger `tol`, or lower `eta`"
                )
            while BLOCK * len(sketch.samples) < needed:
                sketch.add(draw(products, source, len(sketch.samples)))
        sketch.accept(level, skeletons, ranks)
    sketch.samples.clear()

    graph = Graph("build", engine)
    rebasing = Rebasing(graph, partition, sketch.ranks, sketch.kind)
    far = rebasing.compress(FarPart(sketch.bases, sketch.couplings), threshold, dtype)
    near = recast(graph, Stage("store_near", sketch.depth), sketch.near, "blocks", dtype)
    data = rebasing.finish(near, far, dtype, true.scales, threshold)
    return data
