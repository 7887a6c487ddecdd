"""Algorithm 1, as one graph: for each level, a stage for each color, and then the merge.

A task depends on nearby shards only, so there is no barrier between colors or levels.
O(n) for bounded ranks and sparsity constants.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from h2dask._batch.blocks import Array, Batches, Bundle
from h2dask._batch.workspace import Workspace
from h2dask._factor.color import LOG_ABS_DET, POSITIVE, SIZE, SKELETON, Settings, skeletonize_color
from h2dask._factor.data import FACTOR_PARTS, FactorData, FactorLevel
from h2dask._factor.merge import member_sizes, merge
from h2dask._matrix.data import H2Data
from h2dask._matrix.finish import recast
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field, Piece, Shard
from h2dask._runtime.graph import Graph, Outcome, bundled
from h2dask._runtime.records import Stage
from h2dask._structure.lists import Lists, children
from h2dask._structure.schedule import Schedule, fill_patterns, schedules

_SECONDS_PER_FLOP = 4e-11


class _Start(NamedTuple):
    """What a level starts from, by member."""

    sizes: Field
    blocks: Field
    couplings: Field | None


@dataclass(frozen=True)
class _Level:
    """A level while it is being wired."""

    graph: Graph
    plan: Schedule
    fill: Lists
    shards: list[Shard]
    lists: list[TaskRef]  # for each shard
    dtype: np.dtype

    def reach(self, clusters: Array) -> tuple[Array, Array]:
        """Each (i, j) that may have a block, for i in `clusters`."""
        i, j = zip(self.plan.near.pairs(clusters), self.fill.pairs(clusters), strict=True)
        return np.concatenate(i), np.concatenate(j)


def factor(
    matrix: H2Data, threshold: float, augment: int, dtype: np.dtype, engine: Engine
) -> FactorData:
    graph, plans = Graph("factor", engine), schedules(matrix.partition)

    def cast(name: str, level: int, field: Field | None) -> Field | None:
        if field is None or dtype == matrix.dtype:
            return field
        return recast(graph, Stage(f"cast_{name}", level), field, "blocks", dtype)

    near = cast("near", plans[0].level, matrix.near)
    assert near is not None
    start, stored = _Start(_leaf_sizes(graph, matrix), near, None), []
    for plan, fill in zip(plans, fill_patterns(plans), strict=True):
        level = _open_level(graph, matrix, plan, fill, dtype)
        settings = Settings(
            plan.count, plan.span, float(threshold), matrix.scales.norm, int(augment)
        )
        bases = cast("bases", plan.level, matrix.bases.get(plan.level))
        eliminated = _color_stages(level, start, bases, settings)
        stored.append(_store(level, eliminated))
        if plan is not plans[-1]:
            merged = _merge_stage(level, eliminated, matrix.ranks.get(plan.level))
            start = _Start(
                merged, merged, cast("far", plan.level, matrix.couplings.get(plan.level))
            )

    fetch = [piece for _, summaries in stored for piece in summaries]
    outcome = graph.run([field for field, _ in stored], fetch, matrix.facts())
    levels = tuple(_finish(outcome, plan, *each) for plan, each in zip(plans, stored, strict=True))
    return FactorData(matrix.partition.tree, dtype, levels, threshold, (outcome.run,))


def _leaf_sizes(graph: Graph, matrix: H2Data) -> Field:
    sizes = matrix.partition.tree.sizes(matrix.partition.tree.depth)
    leaves = np.arange(len(sizes))
    return Field.of(
        len(sizes), [(leaves, graph.given(Bundle(sizes=member_sizes(leaves, sizes, sizes))))]
    )


def _open_level(
    graph: Graph, matrix: H2Data, plan: Schedule, fill: Lists, dtype: np.dtype
) -> _Level:
    tree, below = matrix.partition.tree, matrix.ranks.get(plan.level + 1)
    size = tree.size / plan.count
    if below is not None:
        size = min(size, 3.0 * below.mean() + 16)  # two skeletons, grown by fill
    elif plan.level < tree.depth:
        size = 0.0  # the root, after all but the unstable directions are gone
    degree = len(plan.near.members) / plan.count
    seconds = plan.count * (size**3 * (degree**2 / 4 + 3 * degree + 8) * _SECONDS_PER_FLOP + 2e-5)
    nbytes = plan.count * size**2 * (1 + degree / 2) * dtype.itemsize
    shards = graph.engine.shards(plan.count, seconds / plan.color_count, nbytes)
    lists = [
        graph.constant(
            Bundle(near=plan.in_turn(plan.near, s.clusters), fill=plan.in_turn(fill, s.clusters)),
            s.home,
        )
        for s in shards
    ]
    return _Level(graph, plan, fill, shards, lists, dtype)


def _color_stages(level: _Level, start: _Start, bases: Field | None, settings: Settings) -> Field:
    graph, plan = level.graph, level.plan
    tasks = [(c, s, clusters) for s in level.shards for c, clusters in plan.by_color(s.clusters)]
    tasks.sort(key=lambda task: task[0])
    stages = [Stage("eliminate", plan.level, color) for color, _, _ in tasks]
    # The field names its pieces ahead; each task reads only those of earlier colors.
    eliminated = Field.of(
        plan.count,
        ((task[2], graph.piece(stage, task[1])) for stage, task in zip(stages, tasks, strict=True)),
    )
    for stage, (color, shard, clusters) in zip(stages, tasks, strict=True):
        around = _distinct(level.reach(clusters)[1])
        done = plan.colors[around] < color
        neighbors, members = plan.earlier.union(clusters), children(clusters, plan.span)
        waiting = children(around[~done], plan.span)
        graph.add(
            stage,
            shard,
            skeletonize_color,
            *(plan.turns[clusters], plan.waits[clusters], settings, level.dtype),
            level.lists[shard.number],
            graph.read(start.sizes, "sizes", shard, children(around, plan.span)),
            graph.read(eliminated, "layouts", shard, neighbors),
            graph.read(start.blocks, "blocks", shard, waiting, touching=members),
            graph.read(start.couplings, "blocks", shard, waiting, touching=members),
            graph.read(bases, "blocks", shard, clusters),
            graph.read(eliminated, "kept", shard, around[done], touching=clusters),
            graph.read(eliminated, "panels", shard, neighbors),
        )
    return eliminated


def _distinct(clusters: Array) -> Array:
    return np.flatnonzero(np.bincount(clusters))


def _merge_stage(level: _Level, eliminated: Field, ranks: Array | None) -> Field:
    graph, plan, shares = level.graph, level.plan, []
    for shard in level.shards:
        clusters = shard.clusters
        i, j = level.reach(clusters)
        before, later = plan.turns[j] <= plan.turns[i], plan.later.union(clusters)
        same_color = _distinct(j[before & (plan.colors[j] == plan.colors[i])])
        piece = graph.add(
            Stage("merge", plan.level),
            shard,
            merge,
            plan.turns[clusters],
            np.zeros_like(clusters) if ranks is None else ranks[clusters],
            *(plan.count, level.dtype, level.lists[shard.number]),
            graph.read(eliminated, "layouts", shard, np.concatenate([_distinct(j[before]), later])),
            graph.read(eliminated, "kept", shard),
            graph.read(eliminated, "panels", shard, later),
            graph.read(eliminated, "transforms", shard, same_color),
        )
        shares.append((clusters, piece))
    return Field.of(plan.count, shares)


def _summary(_: Workspace, stats: Batches) -> Array:
    rows = np.concatenate([batch.data.reshape(-1, 4) for batch in stats])
    return rows[np.argsort(np.concatenate([batch.i for batch in stats]))]


def _store(level: _Level, eliminated: Field) -> tuple[Field, list[Piece]]:
    """Each shard's share of the factor, apart from the kept blocks so that those can die."""
    graph, number, shares, summaries = level.graph, level.plan.level, [], []
    for shard in level.shards:
        parts: Sequence[Task] = [graph.read(eliminated, part, shard) for part in FACTOR_PARTS]
        shares.append(
            (
                shard.clusters,
                graph.add(Stage("store", number), shard, bundled, FACTOR_PARTS, *parts),
            )
        )
        stats = graph.read(eliminated, "stats", shard)
        summaries.append(graph.add(Stage("summary", number), shard, _summary, stats))
    return Field.of(level.plan.count, shares), summaries


def _finish(outcome: Outcome, plan: Schedule, field: Field, summaries: list[Piece]) -> FactorLevel:
    stats = np.concatenate([outcome.value(piece) for piece in summaries])
    sizes, skeletons = (stats[:, column].astype(np.int64) for column in (SIZE, SKELETON))
    positive, log_abs_det = int(stats[:, POSITIVE].sum()), math.fsum(stats[:, LOG_ABS_DET])
    return FactorLevel(plan, outcome.kept(field), sizes, skeletons, positive, log_abs_det)
