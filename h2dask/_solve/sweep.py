"""Algorithm 3, as a graph of colored stages: forward up the levels, and backward down. O(n).

With A ≈ G J Gᵀ, a sweep's forward half is G⁻¹, and its backward half is G⁻ᵀ J.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array, Blocks, Bundle, block_ids, prefix_sum
from h2dask._factor.data import FactorData, FactorLevel
from h2dask._matrix.matvec import sweep_seconds
from h2dask._matrix.wiring import around, stage_of
from h2dask._policy.costs import SECONDS_PER_COMMAND
from h2dask._profile.records import NO_COLOR, Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Shard
from h2dask._runtime.graph import Graph, bundled
from h2dask._solve import substitution
from h2dask._structure.lists import children
from h2dask._structure.schedule import Schedule
from h2dask._vectors.graphs import Wired, apply_wired, give, row_positions, take
from h2dask._vectors.partitioned import Vectors

_SOLVES = 4  # that a factor is expected to serve, and that must pay for moving its blocks


class Step(NamedTuple):
    color: int  # its wave
    shard: Shard
    clusters: Array  # in the order of elimination
    earlier: Array  # their neighbors in other steps that come before them,
    later: Array  # and after them


_latest: WeakKeyDictionary[Schedule, tuple[list[Shard], list[Step]]] = WeakKeyDictionary()


def waves(schedule: Schedule, shards: list[Shard]) -> Array:
    """For each cluster, the most borders between shards that a chain of earlier neighbors crosses.

    Wave 0 is all that a shard can do on its own, which is most of it. The later ones lie along its
    borders, and there are at most as many as colors.
    """
    wave = np.zeros(schedule.count, np.int64)
    owner = np.repeat(np.arange(len(shards)), [shard.stop - shard.start for shard in shards])
    for _, clusters in schedule.by_color(np.arange(schedule.count)) if len(shards) > 1 else ():
        i, j = schedule.earlier.pairs(clusters)
        np.maximum.at(wave, i, wave[j] + (owner[i] != owner[j]))
    return wave


def _steps(schedule: Schedule, shards: list[Shard]) -> Iterator[Step]:
    stage = waves(schedule, shards)
    for shard in shards:
        in_order = shard.clusters[np.argsort(schedule.colors[shard.clusters], kind="stable")]
        for number in np.flatnonzero(np.bincount(stage[in_order])).tolist():
            clusters = in_order[stage[in_order] == number]
            around = schedule.near.union(clusters)
            earlier, later = around[stage[around] < number], around[stage[around] > number]
            yield Step(NO_COLOR if len(shards) == 1 else number, shard, clusters, earlier, later)


def steps_of(schedule: Schedule, shards: list[Shard]) -> list[Step]:
    """A step for each shard and wave. The bits are those of one for each color."""
    latest = _latest.get(schedule)
    if latest is None or latest[0] != shards:
        latest = _latest[schedule] = shards, [*_steps(schedule, shards)]
    return latest[1]


def _seconds(level: FactorLevel, engine: Engine, columns: int) -> float:
    if engine.device == CPU:
        return sweep_seconds(level.field.nbytes, columns)
    return (2.5 * level.schedule.near.total + 12 * level.schedule.count) * SECONDS_PER_COMMAND


def _cut_levels(factor: FactorData, engine: Engine, columns: int) -> list[list[Shard]]:
    """Shards wait for each other at every color, so on a cluster a level that is less work than
    that is first brought together on fewer workers."""
    work = [(x, _seconds(x, engine, columns)) for x in factor.levels]
    widths = {
        x.field: width
        for x, seconds in work
        if (width := engine.best_width(x.field, seconds, x.schedule.color_count, 2 * _SOLVES))
    }
    engine.settle(factor.fields, widths)
    return [engine.strips(x.field, seconds, x.schedule.color_count) for x, seconds in work]


@dataclass(frozen=True, eq=False)
class SweepLevel:
    """One level of one solve. Its `colors` are cut by shard, and joined into waves."""

    graph: Graph
    level: FactorLevel
    shards: list[Shard]
    colors: list[Step]
    member_sizes: Array
    side: int
    sides: int

    def _field(self, name: str) -> Field:
        """A stage's results, named ahead; each task reads only those that come before it."""
        schedule, piece = self.level.schedule, self.graph.piece
        shares = (
            (s.clusters, piece(Stage(name, schedule.level, s.color), s.shard)) for s in self.colors
        )
        return Field.of(schedule.count, shares)

    @cached_property
    def y(self) -> Field:
        return self._field("forward")

    @cached_property
    def x(self) -> Field:
        return self._field("backward")

    def _blocks(self, step: Step) -> Argument:
        def read(part: str) -> Argument:
            return self.graph.read(self.level.field, part, step.shard, step.clusters)

        return self.graph.record(
            substitution.Factor,
            layouts=read("layouts"),
            transforms=read("transforms"),
            panels=read("panels"),
            side=self.side,
            sides=self.sides,
        )

    def _vectors(self, field: Field | None, part: str, shard: Shard, rows: Array) -> Argument:
        return self.graph.read(field, part, shard, rows, halo=False)

    def apply_forward(self, step: Step, b_hat: Field) -> None:
        level, schedule = self.level, self.level.schedule
        shard, clusters = step.shard, step.clusters
        self.graph.add(
            Stage("forward", schedule.level, step.color),
            shard,
            substitution.forward,
            factor=self._blocks(step),
            clusters=clusters,
            redundant_sizes=level.sizes[clusters] - level.skeleton_sizes[clusters],
            near_blocks=schedule.near.total_in(clusters),
            span=schedule.span,
            rhs=self._vectors(b_hat, "vectors", shard, children(clusters, schedule.span)),
            terms=self._vectors(self.y, "terms", shard, step.earlier),
        )

    def upsweep(self) -> Field:
        level, schedule = self.level, self.level.schedule

        def inputs(shard: Shard) -> dict[str, Any]:
            return {
                "clusters": shard.clusters,
                "skeleton_sizes": level.skeleton_sizes[shard.clusters],
                "layouts": self.graph.read(level.field, "layouts", shard),
                "terms": self._vectors(self.y, "terms", shard, around(schedule.near, shard)),
            }

        return stage_of(
            self.graph, Stage("upsweep", schedule.level), self.shards, substitution.upsweep, inputs
        )

    def apply_backward(self, step: Step, y: Field, above: "SweepLevel | None") -> None:
        schedule, shard, clusters = self.level.schedule, step.shard, step.clusters[::-1]
        parent_span = above.level.schedule.span if above else 1
        parents = np.concatenate([clusters, step.earlier]) // parent_span
        self.graph.add(
            Stage("backward", schedule.level, step.color),
            shard,
            substitution.backward,
            factor=self._blocks(step),
            clusters=clusters,
            member_sizes=self.member_sizes[children(clusters, schedule.span)],
            parent_span=parent_span,
            y=self._vectors(y, "y", shard, clusters),
            above=self._vectors(above.x if above else None, "vectors", shard, parents),
            solved=self._vectors(self.x, "vectors", shard, step.later),
        )


