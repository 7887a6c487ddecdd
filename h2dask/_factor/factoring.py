"""What the levels of one factorization share, and how each is cut into shards."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, Bundle
from h2dask._factor.augment import Augment
from h2dask._factor.color import DET_PHASE, LOG_ABS_DET, POSITIVE, SIZE, SKELETON
from h2dask._factor.data import FactorData, FactorLevel
from h2dask._factor.joins import cut_by_shard
from h2dask._factor.start import member_sizes
from h2dask._factor.watch import Watch
from h2dask._matrix.algebra.strengths import with_strengths
from h2dask._matrix.data import H2Data
from h2dask._matrix.finish import regroup
from h2dask._matrix.matvec import sweep_seconds
from h2dask._matrix.stages import Wiring, near_stage
from h2dask._policy.costs import SECONDS_PER_COMMAND, SECONDS_PER_FLOP
from h2dask._policy.plans import FactorPlan
from h2dask._runtime.devices import CPU
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage
from h2dask._structure.schedule import Schedule

IN_COLORS = 0.6  # of a level's work; the rest is the merge


class Start(NamedTuple):
    """What a level starts from, by member."""

    sizes: Field
    blocks: Field
    maps: Field | None
    sizes_part: str = "sizes"


class StoredLevel(NamedTuple):
    """A level's share of the factor, and the pieces that sum it up."""

    schedule: Schedule
    field: Field
    summaries: list[Piece]
    shards: list[Shard]  # by which it is to be kept


def _flops(earlier: Any, degree: Any) -> Any:
    """Those of a cluster with so many neighbors, over the cube of its size."""
    return earlier * degree / 4 + 2 * degree + 16


def _commands(degree: float) -> float:
    """Those that the host records for a GPU, which take it the same time whatever their size."""
    return 1.5 * degree**2 + 20 * degree + 200


def cluster_flops(schedule: Schedule) -> Array:
    """Each cluster's work, up to a factor. A later color has more updates to gather."""
    return _flops(schedule.earlier.lengths, schedule.near.lengths)


@dataclass(frozen=True)
class Factoring:
    graph: Graph
    matrix: H2Data
    plan: FactorPlan
    watch: Watch

    @property
    def dtype(self) -> np.dtype:
        return self.plan.dtype

    def cast(self, name: str, level: int, field: Field, parts: tuple[str, ...]) -> Field:
        if self.dtype == self.matrix.dtype:
            return field
        graph, stage, shards = self.graph, Stage(f"cast_{name}", level), None
        if field.nbytes and not graph.engine.remote:
            shards = graph.engine.follow(field, sweep_seconds(field.nbytes, 1))
        return regroup(graph, stage, field, {part: part for part in parts}, self.dtype, shards)

    @cached_property
    def bases(self) -> dict[int, Field]:
        parts = tuple({*self.matrix.basis_parts, "strengths"})
        fields = with_strengths(self.graph, self.matrix)
        return {level: self.cast("bases", level, field, parts) for level, field in fields.items()}

    def inadmissible(self, leaves: Schedule) -> Start:
        self.watch.check(self.graph.engine)
        matrix, tree = self.matrix, self.matrix.partition.tree
        if matrix.near is None:
            readers = self.shards(leaves, 1 / leaves.color_count)
            near = near_stage(Wiring.of(self.graph, matrix, self.dtype), matrix.nugget, readers)
        else:
            near = self.cast("near", tree.depth, matrix.near, ("blocks",))
        every = np.arange(leaves.count)
        sizes = self.graph.given(Bundle(sizes=member_sizes(every, tree.sizes(tree.depth))))
        return Start(Field.of(leaves.count, [(every, sizes)]), near, None)

    @property
    def method(self) -> int | None:
        return None if self.plan.augment == Augment.AUTO else int(self.plan.augment)

    def _size(self, schedule: Schedule) -> float:
        """A guess at a cluster's rows."""
        tree, below = self.matrix.partition.tree, self.watch.skeletons.get(schedule.level + 1)
        if below is not None:
            return min(tree.size / schedule.count, 2.0 * below + 8)
        # The root has only the unstable directions.
        return 0.0 if schedule.level < tree.depth else tree.size / schedule.count

    def seconds(self, schedule: Schedule) -> float:
        degree = schedule.near.total / schedule.count
        if self.graph.engine.device != CPU:
            commands = self.matrix.sides * _commands(degree)
            return schedule.count * commands * SECONDS_PER_COMMAND
        numbers = self.matrix.sides * (2 if self.dtype.kind == "c" else 1)
        flops = numbers**1.5 * self._size(schedule) ** 3 * _flops(degree / 2, degree)
        return schedule.count * (flops * SECONDS_PER_FLOP + 2e-5)

    def shards(self, schedule: Schedule, share: float) -> list[Shard]:
        """The shards of a stage that has this share of a level's work."""
        entries = self._size(schedule) ** 2 * (schedule.count + schedule.near.total / 2)
        nbytes = entries * self.dtype.itemsize * self.matrix.sides
        engine = self.graph.engine.narrowed(schedule.count)
        return engine.shards(schedule.count, share * self.seconds(schedule), nbytes)

    def run(self, levels: list[StoredLevel]) -> FactorData:
        fetch = [piece for level in levels for piece in level.summaries]
        outcome = self.graph.run([level.field for level in levels], fetch, self.matrix.facts())

        def finish(level: StoredLevel) -> FactorLevel:
            stats = np.concatenate([outcome.value(piece) for piece in level.summaries])
            kept = outcome.kept(level.field)
            is_cut = len(kept.pieces) == len(level.shards)
            return FactorLevel(
                schedule=level.schedule,
                field=kept if is_cut else cut_by_shard(kept, level.shards),
                sizes=stats[:, SIZE].astype(np.int64),
                skeleton_sizes=stats[:, SKELETON].astype(np.int64),
                positive=int(stats[:, POSITIVE].sum()),
                log_abs_det=math.fsum(stats[:, LOG_ABS_DET]),
                det_phase=math.fsum(stats[:, DET_PHASE]) % 1,
            )

        return FactorData(
            tree=self.matrix.partition.tree,
            dtype=self.dtype,
            levels=tuple(map(finish, levels)),
            threshold=self.plan.threshold,
            runs=(outcome.run,),
            sides=self.matrix.sides,
            scaling=self.matrix.scaling,
            device=self.graph.engine.device,
        )
