"""Other workers wait only for a shard's boundary."""

import numpy as np

from h2dask._build.geometry import Geometry
from h2dask._factor.boundaries import boundaries_and_interiors
from h2dask._runtime.field import Shard
from h2dask._structure.schedule import schedules


def test_no_other_worker_has_a_neighbor_of_an_interior():
    plan = schedules(Geometry.of(np.random.default_rng(0).random((8192, 2)), 8, 0.9).partition)[0]
    half = plan.count // 2
    parts = boundaries_and_interiors(
        plan, [Shard(0, 0, half, "a"), Shard(1, half, plan.count, "b")]
    )
    boundary, interior, *others = (np.concatenate([*by_color.values()]) for _, by_color in parts)
    assert sorted([*boundary, *interior]) == list(range(half)) and len(others) == 2
    assert plan.near.union(interior).max() < half <= plan.near.union(boundary).max()
    assert len(boundary) < half / 5
    assert (
        len(
            boundaries_and_interiors(
                plan, [Shard(0, 0, half, None), Shard(1, half, 2 * half, None)]
            )
        )
        == 2
    )
