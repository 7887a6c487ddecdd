"""The one way in for a table, whatever its format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from h2dask._tables import frames
from h2dask._tables.arrays import read_arrays
from h2dask._tables.delimited import read_delimited
from h2dask._tables.fills import blank_fills
from h2dask._tables.geoeas import read_geoeas
from h2dask._tables.packed import unpacked
from h2dask._tables.rows import DITTO
from h2dask._tables.table import Format, Table, matches, only_match


def _labels(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """These columns, whether or not they were read as numbers. An empty cell becomes NaN."""
    labels = {}
    for name in names:
        if found := matches(name, table.names):
            labels[name] = table.numbers[:, found[0]]
        else:
            cells = table.others.iloc[:, only_match(name, [*table.others])].to_numpy(object)
            typed = np.maximum.accumulate(np.arange(len(cells)) * (cells != DITTO))
            labels[name] = np.where(cells[typed] == "", np.nan, cells[typed])
    return pd.DataFrame(labels)


def read_table(
    path: Path,
    wanted: Sequence[str],
    form: Format,
    *,
    targets_of: int | None = None,
    labels: Sequence[str] = (),
) -> Table:
    """The `wanted` columns. A table of targets, with `targets_of` coordinates, keeps the rest as
    `others`. Or else those are the columns that `labels` names, which need not be numbers."""
    data, others = path.read_bytes(), targets_of is not None or bool(labels)
    try:
        data = unpacked(data)
        if path.suffix.lower() in (".npy", ".npz") or data.startswith(b"\x93NUMPY"):
            table = read_arrays(data, wanted, targets_of, others=bool(labels))
        elif data.startswith(frames.WORKBOOKS):
            table = frames.read_workbook(data, wanted, form, others=others)
        elif data.startswith(frames.PARQUET) and b"\0" in data:
            table = frames.read_parquet(data, wanted, form, others=others)
        else:
            geoeas = read_geoeas(data, wanted, form, others=others, labels=labels)
            table = geoeas or read_delimited(data, wanted, form, others=others)
        if not table.numbers.size:
            raise ValueError("there are no rows of data")
        if labels:
            table.others = _labels(table, labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    table.notes += blank_fills(table.numbers, form.missing, table.first)
    for column in table.dated:
        table.notes.append(f"{table.names[column]!r} holds dates, so its unit is the day")
    return table
