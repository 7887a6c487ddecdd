"""Numbers that stand for missing values, in tables and rasters alike."""

import re
from collections.abc import Callable, Iterable
from itertools import takewhile

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._cli.krige.tables.numbers import is_number
from h2dask._cli.krige.tables.table import Format

_NINES = re.compile(r"-?9{2,}(\.(0|9+|25))?")
_LIMITS = (-32767, -32768, -9966699, -(2**31), 32767, 65535, 2**31 - 1, 2**32 - 1)
_HUGE = 1e20  # and beyond, as the fills of NetCDF and of single precision are
_LEAST_OTHERS = 8  # different numbers, that can show 99 or 999 to be unlike them


def _equal(numbers: Array, fill: float) -> Array:
    """Which numbers equal the fill, either exactly or as single precision rounds it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(fill))
    exact = numbers == fill
    return exact if fill % 1 == 0 and abs(fill) < _HUGE else exact | (numbers == single)


def _is_usual(number: float) -> bool:
    return abs(number) >= _HUGE or number in _LIMITS or bool(_NINES.fullmatch(f"{number:.7g}"))


def _stands_apart(fill: float, others: Array) -> bool:
    """Whether a usual fill is beyond what the column's other numbers could reach."""
    if len(others) < _LEAST_OTHERS and -999 < fill < 9999:
        return False
    gap, is_only_negative = np.abs(others - fill).min(), fill < 0 <= others.min()
    return bool(
        is_only_negative or gap > (1 if fill < 0 else 3) * max(np.ptp(others), abs(fill) / 10)
    )


def blank_fills(columns: Iterable[Array], form: Format, first: Callable[[Array], str]) -> list[str]:
    """Put NaN for the numbers that are named as missing, and for usual fills that are far from all
    others in their column. Returns notes. `first` says where the first row that a mask picks is."""
    notes = {}
    for column in columns:
        for word in filter(is_number, form.missing):
            column[_equal(column, float(word.replace(",", ".").replace("\u2212", "-")))] = np.nan
        is_suspect = form.guesses_fills and any(
            map(_is_usual, (np.fmin.reduce(column), np.fmax.reduce(column)))
        )
        values = np.unique(column[~np.isnan(column)]) if is_suspect else column[:0]
        low, high = (len([*takewhile(_is_usual, end)]) for end in (values, values[::-1]))
        others = values[low : len(values) - high]
        for fill in (*values[:low], *values[len(values) - high :]) if len(others) else ():
            where = f"{first(found := column == fill)} has {fill:.10g}"
            if _stands_apart(fill, others):
                column[found] = np.nan
                notes[fill] = (
                    f"{where}, which is far from all else, and was read as missing "
                    f"({found.sum():,} such); --keep-fills keeps it"
                )
            elif fill <= -999:
                notes[fill] = (
                    f"{where}, which was read as a number; if it marks missing values, pass "
                    f"--missing={fill:.10g}"
                )
    return [*notes.values()]
