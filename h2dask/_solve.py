"""From points to a checked solution in one call."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, build_kernel_matrix, kernel_geometry
from h2dask._errors import warn_inaccurate
from h2dask._factor.accuracy import negative_pivots, sweep_with
from h2dask._factor.augment import Augment
from h2dask._factor.factorization import check_factorable
from h2dask._factor.graph import factor
from h2dask._factor.krylov import refine
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import build_error, product_with
from h2dask._matrix.vectors import as_real, from_real, norms, worst_ratio
from h2dask._runtime.engine import Engine

_DOUBLE = np.dtype(np.float64)
_BUILD_SHARE = 0.2  # of rtol times the smallest eigenvalue
_PRECONDITIONER_SHARE = 1e-2  # of the smallest eigenvalue: a step then gains about two digits
_AIM = 0.3  # of rtol, for each of the two errors; one of them is only sampled
_MOST_ATTEMPTS = 4


def _refined(matrix: H2Data, b: Array, rtol: float, share: float, engine: Engine) -> tuple:
    threshold = matrix.scales.threshold(None, share, _DOUBLE)
    factors = factor(matrix, threshold, Augment.AUTO, _DOUBLE, engine)
    operators = product_with(matrix, engine), sweep_with(factors, engine)
    return refine(*operators, b, rtol, definite=not negative_pivots(factors))


def solve(
    points: ArrayLike,
    kernel: KernelFunction,
    b: ArrayLike,
    *,
    nugget: ArrayLike = 0.0,
    rtol: float = 1e-6,
    scheduler: Any = None,
) -> Array:
    """Solve ``(kernel(points, points) + diag(nugget)) x = b``, and check the answer.

    It chooses the tolerances, measures the residual on exact rows of the true matrix, and
    tightens them until `rtol` is met. To solve again later, use `factorize` instead.

    Parameters
    ----------
    points, kernel, nugget, scheduler
        As in `from_kernel`.
    b : (n,) or (n, k) array
    rtol : float
        The most for ``norm(A x - b) / norm(b)`` in any column, where A is the true matrix.

    Warns
    -----
    AccuracyWarning
        If `rtol` cannot be met. The best solution found is returned.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points, kernel = np.linspace(0, 1, 1000), h2dask.kernels.Exponential(0.1)
    >>> x = h2dask.solve(points, kernel, np.ones(1000), nugget=0.01)
    >>> np.allclose(kernel(points, points) @ x + 0.01 * x, 1, atol=1e-4)
    True
    """
    points, kernel = checks.check_points(points), checks.check_kernel(kernel)
    nugget, b = checks.check_nugget(nugget, len(points)), checks.check_vectors(b, len(points), "b")
    if checks.check_tolerance(rtol, "rtol") is None:
        raise TypeError("rtol is None; pass a number such as 1e-6")
    columns, engine = as_real(b).astype(np.float64), Engine.choose(scheduler)
    geometry, share = kernel_geometry(points, kernel), _PRECONDITIONER_SHARE
    build_share = min(_BUILD_SHARE * rtol, share)
    best, least = columns, math.inf
    for _ in range(_MOST_ATTEMPTS):
        matrix = build_kernel_matrix(
            geometry, kernel, nugget, None, _DOUBLE, engine, build_share
        )._data
        check_factorable(matrix, _DOUBLE, engine)
        x, r = _refined(matrix, columns, _AIM * rtol, share, engine)
        left, missed = norms(r), build_error(matrix, x, columns - r, engine)
        reached = worst_ratio(np.hypot(left, missed), b)
        if reached < least:
            best, least = x, reached
        rounding = np.finfo(float).eps * matrix.scales.norm * norms(x)
        if worst_ratio(left + 2 * missed, b) <= rtol or (left + missed <= rounding).all():
            break
        if worst_ratio(left, b) > _AIM * rtol:
            share *= 1e-3
        excess = worst_ratio(missed, b) / max(_AIM * rtol, 1e-16)
        build_share = min(build_share / max(4 * excess, 1), share)
        del matrix  # two at once may not fit
    if not least <= rtol:
        warn_inaccurate(
            f"the relative residual against the true matrix is about {least:.1e}, above "
            f"rtol={rtol:.1e}; the matrix is too close to singular for that in double precision, "
            "so raise the nugget, or `rtol`"
        )
    return from_real(best, b)
