"""The wiring of a level whose clusters are each shared among tasks, and when that pays.

It lets 16 threads run the 3D factorization of 32,768 points 1.5 times as fast, by the bound that
`h2dask bench suite --only cores` computes. Clusters gain nothing, since each step waits for a link.
"""

from functools import cached_property

import numpy as np

from h2dask._batch.blocks import ROW_SHIFT, Array
from h2dask._factor import divided
from h2dask._factor.context import IN_COLORS, Factoring, Start
from h2dask._factor.gather import ColorInputs
from h2dask._factor.stages import Joins, Level
from h2dask._policy.tuning import tuning
from h2dask._profile.records import Stage
from h2dask._runtime.arguments import Argument
from h2dask._runtime.devices import CPU
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._structure.schedule import Pattern, Schedule

_UNDIVIDED = 0.25  # of a cluster's work in its color
_MORE_STEPS = 3  # in sequence, for each color


def pays_to_divide(whole: Factoring, schedule: Schedule) -> bool:
    engine = whole.graph.engine
    busy = schedule.count / schedule.color_count / engine.threads
    saved = IN_COLORS * whole.seconds(schedule) / schedule.count * (1 - _UNDIVIDED) * (1 - busy)
    if engine.device != CPU or not engine.shares_memory:  # a GPU spreads each cluster anyway
        return False
    if (chosen := tuning().divided) is not None:
        return chosen
    return schedule.count > 1 and saved > _MORE_STEPS * engine.step_seconds(schedule.count)


def level_of(whole: Factoring, schedule: Schedule, pattern: Pattern, start: Start) -> Level:
    return (DividedLevel if pays_to_divide(whole, schedule) else Level)(
        whole, schedule, pattern, start
    )


class DividedLevel(Level):
    eliminating, is_divided = "assemble", True
    joins: Joins

    def skeletonize_color(self, color: int) -> None:
        own = [(shard, by_color[color]) for shard, by_color in self.colors if color in by_color]
        pivots = self._field(
            [(clusters, self._pivot(color, shard, clusters)) for shard, clusters in own]
        )
        strips = self._strips(color, pivots)
        for shard, clusters in own:
            read, neighbors = self.graph.read, self.schedule.near.union(clusters)
            inputs = self.joins.inputs(
                color,
                diagonals=read(pivots, "diagonals", shard, clusters),
                directions=read(pivots, "directions", shard, clusters),
                lefts=read(pivots, "lefts", shard, clusters),
                strips=read(strips, "strips", shard, strips.among(neighbors), touching=clusters),
            )
            self.eliminate(color, shard, clusters, inputs)

    def _field(self, shares: list[tuple[Array, Piece]]) -> Field:
        return Field.of(self.schedule.count, shares)

    def _pivot(self, color: int, shard: Shard, clusters: Array) -> Piece:
        active, read = clusters[~self.schedule.deferred[clusters]], self.graph.read
        sums = None
        if color > 1:
            inputs = self.joins.inputs(color - 1)
            until = np.full(len(active), (color - 1) << ROW_SHIFT)
            piece = self._prepare("sum", color, shard, active, until, inputs)
            sums = self._field([(clusters, piece)])
        inputs = self.joins.inputs(
            color,
            sketches=read(sums, "sketches", shard, clusters),
            diagonals=read(sums, "diagonals", shard, clusters),
        )
        return self._prepare(
            "pivot", color, shard, active, self.schedule.ordinals_of(active), inputs
        )

    def _prepare(
        self, name: str, color: int, shard: Shard, clusters: Array, until: Array, inputs: Argument
    ) -> Piece:
        return self.graph.add(
            Stage(name, self.schedule.level, color),
            shard,
            divided.prepare,
            inputs=inputs,
            ordinals=self.schedule.ordinals_of(clusters),
            until=until,
            settings=self.settings,
            method=self.whole.method,
            dtype=self.whole.dtype,
        )

    def _strips(self, color: int, pivots: Field) -> Field:
        """Gather a color's panels in strips, one for each shard of its neighbors."""
        schedule, read, shares = self.schedule, self.graph.read, []
        rows, cols = schedule.near.pairs(np.flatnonzero(schedule.colors == color))
        for shard in self.shards:
            here = (rows != cols) & (shard.start <= cols) & (cols < shard.stop)
            if not here.any():
                continue
            givers, own = np.unique(rows[here]), np.unique(cols[here])
            lefts = read(pivots, "lefts", shard, givers)
            piece = self.graph.add(
                Stage("strip", schedule.level, color),
                shard,
                divided.strips,
                inputs=self.joins.inputs(color, lefts=lefts),
                pending=read(pivots, "pending", shard, givers),
                ordinals=schedule.ordinals_of(rows[here]),
                neighbors=schedule.ordinals_of(cols[here]),
                settings=self.settings,
                dtype=self.whole.dtype,
            )
            shares.append((own, piece))
        return self._field(shares)

    @cached_property
    def projected(self) -> Field:
        schedule, read, shares = self.schedule, self.graph.read, []
        for shard in self.shards:
            earlier = schedule.earlier.union(shard.clusters)
            inputs = self.graph.record(
                ColorInputs,
                near=self.listed("near", shard),
                sizes=self.sizes(shard, schedule.near.union(shard.clusters)),
                layouts=read(
                    self.factor, "layouts", shard, np.concatenate([earlier, shard.clusters])
                ),
                transforms=read(self.factor, "transforms", shard),
                panels=read(self.factor, "panels", shard, earlier),
            )
            piece = self.graph.add(
                Stage("project", schedule.level),
                shard,
                divided.project,
                inputs=inputs,
                ordinals=schedule.ordinals_of(shard.clusters),
                settings=self.settings,
                dtype=self.whole.dtype,
            )
            shares.append((shard.clusters, piece))
        return self._field(shares)
