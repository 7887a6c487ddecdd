"""Writing results whole or not at all."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from h2dask._cli.krige.tables.frames import LIBRARIES, require_tables, write_workbook
from h2dask._cli.krige.tables.numbers import is_number

_FORMULA = re.compile(r"[=+\-@\t\r＝＋－＠]")
# Other endings promise a format that text is not. One such as .2024 or .v2 promises nothing.
_TEXT = re.compile(r"(\.(csv|tsv|te?xt|dat|data|out|res|xyz|tmp|[a-z]?\d.*))?")
_MOST_SHEET_ROWS = 2**20 - 1


def check_table_format(path: Path, flag: str, more: str = "") -> None:
    """Raise unless `write_table` can write what the name promises. `more` lists other choices."""
    if (suffix := path.suffix.lower()) in LIBRARIES:
        require_tables(suffix)
    elif suffix not in (".npy", ".npz") and not _TEXT.fullmatch(suffix):
        raise ValueError(
            f"{flag} cannot be {path.suffix}; use .csv, .tsv, .npy, .npz, .parquet or .xlsx{more}"
        )


def check_rows(path: Path, count: int) -> None:
    if path.suffix.lower() == ".xlsx" and count > _MOST_SHEET_ROWS:
        raise ValueError(f"a sheet holds {_MOST_SHEET_ROWS:,} rows, not {count:,}; write .csv")


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) else cell


def _distinct(names: list[str]) -> list[str]:
    """Make the names distinct. Of equal ones the last is kept as it is, since results come last."""
    taken: list[str] = []
    for name in reversed(names):
        while name in taken:
            name += "_input"
        taken.append(name)
    return taken[::-1]


def write_table(path: Path, frame: pd.DataFrame) -> None:
    """Write in the format that the suffix names. .npy has no room for text columns or names."""
    frame, suffix = frame.set_axis(_distinct(list(frame)), axis=1), path.suffix.lower()
    text = [name for name in frame if frame[name].dtype != np.float64]
    with path.open("wb") as file:
        if suffix == ".npy":
            np.save(file, frame.drop(columns=text).to_numpy())
        elif suffix == ".npz":
            # The two names that `savez` keeps for its own arguments.
            frame = frame.rename(columns={"file": "file_", "allow_pickle": "allow_pickle_"})
            kinds = {name: str if frame[name].dtype != np.float64 else float for name in frame}
            arrays: dict[str, Any] = {n: np.array(list(frame[n]), k) for n, k in kinds.items()}
            np.savez(file, **arrays)
        elif suffix == ".parquet":
            frame.to_parquet(file, index=False)
        elif suffix == ".xlsx":
            write_workbook(file, frame)
        else:
            for name in text:  # labels from an array may be numbers
                frame[name] = frame[name].astype(str).map(_as_text)
            plain = all("".join(cells).isascii() for cells in [frame, *(frame[n] for n in text)])
            frame.to_csv(
                file,
                sep="\t" if suffix == ".tsv" else ",",
                header=[_as_text(name) for name in frame],
                index=False,
                encoding="utf-8" if plain else "utf-8-sig",  # without the mark, Excel garbles it
                lineterminator="\n",
            )
