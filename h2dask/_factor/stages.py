"""The wiring of Algorithm 1: how each level is cut into shards, and what each task reads."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._factor.augment import Augment
from h2dask._factor.color import (
    LOG_ABS_DET,
    POSITIVE,
    SIZE,
    SKELETON,
    STATS,
    TURNS,
    Settings,
    skeletonize_color,
)
from h2dask._factor.data import FACTOR_PARTS, FactorData, FactorLevel
from h2dask._factor.gather import ColorInputs
from h2dask._factor.merge import FarBlocks, MergeInputs, merge
from h2dask._factor.rims import rims_and_interiors
from h2dask._factor.start import member_sizes
from h2dask._factor.watch import Watch
from h2dask._matrix.algebra.strengths import with_strengths
from h2dask._matrix.algebra.supply import Stored
from h2dask._matrix.data import H2Data
from h2dask._matrix.entries import Evaluated
from h2dask._matrix.finish import regroup
from h2dask._matrix.memory import watched
from h2dask._matrix.stages import Wiring, near_stage
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph, bundled
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists, children
from h2dask._structure.schedule import Fill, Schedule

_SECONDS_PER_FLOP = 4e-11


class Start(NamedTuple):
    """What a level starts from, by member."""

    sizes: Field
    blocks: Field
    maps: Field | None
    sizes_part: str = "sizes"


class Stowed(NamedTuple):
    """A level's share of the factor, and the pieces that sum it up."""

    plan: Schedule
    field: Field
    summaries: list[Piece]


@dataclass(frozen=True)
class Factoring:
    """What the levels of one factorization share."""

    graph: Graph
    matrix: H2Data
    threshold: float
    augment: int
    dtype: np.dtype

    def cast(self, name: str, level: int, field: Field, parts: tuple[str, ...]) -> Field:
        if self.dtype == self.matrix.dtype:
            return field
        stage = Stage(f"cast_{name}", level)
        return regroup(self.graph, stage, field, {part: part for part in parts}, self.dtype)

    @cached_property
    def bases(self) -> dict[int, Field]:
        parts = tuple({*self.matrix.basis_parts, "strengths"})
        fields = with_strengths(self.graph, self.matrix)
        return {level: self.cast("bases", level, field, parts) for level, field in fields.items()}

    @cached_property
    def watch(self) -> Watch:
        return Watch.of(self.matrix, self.threshold, self.dtype, self.graph.engine)

    def inadmissible(self) -> Start:
        self.watch.check()
        matrix, tree = self.matrix, self.matrix.partition.tree
        if matrix.near is None:
            near = near_stage(Wiring.of(self.graph, matrix, self.dtype), matrix.nugget)
        else:
            near = self.cast("near", tree.depth, matrix.near, ("blocks",))
        leaves = np.arange(1 << tree.depth)
        sizes = self.graph.given(Bundle(sizes=member_sizes(leaves, tree.sizes(tree.depth))))
        return Start(Field.of(len(leaves), [(leaves, sizes)]), near, None)

    def level(self, plan: Schedule, fill: Fill, start: Start) -> "Level":
        return Level(self, plan, fill, start, self._shards(plan))

    def _shards(self, plan: Schedule) -> list[Shard]:
        tree, below = self.matrix.partition.tree, self.watch.skeletons.get(plan.level + 1)
        size = tree.size / plan.count
        if below is not None:
            size = min(size, 2.0 * below + 8)
        elif plan.level < tree.depth:
            size = 0.0  # the root, after all but the unstable directions are gone
        degree = len(plan.near.members) / plan.count
        numbers = self.matrix.sides * (2 if self.dtype.kind == "c" else 1)
        flops = numbers**1.5 * size**3 * (degree**2 / 8 + 2 * degree + 16)
        seconds = plan.count * (flops * _SECONDS_PER_FLOP + 2e-5)
        nbytes = plan.count * size**2 * (1 + degree / 2) * self.dtype.itemsize * self.matrix.sides
        return self.graph.engine.shards(plan.count, seconds / plan.color_count, nbytes)

    def run(self, levels: list[Stowed]) -> FactorData:
        fetch = [piece for level in levels for piece in level.summaries]
        outcome = self.graph.run([level.field for level in levels], fetch, self.matrix.facts())

        def finish(level: Stowed) -> FactorLevel:
            stats = np.concatenate([outcome.value(piece) for piece in level.summaries])
            return FactorLevel(
                schedule=level.plan,
                field=outcome.kept(level.field),
                sizes=stats[:, SIZE].astype(np.int64),
                skeleton_sizes=stats[:, SKELETON].astype(np.int64),
                positive=int(stats[:, POSITIVE].sum()),
                log_abs_det=math.fsum(stats[:, LOG_ABS_DET]),
                turns=math.fsum(stats[:, TURNS]) % 1,
            )

        return FactorData(
            tree=self.matrix.partition.tree,
            dtype=self.dtype,
            levels=tuple(map(finish, levels)),
            threshold=self.threshold,
            runs=(outcome.run,),
            sides=self.matrix.sides,
            scaling=self.matrix.scaling,
        )


