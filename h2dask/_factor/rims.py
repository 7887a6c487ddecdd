"""A shard's rim, which other workers wait for, apart from its interior."""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._runtime.field import Shard
from h2dask._structure.schedule import Schedule

_LEAST_INTERIOR = 0.3  # of a shard; less hides too little to pay for a second task of each color


def rims_and_interiors(plan: Schedule, shards: list[Shard]) -> list[tuple[Shard, dict[int, Array]]]:
    """The parts that have a task for each color, with their clusters by color.

    A rim has the clusters with a later neighbor on another worker. It is done first, and travels
    while the interior is worked on.
    """
    workers = {home: number for number, home in enumerate({shard.home for shard in shards})}
    is_rim = np.zeros(plan.count, bool)
    if len(workers) > 1:
        seats = np.repeat([workers[s.home] for s in shards], [s.stop - s.start for s in shards])
        i, j = plan.later.pairs()
        is_rim[i[seats[i] != seats[j]]] = True
    parts: list[tuple[Shard, dict[int, Array]]] = []
    for shard in shards:
        rim = is_rim[shard.start : shard.stop]
        is_split = 0 < rim.mean() <= 1 - _LEAST_INTERIOR
        for clusters in (
            [shard.clusters[rim], shard.clusters[~rim]] if is_split else [shard.clusters]
        ):
            parts.append((shard._replace(number=len(parts)), dict(plan.by_color(clusters))))
    return parts
