"""`h2dask krige`: the observations, and the names and systems of their columns."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._cli.krige.tables.dates import as_dates, days_of_digits
from h2dask._cli.krige.tables.read import read_table
from h2dask._cli.krige.tables.systems import coordinate_system, is_in_degrees
from h2dask._cli.krige.tables.table import Format, Table, matches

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
    dayfirst: bool | None = None
    labeled: Sequence[str] = ()  # the drifts that are text

    def frame(self, numbers: Array, names: list[str]) -> pd.DataFrame:
        """The coordinates, and perhaps the covariates after them, with dates as dates."""
        frame = pd.DataFrame(numbers, columns=names)
        for column in (column for column in self.dated if column < len(names)):
            frame.isetitem(column, as_dates(numbers[:, column]))
        return frame


class Observed(NamedTuple):
    """The rows of the data that have a place and a value. Missing values are NaN."""

    columns: Columns
    coordinates: Array
    values: Array
    covariates: pd.DataFrame | None = None
    noise: Array | None = None
    labels: pd.DataFrame | None = None  # the columns of --groups that are not coordinates


def note(source: Path | str, text: str) -> None:
    print(f"h2dask: note: {source}: {text}", file=sys.stderr)


def format_of(
    arguments: Namespace, labels: dict[str, bool], dayfirst: bool | None = None
) -> Format:
    dayfirst = arguments.dates == "day-first" if arguments.dates else dayfirst
    given = arguments.encoding, arguments.decimal, tuple(arguments.missing), dayfirst
    return Format(*given, not arguments.keep_fills, labels)


def find_dates(table: Table, among: Iterable[int]) -> None:
    """Read these columns as dates, if they are like 20210316."""
    for c in among:
        if c not in table.dated and (days := days_of_digits(table.numbers[:, c])) is not None:
            table.numbers[:, c], table.dated = days, [*table.dated, c]
    table.notes += [f"{table.names[c]!r} holds dates, so its unit is the day" for c in table.dated]


def covariates_of(table: Table, columns: Iterable[int], rows: Array) -> pd.DataFrame:
    """These columns, with labels as text."""
    found = {}
    for c in columns:
        found[c] = numbers = table.numbers[rows, c]
        if c in table.levels:
            found[c] = np.append(table.levels[c], "")[np.nan_to_num(numbers, nan=-1).astype(int)]
    return pd.DataFrame(found).set_axis([table.names[c] for c in found], axis=1)


def usable_rows(source: Path | str, table: Table, lacking: Any, what: str, fate: str) -> Array:
    """A mask of the rows that are not `lacking`. Print their count, and what the reader noted."""
    if lacking.all():
        raise ValueError(f"{source}: every row lacks one of {', '.join(table.names)}")
    for text in table.notes:
        note(source, text)
    gaps = f"; {lacking.sum():,} row(s) with missing values {fate}, first {table.first(lacking)}"
    print(f"{(~lacking).sum():,} {what}{gaps * bool(lacking.any())}", flush=True)
    return ~lacking


def check_latitudes(source: Path | str, table: Table) -> None:
    if (beyond := np.abs(table.numbers[:, 1]) > 90).any():
        raise ValueError(
            f"{source}: {table.first(beyond)} has the latitude {table.numbers[beyond, 1][0]:g}, "
            "which is past a pole; longitude must come first, in degrees"
        )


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
    if crs and is_in_degrees(crs) and not arguments.sphere:
        note(
            arguments.crs, "it is geographic, so distances are on the sphere, and lengths in radii"
        )
        arguments.sphere = True
    parts = coords, covariates, arguments.value, [arguments.noise] if arguments.noise else []
    labels = [name for name in arguments.groups if not matches(name, coords)]
    form = format_of(arguments, dict.fromkeys(covariates, False))
    table = read_table(source, sum(parts, []), form, labels=labels)
    d, placing, last = np.searchsorted(table.owners, np.cumsum([*map(len, parts[:-1])])).tolist()
    names, gaps = table.names, np.isnan(table.numbers)
    if arguments.sphere and d < 2:
        raise ValueError("--sphere needs two --coords: longitude, then latitude")
    if len(names) > last + 1:
        raise ValueError(f"--noise has {len(names) - last} columns; name one")
    find_dates(table, range(placing))
    if arguments.sphere:
        check_latitudes(source, table)
        check_order(names[:d], "--coords")
    lacking = gaps[:, placing:last].all(axis=1) | np.delete(gaps, slice(placing, last), 1).any(
        axis=1
    )
    rows = usable_rows(source, table, lacking, "observations", "left out")
    for c in range(placing, last):
        if (own := rows & gaps[:, c]).sum() == rows.sum():
            raise ValueError(f"{source}: no usable row has a {names[c]!r}; leave it out of --value")
        if own.any():
            note(
                source, f"{names[c]!r} is missing in {own.sum():,} row(s), first {table.first(own)}"
            )
    columns = Columns(
        coords, covariates, names[:d], names[placing:last], names[d:placing], arguments.sphere, crs
    )
    dated, labeled = [c for c in table.dated if c < placing], [names[c] for c in table.levels]
    return Observed(
        columns._replace(dated=dated, dayfirst=table.dayfirst, labeled=labeled),
        table.numbers[rows, :d],
        table.numbers[rows, placing:last],
        covariates_of(table, range(d, placing), rows) if covariates else None,
        _noise(source, table, rows) if arguments.noise else None,
        _labels(source, table, rows) if labels else None,
    )
