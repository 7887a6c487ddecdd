"""Users' Dask arrays: checked chunk by chunk, on the workers."""

from typing import Any

import dask
import numpy as np
from distributed import Client, futures_of

from h2dask._batch.blocks import Array
from h2dask._checks import numbers
from h2dask._runtime.field import Piece
from h2dask._runtime.survey import survey
from h2dask._runtime.waiting import wait_for

NUMBER_KINDS = "biufcO"  # pandas' nullable types give objects
Chunks = tuple[int, ...]  # their sizes along one axis


def without_empty(sizes: Chunks) -> Chunks:
    return tuple(filter(None, sizes)) or (0,)


def rechunked(x: Any, chunks: Any) -> Any:
    """The array in other chunks, by plain tasks. Dask's other method needs its own extension on
    every worker."""
    return x.rechunk(chunks, method="tasks")


def with_known_chunks(x: Any, client: Client | None) -> Any:
    """The same array, computed if its chunks have unknown sizes, as a data frame's do."""
    if not np.isnan(x.shape).any():
        return x
    with dask.config.set(scheduler=client or "threads"):
        return x.persist().compute_chunk_sizes()


def _checked_chunk(chunk: Any, label: str, is_complex: bool, block_info: Any = None) -> Array:
    origin = [start for start, _ in block_info[0]["array-location"]]
    return numbers(chunk, label, allow_complex=is_complex, origin=origin)


def checked_chunks(x: Any, name: str) -> Any:
    """A Dask array of floats without empty chunks, which checks each chunk as it is computed."""
    x = rechunked(x, [*map(without_empty, x.chunks)])
    kind = x.dtype if x.dtype.kind in "fc" else np.float64
    meta = np.empty((0,) * x.ndim, kind)
    return x.map_blocks(_checked_chunk, name, x.dtype.kind == "c", dtype=kind, meta=meta)


def checked_columns(x: Any, n: int, name: str) -> Any:
    """As `checked_chunks`, for an (n,) or (n, k) array. The result is (n, k)."""
    if x.ndim not in (1, 2) or len(x) != n:
        raise ValueError(f"{name} has shape {x.shape}; it must be ({n},) or ({n}, k)")
    if x.dtype.kind not in NUMBER_KINDS:
        raise TypeError(f"{name} holds {x.dtype}; pass numbers")
    return checked_chunks(x, name)[:, None] if x.ndim == 1 else checked_chunks(x, name)


def with_chunks(columns: Any, chunks: tuple[Any, ...]) -> Any:
    """An (n, k) Dask array with these chunks, and with one axis if they have only one."""
    return rechunked(columns[:, 0] if len(chunks) == 1 else columns, chunks)


def persisted(x: Any, client: Client) -> list[Piece]:
    """Have the workers compute the array, and return its chunks of whole rows in order."""
    rows = rechunked(x, dict.fromkeys(range(1, x.ndim), -1))
    futures = sorted(futures_of(client.persist(rows)), key=lambda future: future.key[1])
    wait_for(client, futures)
    survey(client, pieces := [Piece(future.key, None, future) for future in futures])
    return pieces
