"""`save` and `load`. Zarr is imported on first use, since it slows every start."""

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask._matrix.wiring import moved
from h2dask._profile.calls import calling, public
from h2dask._runtime.devices import CPU, device_name
from h2dask._runtime.engine import Engine
from h2dask._solve.factorization import Factorization, parts_of
from h2dask._storage import migration  # noqa: F401  (it answers for the names in earlier pickles)
from h2dask._storage.content import Content
from h2dask._storage.factor import load_blocks, save_blocks
from h2dask._storage.pickles import Pickled
from h2dask._vectors.partitioned import fetched

if TYPE_CHECKING:
    from h2dask.gp import GaussianProcess


@public("save")
def save(
    obj: "H2Matrix | Factorization | GaussianProcess",
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Any = None,
) -> None:
    """Write a matrix, a factorization with its matrix, or a fitted estimator, as a Zarr store.

    An object on a cluster is written by its workers. If the save is interrupted, a store that
    was at `path` stays whole. A kernel is saved only if it is one of `h2dask.kernels`, and an
    estimator needs such a kernel.

    Parameters
    ----------
    obj : H2Matrix, Factorization or fitted GaussianProcess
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
        from h2dask._storage.estimator import estimator_writer

        fill = estimator_writer(obj)
        write_store(Place.of(path, storage_options), fill, overwrite, Engine.beside(None, []))
        return
    matrix, factor = parts_of(obj) if isinstance(obj, Factorization) else (data_of(obj), None)
    engine = Engine.beside(scheduler, [*matrix.fields, *(factor.fields if factor else [])])
    fill = partial(save_blocks, matrix=fetched(matrix), factor=fetched(factor))
    write_store(Place.of(path, storage_options), fill, overwrite, engine)


def load(
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> Any:
    """Read what `save` wrote, under any scheduler. It runs no pickle, and checks every byte.

    With an active ``Client``, the workers read the blocks and keep them. They read again to
    replace a lost worker, so leave the store in place while the object is in use. An estimator
    is read by the caller, and keeps `scheduler` and `device` as its own.

    Parameters
    ----------
    path, storage_options, scheduler
        As in `save`.
    device : optional
        As in `from_kernel`. A store opens on any, wherever it was made.

    Returns
    -------
    H2Matrix, Factorization or GaussianProcess
        It is of the type that was saved.

    Raises
    ------
    FileNotFoundError
        If nothing is at `path`, or a worker cannot see it.
    ValueError
        If it is not a store, or is unfinished, damaged, or of a newer format.

    Examples
    --------
    >>> import tempfile, h2dask
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     h2dask.save(h2dask.from_kernel(range(50), h2dask.kernels.Exponential(9)), folder)
    ...     h2dask.load(folder).shape
    (50, 50)
    """

    def restore(content: Content, description: dict[str, Any]) -> Any:
        if "estimator" in description:
            from h2dask._storage.estimator import load_estimator

            return load_estimator(content, description["estimator"], scheduler, device)
        matrix, factor = load_blocks(content, description)
        there = H2Matrix(moved(matrix, engine))
        return there if factor is None else Factorization(there, moved(factor, engine))

    engine = Engine.choose(scheduler, device=device_name(device))
    if isinstance(path, dict):  # from a pickle
        return Pickled(**path).restored(restore, engine)
    from h2dask._storage.place import Place
    from h2dask._storage.store import read_store

    with calling("load"):
        return read_store(Place.of(path, storage_options), restore, engine.on(CPU))


load.__module__ = "h2dask"  # by which pickles name it
