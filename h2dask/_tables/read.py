"""The one way in for a table, whatever its format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from h2dask._tables.arrays import read_arrays
from h2dask._tables.delimited import read_delimited
from h2dask._tables.geoeas import read_geoeas
from h2dask._tables.numbers import is_number
from h2dask._tables.table import Format, Table

_FILL_VALUES = (-999, -999.25, -9999, -99999, -32768, -9966699)


def read_table(
    path: Path, wanted: Sequence[str], form: Format, *, targets_of: int | None = None
) -> Table:
    """The `wanted` columns. A table of targets, with `targets_of` coordinates, keeps the rest."""
    data = path.read_bytes()
    try:
        if path.suffix.lower() in (".npy", ".npz") or data.startswith(b"\x93NUMPY"):
            table = read_arrays(data, wanted, targets_of)
        else:
            others = targets_of is not None
            geoeas = read_geoeas(data, wanted, form, others=others)
            table = geoeas or read_delimited(data, wanted, form, others=others)
        if not table.numbers.size:
            raise ValueError("there are no rows of data")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    fills = [float(word.replace(",", ".")) for word in form.missing if is_number(word)]
    table.numbers[np.isin(table.numbers, fills)] = np.nan
    for fill in _FILL_VALUES:
        suspect = (table.numbers == fill) & (np.nan_to_num(table.numbers).min(axis=0) == fill)
        if suspect.any():
            table.notes.append(
                f"{table.first(suspect.any(axis=1))} has {fill}, which was read as a number; if "
                f"it marks missing values, pass --missing={fill}"
            )
    return table
