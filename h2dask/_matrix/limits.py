"""Problems that are refused, or marked as singular, before any real work is done."""

import numpy as np

from h2dask._batch.blocks import Array, real_dtype
from h2dask._matrix.source import KernelSource, Source
from h2dask._policy.thresholds import Scales
from h2dask._runtime.beside import beside_data

# Squares of the entries, and of what truncation drops from them, must stay in range.
_NORMS = {np.dtype(np.float64): (1e-120, 1e120), np.dtype(np.float32): (1e-13, 1e18)}


def check_range(scales: Scales, dtype: np.dtype) -> None:
    low, high = _NORMS[real_dtype(dtype)]
    if scales.norm and not low <= scales.norm <= high:
        wider = ", or use float64" if real_dtype(dtype) == np.float32 else ""
        raise ValueError(
            f"the matrix has a norm of about {scales.norm:.0e}, outside the {low:.0e} to "
            f"{high:.0e} that {dtype} can work with; scale the kernel and the nugget{wider}"
        )


@beside_data
def repeated_sites(source: Source, nugget: Array) -> str | None:
    """Why the matrix is singular, if two points without a nugget coincide."""
    bare = np.flatnonzero(nugget == 0)
    if not isinstance(source, KernelSource) or source.correction is not None or len(bare) < 2:
        return None
    bare = bare[np.lexsort(source.points[bare].T)]
    points = source.points[bare]
    repeats = np.flatnonzero((points[1:] == points[:-1]).all(axis=1))
    if not len(repeats):
        return None
    i, j = sorted(source.order[bare[repeats[0] : repeats[0] + 2]])
    return (
        f"the matrix is singular: points {i} and {j} are the same site and have no nugget "
        f"(repeated points in all: {len(repeats):,}); add a nugget, or merge the repeated points"
    )
