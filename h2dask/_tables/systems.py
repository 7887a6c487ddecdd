"""Coordinate reference systems, through pyproj."""

from typing import Any

import numpy as np

from h2dask._checks import require_library
from h2dask._tables.grid import Grid
from h2dask._tables.table import shown

_NEGLIGIBLE = 0.01  # of a cell


def require_maps(purpose: object, library: str) -> None:
    require_library(library, purpose, "install 'h2dask[maps]'")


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


def pole_of(text: str) -> float | None:
    """The latitude of the north pole in the system's unit, or None if it is projected."""
    system = coordinate_system(text)
    if not system.is_geographic:
        return None
    return round(np.pi / 2 / system.axis_info[0].unit_conversion_factor, 6)
