"""A shard's boundary, which other workers wait for, apart from its interior."""

from itertools import groupby

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._runtime.field import Shard
from h2dask._structure.schedule import Schedule

_LEAST_INTERIOR = 0.3  # of a shard; less hides too little to pay for a second task of each color


def boundaries_and_interiors(
    schedule: Schedule, shards: list[Shard]
) -> list[tuple[Shard, dict[int, Array]]]:
    """The parts that have a task for each color, with their clusters by color.

    A boundary has the clusters with a neighbor on another worker. It is done first, and
    travels while the interior is worked on.
    """
    is_boundary = np.zeros(schedule.count, bool)
    for _, (first, *others) in groupby(shards, lambda shard: shard.worker):
        start, stop = first.start, [first, *others][-1].stop
        around = schedule.near.union(np.arange(start, stop))
        is_boundary[around[(around < start) | (around >= stop)]] = True
    parts: list[tuple[Shard, dict[int, Array]]] = []
    for shard in shards:
        boundary = is_boundary[shard.start : shard.stop]
        is_split = 0 < boundary.mean() <= 1 - _LEAST_INTERIOR
        for clusters in (
            [shard.clusters[boundary], shard.clusters[~boundary]] if is_split else [shard.clusters]
        ):
            parts.append((shard._replace(number=len(parts)), dict(schedule.by_color(clusters))))
    return parts