class Sweep:
    """One solve's graph, and the ways in and out of it."""

    def __init__(self, factor: FactorData, engine: Engine, columns: int, side: int = 0) -> None:
        self.factor, self.graph = factor, Graph("solve", engine)
        self.levels: list[SweepLevel] = []
        sizes = factor.tree.sizes(factor.tree.depth)
        cuts = _cut_levels(factor, self.graph.engine, columns)
        for level, shards in zip(factor.levels, cuts, strict=True):
            steps = steps_of(level.schedule, shards)
            self.levels.append(
                SweepLevel(self.graph, level, shards, steps, sizes, side, factor.sides)
            )
            sizes = level.skeleton_sizes

    def give(self, b: Vectors) -> Field:
        return give(self.graph, self.factor.tree, b, self.levels[0].shards)

    def take(self, leaves: Field, like: Vectors) -> Vectors:
        return take(self.graph, self.factor.tree, like, leaves, self.factor.facts)

    def _y_offsets(self) -> list[Array]:
        """For each level, where its clusters' redundant rows start."""
        counts = [level.sizes - level.skeleton_sizes for level in self.factor.levels]
        starts = prefix_sum([each.sum() for each in counts])
        return [start + prefix_sum(each) for start, each in zip(starts, counts, strict=False)]

    def give_y(self, y: Array) -> list[Field]:
        def piece(shard: Shard, offsets: Array) -> tuple[Array, Any]:
            bounds = offsets[shard.start : shard.stop + 1]
            data = y[bounds[0] : bounds[-1]].ravel()
            blocks = Blocks.over(data, block_ids(shard.clusters), y.shape[1], np.diff(bounds))
            return shard.clusters, self.graph.given(Bundle(y=blocks), shard.worker)

        return [
            Field.of(len(offsets) - 1, [piece(shard, offsets) for shard in level.shards])
            for level, offsets in zip(self.levels, self._y_offsets(), strict=True)
        ]

    def take_y(self, like: Array) -> Array:
        graph, parts = self.graph, []
        for each in self.levels:
            stage = Stage("pick", each.level.schedule.level)
            parts.append(
                [
                    graph.add(stage, s, bundled, ["y"], graph.read(each.y, "y", s))
                    for s in each.shards
                ]
            )
        outcome, out = graph.run(fetch=sum(parts, [])), np.empty_like(like, order="C")
        for pieces, offsets in zip(parts, self._y_offsets(), strict=True):
            for batch in outcome.batches(pieces, "y"):
                out[row_positions(batch, offsets)] = batch.on(None).data.reshape(-1, like.shape[1])
        return out


