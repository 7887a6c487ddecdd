"""`save` and `load`. Zarr is imported on first use, since it slows every start."""

import os
from collections.abc import Mapping
from typing import Any

from h2dask._factor.factorization import Factorization
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._runtime.engine import Engine


def save(
    obj: H2Matrix | Factorization,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Any = None,
) -> None:
    """Write a matrix, or a factorization with its matrix, as a Zarr store.

    An object on a cluster is written by its workers. If the save is interrupted, a store that
    was at `path` stays whole. A kernel is saved only if it is one of `h2dask.kernels`.

    Parameters
    ----------
    obj : H2Matrix or Factorization
    path : folder, or fsspec URL
        On a cluster, the client and every worker must see the same files there.
    overwrite : bool
        Replace the store at `path`. Anything else at `path` is never replaced.
    storage_options : dict, optional
        For the file system of a URL, as in Dask.
    scheduler : optional
        As in Dask.

    Examples
    --------
    >>> import tempfile, numpy as np, h2dask
    >>> A = h2dask.from_kernel(np.linspace(0, 1, 500), h2dask.kernels.Exponential(0.1), nugget=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     h2dask.save(h2dask.factorize(A), folder)
    ...     h2dask.load(folder).inertia
    (500, 0)
    """
    from h2dask._storage.place import Place
    from h2dask._storage.store import write_store

    if not isinstance(obj, H2Matrix | Factorization):
        raise TypeError(
            f"obj is a {type(obj).__name__}; call `save(obj, path)` with an H2Matrix or a "
            "Factorization"
        )
    # To mypy, SciPy's untyped LinearOperator may be a Factorization too.
    factor: Any = obj._data if isinstance(obj, Factorization) else None
    matrix = obj._matrix._data if isinstance(obj, Factorization) else obj._data
    engine = Engine.beside(scheduler, [*matrix.fields, *(factor.fields if factor else [])])
    write_store(Place.of(path, storage_options), matrix, factor, overwrite, engine)


def load(
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Any = None,
) -> H2Matrix | Factorization:
    """Read what `save` wrote, under any scheduler. It runs no pickle, and checks every byte.

    With an active ``Client``, the workers read the blocks and keep them. They read again to
    replace a lost worker, so leave the store in place while the object is in use.

    Raises
    ------
    FileNotFoundError
        If nothing is at `path`, or a worker cannot see it.
    ValueError
        If it is not a store, or is unfinished, damaged, or of a newer format.
    """
    from h2dask._storage.place import Place
    from h2dask._storage.store import read_store

    matrix, factor = read_store(Place.of(path, storage_options), Engine.choose(scheduler))
    return H2Matrix(matrix) if factor is None else Factorization(H2Matrix(matrix), factor)
