"""NumPy's files, in which nothing is unpickled; and Parquet files and workbooks, through pandas and
the libraries of the `tables` extra."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._checks import require_library
from h2dask._cli.krige.tables.delimited import read_delimited
from h2dask._cli.krige.tables.numbers import parse_numbers
from h2dask._cli.krige.tables.packed import check_unpacked
from h2dask._cli.krige.tables.table import Format, NoSuchColumn, Table, only_match

WORKBOOKS, PARQUET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1"  # how such files begin
LIBRARIES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # which a workbook cannot hold
_PLAIN = re.compile(r"-?(0|[1-9]\d*)(\.\d+(e[+-]\d\d)?)?", re.ASCII)


def require_tables(suffix: str) -> None:
    require_library(LIBRARIES[suffix], suffix, f"run `pip install {LIBRARIES[suffix]}`, or use CSV")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"this is no {kind} that can be read ({error}); save it as CSV") from None


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.hex()
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else str(cell)


def read_parquet(data: bytes, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    require_tables(".parquet")
    from pyarrow.parquet import read_metadata

    with _reading("Parquet file"):
        about = read_metadata(io.BytesIO(data))
    stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    check_unpacked(max(8 * about.num_rows * about.num_columns, stored), len(data))
    with _reading("Parquet file"):
        frame = pd.read_parquet(io.BytesIO(data))
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    return from_frame(frame, wanted, form, others=others)


def from_frame(frame: pd.DataFrame, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    """Columns of numbers are taken as they are, and the rest are read as text is."""
    titles = [*map(str, frame)]
    chosen = [only_match(name, titles) for name in wanted]
    numbers = np.empty((len(frame), len(wanted)))
    table = Table(list(wanted), np.arange(len(wanted)), numbers, np.arange(len(frame)), "row")
    for place, (name, c) in enumerate(zip(wanted, chosen, strict=True)):
        if (column := frame.iloc[:, c]).dtype.kind in "biuf" and not form.labels.get(name):
            numbers[:, place] = column.to_numpy(np.float64, na_value=np.nan)
            continue
        own, _ = parse_numbers(
            column.astype(object).map(_text).to_frame(), [name], "\t", form, "row"
        )
        numbers[:, place], table.dayfirst = (
            own.numbers[:, 0],
            own.dayfirst if own.dated else table.dayfirst,
        )
        table.dated += [place] * len(own.dated)
        table.levels |= {place: own.levels[0]} if own.levels else {}
    table.check_finite()
    if others:
        kept = [c for c in range(len(titles)) if c not in chosen]
        table.others = frame.iloc[:, kept].astype(object).map(_text)
        table.others.columns = [titles[c] for c in kept]
    return table


def _load(data: bytes) -> dict[str, Array]:
    """A file's arrays by name. The columns of a lone, plain array are named 0, 1 and so on."""
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        arrays = {"arr_0": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, MemoryError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            "this is not a whole NumPy file of numbers; save plain arrays again, with numpy.save "
            "or numpy.savez"
        ) from None
    if list(arrays) != ["arr_0"]:
        return {name: np.asarray(array) for name, array in arrays.items()}
    array = np.atleast_1d(arrays["arr_0"])
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] > max(len(array), 100)):
        raise ValueError(f"the array has shape {array.shape}; save one row for each point")
    return {str(number): column for number, column in enumerate(np.atleast_2d(array.T))}


def read_arrays(
    data: bytes, wanted: Sequence[str], form: Format, width: int | None, *, others: bool
) -> Table:
    """A two-dimensional array gives all its columns. A lone array of `width` columns needs no
    names."""
    arrays, columns, owners = _load(data), dict[str, Array](), list[int]()
    present = list(arrays)
    if present == [str(number) for number in range(width or 0)] and not set(wanted) <= {*present}:
        present, wanted = (list(wanted), wanted) if len(wanted) == width else (present, present)
    found = [list(arrays.values())[only_match(name, present)] for name in wanted]
    for owner, (name, array) in enumerate(zip(wanted, found, strict=True)):
        if array.dtype.kind not in "biufMU" or array.ndim not in (1, 2):
            raise ValueError(
                f"{name!r} holds {array.dtype} in shape {array.shape}; save real numbers, with "
                "one row for each point"
            )
        if len(array) != len(found[0]):
            raise ValueError(
                f"{name!r} has {len(array):,} rows, but {wanted[0]!r} has {len(found[0]):,}; "
                "save one row for each point"
            )
        columns |= (
            {name: array} if array.ndim == 1 else {f"{name}_{c}": x for c, x in enumerate(array.T)}
        )
        owners += [owner] * (len(columns) - len(owners))
    table = from_frame(pd.DataFrame(columns), [*columns], form, others=False)
    if others:
        table.others = pd.DataFrame({n: a for n, a in arrays.items() if a.shape == (len(array),)})
    return replace(table, owners=np.array(owners))


def _as_delimited(sheet: pd.DataFrame) -> str:
    """A line for each row, so that titles, units and totals are found as they are in CSV."""
    text = io.StringIO()
    rows = ([" ".join(_text(cell).splitlines()) for cell in row] for row in sheet.to_numpy())
    csv.writer(text, delimiter="\t", quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read_workbook(data: bytes, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    """Read the first sheet that has the wanted columns."""
    if data.startswith(WORKBOOKS[0]):
        require_tables(".xlsx")
    with _reading("workbook"):
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    filled, failures = {name: sheet for name, sheet in sheets.items() if sheet.size}, []
    for name, sheet in filled.items():
        # Its numbers have a point, whatever mark the spreadsheet shows.
        plain = replace(form, decimal=None)
        try:
            table = read_delimited(_as_delimited(sheet), wanted, plain, others=others)
        except NoSuchColumn as error:
            failures.append(f"sheet {name!r}: {error}")
            continue
        except ValueError as error:
            raise ValueError(f"sheet {name!r}: {error}") from None
        if len(filled) > 1:
            table.notes.append(f"of its {len(filled)} sheets, only {name!r} was read")
        return table
    raise ValueError(failures[0] if failures else "the workbook is empty")


def write_workbook(file: IO[bytes], frame: pd.DataFrame) -> None:
    """Copied cells that are plain numbers become numbers. One such as 007 is a label, and stays."""

    def clean(cell: Any) -> Any:
        if (
            isinstance(cell, str)
            and _PLAIN.fullmatch(cell)
            and len(re.sub(r"\D", "", cell)) < 16 + 3 * ("." in cell)
        ):
            return float(cell)
        return _CONTROLS.sub(" ", cell) if isinstance(cell, str) else cell

    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame.map(clean).rename(columns=lambda name: _CONTROLS.sub(" ", name)).to_excel(
            writer, index=False
        )
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # text that was taken for a formula or an error
                    cell.data_type = "s"
