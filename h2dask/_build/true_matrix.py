"""What every construction starts from."""

from dataclasses import dataclass

from h2dask._batch.blocks import Array
from h2dask._build.geometry import Geometry
from h2dask._matrix.source import Source
from h2dask._policy.thresholds import Scales


@dataclass(frozen=True, eq=False)
class TrueMatrix:
    geometry: Geometry
    source: Source
    nugget: Array  # in the tree's order
    scales: Scales
