"""`h2dask krige`: the observations, and the names and systems of their columns."""

import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._tables.dates import as_dates
from h2dask._tables.rasters import is_raster
from h2dask._tables.read import read_table
from h2dask._tables.systems import coordinate_system, pole_of
from h2dask._tables.table import Format, Table, matches

_NORTHWARD = re.compile(r"(?i)(?<![a-z])(lat|latitude|north|northing)(?![a-z])")
_EASTWARD = re.compile(r"(?i)(?<![a-z])(lon|long|lng|longitude|east|easting)(?![a-z])")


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
    dated: Sequence[int] = ()  # which of the axes and drifts were dates, and are days

    def frame(self, numbers: Array, names: list[str]) -> pd.DataFrame:
        """The coordinates, and perhaps the covariates after them, with dates as dates."""
        frame = pd.DataFrame(numbers, columns=names)
        for column in (column for column in self.dated if column < len(names)):
            frame.isetitem(column, as_dates(numbers[:, column]))
        return frame

    def points(self, coordinates: Array) -> Array:
        """The model's points: the coordinates, or with --sphere their points on the unit sphere."""
        if not self.sphere:
            return coordinates
        lon, lat = np.radians(coordinates[:, 0] % 360), np.radians(coordinates[:, 1])
        across = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)
        return np.column_stack([*across, np.sin(lat), coordinates[:, 2:]])

    def coordinates(self, points: Array, west: float) -> Array:
        """The inverse of `points`, with longitudes from `west` on."""
        if not self.sphere:
            return points
        lon = np.degrees(np.arctan2(points[:, 1], points[:, 0]))
        lat = np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))
        lon = west + (lon - west + 1e-9) % 360 - 1e-9
        return np.column_stack([np.round([lon, lat], 11).T, points[:, 3:]])

    def slopes(self, coordinates: Array, gradient: Array) -> Array:
        """Convert an (m, k, d) gradient with respect to the points into one in the coordinates."""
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
    noise: Array | None = None
    labels: pd.DataFrame | None = None  # the columns of --groups that are not coordinates


def note(source: Path | str, text: str) -> None:
    print(f"h2dask: note: {source}: {text}", file=sys.stderr)


def format_of(arguments: Namespace) -> Format:
    return Format(arguments.encoding, arguments.decimal, tuple(arguments.missing))


def complete_rows(source: Path | str, table: Table, what: str, fate: str) -> Array:
    """A mask of the rows that have no gap. Print their count, and what the reader noted."""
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


def check_latitudes(source: Path | str, table: Table, pole: float | None) -> None:
    if pole and (beyond := np.abs(table.numbers[:, 1]) > pole).any():
        raise ValueError(
            f"{source}: {table.first(beyond)} has the latitude {table.numbers[beyond, 1][0]:g}, "
            "which is past a pole; longitude must come first, in degrees"
        )


def pole_in_use(arguments: Namespace, columns: Columns) -> float | None:
    """The pole's latitude, if the second coordinate will be taken for a latitude."""
    if columns.sphere:
        return 90.0
    mapped = arguments.output and is_raster(arguments.output) and len(columns.axes) > 1
    return pole_of(columns.crs) if mapped and columns.crs else None


def check_order(axes: Sequence[str], flag: str) -> None:
    """Raise if the names show that east and north are swapped, which the numbers cannot show."""
    if len(axes) > 1 and _NORTHWARD.search(axes[0]) and _EASTWARD.search(axes[1]):
        raise ValueError(
            f"longitude or easting must come first, whatever the coordinate system's own order; "
            f"write {flag} {','.join([axes[1], axes[0], *axes[2:]])}"
        )


def checked_crs(text: str | None, *, sphere: bool) -> str | None:
    crs = None if text is None else coordinate_system(text)
    if crs and sphere and not crs.is_geographic:
        raise ValueError(f"--sphere takes degrees, but {crs.name} is projected; leave one out")
    return None if crs is None else crs.to_wkt()


def _noise(source: Path, table: Table, complete: Array) -> Array:
    if (negative := complete & (table.numbers[:, -1] < 0)).any():
        raise ValueError(
            f"{source}: {table.first(negative)} has a negative {table.names[-1]}; --noise takes "
            "variances, so correct it, or name it with --missing"
        )
    return table.numbers[complete, -1]


def _labels(source: Path, table: Table, complete: Array) -> pd.DataFrame:
    if (unlabeled := complete & table.others.isna().any(axis=1).to_numpy()).any():
        raise ValueError(f"{source}: {table.first(unlabeled)} has no label for --groups; give one")
    return table.others[complete].reset_index(drop=True)


def read_observed(arguments: Namespace) -> Observed:
    source, coords, covariates = arguments.data, arguments.coords, arguments.covariates
    crs = checked_crs(arguments.crs, sphere=arguments.sphere)
    parts = coords, arguments.value, covariates, [arguments.noise] if arguments.noise else []
    labels = [name for name in arguments.groups if not matches(name, coords)]
    table = read_table(source, sum(parts, []), format_of(arguments), labels=labels)
    ends = np.searchsorted(table.owners, np.cumsum([*map(len, parts[:-1])]))
    axes, outputs, drifts, noises = (x.tolist() for x in np.split(np.array(table.names), ends))
    if arguments.sphere and len(axes) < 2:
        raise ValueError("--sphere needs two --coords: longitude, then latitude")
    if len(noises) > 1:
        raise ValueError(f"--noise has {len(noises)} columns; name one")
    placing = [*range(ends[0]), *range(ends[1], ends[2])]
    dated = [place for place, column in enumerate(placing) if column in table.dated]
    columns = Columns(coords, covariates, axes, outputs, drifts, arguments.sphere, crs, dated)
    check_latitudes(source, table, pole_in_use(arguments, columns))
    if arguments.sphere:
        check_order(axes, "--coords")
    complete = complete_rows(source, table, "observations", "left out")
    coordinates, values, drift, _ = np.hsplit(table.numbers[complete], ends)
    noise = _noise(source, table, complete) if noises else None
    groups = _labels(source, table, complete) if labels else None
    return Observed(columns, coordinates, values, drift, noise, groups)
