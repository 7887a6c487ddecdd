"""Which clusters each task of a sweep takes."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._runtime.field import Shard
from h2dask._runtime.records import NO_COLOR
from h2dask._structure.schedule import Schedule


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
