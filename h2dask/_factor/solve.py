"""Algorithm 3, as a graph of colored stages: forward up the levels, and backward down. O(n).

With A ≈ G J Gᵀ, the forward sweep is G⁻¹, and the backward sweep is G⁻ᵀ J.
"""

import numpy as np

from h2dask._batch.blocks import Array, Blocks, Bundle, block_ids, prefix_sum
from h2dask._factor import sweeps
from h2dask._factor.data import FACTOR_PARTS, FactorData, FactorLevel
from h2dask._matrix.matvec import sweep_seconds
from h2dask._matrix.vectors import give_vectors, row_positions, take_vectors
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph, bundled
from h2dask._runtime.records import NO_COLOR, Run, Stage
from h2dask._structure.lists import children

_Tasks = list[tuple[int, Shard, Array]]  # color, shard, clusters


def solve(factor: FactorData, b: Array, engine: Engine) -> tuple[Array, Run]:
    """A⁻¹ b for an (n, k) array of the factor's precision, in the caller's order."""
    sweep = _Sweep(factor, engine, b.shape[1])
    return sweep.finish(sweep.backward(sweep.forward(b)))


def solve_forward(factor: FactorData, b: Array, engine: Engine) -> Array:
    """G⁻¹ b. Its rows go by level and then by cluster."""
    sweep = _Sweep(factor, engine, b.shape[1])
    ys = sweep.forward(b)
    parts = [
        [
            sweep.graph.add(
                Stage("pick", x.schedule.level), s, bundled, ["y"], sweep.graph.read(y, "y", s)
            )
            for s in shards
        ]
        for x, y, shards in zip(factor.levels, ys, sweep.shards, strict=True)
    ]
    outcome = sweep.graph.run(fetch=sum(parts, []))
    out, start = np.empty_like(b, order="C"), 0
    for level, pieces in zip(factor.levels, parts, strict=True):
        offsets = start + prefix_sum(level.sizes - level.skeleton_sizes)
        for batch in outcome.batches(pieces, "y"):
            out[row_positions(batch, offsets)] = batch.data.reshape(-1, b.shape[1])
        start = offsets[-1]
    return out


def solve_backward(factor: FactorData, y: Array, engine: Engine) -> Array:
    """G⁻ᵀ J y, for rows in the order of `solve_forward`."""
    sweep, ys, start = _Sweep(factor, engine, y.shape[1]), [], 0
    for level, shards in zip(factor.levels, sweep.shards, strict=True):
        offsets, shares = start + prefix_sum(level.sizes - level.skeleton_sizes), []
        for shard in shards:
            bounds = offsets[shard.start : shard.stop + 1]
            data = y[bounds[0] : bounds[-1]].ravel()
            blocks = Blocks.over(data, block_ids(shard.clusters), y.shape[1], np.diff(bounds))
            shares.append((shard.clusters, sweep.graph.given(Bundle(y=blocks), shard.home)))
        ys.append(Field.of(level.schedule.count, shares))
        start = offsets[-1]
    return sweep.finish(sweep.backward(ys))[0]


class _Sweep:
    """Wires the stages of one solve."""

    def __init__(self, factor: FactorData, engine: Engine, columns: int) -> None:
        self.factor, self.graph = factor, Graph("solve", engine)
        self.shards, self.tasks = [], []
        for level in factor.levels:
            plan, seconds = level.schedule, sweep_seconds(level.field.nbytes, columns)
            shards = engine.follow(level.field, seconds / plan.color_count)
            tasks = [(c, s, clusters) for s in shards for c, clusters in plan.by_color(s.clusters)]
            if len(shards) == 1 and seconds < plan.color_count * engine.grain:
                # A color here is less work than scheduling it, so one task takes them in turn.
                tasks = [(NO_COLOR, shards[0], np.concatenate([task[2] for task in tasks]))]
            self.shards.append(shards)
            self.tasks.append(tasks)

    def _field(self, name: str, level: FactorLevel, tasks: _Tasks) -> Field:
        number, piece = level.schedule.level, self.graph.piece
        shares = ((clusters, piece(Stage(name, number, c), shard)) for c, shard, clusters in tasks)
        return Field.of(level.schedule.count, shares)

    def _factor_parts(self, level: FactorLevel, shard: Shard, clusters: Array) -> list:
        return [self.graph.read(level.field, part, shard, clusters) for part in FACTOR_PARTS]

    def forward(self, b: Array) -> list[Field]:
        """Each level's "y"."""
        graph, ys = self.graph, []
        rhs = give_vectors(graph, self.factor.tree, b, self.shards[0])
        for level, shards, tasks in zip(self.factor.levels, self.shards, self.tasks, strict=True):
            plan, done = level.schedule, self._field("forward", level, tasks)
            redundant, degrees = level.sizes - level.skeleton_sizes, plan.near.lengths
            for color, shard, clusters in tasks:
                earlier = None if color == NO_COLOR else done
                graph.add(
                    Stage("forward", plan.level, color),
                    shard,
                    sweeps.forward,
                    *(clusters, redundant[clusters], int(degrees[clusters].sum()), plan.span),
                    *self._factor_parts(level, shard, clusters),
                    graph.read(rhs, "vectors", shard, children(clusters, plan.span), halo=False),
                    graph.read(earlier, "terms", shard, plan.earlier.union(clusters), halo=False),
                )
            ys.append(done)
            if level is not self.factor.levels[-1]:
                rhs = Field.of(plan.count, [self._upsweep(level, shard, done) for shard in shards])
        return ys

    def _upsweep(self, level: FactorLevel, shard: Shard, done: Field) -> tuple[Array, Piece]:
        graph, clusters = self.graph, shard.clusters
        givers = np.concatenate([clusters, level.schedule.later.union(clusters)])
        return clusters, graph.add(
            Stage("upsweep", level.schedule.level),
            shard,
            sweeps.upsweep,
            *(clusters, level.skeleton_sizes[clusters]),
            graph.read(level.field, "layouts", shard),
            graph.read(done, "terms", shard, givers, halo=False),
        )

    def backward(self, ys: list[Field]) -> Field:
        """The leaves' solution."""
        graph, levels, tree = self.graph, self.factor.levels, self.factor.tree
        above, parent_span = None, 1
        for number in reversed(range(len(levels))):
            level, plan = levels[number], levels[number].schedule
            member_sizes = levels[number - 1].skeleton_sizes if number else tree.sizes(tree.depth)
            done = self._field("backward", level, self.tasks[number])
            for color, shard, clusters in self.tasks[number]:
                later = None if color == NO_COLOR else done
                clusters = clusters[::-1] if color == NO_COLOR else clusters
                parents = np.concatenate([clusters, plan.earlier.union(clusters)]) // parent_span
                graph.add(
                    Stage("backward", plan.level, color),
                    shard,
                    sweeps.backward,
                    *(clusters, member_sizes[children(clusters, plan.span)], parent_span),
                    *self._factor_parts(level, shard, clusters),
                    graph.read(ys[number], "y", shard, clusters, halo=False),
                    graph.read(above, "vectors", shard, parents, halo=False),
                    graph.read(later, "vectors", shard, plan.later.union(clusters), halo=False),
                )
            above, parent_span = done, plan.span
        assert above is not None
        return above

    def finish(self, leaves: Field) -> tuple[Array, Run]:
        outcome = self.graph.run(fetch=leaves.pieces, levels=self.factor.facts)
        return take_vectors(
            self.factor.tree, outcome.batches(leaves.pieces, "vectors")
        ), outcome.run
