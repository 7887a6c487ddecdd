"""`h2dask krige`: the observations and the targets, from files or a grid."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._tables import rasters
from h2dask._tables.grid import Grid
from h2dask._tables.read import read_table
from h2dask._tables.table import Format, Table
from h2dask.gp._trend import Places


class Columns(NamedTuple):
    """What the user calls things. A saved model keeps it. A name that is asked for may stand for
    an array with several columns, which have `axes` and `outputs` for their own names."""

    coords: list[str]
    covariates: list[str]
    axes: list[str]
    outputs: list[str]
    drifts: list[str]  # the covariates' columns
    sphere: bool
    crs: str | None

    def points(self, coordinates: Array) -> Array:
        """On a sphere, points of the unit sphere, between which straight distance is chordal."""
        if not self.sphere:
            return coordinates
        lon, lat = np.radians(coordinates[:, 0] % 360), np.radians(coordinates[:, 1])
        across = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)
        return np.column_stack([*across, np.sin(lat), coordinates[:, 2:]])

    def coordinates(self, points: Array, west: float) -> Array:
        """The inverse, with longitudes from `west` on."""
        if not self.sphere:
            return points
        lon = np.degrees(np.arctan2(points[:, 1], points[:, 0]))
        lat = np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))
        lon = west + (lon - west + 1e-9) % 360 - 1e-9
        return np.column_stack([np.round([lon, lat], 11).T, points[:, 3:]])

    def slopes(self, coordinates: Array, gradient: Array) -> Array:
        """From an (m, k, d) gradient in the points, that in the coordinates."""
        if not self.sphere:
            return gradient
        lon, lat = np.radians(coordinates[:, :2]).T
        east = np.cos(lat) * np.array([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        turned = np.einsum("mkd,adm->mka", gradient[..., :3], np.radians([east, north]))
        return np.concatenate([turned, gradient[..., 3:]], axis=2)


class Observed(NamedTuple):
    """The complete rows of the data."""

    columns: Columns
    coordinates: Array
    values: Array
    covariates: Array


class Targets(NamedTuple):
    """`located` marks the rows that have all they need. On a grid, `cells` numbers each row's."""

    frame: pd.DataFrame  # the columns that go before the results
    coordinates: Array
    located: Array
    places: Places  # of the located rows
    grid: Grid | None
    cells: Array | None
    crs: str | None


def note(source: Path | str, text: str) -> None:
    print(f"h2dask: note: {source}: {text}", file=sys.stderr)


