"""What the levels of one factorization share: its shards, and its forecast of its own memory."""

import math
from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import ID, ROW_SHIFT, Array, Batches, Blocks, Bundle
from h2dask._factor.augment import Augment
from h2dask._factor.color import DET_PHASE, LOG_ABS_DET, POSITIVE, SIZE, SKELETON
from h2dask._factor.data import FACTOR_PARTS, FactorData, FactorLevel
from h2dask._factor.layout import member_sizes
from h2dask._matrix.algebra.graph import with_strengths
from h2dask._matrix.data import H2Data
from h2dask._matrix.matvec import sweep_seconds
from h2dask._matrix.stored import Wiring, near_stage
from h2dask._matrix.wiring import regroup
from h2dask._policy.costs import SECONDS_PER_COMMAND, SECONDS_PER_FLOP, CostModel, Ranks, revised
from h2dask._policy.plans import FactorPlan
from h2dask._profile.records import Stage
from h2dask._runtime.devices import CPU
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.memory import DOUBT, Budget, check_tasks_fit, free_memory
from h2dask._structure.schedule import Schedule

# A running task's scratch and unfinished output. 64 threads took 1/50 of the peak each, in 3D.
_SHARE_PER_THREAD, _MOST_PER_THREAD = 1 / 40, 256e6
IN_COLORS = 0.6  # of a level's work; the rest is the merge


def _ranks_at(matrix: H2Data, threshold: float) -> dict[int, float]:
    """Ranks go about as the square of the digits that are kept."""
    norm, least = matrix.scales.norm, np.finfo(float).eps * matrix.scales.norm or 1.0
    kept, had = (math.log(max(norm / max(x, least), 2)) for x in (threshold, matrix.threshold))
    return {level: k * min(kept / had, 1) ** 2 for level, k in matrix.mean_ranks.items()}


class PeakForecast(NamedTuple):
    costs: CostModel
    skeletons: Ranks  # as they are expected
    itemsize: int
    budget: Budget

    @classmethod
    def of(
        cls, matrix: H2Data, threshold: float, dtype: np.dtype, engine: Engine
    ) -> "PeakForecast":
        costs = matrix.partition.costs(matrix.sides)
        budget = Budget("the factorization", free_memory(engine))
        return cls(costs, costs.skeletons(_ranks_at(matrix, threshold)), dtype.itemsize, budget)

    @property
    def nbytes(self) -> float:
        return self.costs.factor_peak(self.skeletons) * self.itemsize

    @property
    def is_needed(self) -> bool:
        """Revising makes each level wait for the last, so a job with room to spare goes without."""
        return 5 * self.nbytes > self.budget.free

    def affordable(self, engine: Engine) -> Engine:
        """The engine with no more threads than the memory that is left over can serve."""
        per_thread = min(_SHARE_PER_THREAD * self.nbytes, _MOST_PER_THREAD)
        return engine.within(self.budget.free - DOUBT * self.nbytes, per_thread)

    def check(self, engine: Engine) -> None:
        self.budget.check(self.nbytes)
        check_tasks_fit(self.nbytes, engine, self.costs.task_peak(self.skeletons) * self.itemsize)

    def judge(self, level: int, sizes: Batches) -> None:
        found = sum(int(batch.data.sum()) for batch in sizes) / (1 << level)
        skeletons = revised(self.skeletons, level, found)
        self.budget.check(self.costs.factor_peak(skeletons, level - 1) * self.itemsize, 1.15)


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


def _cut_by_shard(whole: Field, shards: list[Shard]) -> Field:
    """A computed field of one piece, as views for each of these shards."""
    starts, old = [shard.start for shard in shards], whole.pieces[0]
    parts: list[dict[str, list[Blocks]]] = [{name: [] for name in FACTOR_PARTS} for _ in shards]

    def shard_of(batch: Blocks, position: int) -> int:
        return bisect(starts, batch.index.item(position, ID) >> ROW_SHIFT) - 1

    for name in FACTOR_PARTS:
        for batch in old.value[name]:
            last = shard_of(batch, -1)
            while (first := shard_of(batch, 0)) < last:
                head, batch = batch.split(starts[first + 1])
                parts[first][name].append(head)
            parts[last][name].append(batch)
    bundles = (Bundle(**own) for own in parts)
    pieces = (Piece((old.key, s), None, x, x.nbytes) for s, x in enumerate(bundles))
    return Field.of(len(whole.owner), zip((s.clusters for s in shards), pieces, strict=True))


@dataclass(frozen=True)
class Factoring:
    graph: Graph
    matrix: H2Data
    plan: FactorPlan
    peak: PeakForecast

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
        self.peak.check(self.graph.engine)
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
        tree, below = self.matrix.partition.tree, self.peak.skeletons.get(schedule.level + 1)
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
                field=kept if is_cut else _cut_by_shard(kept, level.shards),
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
            sides=self.matrix.sides,
            scaling=self.matrix.scaling,
            device=self.graph.engine.device,
        )
