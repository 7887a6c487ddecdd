"""Dates and times, as days since 1970. One without a time zone is taken as UTC."""

import re

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array

_MONTH = r"[^\W\d_]{3,9}\.?"
# What may be a date. pandas decides whether it is one.
DATE = re.compile(
    rf"(?:\d{{4}}-\d\d|\d{{1,4}}([-/])\d\d?\1\d{{1,4}}"
    r"|\d\d?\.\d\d?\.(?:\d\d){1,2}|\d{4}\.\d\d\.\d\d"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ,]*(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[T ,]+\d\d?(?:[:Z].*)?)?"
)
_EPOCH, _MILLISECONDS = np.datetime64(0, "us"), 86_400_000


def _in_days(cells: pd.Series, form: str, *, dayfirst: bool = False) -> pd.Series:
    moments = pd.to_datetime(cells, format=form, dayfirst=dayfirst, utc=True, errors="coerce")
    return (moments.dt.tz_localize(None).dt.as_unit("us") - _EPOCH) / np.timedelta64(1, "D")


def readings(cells: pd.Series) -> dict[bool | None, pd.Series]:
    """The cells as days, with NaN for what is no date. There is a reading for each order that the
    most cells fit, by whether the day comes first; or by None, if the order is beyond doubt."""
    first = cells.iloc[0]
    if re.match(r"\d{4}\D", first):
        return {None: _in_days(cells.str.replace(r" ?UTC$", "Z", regex=True), "ISO8601")}
    numbers = cells.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.]").astype(float)
    if numbers.iloc[0].isna().any():  # the month has a name
        return {None: _in_days(cells.where(cells.str.fullmatch(DATE)), "mixed", dayfirst=True)}
    # pandas would turn a cell around if its month is impossible. Points mean the day first.
    found = {
        order: _in_days(cells.where(numbers[int(order)] <= 12), "mixed", dayfirst=order)
        for order in ((True,) if re.match(r"\d+\.", first) else (True, False))
    }
    most = max(days.count() for days in found.values())
    return {order: days for order, days in found.items() if days.count() == most}


def days_of_digits(numbers: Array) -> Array | None:
    """The days for a column such as 20210316, or None unless each of its numbers is such a date."""
    known = numbers[~np.isnan(numbers)]
    if not (len(known) and known.min() > 18e6 and known.max() < 22e6) or (known % 1).any():
        return None
    days = _in_days(pd.Series(numbers).astype("Int64").astype(str), "%Y%m%d")
    return days.to_numpy(float) if days.count() == len(known) else None


def as_dates(days: Array) -> Array:
    """The texts, to the day, second or millisecond as they need. NaN becomes an empty one."""
    known = ~np.isnan(days)
    counts = np.rint(np.where(known, days, 0) * _MILLISECONDS).astype(np.int64)
    unit = "ms" if (counts % 1000).any() else "s" if (counts % _MILLISECONDS).any() else "D"
    texts = counts.astype("datetime64[ms]").astype(f"datetime64[{unit}]").astype(str)
    return np.where(known, texts, "").astype(object)
