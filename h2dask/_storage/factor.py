"""A factor in a store. It keeps its own order of elimination, which later releases may change."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from h2dask._batch.blocks import Blocks, prefix_sum
from h2dask._factor.data import FactorData, FactorLevel
from h2dask._matrix.data import H2Data
from h2dask._profile.records import Stage
from h2dask._runtime.field import Outcome, Piece, Shard
from h2dask._storage.content import (
    Content,
    Pivots,
    Shapes,
    factor_shapes,
    layouts,
    require,
    well_formed,
)
from h2dask._storage.matrix import (
    fetch_in_order,
    is_reflexive,
    lists_of,
    load_matrix,
    load_sides,
    pair_table,
    precision,
    save_matrix,
)
from h2dask._structure.schedule import Schedule
from h2dask._structure.tree import Tree


def start_factor(content: Content, factor: FactorData) -> list[list[Piece]]:
    """Add the tasks that write the blocks, and return those that fetch each level's layouts."""
    graph, fetches = content.graph, []
    for level in factor.levels:
        schedule, field = level.schedule, level.field
        for name, shapes in factor_shapes(
            schedule, level.sizes, level.skeleton_sizes, factor.sides
        ).items():
            content.put_blocks(name, schedule.level, shapes, factor.dtype, field, name)
        stage = Stage("layouts", schedule.level)
        shapes = Shapes.of_clusters(np.full(schedule.count, 2), schedule.near.lengths + 1)
        fetches.append(fetch_in_order(graph, stage, field, "layouts", shapes))
    return fetches


def finish_factor(
    content: Content, factor: FactorData, fetches: list[list[Piece]], outcome: Outcome
) -> dict[str, Any]:
    """Write the structure, and return the description."""
    for level, pieces in zip(factor.levels, fetches, strict=True):
        schedule, found = level.schedule, np.concatenate([*map(outcome.value, pieces)])
        positive = found[2 * prefix_sum(schedule.near.lengths + 1)[1:] - 2]
        rebuilt = layouts(
            schedule, Pivots(level.sizes, level.skeleton_sizes, positive), 0, schedule.count
        )
        assert np.array_equal(found, rebuilt.data), "the panels are not laid out as the format says"
        table = np.c_[schedule.colors, schedule.deferred, level.skeleton_sizes, positive]
        content.put(f"clusters.{schedule.level}", table)
    content.put("neighbors", pair_table({x.schedule.level: x.schedule.near for x in factor.levels}))
    return {
        "dtype": factor.dtype.name,
        "symmetric": factor.sides == 1,
        "threshold": float(factor.threshold),
        "gain": factor.gain,
        "levels": [x.schedule.level for x in factor.levels],
        "log_abs_det": [x.log_abs_det for x in factor.levels],
        "turns": [x.det_phase for x in factor.levels],
    }


def _load_levels(
    content: Content, numbers: list[int], tree: Tree
) -> Iterator[tuple[Schedule, Pivots]]:
    rising = numbers[0] == tree.depth and numbers[-1] == 0 and (np.diff(numbers) < 0).all()
    require(rising, "the factor's levels do not lead from the leaves to the root")
    neighbors, members = content.get("neighbors", None, 3), tree.sizes(tree.depth)
    for number in numbers:
        near, count = lists_of(neighbors, number), 1 << number
        colors, deferred, skeletons, positive = content.get(f"clusters.{number}", count, 4).T.copy()
        sizes, (i, j) = members.reshape(count, -1).sum(1), near.pairs()
        proper = ((colors[i] != colors[j]) | (i == j)).all() and is_reflexive(near)
        require(
            proper and 0 <= colors.min() <= colors.max() < count, f"level {number} is miscolored"
        )
        left = sizes if number else 0  # the root leaves nothing
        possible = (skeletons >= 0) & (skeletons <= left)
        possible &= (positive >= 0) & (positive <= sizes - skeletons)
        require(possible.all(), f"level {number} has impossible skeletons or pivots")
        schedule = Schedule(number, len(members) // count, near, colors, deferred.astype(bool))
        yield schedule, Pivots(sizes, skeletons, positive)
        members = skeletons


def _level(
    content: Content,
    schedule: Schedule,
    pivots: Pivots,
    dtype: np.dtype,
    sides: int,
    determinant: tuple[float, float],
) -> FactorLevel:
    def given(shard: Shard) -> dict[str, Blocks]:
        return {"layouts": layouts(schedule, pivots, shard.start, shard.stop)}

    sizes, skeleton_sizes, positive = pivots
    parts = {
        name: (name, s) for name, s in factor_shapes(schedule, sizes, skeleton_sizes, sides).items()
    }
    field = content.get_blocks(schedule.level, dtype, parts, given)
    log_abs_det, det_phase = map(float, determinant)
    return FactorLevel(
        schedule, field, sizes, skeleton_sizes, int(positive.sum()), log_abs_det, det_phase
    )


def load_factor(content: Content, description: dict[str, Any], tree: Tree) -> FactorData:
    """Read and check the structure. The fields are ready once the graph has run."""
    dtype, numbers = precision(description["dtype"]), description["levels"]
    sides, scaling = load_sides(content, description, tree)
    det_phase = description.get("turns", [0.0] * len(numbers))
    determinants = zip(description["log_abs_det"], det_phase, strict=True)
    levels = tuple(
        _level(content, schedule, pivots, dtype, sides, determinant)
        for (schedule, pivots), determinant in zip(
            _load_levels(content, numbers, tree), determinants, strict=True
        )
    )
    threshold, gain = float(description["threshold"]), description.get("gain")
    return FactorData(
        tree, dtype, levels, threshold, sides=sides, scaling=scaling, gain=gain and float(gain)
    )


def save_blocks(content: Content, matrix: H2Data, factor: FactorData | None) -> dict[str, Any]:
    description: dict[str, Any] = {"matrix": save_matrix(content, matrix), "factor": None}
    fetches = start_factor(content, factor) if factor else []
    outcome = content.graph.run(fetch=[*content.writes.values(), *sum(fetches, [])])
    content.arrays |= {name: outcome.value(piece) for name, piece in content.writes.items()}
    if factor:
        description["factor"] = finish_factor(content, factor, fetches, outcome)
    return description


def load_blocks(content: Content, description: dict[str, Any]) -> tuple[H2Data, FactorData | None]:
    with well_formed():
        matrix, about = load_matrix(content, description["matrix"]), description["factor"]
        factor = None if about is None else load_factor(content, about, matrix.partition.tree)
    outcome = content.graph.run([*matrix.fields, *(factor.fields if factor else [])])
    return matrix.with_fields(outcome.kept), factor.with_fields(outcome.kept) if factor else None
