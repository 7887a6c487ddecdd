"""GeoEAS and GSLIB files: a title, the number of columns, their names one to a line, and rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2dask._tables.decode import decode
from h2dask._tables.delimited import read_delimited
from h2dask._tables.numbers import is_number
from h2dask._tables.table import Format, Table, matches, shown

_MOST_TITLE_LINES = 10
_MISSING_FROM = 1e21  # GeoEAS writes 1e31 for a missing value, and GSLIB trims at ±1e21
_COUNT = re.compile(r'"?([1-9]\d{0,3})"?(?:[\s,;].*)?')  # a grid's size or a remark may follow
_FORTRAN = re.compile(r"(?<![^\s,;])([+-]?[\d.]+)[dD]([+-]?\d+)(?![^\s,;])")
_PADDING = " \t,;\x1a\xa0"  # a spreadsheet fills short lines with its separator


class _Head(NamedTuple):
    names: list[str]
    last: int  # the line of the last name, from 0


def _cells(line: str, count: int) -> list[str]:
    """Split by the first separator that gives a cell for each column, or else by spaces."""
    line = _FORTRAN.sub(r"\1e\2", line)
    for separator in ("\t", ";", None, ","):
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        if len(cells) >= count and not any(cells[count:]) and not cells[0].endswith(","):
            return cells[:count]
    return re.split(r"[\s;]+|,\s+", line.strip())


def _head(lines: list[str], wanted: Sequence[str]) -> _Head | None:
    filled = [(k, text) for k, line in enumerate(lines) if (text := line.strip(_PADDING))]
    filled = [(k, text) for k, text in filled if not text.startswith("#")]
    for place, (_, text) in enumerate(filled[:_MOST_TITLE_LINES], 1):
        count = int(found[1]) if (found := _COUNT.fullmatch(text)) else len(filled)
        names, rows = filled[place : place + count], filled[place + count :][:1]
        words = [re.split(r"[\s,;|]+", name.replace('"', "")) for _, name in names]
        plain_header = any(all(matches(name, each) for name in wanted) for each in words)
        if not rows or any(is_number(each[0]) and len(each) != 2 for each in words):
            continue
        first = _cells(lines[rows[0][0]], count)
        if (
            len(first) == count
            and any(map(is_number, first))
            and not (plain_header and len(wanted) > 1)
        ):
            return _Head([name.strip('"') for _, name in names], names[-1][0])
    return None


def _titles(names: list[str], wanted: Sequence[str]) -> list[str]:
    """A line may go on with a unit or a remark, so its first words name the column too."""
    titles = [" ".join(name.split()) for name in names]
    for name in wanted:
        for pattern in (r"\s\s|\t|\s-\s|\s*[:(\[,;]", r"\s"):
            starts = [re.split(pattern, each)[0] for each in names]
            for column in () if matches(name, titles) else matches(name, starts):
                titles[column] = name
    return titles


def read_geoeas(data: bytes, wanted: Sequence[str], form: Format, *, others: bool) -> Table | None:
    """None if the file is not of this kind. It is read as tab-separated text, line for line."""
    text, notes = decode(data, form.encoding, wanted, copied=others)
    if (head := _head(text[: 1 << 18].split("\n"), wanted)) is None:
        return None
    titles, rows = _titles(head.names, wanted), text.split("\n")[head.last + 1 :]
    for number, line in enumerate(rows):
        blank, comment = not line.strip(_PADDING), line.lstrip().startswith("#")
        cells = [] if blank else [line] if comment else _cells(line, len(titles))
        if not (blank or comment) and len(cells) != len(titles):
            raise ValueError(
                f"line {head.last + number + 2} has {len(cells)} cell(s), but the head names "
                f"{len(titles)} columns; put each record on one line, with NaN for what is missing"
            )
        rows[number] = "\t".join(cells)
    absent = [name for name in wanted if not matches(name, titles)]
    if absent and not all(name.isdecimal() for name in wanted):
        raise ValueError(
            f"no column is named {', '.join(map(repr, absent))}; the file's head names "
            f"{', '.join(map(shown, titles[:20]))}"
        )
    header = "" if absent else "\t".join('"' + title.replace('"', '""') + '"' for title in titles)
    plain = "\n".join([*[""] * head.last, header, *rows]).encode()
    table = read_delimited(
        plain, wanted, Format("utf-8", form.decimal, form.missing), others=others
    )
    if (huge := np.abs(table.numbers) >= _MISSING_FROM).any():
        notes.append(
            f"{table.first(huge.any(axis=1))} has {table.numbers[huge][0]:g}, read as missing"
        )
        table.numbers[huge] = np.nan
    table.notes += notes
    return table
