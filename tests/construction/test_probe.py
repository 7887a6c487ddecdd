"""The probe of ranks, which runs outside of any task."""

import numpy as np

from h2dask._batch import workspace
from h2dask._build.geometry import Geometry
from h2dask._build.probe import RankProbe
from h2dask._entries.source import KernelSource
from h2dask.kernels import Laplace3D


def test_it_grows_a_workspace_that_is_too_small(monkeypatch):
    geometry = Geometry.of(np.random.default_rng(0).random((3000, 3)), 64, None)
    source = KernelSource(geometry.tree.order, geometry.points, Laplace3D())
    ranks = RankProbe(geometry, source, 1e-6).ranks(1e-6)
    monkeypatch.setattr(workspace._local, "workspace", workspace.Workspace(1 << 10))
    assert RankProbe(geometry, source, 1e-6).ranks(1e-6) == ranks and min(ranks.values()) > 5
