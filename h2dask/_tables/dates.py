"""ISO 8601 dates and times, as days since 1970. One without a time zone is taken as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from h2dask._batch.blocks import Array

_TIME = r"\d\d(?::\d\d(?::\d\d(?:[.,]\d+)?)?)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?"
DATE = re.compile(rf"\d{{4}}(?:-\d\d|(?:-\d\d-|/\d\d/)\d\d(?:[T ]{_TIME})?)", re.ASCII)
_EPOCH, _MILLISECONDS = datetime(1970, 1, 1, tzinfo=UTC), 86_400_000


def days_of(text: str) -> float | None:
    """The days since 1970, or None if the text is no date. A month stands for its first day."""
    if DATE.fullmatch(text := text.strip()):
        day, time = (text + "-01")[:10].replace("/", "-"), text[11:].replace(" ", "")
        with suppress(ValueError):
            moment = datetime.fromisoformat(f"{day}T{time.replace('UTC', 'Z') or '00'}")
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86_400
    return None


def days_of_array(moments: Array) -> Array:
    """The days since 1970 for an array of datetime64. NaT becomes NaN."""
    return (moments.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def as_dates(days: Array) -> Array:
    """The texts, to the day, second or millisecond as they need. NaN becomes an empty one."""
    known = ~np.isnan(days)
    counts = np.rint(np.where(known, days, 0) * _MILLISECONDS).astype(np.int64)
    unit = "ms" if (counts % 1000).any() else "s" if (counts % _MILLISECONDS).any() else "D"
    texts = counts.astype("datetime64[ms]").astype(f"datetime64[{unit}]").astype(str)
    return np.where(known, texts, "").astype(object)
