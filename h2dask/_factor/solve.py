"""Algorithm 3, as a graph of colored stages: forward up the levels, and backward down. O(n).

With A ≈ G J Gᵀ, the forward sweep is G⁻¹, and the backward sweep is G⁻ᵀ J.
"""

import numpy as np
from dask.task_spec import Task

from h2dask._batch.blocks import Array, Blocks, Bundle, block_ids, prefix_sum
from h2dask._factor import sweeps
from h2dask._factor.data import FactorData, FactorLevel
from h2dask._factor.steps import Step, steps_of
from h2dask._matrix.matvec import sweep_seconds
from h2dask._matrix.transit import Vectors, give, take
from h2dask._matrix.vectors import row_positions
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph, bundled
from h2dask._runtime.records import Run, Stage
from h2dask._structure.lists import children

_SOLVES = 4  # that a factor is expected to serve, and that must pay for moving its blocks


def solve(factor: FactorData, b: Vectors, engine: Engine, side: int = 0) -> tuple[Vectors, Run]:
    """A⁻¹ b, or on side 1 A⁻ᵀ b, for an (n, k) array of the factor's type in the caller's order."""
    sweep = _Sweep(factor, engine, b.shape[1], side)
    return sweep.finish(sweep.backward(sweep.forward(b)), like=b)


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
    return sweep.finish(sweep.backward(ys), like=y)[0]


def _cut_levels(factor: FactorData, engine: Engine, columns: int) -> list[list[Shard]]:
    """Shards wait for each other at every color, so on a cluster a level that is less work than
    that is first brought together on fewer workers."""
    work = [(x, sweep_seconds(x.field.nbytes, columns)) for x in factor.levels]
    widths = {
        x.field: width
        for x, seconds in work
        if (width := engine.best_width(x.field, seconds, x.schedule.color_count, 2 * _SOLVES))
    }
    engine.settle(factor.fields, widths)
    return [engine.strips(x.field, seconds, x.schedule.color_count) for x, seconds in work]


class _Sweep:
    """Wires the stages of one solve."""

    def __init__(self, factor: FactorData, engine: Engine, columns: int, side: int = 0) -> None:
        self.factor, self.graph, self.side = factor, Graph("solve", engine), side
        self.shards, self.steps = _cut_levels(factor, engine, columns), []
        for level, shards in zip(factor.levels, self.shards, strict=True):
            plan, seconds = level.schedule, sweep_seconds(level.field.nbytes, columns)
            # Where a color is less work than scheduling it, a task takes several in turn.
            brief = len(shards) == 1 and seconds < plan.color_count * engine.grain
            self.steps.append(steps_of(plan, shards, in_waves=engine.remote or brief))

    def _field(self, name: str, level: FactorLevel, steps: list[Step]) -> Field:
        number, piece = level.schedule.level, self.graph.piece
        shares = ((s.clusters, piece(Stage(name, number, s.color), s.shard)) for s in steps)
        return Field.of(level.schedule.count, shares)

    def _blocks(self, level: FactorLevel, step: Step) -> Task:
        def read(part: str) -> Task:
            return self.graph.read(level.field, part, step.shard, step.clusters)

        return self.graph.record(
            sweeps.Factor,
            layouts=read("layouts"),
            transforms=read("transforms"),
            panels=read("panels"),
            side=self.side,
            sides=self.factor.sides,
        )

    def _vectors(self, field: Field | None, part: str, shard: Shard, rows: Array) -> Task:
        return self.graph.read(field, part, shard, rows, halo=False)

    def forward(self, b: Vectors) -> list[Field]:
        """Each level's "y"."""
        graph, ys = self.graph, []
        rhs = give(graph, self.factor.tree, b, self.shards[0])
        for level, shards, steps in zip(self.factor.levels, self.shards, self.steps, strict=True):
            plan, done = level.schedule, self._field("forward", level, steps)
            redundant, degrees = level.sizes - level.skeleton_sizes, plan.near.lengths
            for step in steps:
                shard, clusters = step.shard, step.clusters
                graph.add(
                    Stage("forward", plan.level, step.color),
                    shard,
                    sweeps.forward,
                    factor=self._blocks(level, step),
                    clusters=clusters,
                    redundant_sizes=redundant[clusters],
                    near_blocks=int(degrees[clusters].sum()),
                    span=plan.span,
                    rhs=self._vectors(rhs, "vectors", shard, children(clusters, plan.span)),
                    terms=self._vectors(done, "terms", shard, step.earlier),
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
            clusters=clusters,
            skeleton_sizes=level.skeleton_sizes[clusters],
            layouts=graph.read(level.field, "layouts", shard),
            terms=self._vectors(done, "terms", shard, givers),
        )

    def backward(self, ys: list[Field]) -> Field:
        """The leaves' solution."""
        levels, tree = self.factor.levels, self.factor.tree
        above, parent_span = None, 1
        for number in reversed(range(len(levels))):
            level, plan = levels[number], levels[number].schedule
            member_sizes = levels[number - 1].skeleton_sizes if number else tree.sizes(tree.depth)
            done = self._field("backward", level, self.steps[number])
            for step in self.steps[number]:
                shard, clusters = step.shard, step.clusters[::-1]
                parents = np.concatenate([clusters, step.earlier]) // parent_span
                self.graph.add(
                    Stage("backward", plan.level, step.color),
                    shard,
                    sweeps.backward,
                    factor=self._blocks(level, step),
                    clusters=clusters,
                    member_sizes=member_sizes[children(clusters, plan.span)],
                    parent_span=parent_span,
                    y=self._vectors(ys[number], "y", shard, clusters),
                    above=self._vectors(above, "vectors", shard, parents),
                    solved=self._vectors(done, "vectors", shard, step.later),
                )
            above, parent_span = done, plan.span
        assert above is not None
        return above

    def finish(self, leaves: Field, like: Vectors) -> tuple[Vectors, Run]:
        return take(self.graph, self.factor.tree, like, leaves, self.factor.facts)
