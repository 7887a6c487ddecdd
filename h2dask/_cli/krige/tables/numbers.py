"""From cells of text to numbers, whichever way their digits are grouped."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._cli.krige.tables.dates import DATE, readings
from h2dask._cli.krige.tables.table import Format, Table, shown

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

    def days(self, table: Table) -> pd.Series | None:
        """The column as days since 1970, or None if its first cell is no date."""
        if not (len(self.cells) and DATE.fullmatch(self.cells.iloc[0])):
            return None
        (order, days), *others = (found := readings(self.cells)).items()
        if days.isna().any():
            raise ValueError(
                f"{self.first(days.isna())}, which is no date like the others; write it as "
                "2024-03-31 or 2024-03-31T14:30, or name it with --missing"
            )
        if not others:
            table.dayfirst = table.dayfirst if order is None else order
        elif table.dayfirst is None and (differ := days != others[0][1]).any():
            raise ValueError(
                f"{self.first(differ)}, and no date shows whether the day or the month comes "
                "first; say which, with --dates day-first or --dates month-first"
            )
        return found.get(table.dayfirst, days)

    def is_text(self, *, known: bool) -> bool:
        """Whether it holds labels. A few words among numbers are more likely mistakes."""
        return (
            known
            or (self.fits["."] | self.fits[","] | self.cells.str.fullmatch(DATE)).mean() <= 0.5
        )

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
) -> tuple[Table, str]:
    """The table of these cells, whose index is their line, and the file's decimal mark."""
    table = Table([*names], np.arange(len(names)), np.empty(0), cells.index.to_numpy(), unit)
    table.dayfirst = form.dayfirst
    # Semicolons come from countries where 1.234 is over a thousand.
    points_are_usual = separator != ";"
    expects_points = form.decimal == "." if form.decimal else points_are_usual
    if expects_points and not any(form.labels.values()) and (plain := _plain(cells)) is not None:
        return replace(table, numbers=plain), "."
    columns, others = [], {}
    for c, name in enumerate(names):
        column = _Column.of(name, cells.iloc[:, c], form.missing, unit)
        if name in form.labels and column.is_text(known=form.labels[name]):
            codes, table.levels[c] = pd.factorize(column.cells.to_numpy(object))
            others[c] = pd.Series(codes, column.cells.index, float)
        elif (days := column.days(table)) is not None:
            others[c], table.dated = days, [*table.dated, c]
        elif (wrong := ~(column.fits["."] | column.fits[","])).any():
            raise ValueError(
                f"{column.first(wrong)}, which is not a finite number; correct it, or name it "
                "with --missing"
            )
        else:
            columns.append(column)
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
    for c, values in others.items():
        parsed.insert(c, values.reindex(cells.index))
    return replace(table, numbers=np.column_stack(parsed)), shared or "."
