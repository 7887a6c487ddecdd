"""Coordinate reference systems, through pyproj."""

from typing import Any

import numpy as np

from h2dask._checks import require_library
from h2dask._cli.krige.tables.grid import Grid
from h2dask._cli.krige.tables.table import shown

_NEGLIGIBLE = 0.01  # of a cell


def require_maps(purpose: object, library: str) -> None:
    require_library(library, purpose, f"run `pip install {library}`")


def coordinate_system(text: str) -> Any:
    require_maps("a coordinate system", "pyproj")
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(int(text) if text.strip().isdecimal() else text)
    except CRSError:
        raise ValueError(f"{shown(text)} is no coordinate system; write it as EPSG:32633") from None


def place_alike(one: str, other: str, grid: Grid) -> bool:
    """Whether the grid lies in the same place in both systems. Their names, their heights and the
    editions of their definitions may differ."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    source, target = (coordinate_system(text).to_2d() for text in (one, other))
    if source.equals(target, ignore_axis_order=True):
        return True
    sides = (grid.centers(axis)[[0, grid.counts[axis] // 2, -1]] for axis in range(2))
    points = np.reshape(np.meshgrid(*sides), (2, -1))
    try:
        moved = Transformer.from_crs(source, target, always_xy=True).transform(*points)
    except ProjError:
        return False
    shifts = np.abs(np.array(moved) - points) / grid.steps[:2, None]
    on_earth = np.isfinite(shifts).all(axis=0)  # a world map's corners are not
    return bool(on_earth.any() and shifts[:, on_earth].max() <= _NEGLIGIBLE)


def is_in_degrees(text: str) -> bool:
    """Whether the system is geographic. One in another unit of angle is refused."""
    system = coordinate_system(text)
    if system.is_geographic and not np.isclose(
        system.axis_info[0].unit_conversion_factor, np.pi / 180
    ):
        raise ValueError(f"{system.name} has angles that are not degrees; convert the coordinates")
    return bool(system.is_geographic)
