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
    spaced = re.search(r"\d\s+[-+]?\d", line)  # then its commas are decimal
    for separator in ("\t", ";", None, *([] if spaced else [","])):
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        if len(cells) >= count and not any(cells[count:]) and not cells[0].endswith(","):
            return cells[:count]
    return re.split(r"[\s;]+|,\s+", line.strip())


def _is_row(line: str, count: int) -> bool:
    return len(cells := _cells(line, count)) == count and any(map(is_number, cells))


def _are_names(lines: list[str], wanted: Sequence[str]) -> bool:
    """And not the header or the rows of an ordinary table, under a title that has a number."""
    words = [re.split(r"[\s,;|]+", line.replace('"', "")) for line in lines]
    header = len(wanted) > 1 and any(all(matches(name, w) for name in wanted) for w in words)
    rows = any(is_number(w[0]) for w in words) or all(_is_row(x, len(lines)) for x in lines)
    return not (header or rows)


def _head(lines: list[str], wanted: Sequence[str]) -> _Head | None:
    filled = [k for k, line in enumerate(lines) if line.strip(_PADDING)[:1] not in ("", "#")]
    texts = [lines[k].strip(_PADDING) for k in filled]
    for place, text in enumerate(texts[:_MOST_TITLE_LINES], 1):
        if (found := _COUNT.fullmatch(text)) and (end := place + int(found[1])) < len(filled):
            names = texts[place:end]
            if _is_row(lines[filled[end]], len(names)) and _are_names(names, wanted):
                return _Head([name.strip('"') for name in names], filled[end - 1])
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
        plain,
        wanted,
        Format("utf-8", form.decimal, form.missing),
        others=others,
        headless=bool(absent),
    )
    if (huge := np.abs(table.numbers) >= _MISSING_FROM).any():
        notes.append(
            f"{table.first(huge.any(axis=1))} has {table.numbers[huge][0]:g}, read as missing"
        )
        table.numbers[huge] = np.nan
    table.notes += notes
    return table
