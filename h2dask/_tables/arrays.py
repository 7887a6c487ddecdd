"""NumPy's files: .npy and .npz. Nothing in them is unpickled."""

import io
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from h2dask._batch.blocks import Array
from h2dask._tables.dates import days_of_array
from h2dask._tables.table import Table, only_match


def _load(data: bytes) -> dict[str, Array]:
    """A file's arrays by name. The columns of a lone, plain array are named 0, 1 and so on."""
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        arrays = {"arr_0": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, MemoryError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            "this is not a whole NumPy file of numbers; save plain arrays again, with numpy.save "
            "or numpy.savez"
        ) from None
    if list(arrays) != ["arr_0"]:
        return {name: np.asarray(array) for name, array in arrays.items()}
    array = np.atleast_1d(arrays["arr_0"])
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] > max(len(array), 100)):
        raise ValueError(f"the array has shape {array.shape}; save one row for each point")
    return {str(number): column for number, column in enumerate(np.atleast_2d(array.T))}


def read_arrays(data: bytes, wanted: Sequence[str], width: int | None, *, others: bool) -> Table:
    """A two-dimensional array gives all its columns. A lone array of `width` columns needs no
    names."""
    arrays, dated = _load(data), list[int]()
    present, names, owners, columns = list(arrays), list[str](), [], []
    if present == [str(number) for number in range(width or 0)] and not set(wanted) <= {*present}:
        if len(wanted) == width:
            present = list(wanted)
        else:
            wanted = present
    for owner, name in enumerate(wanted):
        array = list(arrays.values())[only_match(name, present)]
        if array.dtype.kind == "M" and array.ndim == 1:
            array, dated = days_of_array(array), [*dated, len(names)]
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
            raise ValueError(
                f"{name!r} holds {array.dtype} in shape {array.shape}; save real numbers, with "
                "one row for each point"
            )
        columns.append(array.astype(np.float64))
        if len(array) != len(columns[0]):
            raise ValueError(
                f"{name!r} has {len(array):,} rows, but {wanted[0]!r} has {len(columns[0]):,}; "
                "save one row for each point"
            )
        parts = [name] if array.ndim == 1 else [f"{name}_{c}" for c in range(array.shape[1])]
        names += parts
        owners += [owner] * len(parts)
    table = Table(names, np.array(owners), np.column_stack(columns), np.arange(len(array)), "row")
    table.dated = dated
    table.check_finite()
    if others:
        table.others = pd.DataFrame({n: a for n, a in arrays.items() if a.shape == (len(array),)})
    return table
