"""The one way in for a table, whatever its format."""

import io
from collections.abc import Sequence
from pathlib import Path

import chardet
import numpy as np
import pandas as pd

from h2dask._cli.krige.tables import frames
from h2dask._cli.krige.tables.delimited import read_delimited
from h2dask._cli.krige.tables.fills import blank_fills
from h2dask._cli.krige.tables.geoeas import read_geoeas
from h2dask._cli.krige.tables.packed import unpacked
from h2dask._cli.krige.tables.rows import DITTO
from h2dask._cli.krige.tables.table import Format, Table, matches, only_match

# A table has too few letters for other code pages to be told from the Western one.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def _decoded(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text with Unix line ends, and a note if its code page was assumed."""
    name = (
        encoding
        or chardet.detect(
            data.rstrip(b"\x1a"),
            max_bytes=len(data) + 1,
            include_encodings=_ENCODINGS,
            compat_names=False,
        )["encoding"]
    )
    if name is None:
        raise ValueError("this is not text; use CSV, Parquet, Excel, .npy or .npz")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), name, "strict" if encoding else "replace").read()
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{error}; correct --encoding, or save the file as UTF-8") from None
    note = "it is not Unicode, so it was read as cp1252; name another code page with --encoding"
    return text.lstrip("\ufeff"), [note] * (
        name == "cp1252" and not encoding and not data.isascii()
    )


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
    notes = list[str]()
    try:
        data = unpacked(data)
        if path.suffix.lower() in (".npy", ".npz") or data.startswith(b"\x93NUMPY"):
            table = frames.read_arrays(data, wanted, form, targets_of, others=bool(labels))
        elif data.startswith(frames.WORKBOOKS):
            table = frames.read_workbook(data, wanted, form, others=others)
        elif data.startswith(frames.PARQUET) and b"\0" in data:
            table = frames.read_parquet(data, wanted, form, others=others)
        else:
            text, notes = _decoded(data, form.encoding)
            geoeas = read_geoeas(text, wanted, form, others=others, labels=labels)
            table = geoeas or read_delimited(text, wanted, form, others=others)
        if not table.numbers.size:
            raise ValueError("there are no rows of data")
        if labels:
            table.others = _labels(table, labels)
    except ValueError as error:
        raise ValueError(f"{path}: {'; '.join([str(error), *notes])}") from None
    plain = (x for c, x in enumerate(table.numbers.T) if c not in (*table.dated, *table.levels))
    table.notes += notes * others + blank_fills(plain, form, table.first)
    return table
