"""CSV and its relatives: finding the header, the separator, and the rows that are data."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._tables.decode import decode
from h2dask._tables.numbers import is_number, is_word, parse_numbers
from h2dask._tables.table import Format, Table, matches, shown

_SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)
_MOST_TITLE_LINES = 200
_SPARE_COLUMNS = 4  # for rows that end in more separators than the header does
_SUMMARY = r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?"


class _Header(NamedTuple):
    """`cells` is line number `line`, counted from 0. Without `names`, it is already data."""

    line: int
    separator: str
    cells: list[str]
    columns: list[int]
    names: bool


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == _SPACES else line
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _find_header(lines: list[str], wanted: Sequence[str]) -> _Header:
    """The first line that names every wanted column, under any separator."""
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    candidates = [
        (number, separator, _split(line.lstrip("#").lstrip(" "), separator))
        for group in ([declared[1]] if declared else _SEPARATORS[:-1], [_SPACES])
        for number, line in enumerate(lines[:_MOST_TITLE_LINES])
        for separator in group
    ]
    for number, separator, cells in candidates:
        found = [matches(name, cells) for name in wanted]
        if all(found):
            for name, columns in zip(wanted, found, strict=True):
                if len(columns) > 1:
                    raise ValueError(
                        f"line {number + 1} has {len(columns)} columns named {name!r}; rename "
                        "all but one"
                    )
            return _Header(number, separator, cells, [columns[0] for columns in found], True)
    if all(name.isdecimal() for name in wanted):
        columns = [int(name) for name in wanted]
        for number, separator, cells in candidates:
            wide = len(cells) > max(columns) and not lines[number].startswith("#")
            if wide and all(is_number(cells[c]) for c in columns):
                return _Header(number, separator, cells, columns, False)
        raise ValueError(f"no line has numbers in the columns {columns}, which count from 0")

    def likeness(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, int]:
        _, separator, cells = candidate
        found = sum(bool(matches(name, cells)) for name in wanted)
        return found, separator != _SPACES and len(cells) > 1, len(cells)

    number, _, cells = max(candidates, key=likeness)
    absent = ", ".join(repr(name) for name in wanted if not matches(name, cells))
    raise ValueError(
        f"no column is named {absent}; line {number + 1} has {', '.join(map(shown, cells[:20]))}. "
        "Name columns as the header does, or if there is none, by number from 0"
    )


def _cells(lines: list[str], header: _Header) -> pd.DataFrame:
    """The text of each row after the header, indexed by its first line, counted from 1."""
    first, width = header.line + header.names, len(header.cells) + _SPARE_COLUMNS
    separator = r"\s+" if header.separator == _SPACES else header.separator
    # A first row of the full width keeps pandas from taking a longer one to hold an index.
    text = "\n".join([header.separator.join("x" * width), *lines[first:]])
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_long(first + int(found[1]) - 1, header) from None
        found = re.search(r"starting at row (\d+)", str(error))
        where = f"line {first + int(found[1])}" if found else "a line"
        raise ValueError(f"{where} opens a quote that is never closed; close it") from None
    heights = np.ones(len(cells), int)
    if len(cells) < len(lines) - first + bool(lines[-1]):  # quoted cells span lines
        heights += sum(cells[c].str.count("\n").to_numpy() for c in cells)
    cells.index = first + np.cumsum(heights) - heights
    return cells.iloc[1:].apply(lambda column: column.str.strip() if column.any() else column)


def _too_long(line: int, header: _Header) -> ValueError:
    return ValueError(
        f"line {line} has more cells than line {header.line + 1}; put quotes around any cell "
        f"that holds {header.separator!r}, or give each column a name"
    )


def _data_rows(
    cells: pd.DataFrame, lines: list[str], header: _Header, notes: list[str]
) -> pd.DataFrame:
    """Without blank rows, comments, repeated headers, a row of units, and rows of totals."""
    wanted, titles = header.columns, [cell.strip() for cell in header.cells]
    skipped = (cells == "").all(axis=1)
    if header.names:
        skipped |= (cells[wanted] == [titles[c] for c in wanted]).all(axis=1)
    marked = cells[cells[0].str.match(r"(?i)#(?!n/a|[a-z/0]+[!?]$)|```|\x1a").astype(bool)]
    numbered = marked[wanted].map(is_number).any(axis=1)  # after a label such as #12
    skipped[marked.index[~numbered]] = True
    if numbered.any():
        notes.append(f"line {numbered.idxmax()} starts with #, but has numbers, so it is data")
    cells = cells[~skipped]
    if len(cells) and header.names:
        row = cells[wanted].iloc[0]
        if any(map(is_word, row)) and not any(re.match(r"\W?\d", cell) for cell in row):
            notes.append(f"line {cells.index[0]} has no numbers, and was skipped as a row of units")
            cells = cells.iloc[1:]
    while len(cells) and cells.iloc[-1].str.fullmatch(_SUMMARY).any():
        if cells.iloc[:-1].tail(50).stack().str.fullmatch(_SUMMARY).sum() > 2:
            break  # the word is an ordinary label here
        notes.append(f"line {cells.index[-1]} was skipped as a row of totals")
        cells = cells.iloc[:-1]

    width = max(c for c, title in enumerate(titles) if title or c in wanted) + 1
    width = width if header.names else len(titles)
    if (extra := (cells.iloc[:, width:] != "").any(axis=1)).any():
        raise _too_long(extra.idxmax(), header)
    ending_empty = cells.index[cells[width - 1] == ""]
    if short := [n for n in ending_empty if len(_split(lines[n - 1], header.separator)) < width]:
        if header.separator == _SPACES:
            raise ValueError(f"line {short[0]} lacks a cell; write NaN where a value is missing")
        notes.append(
            f"{len(short):,} row(s) have fewer cells than the header, the first on line "
            f"{short[0]}; their last columns were taken to be empty"
        )
    return cells.iloc[:, :width]


def read_delimited(data: bytes, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    text, notes = decode(data, form.encoding, wanted, copied=others)
    if not text.strip():
        raise ValueError("the file is empty")
    lines = text.split("\n")
    header = _find_header(lines, wanted)
    cells = _data_rows(_cells(lines, header), lines, header, notes)
    numbers, mark = parse_numbers(cells[header.columns], wanted, header.separator, form)
    table = Table(list(wanted), np.arange(len(wanted)), numbers, cells.index.to_numpy(), "line")
    table.notes = notes
    if others:
        titles = [c.strip() if header.names else str(n) for n, c in enumerate(header.cells)]
        kept = [c for c in cells if c not in header.columns and (titles[c] or cells[c].any())]
        for c in kept if mark == "," else ():
            if cells[c].str.fullmatch(r"(-?\d+(,\d+)?)?").all():  # the output has decimal points
                cells[c] = cells[c].str.replace(",", ".")
        table.others = cells[kept].set_axis([titles[c] for c in kept], axis=1)
    return table