def _are_apart(sites: Array, targets: Array) -> bool:
    """Farther than the data is wide, as coordinates in another system or order would be."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    gaps = np.maximum(targets.min(axis=0) - high, low - targets.max(axis=0))
    return bool(gaps.max() > np.linalg.norm(high - low) > 0)


def _format(arguments: Namespace) -> Format:
    return Format(arguments.encoding, arguments.decimal, tuple(arguments.missing))


def _complete_rows(source: Path | str, table: Table, what: str, fate: str) -> Array:
    """Reports what the reader noted, and the rows that have a gap."""
    complete = np.asarray(~np.isnan(table.numbers).any(axis=1))
    if not complete.any():
        raise ValueError(f"{source}: every row lacks one of {', '.join(table.names)}")
    for text in table.notes:
        note(source, text)
    summary = f"{complete.sum():,} {what}"
    if not complete.all():
        count = (~complete).sum()
        summary += f"; {count:,} row(s) with missing values {fate}, first {table.first(~complete)}"
    print(summary, flush=True)
    return complete


def _check_latitudes(source: Path | str, table: Table) -> None:
    if (beyond := np.abs(table.numbers[:, 1]) > 90).any():
        raise ValueError(
            f"{source}: {table.first(beyond)} has the latitude {table.numbers[beyond, 1][0]:g}, "
            "which is past a pole; longitude must come first, in degrees"
        )


def checked_crs(text: str | None, *, sphere: bool) -> str | None:
    crs = None if text is None else rasters.coordinate_system(text)
    if crs and sphere and not crs.is_geographic:
        raise ValueError(f"--sphere takes degrees, but {crs.name} is projected; leave one out")
    return None if crs is None else crs.to_wkt()


def read_observed(arguments: Namespace) -> Observed:
    coords, covariates = arguments.coords, arguments.covariates or []
    crs = checked_crs(arguments.crs, sphere=arguments.sphere)
    table = read_table(arguments.data, coords + arguments.value + covariates, _format(arguments))
    ends = np.searchsorted(table.owners, [len(coords), len(coords + arguments.value)])
    axes, outputs, drifts = (part.tolist() for part in np.split(np.array(table.names), ends))
    if arguments.sphere and len(axes) < 2:
        raise ValueError("--sphere needs two --coords: longitude, then latitude")
    if arguments.sphere:
        _check_latitudes(arguments.data, table)
    complete = _complete_rows(arguments.data, table, "observations", "left out")
    columns = Columns(coords, covariates, axes, outputs, drifts, arguments.sphere, crs)
    return Observed(columns, *np.hsplit(table.numbers[complete], ends))


def _grid_table(grid: Grid, names: list[str], images: list[Array]) -> Table:
    numbers = np.column_stack([grid.points(), *(image.ravel() for image in images)])
    return Table(names, np.arange(len(names)), numbers, np.arange(len(numbers)), "cell")


def _from_table(arguments: Namespace, columns: Columns) -> Table:
    wanted, width = arguments.at_coords or columns.coords, len(columns.axes + columns.drifts)
    form = _format(arguments)
    table = read_table(arguments.at, wanted + columns.covariates, form, targets_of=width)
    if len(table.names) != width:
        drifts = f" and {len(columns.drifts)} covariate(s)" if columns.drifts else ""
        raise ValueError(
            f"the data has {len(columns.axes)} coordinate(s){drifts}, but the targets have "
            f"{len(table.names)}"
        )
    return table


def read_targets(arguments: Namespace, observed: Observed) -> Targets:
    columns, source, grid = observed.columns, arguments.at or "the grid", None
    d, crs, names = len(columns.axes), columns.crs, columns.axes + columns.drifts
    if not arguments.at:
        if columns.drifts:
            raise ValueError(
                f"a grid has no values of {', '.join(columns.drifts)}; give the targets with --at, "
                "as a GeoTIFF of the covariates, or a table that has them"
            )
        grid = Grid.over(
            observed.coordinates, arguments.cell_size, arguments.shape, arguments.bounds
        )
        table = _grid_table(grid, names, [])
    elif rasters.is_raster(arguments.at):
        grid, _, images, own = rasters.read_geotiff(arguments.at, columns.axes, columns.drifts)
        if own and crs and not rasters.coordinate_system(own).equals(crs, ignore_axis_order=True):
            raise ValueError(f"{source} is not in the system that --crs names; warp it to that")
        crs = crs or checked_crs(own, sphere=columns.sphere)
        table = _grid_table(grid, [*columns.axes, *images], [*images.values()])
    else:
        table = _from_table(arguments, columns)
    if columns.sphere:
        _check_latitudes(source, table)
    located = _complete_rows(source, table, "targets", "left empty")
    coordinates, numbers = table.numbers[:, :d], table.numbers[:, : len(names)]
    cells = None if grid is None else np.flatnonzero(located)
    if rasters.is_raster(arguments.output):
        rasters.check_raster(arguments.output, d)
        crs = crs or (checked_crs("EPSG:4326", sphere=True) if columns.sphere else None)
        if grid is None:
            placed = ~np.isnan(coordinates).any(axis=1)
            grid, cells = Grid.through(coordinates[placed])
            cells = cells[located[placed]]
    frame = pd.DataFrame(numbers, columns=table.names[: len(names)])
    frame = pd.concat([frame, table.others.reset_index(drop=True)], axis=1)
    places = Places(columns.points(coordinates[located]), numbers[located, d:])
    if _are_apart(columns.points(observed.coordinates), places.points):
        note(source, "all targets are far from the data; check their coordinates' order and system")
    return Targets(frame, coordinates, located, places, grid, cells, crs)
