"""CSV and its relatives: finding the header, the separator, and the rows that are data."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from h2dask._cli.krige.tables.numbers import is_value, is_word, parse_numbers
from h2dask._cli.krige.tables.rows import SPACES, Header, Rows, long_cells, split
from h2dask._cli.krige.tables.table import Format, NoSuchColumn, Table, matches, shown

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_MOST_TITLE_LINES = 200
_SUMMARY = r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?"


class _Candidate(NamedTuple):
    """A line, counted from 0, as one separator splits it."""

    line: int
    separator: str
    cells: list[str]

    @property
    def rank(self) -> tuple[bool, int]:
        """Spaces come last, since titles have them too."""
        return self.separator == SPACES, self.line


def _candidates(lines: list[str]) -> list[_Candidate]:
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    return [
        _Candidate(number, separator, split(line[:100_000].lstrip("#").lstrip(" "), separator))
        for group in ([declared[1]] if declared else _SEPARATORS[:-1], [SPACES])
        for number, line in enumerate(lines[:_MOST_TITLE_LINES])
        for separator in group
    ]


def _by_name(named: _Candidate, wanted: Sequence[str]) -> Header:
    found = [matches(name, named.cells) for name in wanted]
    for name, columns in zip(wanted, found, strict=True):
        if len(columns) > 1:
            raise ValueError(
                f"line {named.line + 1} has {len(columns)} columns named {name!r}; rename "
                "all but one"
            )
    return Header(*named, [columns[0] for columns in found], True)


def _stands_out(named: _Candidate, lines: list[str]) -> bool:
    """Whether a line has a word over a column of numbers, or is pandas' header with an index."""
    if named.cells == ["", *map(str, range(len(named.cells) - 1))]:
        return True
    rest = lines[named.line + 1 : named.line + _MOST_TITLE_LINES]
    rows = [split(line, named.separator) for line in rest if not line.startswith("#")]
    return any(
        is_word(title) and any(map(is_value, below)) and not any(map(is_word, below))
        for title, *below in zip_longest(named.cells, *rows, fillvalue="")
    )


def _by_number(
    lines: list[str], candidates: list[_Candidate], named: _Candidate | None, wanted: Sequence[str]
) -> Header:
    """Find the header when columns are asked for by number. A row of data may happen to hold those
    numbers, and `named` is such a row."""
    columns = [int(name) for name in wanted]

    def chosen(each: _Candidate) -> list[str]:
        wide = len(each.cells) > max(columns) and not lines[each.line].startswith("#")
        return [each.cells[c] for c in columns] if wide else []

    first = next((c for c in candidates if chosen(c) and all(map(is_value, chosen(c)))), None)
    if named and not (first and first.rank < named.rank):
        if not chosen(named) or any(map(is_word, chosen(named))) or _stands_out(named, lines):
            return _by_name(named, wanted)
        if all(len(matches(name, named.cells)) == 1 for name in wanted):
            raise ValueError(
                f"line {named.line + 1} holds {', '.join(wanted)}, so it may be the header or a "
                "row of data; give the file a header of words, and name the columns by those"
            )
        first = named  # no header has a name twice
    if first is None:
        raise NoSuchColumn(f"no line has numbers in the columns {columns}, which count from 0")
    return Header(*first, columns, False)


def _find_header(lines: list[str], wanted: Sequence[str]) -> Header:
    """The first line that names every wanted column, or for numbered columns the first row."""
    candidates = _candidates(lines)
    naming = (c for c in candidates if all(matches(name, c.cells) for name in wanted))
    named = next(naming, None)
    if all(name.isdecimal() for name in wanted):
        return _by_number(lines, candidates, named, wanted)
    if named:
        return _by_name(named, wanted)

    def likeness(candidate: _Candidate) -> tuple[int, bool, int]:
        _, separator, cells = candidate
        found = sum(bool(matches(name, cells)) for name in wanted)
        return found, separator != SPACES and len(cells) > 1, len(cells)

    number, _, cells = max(candidates, key=likeness)
    absent = ", ".join(repr(name) for name in wanted if not matches(name, cells))
    raise NoSuchColumn(
        f"no column is named {absent}; line {number + 1} has {', '.join(map(shown, cells[:20]))}. "
        "Name columns as the header does, or if there is none, by number from 0"
    )


