"""GeoEAS and GSLIB files: a title, the number of columns, their names one to a line, and rows."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from h2dask._cli.krige.tables.delimited import read_delimited
from h2dask._cli.krige.tables.numbers import is_value, is_word
from h2dask._cli.krige.tables.table import Format, Table, matches, shown

_MOST_TITLE_LINES = 10
_MISSING_FROM = 1e21  # GeoEAS writes 1e31 for a missing value, and GSLIB trims at ±1e21
_COUNT = re.compile(r'"?([1-9]\d{0,3})"?(?:[\s,;].*)?')  # a grid's size or a remark may follow
_FORTRAN = re.compile(r"(?<![^\s,;])([+-]?[\d.]+)[dD]([+-]?\d+)(?![^\s,;])")
_SPACED = re.compile(r"[\d.]\s+[-+]?\.?\d")
_PADDING = " \t,;\x1a\xa0"  # a spreadsheet fills short lines with its separator


class _Head(NamedTuple):
    names: list[str]
    last: int  # the line of the last name, from 0


def _cells(line: str, count: int, *, decimal_commas: bool = False) -> list[str]:
    """The format is free: spaces, tabs and commas all separate. But a spreadsheet's separator
    also marks empty cells, so it counts alone where the free reading does not fit.

    A comma between digits is decimal if spaces separate other numbers. One that begins a number is
    so only in a file with `decimal_commas`.
    """
    line = _FORTRAN.sub(r"\1e\2", line)
    if not decimal_commas and line.count(",") == count - 1 and "\t" not in line.strip():
        line = line.strip()  # tabs around a line of commas mark no empty cells
    gap = r"\s*,\s+|[\s;]+" if decimal_commas else r"\s*,\s+|\s+,|[\s;]+"
    free = re.split(gap, line.strip(" \t;\xa0").rstrip(_PADDING))
    stray = r",$" if decimal_commas else r"^,|,$"
    for separator in ("\t", ";", None, *([] if _SPACED.search(line) else [","])):
        cells = [cell.strip() for cell in line.split(separator)]
        joined = separator == "\t" and len(free) == count and any(map(_SPACED.search, cells))
        fits = len(cells) >= count and not any(cells[count:]) and not joined
        if fits and not ("," in line and any(re.search(stray, cell) for cell in cells)):
            return [cell.strip('"') for cell in cells[:count]]
    return free


def _has_decimal_commas(rows: list[str], count: int) -> bool:
    split = (re.split(r"[\s;]+", line.strip(_PADDING)) for line in rows if "," in line)
    return any(len(c) == count > 1 and any(re.fullmatch(r"-?\d+,\d+", x) for x in c) for c in split)


def _words(line: str, count: int) -> list[bool] | None:
    """Which of a row's cells are words, or None if the line is no row."""
    cells = _cells(line, count)
    return [*map(is_word, cells)] if len(cells) == count and any(map(is_value, cells)) else None


def _are_names(lines: list[str], row: list[bool], wanted: Sequence[str]) -> bool:
    """Whether the lines name columns, and are not an ordinary table's header or rows."""
    words = [re.split(r"[\s,;|]+", line.replace('"', "")) for line in lines]
    header = len(wanted) > 1 and any(all(matches(name, w) for name in wanted) for w in words)
    kinds = [_words(line, len(lines)) for line in lines]
    return not (header or row in kinds or [False] * len(lines) in kinds)


def _head(lines: list[str], wanted: Sequence[str]) -> _Head | None:
    """Blank lines and comments in the head are passed over, unless they are needed as names."""
    texts = [line.strip(_PADDING) for line in lines]
    marked = [k for k, text in enumerate(texts) if text]
    filled, heads = [k for k in marked if not texts[k].startswith("#")], []
    for start in filled[:_MOST_TITLE_LINES]:
        count = int(found[1]) if (found := _COUNT.fullmatch(texts[start])) else 0
        for usable in (filled, marked, range(len(texts))) if count else ():
            places = usable[bisect(usable, start) :][:count]
            if len(places) < count or places[-1] >= filled[-1]:
                continue
            names, first = [texts[k] for k in places], filled[bisect(filled, places[-1])]
            # A row that starts with the count, before blank lines or comments, is not a head.
            is_row = not set(places) & set(filled) and _words(lines[start], count)
            row = None if is_row else _words(lines[first], count)
            if row and _are_names(names, row, wanted):
                doubts = sum(row), not texts[start].isdecimal()  # a title may start with a number
                heads.append((doubts, _Head([name.strip('"') for name in names], places[-1])))
    # A name such as "1988 yield" can pass for a row, but not as well as the true first row.
    return min(heads, key=lambda each: each[0])[1] if heads else None


def _titles(names: list[str], wanted: Sequence[str]) -> list[str]:
    """A line may go on with a unit or a remark, so its first words name the column too."""
    titles = [" ".join(name.split()) or f"column {c}" for c, name in enumerate(names)]
    for name in wanted:
        for pattern in (r"\s\s|\t|\s-\s|\s*[:(\[,;]", r"\s"):
            starts = [re.split(pattern, each)[0] for each in names]
            for column in () if matches(name, titles) else matches(name, starts):
                titles[column] = name
    return titles


def _as_tabs(rows: list[str], head: _Head, decimal: str | None) -> Iterator[str]:
    count = len(head.names)
    commas = decimal == "," if decimal else _has_decimal_commas(rows, count)
    for number, line in enumerate(rows, head.last + 2):
        if not line.strip(_PADDING) or line.lstrip().startswith("#"):
            yield line.strip(_PADDING)
        elif len(cells := _cells(line, count, decimal_commas=commas)) == count:
            yield "\t".join(cells)
        else:
            raise ValueError(
                f"line {number} has {len(cells)} cell(s), but the head names {count} columns; put "
                "each record on one line, with NaN for what is missing"
            )


def read_geoeas(
    text: str, wanted: Sequence[str], form: Format, *, others: bool, labels: Sequence[str] = ()
) -> Table | None:
    """Read a GeoEAS file as tab-separated text, line for line. Another kind of file gives None."""
    if (head := _head(text[: 1 << 18].split("\n"), wanted)) is None:
        return None
    numbers, asked = [*map(str, range(len(head.names)))], list(wanted)
    titles = _titles(head.names, [*wanted, *labels])
    if by_number := set(wanted) <= set(numbers) and not set(wanted) <= set(head.names):
        titles, asked = ([f"column {c}" for c in each] for each in (numbers, wanted))
    if absent := [name for name in asked if not matches(name, titles)]:
        raise ValueError(
            f"no column is named {', '.join(map(repr, absent))}; the file's head names "
            f"{', '.join(map(shown, titles[:20]))}"
        )
    header = "\t".join('"' + title.replace('"', '""') + '"' for title in titles)
    rows = _as_tabs(text.split("\n")[head.last + 1 :], head, form.decimal)
    plain = "\n".join([*[""] * head.last, header, *rows])
    table = read_delimited(plain, asked, form, others=others)
    if by_number:
        table.names = list(wanted)
        table.others = table.others.rename(columns=dict(zip(titles, numbers, strict=True)))
    if (huge := np.abs(table.numbers) >= _MISSING_FROM).any():
        table.notes.append(
            f"{table.first(huge.any(axis=1))} has {table.numbers[huge][0]:g}, read as missing"
        )
        table.numbers[huge] = np.nan
    return table
