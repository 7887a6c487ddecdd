"""What is read from a file, and how its columns are found by name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from h2dask._batch.blocks import Array


@dataclass(frozen=True)
class Format:
    """What the user has settled about a file. None leaves it to be detected."""

    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    dayfirst: bool | None = None
    guesses_fills: bool = True
    # Columns that may hold labels in the place of numbers, and whether they are known to.
    labels: Mapping[str, bool] = field(default_factory=dict)


@dataclass(eq=False)
class Table:
    """The wanted columns as numbers, with NaN where one is missing."""

    names: list[str]
    owners: Array  # for each column, which of the wanted names gave it
    numbers: Array
    places: Array  # each row's line in the file, or its index in an array
    unit: str  # "line" or "row"
    others: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[str] = field(default_factory=list)
    dated: list[int] = field(default_factory=list)  # the columns that were dates, and are days
    dayfirst: bool | None = None  # if their cells showed it
    levels: dict[int, Array] = field(default_factory=dict)  # of columns whose numbers index labels

    def place(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"

    def first(self, chosen: ArrayLike) -> str:
        """Where the first row that a mask picks is."""
        return self.place(int(np.argmax(chosen)))

    def check_finite(self) -> None:
        if (infinite := np.isinf(self.numbers).any(axis=1)).any():
            raise ValueError(f"{self.first(infinite)} is infinite; correct it, or make it NaN")


class NoSuchColumn(ValueError):
    """The file can be read, but lacks a column that is wanted."""


def name_key(name: str) -> str:
    """A name without its letter case, and with any kind of gap between words."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def matches(name: str, present: Sequence[str]) -> list[int]:
    """The columns of exactly this name, or failing that, of one like it."""
    exact = [number for number, other in enumerate(present) if other.strip() == name]
    key = name_key(name)
    return exact or [number for number, other in enumerate(present) if name_key(other) == key]


def only_match(name: str, present: Sequence[str]) -> int:
    if len(found := matches(name, present)) != 1:
        choices = f"use {', '.join(map(shown, present[:20]))}" if present else "there are no others"
        raise NoSuchColumn(f"no single column is named {name!r}; {choices}")
    return found[0]


def shown(text: str, most: int = 60) -> str:
    """A file's text as a message may quote it: short, and with no control characters."""
    return repr(text if len(text) <= most else text[:most] + "...")
