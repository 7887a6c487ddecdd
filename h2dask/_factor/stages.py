"""The wiring of one level of Algorithm 1: what each task reads.

A task that picks its own inputs names every earlier color of every nearby shard, and each name
costs Python. Where all shards run at once, one task joins them instead, and makes the lookup tables
for all. Every task then waits for the whole color before it, so each color is cut on its own, into
equal shares of its work. By the bound on 16 threads, a 3D factorization is 1.18 times as fast.
"""

from functools import cached_property, partial
from itertools import groupby

import numpy as np

from h2dask._batch.blocks import Array, Batches, Blocks, Bundle
from h2dask._batch.table import Tabled, table, tables
from h2dask._batch.workspace import Workspace
from h2dask._factor.color import STATS, Settings, skeletonize_color
from h2dask._factor.context import IN_COLORS, Factoring, Start, StoredLevel, cluster_flops
from h2dask._factor.data import FACTOR_PARTS
from h2dask._factor.gather import ColorInputs
from h2dask._factor.merge import FarBlocks, MergeInputs, merge
from h2dask._matrix.algebra.couplings import Stored
from h2dask._matrix.stored import Evaluated
from h2dask._matrix.wiring import pairs_of
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard, by_weight
from h2dask._runtime.graph import Graph, bundled
from h2dask._runtime.memory import watched
from h2dask._structure.lists import children
from h2dask._structure.schedule import Pattern, Schedule

_PAIR = 3  # Schur terms that cost as much as projecting a block
_WORTH_JOINING = 4  # shards
_WORTH_MOVING, _UNEVEN = 0.005, 1.15  # seconds of a cluster; the largest share over the mean


def even_colors(
    schedule: Schedule, engine: Engine, flops: Array, seconds: float
) -> list[tuple[Shard, dict[int, Array]]]:
    """Each task's color and clusters, for a level of these `seconds` and clusters' `flops`."""
    tasks, pace = [], seconds / flops.sum()
    for color, clusters in schedule.by_color(np.arange(schedule.count)):
        shards = engine.shards(len(clusters), pace * flops[clusters].sum())
        for share in by_weight(shards, flops[clusters]) if len(shards) < len(clusters) else shards:
            own = clusters[share.start : share.stop]
            tasks.append((Shard(share.number, own[0], own[-1] + 1, None), {color: own}))
    return tasks


def _join(
    workspace: Workspace, before: ColorInputs, dtype: np.dtype, **added: Batches
) -> ColorInputs:
    both = before._replace(**{name: (*getattr(before, name), *new) for name, new in added.items()})
    return ColorInputs._make(map(Tabled.of, both, tables(both, dtype, workspace.device)))


class Joins:
    """A level's joins. `start` is its `ColorInputs` before any color, and `done` its results."""

    def __init__(
        self, graph: Graph, schedule: Schedule, start: Argument, done: Field, dtype: np.dtype
    ) -> None:
        self._graph, self._before, everything = graph, [], Shard(0, 0, schedule.count, None)
        for color in range(schedule.color_count):
            last = np.flatnonzero(schedule.colors == color - 1)
            added = {part: graph.read(done, part, everything, last) for part in FACTOR_PARTS}
            piece = graph.add(
                Stage("join", schedule.level, color), everything, _join, start, dtype, **added
            )
            self._before.append(start := graph.whole(piece))

    def inputs(self, color: int, **others: Argument) -> Argument:
        """A task's `ColorInputs`, with all that the colors before this one left."""
        before = self._before[color]
        return self._graph.record(ColorInputs._replace, before, **others) if others else before


def with_tables(_: Workspace, names: tuple[str, ...], *parts: Batches) -> Bundle:
    """A task that joins all batches of some parts, and makes the tables for all their readers."""
    both = (Tabled.of(part, table(part, part[0].data.dtype, part[0].device)) for part in parts)
    return Bundle(**dict(zip(names, both, strict=True)))


