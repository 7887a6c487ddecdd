"""Equal rows of a matrix, found from a solution that they have blown up."""

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import exact_rows, noise_vectors
from h2dask._policy.sampling import PROBES
from h2dask._runtime.engine import Engine
from h2dask._vectors.partitioned import Partitioned


def _two_largest(x: Array) -> Array:
    """Their sizes in the first column, and under those their rows."""
    rows = np.argsort(-abs(x[:, 0]))[:2]
    return np.array([abs(x[rows, 0]), rows])


def equal_rows(matrix: H2Data, x: Partitioned, engine: Engine) -> str | None:
    """What to tell the user, if the true matrix has the same row at the two largest entries of x.

    The pivot of such a pair is rounding, so the residual that it leaves is a matter of chance.
    """
    if matrix.exact is None or len(x) < 2:
        return None
    found = zip(x.summaries(_two_largest, x), x.bounds[:-1], strict=True)
    sizes, places = np.hstack([own + [[0], [start]] for own, start in found])
    rows = np.sort(places[np.argsort(-sizes)[:2]].astype(np.int64))
    order = matrix.partition.tree.order
    first, second = exact_rows(matrix, rows, noise_vectors(order, engine, PROBES), engine)[0]
    if not np.linalg.norm(first - second) <= 8 * np.finfo(float).eps * np.linalg.norm(first):
        return None
    i, j = sorted(order[rows])
    return (
        f"the matrix is singular: rows {i} and {j} are equal. Repeated points do this; add a "
        "nugget, or merge them"
    )
