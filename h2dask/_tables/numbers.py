"""From cells of text to numbers, whichever way their digits are grouped."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._tables.dates import DATE, days_of
from h2dask._tables.table import Format, shown

_MISSING = frozenset(
    ["", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none"]
    + ["missing", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]
)


def _pattern(decimal: str, grouping: str) -> str:
    point, gap = re.escape(decimal), f"[{grouping} '’]"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+(?:{point}[0-9]*)?"
    plain = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return rf"[+-]?(?:{plain}|{grouped})"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}  # by decimal mark
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_number(text: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(text.strip().replace("\u2212", "-")))


def is_value(text: str) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(text) or bool(DATE.fullmatch(text.strip()))


def is_word(text: str) -> bool:
    """Whether a cell is neither a value nor a missing one."""
    return text.strip().lower() not in _MISSING and not is_value(text)


class Parsed(NamedTuple):
    numbers: Array
    mark: str  # the file's decimal mark
    dated: list[int]  # the columns that were dates, and are days


class _Column(NamedTuple):
    """The cells that are not missing, by line, and which are numbers under each decimal mark."""

    name: str
    cells: pd.Series
    fits: dict[str, pd.Series]
    unit: str  # what the index counts

    @classmethod
    def of(cls, name: str, cells: pd.Series, missing: Sequence[str], unit: str) -> "_Column":
        cells = cells.str.normalize("NFKC").str.strip().str.replace("\u2212", "-")
        cells = cells[~cells.str.lower().isin(_MISSING | {word.lower() for word in missing})]
        fits = {mark: cells.str.fullmatch(pattern) for mark, pattern in _PATTERNS.items()}
        return cls(name, cells, fits, unit)

    def first(self, chosen: pd.Series) -> str:
        line = chosen.idxmax()
        return f"{self.unit} {line} has {shown(self.cells[line])} in column {shown(self.name)}"

    def days(self) -> pd.Series | None:
        """The column as days since 1970, or None if its first cell is no date."""
        if not (len(self.cells) and DATE.fullmatch(self.cells.iloc[0])):
            return None
        days = self.cells.map({cell: days_of(cell) for cell in self.cells.unique()})
        if days.isna().any():
            raise ValueError(
                f"{self.first(days.isna())}, which is no date; write it as 2024-03-31 or "
                "2024-03-31T14:30, or name it with --missing"
            )
        return days.astype(np.float64)

    def own_mark(self) -> str | None:
        """The decimal mark that the column's cells leave no doubt about."""
        point, comma = self.fits["."] & ~self.fits[","], self.fits[","] & ~self.fits["."]
        if point.any() and comma.any():
            raise ValueError(
                f"{self.first(comma)}, but {self.first(point)}; use one decimal mark throughout"
            )
        return "." if point.any() else "," if comma.any() else None

    def values(self, mark: str) -> pd.Series:
        if not self.fits[mark].all():
            message = f"{self.first(~self.fits[mark])}, but --decimal is {mark!r}; correct either"
            raise ValueError(message)
        digits = self.cells.str.replace(f"[^0-9eE+{mark}-]", "", regex=True)
        return digits.str.replace(",", ".").astype(np.float64)


def _plain(cells: pd.DataFrame) -> Array | None:
    """The numbers if all cells are plain ones, as a program writes them, and else None."""
    text = cells.to_numpy(object)
    try:
        numbers = np.where(text == "", "nan", text).astype(np.float64)
    except ValueError:
        return None
    return None if np.isinf(numbers).any() or "_" in "".join(text.ravel()) else numbers


def parse_numbers(
    cells: pd.DataFrame, names: Sequence[str], separator: str, form: Format, unit: str = "line"
) -> Parsed:
    """The numbers in `cells`, whose index is their line."""
    # Semicolons come from countries where 1.234 is over a thousand.
    points_are_usual = separator != ";"
    expects_points = form.decimal == "." if form.decimal else points_are_usual
    if expects_points and (numbers := _plain(cells)) is not None:
        return Parsed(numbers, ".", [])
    every = [_Column.of(name, cells.iloc[:, c], form.missing, unit) for c, name in enumerate(names)]
    dates = {c: days for c, column in enumerate(every) if (days := column.days()) is not None}
    columns = [column for c, column in enumerate(every) if c not in dates]
    for column in columns:
        if (wrong := ~(column.fits["."] | column.fits[","])).any():
            local = re.match(r"\d+(([-/.])\w+\2|\.? [^\W\d]+\.? )\d+", column.cells[wrong.idxmax()])
            remedy = "write all dates as 2024-03-31" if local else "correct it"
            raise ValueError(
                f"{column.first(wrong)}, which is not a finite number; {remedy}, or name it "
                "with --missing"
            )
    marks = [form.decimal or column.own_mark() for column in columns]
    seen = set(marks) - {None}
    shared, parsed = seen.pop() if len(seen) == 1 else None, []
    for column, mark in zip(columns, marks, strict=True):
        if not (mark or shared):
            doubtful = column.cells.str.contains("," if points_are_usual else "[,.]")
            if doubtful.any():
                raise ValueError(
                    f"{column.first(doubtful)}, where the mark may be decimal or may group "
                    "thousands; say which is the decimal mark, with --decimal , or --decimal ."
                )
        values = column.values(mark or shared or ".")
        if np.isinf(values).any():
            raise ValueError(f"{column.first(np.isinf(values))}, which is too large; correct it")
        parsed.append(values.reindex(cells.index))
    for c, days in dates.items():
        parsed.insert(c, days.reindex(cells.index))
    return Parsed(np.column_stack(parsed), shared or ".", [*dates])
