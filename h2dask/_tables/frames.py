"""Parquet files and workbooks, through pandas and the libraries of the `tables` extra."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pandas as pd

from h2dask._checks import require_library
from h2dask._tables.delimited import read_delimited
from h2dask._tables.numbers import parse_numbers
from h2dask._tables.packed import check_unpacked
from h2dask._tables.table import Format, NoSuchColumn, Table, only_match

WORKBOOKS, PARQUET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1"  # how such files begin
LIBRARIES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # which a workbook cannot hold


def require_tables(suffix: str) -> None:
    require_library(LIBRARIES[suffix], suffix, "install 'h2dask[tables]', or use CSV")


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
    titles = [*map(str, frame)]
    chosen, dated = [only_match(name, titles) for name in wanted], list[int]()
    numbers = np.empty((len(frame), len(wanted)))
    for place, (name, c) in enumerate(zip(wanted, chosen, strict=True)):
        if (column := frame.iloc[:, c]).dtype.kind in "biuf":
            numbers[:, place] = column.to_numpy(np.float64, na_value=np.nan)
        else:
            cells = column.astype(object).map(_text).to_frame()
            parsed = parse_numbers(cells, [name], "\t", form, "row")
            numbers[:, place], dated = parsed.numbers[:, 0], dated + [place] * len(parsed.dated)
    table = Table(list(wanted), np.arange(len(wanted)), numbers, np.arange(len(frame)), "row")
    table.dated = dated
    table.check_finite()
    if others:
        kept = [c for c in range(len(titles)) if c not in chosen]
        table.others = frame.iloc[:, kept].astype(object).map(_text)
        table.others.columns = [titles[c] for c in kept]
    return table


def _as_delimited(sheet: pd.DataFrame) -> bytes:
    """A line for each row, so that titles, units and totals are found as they are in CSV."""
    text = io.StringIO()
    rows = ([" ".join(_text(cell).splitlines()) for cell in row] for row in sheet.to_numpy())
    csv.writer(text, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().encode()


def read_workbook(data: bytes, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    """Read the first sheet that has the wanted columns."""
    if data.startswith(WORKBOOKS[0]):
        require_tables(".xlsx")
    with _reading("workbook"):
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    filled, failures = {name: sheet for name, sheet in sheets.items() if sheet.size}, []
    for name, sheet in filled.items():
        # Its numbers have a point, whatever mark the spreadsheet shows.
        plain = Format("utf-8", None, form.missing)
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
    def clean(cell: Any) -> Any:
        return _CONTROLS.sub(" ", cell) if isinstance(cell, str) else cell

    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame.map(clean).rename(columns=clean).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # text that was taken for a formula or an error
                    cell.data_type = "s"
