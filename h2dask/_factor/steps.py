"""Which clusters each task of a sweep takes."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array, Batches
from h2dask._runtime.field import Piece, Shard
from h2dask._runtime.records import NO_COLOR, Stage
from h2dask._runtime.spread_lists import SpreadLists
from h2dask._structure.lists import Lists, pairs_in
from h2dask._structure.schedule import Schedule


class Step(NamedTuple):
    color: int  # its wave
    shard: Shard
    clusters: Array  # in the order of elimination
    earlier: Array  # their neighbors in other steps that come before them,
    later: Array  # and after them


_latest: WeakKeyDictionary[Schedule, tuple[list[Shard], list[Step]]] = WeakKeyDictionary()


def _crossing(
    _: Any, near: Batches, clusters: Array, colors: Array, borders: Array
) -> tuple[Array, Array]:
    """Of a run's pairs with an earlier neighbor, those that a chain from across a border reaches.
    `colors` are those of `clusters`, which include the neighbors."""
    pairs = np.array(pairs_in(near))
    places = clusters.searchsorted(pairs)
    is_earlier = colors[places[1]] < colors[places[0]]
    pairs, (i, j) = pairs[:, is_earlier], places[:, is_earlier]
    crosses = np.not_equal(*borders.searchsorted(pairs, "right"))
    is_reached, own = np.zeros(len(clusters), bool), colors[i]
    for color in np.unique(own):
        is_reached[i[(own == color) & (crosses | is_reached[j])]] = True
    return tuple(pairs[:, crosses | is_reached[j]])


def _chains(cuts: Mapping[Schedule, list[Shard]]) -> dict[Schedule, Lists]:
    """For levels whose lists lie on the workers, as much of `earlier` as decides the waves."""
    graph, pieces = None, dict[Schedule, list[Piece]]()
    for schedule, shards in cuts.items():
        if len(shards) > 1 and isinstance(near := schedule.near, SpreadLists):
            graph, stage = graph or near.new_graph(), Stage("chains", schedule.level)
            runs = near.field.shards()
            borders = np.unique([shard.start for shard in shards + runs])
            for run in runs:
                around = near.union(run.clusters)
                own = near.read(graph, run), around, schedule.colors[around], borders
                pieces.setdefault(schedule, []).append(graph.add(stage, run, _crossing, *own))
    if graph is None:
        return {}
    value = graph.run(fetch=sum(pieces.values(), [])).value
    return {
        x: Lists.from_pairs(x.count, *np.hstack([*map(value, own)])) for x, own in pieces.items()
    }


def waves(schedule: Schedule, shards: list[Shard], earlier: Lists | None = None) -> Array:
    """For each cluster, the most borders between shards that a chain of earlier neighbors crosses.

    Wave 0 is all that a shard can do on its own, which is most of it. The later ones lie along its
    borders, and there are at most as many as colors.
    """
    wave = np.zeros(schedule.count, np.int64)
    owner = np.repeat(np.arange(len(shards)), [shard.stop - shard.start for shard in shards])
    for _, clusters in schedule.by_color(np.arange(schedule.count)) if len(shards) > 1 else ():
        i, j = (earlier or schedule.earlier).pairs(clusters)
        np.maximum.at(wave, i, wave[j] + (owner[i] != owner[j]))
    return wave


def _steps(schedule: Schedule, shards: list[Shard], stage: Array) -> Iterator[Step]:
    for shard in shards:
        in_order = shard.clusters[np.argsort(schedule.colors[shard.clusters], kind="stable")]
        for number in np.flatnonzero(np.bincount(stage[in_order])).tolist():
            clusters = in_order[stage[in_order] == number]
            around = schedule.near.union(clusters)
            earlier, later = around[stage[around] < number], around[stage[around] > number]
            yield Step(NO_COLOR if len(shards) == 1 else number, shard, clusters, earlier, later)


def steps_of(cuts: Mapping[Schedule, list[Shard]]) -> list[list[Step]]:
    """For each level, a step for each shard and wave. The bits are those of one for each color."""
    latest = {schedule: _latest.get(schedule, ([], [])) for schedule in cuts}
    new = {schedule: shards for schedule, shards in cuts.items() if latest[schedule][0] != shards}
    chains = _chains(new)
    for schedule, shards in new.items():
        steps = _steps(schedule, shards, waves(schedule, shards, chains.get(schedule)))
        _latest[schedule] = latest[schedule] = shards, list(steps)
    return [steps for _, steps in latest.values()]
