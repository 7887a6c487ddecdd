"""Products and solves for Dask arrays, some columns at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.chunks import checked_columns, with_chunks, with_known_chunks
from h2dask._matrix.shuffle import as_dask, in_tree_order
from h2dask._policy.tuning import tuning
from h2dask._runtime.engine import Engine
from h2dask._vectors.columns import Operator


def by_dask_columns(
    x: Any,
    *,
    name: str,
    order: Array,
    engine: Engine,
    there: Operator | None,
    here: Callable[[Array], Array],
) -> Any:
    """A linear map of `x`, computed now, as a Dask array with the same chunks.

    On a cluster, `there` maps `Partitioned`, so that no column is fetched. Without either, `here`
    maps any NumPy array.
    """
    import dask.array as da

    x = with_known_chunks(x, engine.client)
    columns, client = checked_columns(x, len(order), name), engine.client
    if not x.size:
        return da.from_array(here(np.empty(x.shape, x.dtype)), x.chunks)
    step, parts = (
        max(tuning().dask_entries * (len(engine.workers) if there else 1) // len(order), 1),
        [],
    )
    for first in range(0, columns.shape[1], step):
        some = columns[:, first : first + step]
        if client is not None and there is not None:
            given: Any = in_tree_order(some, order, engine)
            result: Any = there(given)
            parts.append(as_dask(result, x.chunks[0]))
        else:
            result = here(some.compute(scheduler=client))
            parts.append(da.from_array(result, (columns.chunks[0], -1), name=False))
    return with_chunks(da.concatenate(parts, axis=1), x.chunks)