def _with_separator_of_rows(header: Header, lines: list[str]) -> Header:
    """A header may be typed with another separator than its rows have, as for `numpy.savetxt`."""
    below = lines[header.line + 1 : header.line + _MOST_TITLE_LINES]
    rows = [line for line in below if line.strip() and not line.lstrip().startswith("#")]

    def fits(separator: str) -> Iterator[bool]:
        cells = (split(line, separator) for line in rows)
        return (len(row) == len(header.cells) and any(map(is_value, row)) for row in cells)

    if not (header.names and rows) or any(fits(header.separator)):
        return header
    separator = next((s for s in _SEPARATORS if all(fits(s))), header.separator)
    return header._replace(separator=separator)


def _data_rows(rows: Rows, header: Header) -> pd.DataFrame:
    """The rows of data, without a row of units or rows of totals."""
    cells = rows.cells
    if len(cells) and header.names:
        row = cells[header.columns].iloc[0]
        worded = any(map(is_word, row)) and not any(re.match(r"\W?\d", cell) for cell in row)
        if worded or set(cells.iloc[0]) <= {"", "-"}:  # a dash is the unit of a pure number
            rows.skipped["of units"].append(cells.index[0])
            cells = cells.iloc[1:]
    while len(cells) and cells.iloc[-1].str.fullmatch(_SUMMARY).any():
        above = cells.iloc[:-1].tail(50).to_numpy().ravel()
        if sum(bool(re.fullmatch(_SUMMARY, cell)) for cell in above) > 2:
            break  # the word is an ordinary label here
        rows.skipped["of totals"].insert(0, cells.index[-1])
        cells = cells.iloc[:-1]
    return cells


def _some(lines: Sequence[int]) -> str:
    listed = ", ".join(map(str, lines[:3])) + (", ..." if len(lines) > 3 else "")
    return f"line {listed}" if len(lines) == 1 else f"lines {listed}"


def _notes(rows: Rows, kept: pd.Index, header: Header) -> list[str]:
    """What became of each line that was not a plain row."""
    notes = []
    if reasons := [f"{len(at):,} {reason} ({_some(at)})" for reason, at in rows.skipped.items()]:
        notes.append(f"lines skipped: {'; '.join(reasons)}")
    if rows.labeled:
        notes.append(f"line {rows.labeled[0]} starts with #, but has numbers, so it is data")
    if rows.dittos:
        notes.append(f"a quote that stands alone was read as typed ({_some(rows.dittos)})")
    if short := [line for line in rows.short if line in kept]:
        if header.separator == SPACES:
            raise ValueError(f"line {short[0]} lacks a cell; write NaN where a value is missing")
        notes.append(
            f"{len(short):,} row(s) have fewer cells than the header, the first on line "
            f"{short[0]}; their last columns were taken to be empty"
        )
    return notes


def read_delimited(text: str, wanted: Sequence[str], form: Format, *, others: bool) -> Table:
    if not text.strip():
        raise ValueError("the file is empty")
    lines = text.removesuffix("\n").split("\n")
    with long_cells():
        header = _with_separator_of_rows(_find_header(lines, wanted), lines)
        # Only the columns of numbers can show which lines are data.
        pairs = zip(header.columns, wanted, strict=True)
        rows = Rows(
            lines,
            numeric := header._replace(columns=[c for c, name in pairs if name not in form.labels]),
            header.width,
        )
    cells, notes = _data_rows(rows, numeric), []
    if header.names and all(name.isdecimal() and int(name) < len(header.cells) for name in wanted):
        notes.append(f"line {header.line + 1} holds {', '.join(wanted)}, and was read as a header")
    notes += _notes(rows, cells.index, header)
    table, mark = parse_numbers(cells[header.columns], wanted, header.separator, form)
    table.notes = notes
    if others:
        titles = [c.strip() if header.names else str(n) for n, c in enumerate(header.cells)]
        kept = [c for c in cells if c not in header.columns and (titles[c] or cells[c].any())]
        for c in kept if mark == "," else ():
            if cells[c].str.fullmatch(r"(-?\d+(,\d+)?)?").all():  # the output has decimal points
                cells[c] = cells[c].str.replace(",", ".")
        table.others = cells[kept].set_axis([titles[c] for c in kept], axis=1)
    return table