def solve(factor: FactorData, b: Vectors, engine: Engine, side: int = 0) -> Vectors:
    """A⁻¹ b, or on side 1 A⁻ᵀ b, for (n, k) vectors of the factor's type."""

    def wire(engine: Engine) -> Wired:
        sweep = Sweep(factor, engine, b.shape[1], side)
        _forward(sweep, given := sweep.give(b))
        x = _backward(sweep, [level.y for level in sweep.levels])
        return Wired(sweep.graph, given, x, factor.facts)

    return apply_wired(factor, side, factor.tree, b, engine, wire)


def _forward(sweep: Sweep, b_hat: Field) -> None:
    for level in sweep.levels:  # the root's one color is the dense top-level solve
        for color in level.colors:
            level.apply_forward(color, b_hat)  # with diagonalForward, since U includes L⁻ᵀ
        if level is not sweep.levels[-1]:
            b_hat = level.upsweep()


def _backward(sweep: Sweep, ys: list[Field]) -> Field:
    above = None
    for level, y in zip(reversed(sweep.levels), reversed(ys), strict=True):
        for color in reversed(level.colors):
            level.apply_backward(color, y, above)  # with diagonalBackward
        above = level  # downsweep: its members read their parts of x in place
    return sweep.levels[0].x


def solve_forward(factor: FactorData, b: Array, engine: Engine) -> Array:
    """G⁻¹ b. Its rows go by level and then by cluster."""
    sweep = Sweep(factor, engine, b.shape[1])
    _forward(sweep, sweep.give(b))
    return sweep.take_y(like=b)


def solve_backward(factor: FactorData, y: Array, engine: Engine) -> Array:
    """G⁻ᵀ J y, for rows in the order of `solve_forward`."""
    sweep = Sweep(factor, engine, y.shape[1])
    return sweep.take(_backward(sweep, sweep.give_y(y)), like=y)
