"""`h2dask krige`: the targets, from a table, a raster or a grid."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._cli.krige.observed import (
    Columns,
    Observed,
    check_latitudes,
    check_order,
    checked_crs,
    covariates_of,
    find_dates,
    format_of,
    note,
    usable_rows,
)
from h2dask._cli.krige.tables import rasters
from h2dask._cli.krige.tables.grid import Grid
from h2dask._cli.krige.tables.read import read_table
from h2dask._cli.krige.tables.systems import is_in_degrees, place_alike
from h2dask._cli.krige.tables.table import Table
from h2dask._cli.krige.tables.write import check_rows
from h2dask.gp._design import on_sphere

_MUCH_NARROWER = 0.75  # an arc of longitude, beside the range of the numbers that give it


class Targets(NamedTuple):
    """`located` marks the rows that have all they need. On a grid, `cells` numbers each row's."""

    frame: pd.DataFrame  # the columns that go before the results
    coordinates: Array
    located: Array
    covariates: pd.DataFrame | None  # of the located rows
    grid: Grid | None
    cells: Array | None
    crs: str | None


def _are_apart(sites: Array, targets: Array) -> bool:
    """Whether the targets lie farther off than the data is wide, as in another system or order."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    gaps = np.maximum(targets.min(axis=0) - high, low - targets.max(axis=0))
    return bool(gaps.max() > np.linalg.norm(high - low) > 0)


def _grid_table(grid: Grid, names: list[str], images: list[Array]) -> Table:
    numbers = np.column_stack([grid.points(), *(image.ravel() for image in images)])
    return Table(names, np.arange(len(names)), numbers, np.arange(len(numbers)), "cell")


def _from_table(arguments: Namespace, columns: Columns) -> Table:
    wanted, width = arguments.at_coords or columns.coords, len(columns.axes + columns.drifts)
    form = format_of(arguments, dict.fromkeys(columns.labeled, True), columns.dayfirst)
    table = read_table(arguments.at, wanted + columns.covariates, form, targets_of=width)
    if len(table.names) != width:
        drifts = f" and {len(columns.drifts)} covariate(s)" if columns.drifts else ""
        raise ValueError(
            f"the data has {len(columns.axes)} coordinate(s){drifts}, but the targets have "
            f"{len(table.names)}"
        )
    find_dates(table, columns.dated)
    for column in set(table.dated) ^ set(columns.dated):
        kinds = ("dates", "numbers") if column in table.dated else ("numbers", "dates")
        raise ValueError(
            f"{arguments.at}: {table.names[column]!r} holds {kinds[0]}, but the data's holds "
            f"{kinds[1]}; write both alike"
        )
    return table


def _on_shortest_arc(coordinates: Array) -> Array:
    """Let the longitudes run on past the date line, or past Greenwich, if the data do."""
    turned = np.sort((coordinates[:, 0] + 180) % 360 - 180)
    gaps = np.diff(turned, append=turned[0] + 360)
    if 360 - gaps.max() >= _MUCH_NARROWER * np.ptp(coordinates[:, 0]) - 1e-9:
        return coordinates
    west = turned[(gaps.argmax() + 1) % len(turned)]
    turns = np.floor((coordinates[:, 0] - west + 1e-9) / 360)
    return np.column_stack([coordinates[:, 0] - 360 * turns, coordinates[:, 1:]])


def _own_grid(arguments: Namespace, observed: Observed) -> Grid:
    columns, coordinates = observed.columns, observed.coordinates
    if columns.drifts:
        raise ValueError(
            f"a grid has no values of {', '.join(columns.drifts)}; give the targets with --at, "
            "as a GeoTIFF of the covariates, or a table that has them"
        )
    coordinates = _on_shortest_arc(coordinates) if columns.sphere else coordinates
    grid = Grid.over(coordinates, arguments.cell_size, arguments.shape, arguments.bounds)
    return grid.within(1, 90) if columns.sphere and not arguments.bounds else grid


def _from_raster(arguments: Namespace, columns: Columns) -> tuple[Grid, Table, str | None]:
    """Read the targets' raster, and return its grid, its cells and its coordinate system."""
    source, crs = arguments.at, columns.crs
    if columns.labeled:
        raise ValueError(f"{source} cannot hold the labels of {columns.labeled[0]!r}; use a table")
    raster, notes = rasters.read_geotiff(
        source, columns.axes, columns.drifts, format_of(arguments, {})
    )
    grid, images, own = raster.grid, raster.images, raster.crs
    if own and crs and not place_alike(own, crs, grid):
        raise ValueError(f"{source} is not in the system that --crs names; warp it to that")
    check_order(columns.axes, "--coords")
    if own and is_in_degrees(own) and not (columns.sphere or arguments.data.is_dir()):
        raise ValueError(f"{source} is in degrees, which are no plane; pass --sphere")
    table = _grid_table(grid, [*columns.axes, *images], [*images.values()])
    table.notes = notes
    return grid, table, crs or checked_crs(own, sphere=columns.sphere)


