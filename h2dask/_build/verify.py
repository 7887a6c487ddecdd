"""Checking a finished matrix on exact rows, and building it again if sampling missed something.

Each cluster tests its own skeleton, but on a sample. A kernel with a kink away from distance 0,
such as the edge of a compact support, has columns that no other column speaks for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import H2Data, felt_norms
from h2dask._matrix.exact import build_error, noise, product_with
from h2dask._matrix.vectors import norms
from h2dask._runtime.engine import Engine

_EFFORTS = (1, 8, 64, 512)  # multiples of the usual number of samples
_ACCEPTED, _TOLERATED = 1.5, 5.0  # thresholds; a sound build measures 0.1 to 1
_NOISY = 30  # times a row's noise, which each level's interpolation adds to


def _measured(matrix: H2Data, rows: int, engine: Engine) -> float:
    """The error for a random vector of norm 1, less what rounding accounts for."""
    x = noise(matrix.partition.tree.size)
    x /= norms(x)
    error = build_error(matrix, x, product_with(matrix, engine)(x), engine, rows)[0]
    error /= felt_norms(matrix.scaling, x)[0]
    rounding = np.finfo(matrix.dtype).eps + 8 * np.finfo(float).eps
    return float(error - rounding * matrix.scales.norm)


def with_true_threshold(matrix: H2Data, rows: int, engine: Engine) -> H2Data:
    """For a construction with errors besides truncation, so that `factorize` knows of them."""
    error = _measured(matrix, rows, engine)
    return replace(matrix, threshold=error) if error > _ACCEPTED * matrix.threshold else matrix


def verified(build: Callable[[int], H2Data], rows: int, engine: Engine) -> H2Data:
    """Call `build` with ever more effort until its error is in line with its threshold."""
    for effort in _EFFORTS:
        matrix = build(effort)
        # What a higher effort still misses is rarer, and takes more rows to find.
        error = _measured(matrix, rows * effort, engine) if matrix.bases else 0.0
        if error <= _ACCEPTED * matrix.threshold:
            return matrix
        if error <= _NOISY * matrix.scales.noise.per_row:  # more samples would find only more noise
            return replace(matrix, threshold=error)
        if effort != _EFFORTS[-1]:
            del matrix  # two at once may not fit
    if error > _TOLERATED * matrix.threshold:
        warn_inaccurate(
            f"the H² matrix is off by {error / matrix.scales.norm:.1e} of its norm, where "
            f"{matrix.threshold / matrix.scales.norm:.1e} was asked for; the kernel is not smooth, "
            "not symmetric, or gives a pair of points different values in different blocks. Fix "
            "that (a diagonal term belongs in `nugget`), or raise `tol`"
        )
    return replace(matrix, threshold=error)