def _summary(_: Workspace, stats: Batches) -> Array:
    rows = np.concatenate([batch.data.reshape(-1, STATS) for batch in stats])
    return rows[np.argsort(np.concatenate([batch.i for batch in stats]))]


class Level:
    """One level while it is being wired."""

    def __init__(
        self, whole: Factoring, plan: Schedule, fill: Fill, start: Start, shards: list[Shard]
    ) -> None:
        self.whole, self.graph, self.plan, self.fill = whole, whole.graph, plan, fill
        self.start, self.shards, self.bases = start, shards, whole.bases.get(plan.level)
        self.far = whole.matrix.partition.far[plan.level].upper()
        self.reach = Lists.joined(plan.near.upper(), fill.pairs.upper(), self.far)
        self.lists = Field.of(plan.count, [(s.clusters, self._lists(s)) for s in shards])
        self.colors = rims_and_interiors(plan, shards)
        # The field names its pieces ahead; each task reads only those of earlier colors.
        self.done = Field.of(
            plan.count,
            (
                (clusters, self.graph.piece(Stage("eliminate", plan.level, color), shard))
                for shard, by_color in self.colors
                for color, clusters in by_color.items()
            ),
        )

    def _lists(self, shard: Shard) -> Piece:
        lists = Bundle(
            near=self.plan.in_turn(self.plan.near, shard.clusters),
            inherited=self.fill.inherited.blocks(shard.clusters),
            far=self.far.blocks(shard.clusters),
            reach=self.reach.blocks(shard.clusters),
        )
        return self.graph.given(lists, shard.home)

    def skeletonize_color(self, color: int) -> None:
        whole, plan = self.whole, self.plan
        for shard, by_color in self.colors:
            if (clusters := by_color.get(color)) is not None:
                self.graph.add(
                    Stage("eliminate", plan.level, color),
                    shard,
                    skeletonize_color,
                    inputs=self._color_inputs(shard, clusters),
                    turns=plan.turns[clusters],
                    waits=plan.waits[clusters],
                    settings=Settings(
                        clusters=plan.count,
                        span=plan.span,
                        sides=whole.matrix.sides,
                        threshold=float(whole.threshold),
                        norm=whole.matrix.scales.norm,
                    ),
                    method=None if whole.augment == Augment.AUTO else int(whole.augment),
                    dtype=whole.dtype,
                )

    def _color_inputs(self, shard: Shard, clusters: Array) -> Task:
        plan, start, read = self.plan, self.start, self.graph.read
        around = np.union1d(plan.near.union(clusters), self.fill.inherited.union(clusters))
        earlier, members = plan.earlier.union(clusters), children(clusters, plan.span)
        holders = children(around[around <= clusters[-1]], plan.span)
        evaluated = self.bases if self.whole.matrix.on_demand else None
        return self.graph.record(
            ColorInputs,
            near=read(self.lists, "near", shard),
            inherited=read(self.lists, "inherited", shard),
            sizes=read(start.sizes, start.sizes_part, shard, children(around, plan.span)),
            start=read(start.blocks, "blocks", shard, holders, touching=members),
            maps=read(start.maps if self.bases else None, "maps", shard, members),
            bases=read(self.bases, "blocks", shard, clusters),
            strengths=read(self.bases, "strengths", shard, clusters),
            weights=read(evaluated, "weights", shard, clusters),
            layouts=read(self.done, "layouts", shard, earlier),
            transforms=read(self.done, "transforms", shard, earlier),
            panels=read(self.done, "panels", shard, earlier),
        )

    def add_factor(self) -> Stowed:
        """Each shard's share of the factor, apart from what only the merge needs."""
        graph, number, shares, summaries = self.graph, self.plan.level, [], []
        for shard in self.shards:
            parts = [graph.read(self.done, part, shard) for part in FACTOR_PARTS]
            piece = graph.add(Stage("store", number), shard, bundled, FACTOR_PARTS, *parts)
            shares.append((shard.clusters, piece))
            stats = graph.read(self.done, "stats", shard)
            summaries.append(graph.add(Stage("summary", number), shard, _summary, stats))
        return Stowed(self.plan, Field.of(self.plan.count, shares), summaries)

    def merge(self) -> Start:
        plan, shares = self.plan, []
        couplings = self.whole.matrix.couplings.get(plan.level)
        if couplings is not None:
            couplings = self.whole.cast("far", plan.level, couplings, ("blocks",))
        for shard in self.shards:
            piece = self.graph.add(
                Stage("merge", plan.level),
                shard,
                merge,
                inputs=self._merge_inputs(shard),
                far=self._far_blocks(shard, couplings),
                maps=self.graph.read(self.done, "maps", shard),
                clusters=shard.clusters,
                count=plan.count,
                span=plan.span,
                sides=self.whole.matrix.sides,
                dtype=self.whole.dtype,
            )
            shares.append((shard.clusters, piece))
        merged = Field.of(plan.count, shares)
        if not self.whole.watch.is_needed:
            return Start(merged, merged, merged)
        judge = partial(self.whole.watch.judge, plan.level)
        return Start(
            watched(self.graph, plan.level, merged, "sizes", judge), merged, merged, "watched"
        )

    def _merge_inputs(self, shard: Shard) -> Task:
        plan, start, read, own = self.plan, self.start, self.graph.read, shard.clusters
        near, reach = plan.near.union(own), self.reach.union(own)
        started = np.union1d(near, self.fill.inherited.union(own))
        return self.graph.record(
            MergeInputs,
            near=read(self.lists, "near", shard),
            far=read(self.lists, "far", shard),
            reach=read(self.lists, "reach", shard),
            sizes=read(start.sizes, start.sizes_part, shard, children(reach, plan.span)),
            start=read(start.blocks, "blocks", shard, children(own, plan.span)),
            layouts=read(self.done, "layouts", shard, np.union1d(near, reach)),
            transforms=read(self.done, "transforms", shard, started[started >= shard.start]),
            panels=read(self.done, "panels", shard, near),
            projected=read(self.done, "projected", shard, reach, touching=near),
        )

    def _far_blocks(self, shard: Shard, couplings: Field | None) -> Task | None:
        if self.bases is None:
            return None
        graph, matrix = self.graph, self.whole.matrix
        around = np.union1d(shard.clusters, self.far.union(shard.clusters))
        if matrix.on_demand:
            supply = graph.record(
                Evaluated,
                source=matrix.source_in(graph),
                points=graph.read(matrix.bases[self.plan.level], "skeletons", shard, around),
                dtype=self.whole.dtype,
            )
        else:
            supply = graph.record(Stored, batches=graph.read(couplings, "blocks", shard))
        part = "weighted_maps" if matrix.on_demand else "maps"
        return graph.record(
            FarBlocks,
            supply=supply,
            level=self.plan.level,
            pairs=graph.constant(self.far.pairs(shard.clusters), shard.home),
            maps=graph.read(self.done, part, shard, around),
        )
