"""Numbers that stand for missing values, in tables and rasters alike."""

from collections.abc import Callable, Sequence

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._tables.numbers import is_number

_LOW = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -32767, -32768, -9966699, -(2**31))
_HIGH = (9999, 99999, 32767, 65535, 2**31 - 1, 2**32 - 1)
_HUGE = 1e20  # and beyond, as the fills of NetCDF and of single precision are


def _equal(numbers: Array, fill: float) -> Array:
    """Which numbers equal the fill, either exactly or as single precision rounds it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(fill))
    exact = numbers == fill
    return exact if fill % 1 == 0 and abs(fill) < _HUGE else exact | (numbers == single)


def blank_fills(numbers: Array, missing: Sequence[str], first: Callable[[Array], str]) -> list[str]:
    """Put NaN for the numbers among `missing`, and return notes on others that look like fills.
    `first` says where the first row that a mask picks is."""
    for word in filter(is_number, missing):
        numbers[_equal(numbers, float(word.replace(",", ".").replace("\u2212", "-")))] = np.nan
    notes = {}
    for column in numbers.T:
        ends = np.fmin.reduce(column), np.fmax.reduce(column)
        for end, usual in zip(ends, (_LOW, _HIGH), strict=True):
            huge = float(end) if abs(end) >= _HUGE else None
            fill = next((fill for fill in usual if _equal(end, fill)), huge)
            # A high one is also an ordinary number, as an index, unless it stands apart.
            if fill and (end < 0 or not ((column > end / 2) & (column < end)).any()):
                notes[fill] = (
                    f"{first(column == end)} has {fill}, which was read as a number; if it "
                    f"marks missing values, pass --missing={fill}"
                )
    return [*notes.values()]
