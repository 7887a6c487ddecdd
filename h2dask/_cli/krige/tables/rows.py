"""From lines of text to rows of cells. Each line ends up in a row, or is skipped for a reason."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._cli.krige.tables.numbers import is_value, is_word

SPACES = " "
DITTO = '"'
_MARKED = re.compile(r"(?i)\s*(#(?!n/a|[a-z/0]+[!?](?:$|\W))|```|\x1a)")  # but not #DIV/0!
_LONGEST_CELL = 2**31 - 1


class Header(NamedTuple):
    """`cells` is line number `line`, counted from 0. Without `names`, it is already data."""

    line: int
    separator: str
    cells: list[str]
    columns: list[int]
    names: bool

    @property
    def width(self) -> int:
        """The number of columns, without nameless ones at the end."""
        named = [c for c, title in enumerate(self.cells) if title.strip() or not self.names]
        return max(named + self.columns) + 1


def _tidy(line: str, separator: str) -> str:
    return line.replace("\t", " ").strip() if separator == SPACES else line


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A quote that it leaves open ends with it."""
    reader = csv.reader([_tidy(line, separator)], delimiter=separator, skipinitialspace=True)
    return next(reader, [])


def _split_unquoted(line: str, separator: str) -> list[str]:
    cells = _tidy(line, separator).split(separator)
    return [cell for cell in cells if cell] if separator == SPACES else cells


@contextmanager
def long_cells() -> Iterator[None]:
    """A polygon in one cell can pass the limit of `csv`."""
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


class Rows:
    """`cells` holds the text of each row, indexed by its first line. Lines count from 1."""

    def __init__(self, lines: list[str], header: Header, width: int) -> None:
        self._lines, self._header, self._width = lines, header, width
        gap = re.escape(header.separator)
        self._lone_quote = re.compile(rf'(?:^|(?<={gap})) *" *(?={gap}|$)')
        self.skipped: dict[str, list[int]] = defaultdict(list)
        self.short: list[int] = []  # rows that lack their last cells
        self.labeled: list[int] = []  # rows that start as comments do
        self.dittos: list[int] = []
        for number, line in enumerate(lines[: header.line], 1):
            like_data = not _MARKED.match(line) and self._has_data(line)
            reason = "with numbers, but above the header" if like_data else "above the table"
            self.skipped[reason].append(number)
        self.cells = self._read()

    def _read(self) -> pd.DataFrame:
        header, width, lines = self._header, self._width, self._lines
        titles = [header.cells[c].strip() for c in header.columns] if header.names else None
        text: list[str] = []
        places, start = [], header.line + header.names
        while start < len(lines):
            cells, stop = self._record(start)
            count, cells = len(cells), [cell.strip() for cell in cells]
            cells += [""] * (width - count)
            if not any(cells):
                self.skipped["blank"] += range(start + 1, stop + 1)
            elif self._is_comment(cells):
                self.skipped["of comment"] += range(start + 1, stop + 1)
            elif [cells[c] for c in header.columns] == titles:
                self.skipped["repeating the header"] += range(start + 1, stop + 1)
            elif any(cells[width:]):
                raise ValueError(
                    f"line {start + 1} has more cells than line {header.line + 1}; put quotes "
                    f"around any cell that holds {header.separator!r}, or give each column a name"
                )
            else:
                if count < width:
                    self.short.append(start + 1)
                if _MARKED.match(cells[0]):
                    self.labeled.append(start + 1)
                text += cells[:width]
                places.append(start + 1)
            start = stop
        return pd.DataFrame(np.array(text, object).reshape(-1, width), places, dtype=object)

    def _is_comment(self, cells: list[str]) -> bool:
        """Whatever starts with #, but for a row of numbers after a label such as #12."""
        if not _MARKED.match(cells[0]):
            return False
        wanted = [cells[c] for c in self._header.columns if c < len(cells)]
        if 0 in self._header.columns or not any(map(is_value, wanted)):
            return True
        prose = re.match(r"\s*#+(\s|$)", cells[0])
        return bool(prose and (any(map(is_word, wanted)) or any(cells[self._width :])))

    def _record(self, start: int) -> tuple[list[str], int]:
        """The cells that begin on a line, and the line after them, both counted from 0."""
        line, separator = self._lines[start], self._header.separator
        if '"' not in line:
            return _split_unquoted(line, separator), start + 1
        if _MARKED.match(line) and self._is_comment(split(line, separator)):
            return ["#"], start + 1  # a quote in a comment opens nothing
        reader = csv.reader(self._lines_from(start), delimiter=separator, skipinitialspace=True)
        cells = next(reader)
        stop = start + reader.line_num
        if stop == start + 1:
            # Two ditto marks side by side read as one quoted separator.
            if len(cells) >= self._width or len(self._with_dittos(line)) != self._width:
                return cells, stop
        elif stop <= len(self._lines) and not self._takes_in_data(cells, start, stop):
            return cells, stop
        if DITTO not in (typed := self._with_dittos(line)) or not self._is_data(typed):
            if stop == start + 1:
                return cells, stop
            end = f"runs on to line {stop}, over rows of numbers"
            raise ValueError(
                f"line {start + 1} opens a quote that "
                f"{end if stop <= len(self._lines) else 'is never closed'}; close it on that line, "
                "or remove it"
            )
        self.dittos.append(start + 1)
        return typed, start + 1

    def _lines_from(self, start: int) -> Iterator[str]:
        """The lines from `start` on, and then an empty one, which only an open quote reaches."""
        for number in range(start, len(self._lines)):
            yield _tidy(self._lines[number], self._header.separator) + "\n"
        yield ""

    def _with_dittos(self, line: str) -> list[str]:
        """The cells of a line, if a quote that stands alone is a cell."""
        separator = self._header.separator
        return split(self._lone_quote.sub('""""', _tidy(line, separator)), separator)

    def _is_data(self, cells: list[str]) -> bool:
        if len(cells) <= max(*self._header.columns, min(self._width - 1, 1)):
            return False
        wanted = [cells[c].strip(' "') for c in self._header.columns]
        return any(map(is_value, wanted)) and not any(map(is_word, wanted))

    def _has_data(self, line: str) -> bool:
        unquoted = _split_unquoted(line, self._header.separator)
        return self._is_data(unquoted) or self._is_data(self._with_dittos(line))

    def _takes_in_data(self, cells: list[str], start: int, stop: int) -> bool:
        """Whether quoted text holds a row. The first or last line may have the record's own."""
        found = [self._has_data(line) for line in self._lines[start:stop]]
        return any(found[1:-1]) or sum(found) > self._is_data(cells)
