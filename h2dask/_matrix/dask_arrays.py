"""Products and solves for Dask arrays, some columns at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._checks import numbers
from h2dask._matrix.transit import Vectors
from h2dask._runtime.engine import Engine

_MOST_ENTRIES = 1 << 24  # of the columns in one graph, for each worker


def _checked_chunk(chunk: Any, label: str, is_complex: bool, block_info: Any = None) -> Array:
    origin = [start for start, _ in block_info[0]["array-location"]]
    return numbers(chunk, label, allow_complex=is_complex, origin=origin)


def checked_chunks(x: Any, name: str) -> Any:
    """A Dask array of numbers without empty chunks, which checks each chunk as it is computed."""
    x = x.rechunk([tuple(filter(None, sizes)) for sizes in x.chunks], method="tasks")
    kind = x.dtype if x.dtype.kind in "fc" else np.float64
    meta = np.empty((0,) * x.ndim, kind)
    return x.map_blocks(_checked_chunk, name, x.dtype.kind == "c", dtype=kind, meta=meta)


def with_chunks(x: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """`x.rechunk(chunks)`, for chunks that may be empty."""
    return x.rechunk(chunks, method="tasks")


def by_dask_columns(
    x: Any,
    *,
    name: str,
    size: int,
    dtype: np.dtype,
    engine: Engine,
    there: Callable[[Vectors], Vectors] | None,
    here: Callable[[Array], Array],
) -> Any:
    """A linear map of `x`, computed now, as a Dask array with the same chunks.

    On a cluster, `there` maps real columns of `dtype` without fetching them. Without either,
    `here` maps any NumPy array, and checks it.
    """
    import dask.array as da

    if np.isnan(x.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call `{name}.compute_chunk_sizes()`")
    if x.ndim not in (1, 2) or len(x) != size:
        raise ValueError(f"{name} has shape {x.shape}; it must be ({size},) or ({size}, k)")
    if x.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds {x.dtype}; pass numbers")
    if not x.size:
        return da.from_array(here(np.empty(x.shape, x.dtype)), x.chunks)
    checked, client = checked_chunks(x, name), engine.client
    columns = checked[:, None] if x.ndim == 1 else checked
    step, parts = max(_MOST_ENTRIES * (len(engine.homes) if there else 1) // size, 1), []
    for first in range(0, columns.shape[1], step):
        some = columns[:, first : first + step]
        if client is not None and there is not None:
            parts.append(_on_cluster(some, name, dtype, client, there))
        else:
            result = here(some.compute(scheduler=client))
            parts.append(da.from_array(result, (checked.chunks[0], -1), name=False))
    result = da.concatenate(parts, axis=1)
    return with_chunks(result[:, 0] if x.ndim == 1 else result, x.chunks)


def _on_cluster(
    x: Any, name: str, dtype: np.dtype, client: Any, apply: Callable[[Vectors], Vectors]
) -> Any:
    """What `by_columns` does for NumPy's arrays."""
    import dask.array as da

    count, is_complex = x.shape[1], x.dtype.kind == "c"
    real = da.concatenate([x.real, x.imag], axis=1) if is_complex else x
    kind = np.result_type(dtype, real.dtype)
    real = client.persist(real.astype(kind).rechunk({1: -1}))
    largest = abs(real).max(axis=0).compute(scheduler=client)
    # Single precision has little range, so its columns are scaled, exactly, to about 1.
    exponents = np.frexp(largest)[1] * (dtype != np.float64)
    result = apply(real.map_blocks(_scaled, -exponents, dtype, dtype=dtype))
    result = client.persist(result.map_blocks(_scaled, exponents, kind, dtype=kind))
    if not da.isfinite(result).all().compute(scheduler=client):
        raise ValueError(
            f"the result overflows {kind}; change units so that the matrix and {name} are nearer 1"
        )
    return result[:, :count] + 1j * result[:, count:] if is_complex else result


def _scaled(block: Array, exponents: Array, kind: np.dtype) -> Array:
    with np.errstate(over="ignore"):
        wide = np.asarray(block, np.result_type(block, kind))
        return np.ldexp(wide, exponents).astype(kind, copy=False)