def _check_fits(arguments: Namespace, columns: Columns, grid: Grid, crs: str | None) -> None:
    """Raise unless the output's format can hold the results on this grid."""
    std = arguments.std or arguments.simulations is not None
    more = (
        arguments.slopes * len(columns.axes)
        + len(arguments.quantiles or ())
        + (arguments.draws or 0)
    )
    results = (1 + std + more) * len(columns.outputs)
    if rasters.is_raster(arguments.output):
        rasters.check_capacity(arguments.output, grid, results, crs)


def read_targets(arguments: Namespace, observed: Observed) -> Targets:
    columns, source, grid = observed.columns, arguments.at or "the grid", None
    d, crs, names = len(columns.axes), columns.crs, columns.axes + columns.drifts
    usual_crs = None
    if mapped := rasters.is_raster(arguments.output):
        rasters.check_raster(arguments.output, d)
        usual_crs = checked_crs("EPSG:4326", sphere=True) if columns.sphere else None
        if crs:
            check_order(columns.axes, "--coords")
    if not arguments.at:
        grid = _own_grid(arguments, observed)
        _check_fits(arguments, columns, grid, crs)  # before its cells take any memory
        table = _grid_table(grid, names, [])
    elif rasters.is_raster(arguments.at):
        grid, table, crs = _from_raster(arguments, columns)
    else:
        table = _from_table(arguments, columns)
    if columns.sphere:
        check_latitudes(source, table)
        check_order(arguments.at_coords, "--at-coords")
    check_rows(arguments.output, len(table.numbers))
    located = usable_rows(
        source, table, np.isnan(table.numbers).any(axis=1), "targets", "left empty"
    )
    coordinates, numbers = table.numbers[:, :d], table.numbers[:, : len(names)]
    cells = None if grid is None else np.flatnonzero(located)
    if grid is None and mapped:
        placed = ~np.isnan(coordinates).any(axis=1)
        grid, cells = Grid.through(coordinates[placed])
        cells = cells[located[placed]]
    if grid is not None and arguments.at:
        _check_fits(arguments, columns, grid, crs)
    frame = columns.frame(numbers, table.names[: len(names)])
    for c in table.levels:
        frame.isetitem(c, covariates_of(table, [c], np.ones_like(located)).iloc[:, 0])
    frame = pd.concat([frame, table.others.reset_index(drop=True)], axis=1)
    if _are_apart(
        *map(
            on_sphere if columns.sphere else np.asarray,
            (observed.coordinates, coordinates[located]),
        )
    ):
        note(source, "all targets are far from the data; check their coordinates' order and system")
    covariates = covariates_of(table, range(d, len(names)), located).set_axis(
        columns.drifts, axis=1
    )
    given = covariates if columns.drifts else None
    return Targets(frame, coordinates, located, given, grid, cells, crs or usual_crs)