def _summary(_: Workspace, stats: Batches) -> Array:
    rows = np.concatenate([batch.data.reshape(-1, STATS) for batch in stats])
    return rows[np.argsort(np.concatenate([batch.i for batch in stats]))]


def _times(batches: Batches, factor: float) -> Batches:
    return [Blocks(batch.index, float(factor) * batch.data) for batch in batches]


class Level:
    """One level while it is being wired."""

    eliminating, is_divided = "eliminate", False  # the first is the stage that leaves the panels

    def __init__(
        self, whole: Factoring, schedule: Schedule, pattern: Pattern, start: Start
    ) -> None:
        shards = whole.shards(schedule, 1 / schedule.color_count)
        self.whole, self.graph, self.schedule, self.pattern = whole, whole.graph, schedule, pattern
        self.start, self.shards, self.bases = start, shards, whole.bases.get(schedule.level)
        self._settled: dict[int, dict[str, Argument]] = {}
        self.lists = self._lists(shards)
        self.settings = Settings(
            span=schedule.span,
            sides=whole.matrix.sides,
            threshold=float(whole.plan.threshold),
            norm=whole.matrix.scales.norm,
        )
        engine = self.graph.engine
        is_joined = self.is_divided or _WORTH_JOINING <= len(shards) <= engine.threads
        is_joined &= engine.shares_memory
        if is_joined:
            seconds = whole.seconds(schedule)
            self.colors = even_colors(schedule, engine, cluster_flops(schedule), seconds)
        else:
            self.colors = [(shard, dict(schedule.by_color(shard.clusters))) for shard in shards]
        # The field names its pieces ahead; each task reads only those of earlier colors.
        self.done = Field.of(
            schedule.count,
            (
                (clusters, self.graph.piece(Stage(self.eliminating, schedule.level, color), shard))
                for shard, by_color in self.colors
                for color, clusters in by_color.items()
            ),
        )
        self.joins = self._joins() if is_joined else None

    def _joins(self) -> Joins:
        whole = Shard(0, 0, self.schedule.count, None)
        first = self.graph.record(ColorInputs, **self._before_any_color(whole))
        return Joins(self.graph, self.schedule, first, self.done, self.whole.dtype)

    def _lists(self, shards: list[Shard]) -> Field:
        """The lists that these shards read."""
        schedule, kinds = self.schedule, ("inherited", "far", "reach")

        def piece(shard: Shard) -> Piece:
            lists = {kind: getattr(self.pattern, kind).blocks(shard.clusters) for kind in kinds}
            near = schedule.in_order(schedule.near, shard.clusters)
            return self.graph.given(Bundle(near=near, **lists), shard.worker)

        return Field.of(schedule.count, [(shard.clusters, piece(shard)) for shard in shards])

    def listed(self, kind: str, shard: Shard, lists: Field | None = None) -> Argument:
        return self.graph.read(lists or self.lists, kind, shard)

    def skeletonize_color(self, color: int) -> None:
        for shard, by_color in self.colors:
            if (clusters := by_color.get(color)) is not None:
                self.eliminate(color, shard, clusters, self.color_inputs(color, shard, clusters))

    def eliminate(self, color: int, shard: Shard, clusters: Array, inputs: Argument) -> None:
        self.graph.add(
            Stage(self.eliminating, self.schedule.level, color),
            shard,
            skeletonize_color,
            inputs=inputs,
            ordinals=self.schedule.ordinals_of(clusters),
            deferred=self.schedule.deferred[clusters],
            settings=self.settings,
            method=self.whole.method,
            dtype=self.whole.dtype,
        )

    @cached_property
    def stored(self) -> Field:
        """The level's share of the factor, apart from what only the merge needs."""
        return self._regrouped(Stage("store", self.schedule.level), FACTOR_PARTS)

    @cached_property
    def factor(self) -> Field:
        """Where the merge finds the factor. With joins it is one piece, not one for each task."""
        return self.stored if self.joins else self.done

    @cached_property
    def rest(self) -> Field:
        """Where the merge finds the other results of the colors."""
        return self._for_merge(("maps", "weighted_maps", "stats"))

    @cached_property
    def projected(self) -> Field:
        """Apart from the `rest`, since it is large, and no later level reads it."""
        return self._for_merge(("projected",))

    def _for_merge(self, parts: tuple[str, ...]) -> Field:
        if not self.joins:
            return self.done
        return self._regrouped(self.graph.fresh("regroup", self.schedule.level), parts)

    def _regrouped(self, stage: Stage, parts: tuple[str, ...]) -> Field:
        graph, count = self.graph, self.schedule.count
        function = with_tables if self.joins else bundled

        def piece(shard: Shard) -> Piece:
            batches = [graph.read(self.done, part, shard) for part in parts]
            return graph.add(stage, shard, function, parts, *batches)

        shards = [Shard(0, 0, count, None)] if self.joins else self.shards
        return Field.of(count, [(shard.clusters, piece(shard)) for shard in shards])

    def sizes(self, shard: Shard, clusters: Array) -> Argument:
        """The sizes of these clusters' members."""
        members = children(clusters, self.schedule.span)
        return self.graph.read(self.start.sizes, self.start.sizes_part, shard, members)

    def color_inputs(self, color: int, shard: Shard, clusters: Array) -> Argument:
        """A task's inputs, with what the neighbors of colors before this one left."""
        if self.joins:
            return self.joins.inputs(color)
        schedule, read = self.schedule, self.graph.read
        earlier = schedule.near.union(clusters)
        earlier = earlier[schedule.colors[earlier] < color]
        if shard.number not in self._settled:
            self._settled[shard.number] = self._before_any_color(shard)
        return self.graph.record(
            ColorInputs,
            **self._settled[shard.number],
            layouts=read(self.done, "layouts", shard, earlier),
            transforms=read(self.done, "transforms", shard, earlier),
            panels=read(self.done, "panels", shard, earlier),
        )

    def _before_any_color(self, shard: Shard) -> dict[str, Argument]:
        """The inputs that all colors of a shard have in common."""
        schedule, start, read, clusters = self.schedule, self.start, self.graph.read, shard.clusters
        around, members = self.pattern.started.union(clusters), children(clusters, schedule.span)
        holders = children(around[around <= clusters[-1]], schedule.span)
        evaluated = self.bases if self.whole.matrix.on_demand else None
        return {
            "near": self.listed("near", shard),
            "inherited": self.listed("inherited", shard),
            "sizes": self.sizes(shard, around),
            "start": read(start.blocks, "blocks", shard, holders, touching=members),
            "maps": read(start.maps if self.bases else None, "maps", shard, members),
            "bases": read(self.bases, "blocks", shard, clusters),
            "strengths": self._strengths(shard, clusters),
            "weights": read(evaluated, "weights", shard, clusters),
        }

    def _strengths(self, shard: Shard, clusters: Array) -> Argument:
        batches = self.graph.read(self.bases, "strengths", shard, clusters)
        factor = self.whole.plan.far_field_weight
        return batches if factor == 1 else self.graph.record(_times, batches=batches, factor=factor)

    def add_factor(self) -> StoredLevel:
        graph, stage, stored = self.graph, Stage("summary", self.schedule.level), self.stored
        shards = stored.shards()
        stats = [graph.add(stage, s, _summary, graph.read(self.rest, "stats", s)) for s in shards]
        return StoredLevel(self.schedule, stored, stats, self.shards)

    def merge(self) -> Start:
        schedule, shares = self.schedule, []
        couplings = self.whole.matrix.couplings.get(schedule.level)
        if couplings is not None:
            couplings = self.whole.cast("far", schedule.level, couplings, ("blocks",))
        for shard in self._merge_shards():
            piece = self.graph.add(
                Stage("merge", schedule.level),
                shard,
                merge,
                inputs=self._merge_inputs(shard),
                far=self._far_blocks(shard, couplings),
                maps=self.graph.read(None if self.joins else self.rest, "maps", shard),
                clusters=shard.clusters,
                count=schedule.count,
                span=schedule.span,
                sides=self.whole.matrix.sides,
                dtype=self.whole.dtype,
            )
            shares.append((shard.clusters, piece))
        merged = Field.of(schedule.count, shares)
        self.graph.keep_order(merged.pieces)  # which frees the projected blocks soonest
        start = Start(merged, merged, self.rest if self.joins else merged)
        if self.whole.peak.is_needed:
            judge = partial(self.whole.peak.judge, schedule.level)
            sizes = watched(self.graph, schedule.level, merged, "sizes", judge)
            start = start._replace(sizes=sizes, sizes_part="watched")
        above = (field for level, field in self.whole.bases.items() if level < schedule.level)
        self.graph.submit(start.sizes, merged, *above)
        return start

    def _merge_shards(self) -> list[Shard]:
        """Shards of equal work. A row has only the blocks from its diagonal on."""
        weights = self.schedule.near.upper_paths() + _PAIR * self.pattern.reach.lengths
        count = self.schedule.count
        # It is one stage with the work of many colors. One thread keeps the colors' shards, whose
        # blocks are then freed sooner.
        if not self.graph.engine.remote and self.graph.engine.threads > 1:
            return by_weight(self.whole.shards(self.schedule, 1 - IN_COLORS), weights)
        starts = [next(run).start for _, run in groupby(self.shards, lambda shard: shard.worker)]
        loads = np.add.reduceat(weights, starts)
        is_heavy = self.whole.seconds(self.schedule) > count * _WORTH_MOVING
        is_uneven = loads.max() > _UNEVEN * loads.mean()
        if not (is_heavy and is_uneven):
            return self.shards
        return by_weight(self.shards, weights)

    def _merge_inputs(self, shard: Shard) -> Argument:
        schedule, start, read, own = self.schedule, self.start, self.graph.read, shard.clusters
        near, reach = schedule.near.union(own), self.pattern.reach.union(own)
        is_moved = self.graph.engine.remote and shard not in self.shards
        lists, started = self._lists([shard]) if is_moved else None, self.pattern.started.union(own)
        return self.graph.record(
            MergeInputs,
            **{kind: self.listed(kind, shard, lists) for kind in ("near", "far", "reach")},
            sizes=self.sizes(shard, reach),
            start=read(start.blocks, "blocks", shard, children(own, schedule.span)),
            layouts=read(self.factor, "layouts", shard, np.concatenate([near, reach])),
            transforms=read(self.factor, "transforms", shard, started[started >= shard.start]),
            panels=read(self.factor, "panels", shard, near),
            projected=read(self.projected, "projected", shard, reach, touching=near),
        )

    def _far_blocks(self, shard: Shard, couplings: Field | None) -> Argument:
        if self.bases is None:
            return None
        graph, matrix = self.graph, self.whole.matrix
        around = self.pattern.far.union(shard.clusters, with_own=True)
        if matrix.on_demand:
            held, bases = matrix.source_in(graph), matrix.bases[self.schedule.level]
            skeletons = graph.read(bases, held.part, shard, around)
            supply = graph.record(Evaluated, *held.at_skeletons(skeletons))
        else:
            supply = graph.record(Stored, batches=graph.read(couplings, "blocks", shard))
        part = "weighted_maps" if matrix.on_demand else "maps"
        return graph.record(
            FarBlocks,
            supply=supply,
            level=self.schedule.level,
            pairs=pairs_of(graph, self.pattern.far, shard),
            maps=graph.read(self.rest, part, shard, around),
        )
