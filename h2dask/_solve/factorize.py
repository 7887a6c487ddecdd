"""`factorize`: its checks, its attempts and its warning."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import like_kind, real_dtype
from h2dask._build.combine import combined, parts_of_sum
from h2dask._build.scales import check_range
from h2dask._errors import warn_inaccurate
from h2dask._factor.augment import Augment
from h2dask._factor.data import FactorData
from h2dask._factor.graph import factor
from h2dask._matrix.data import H2Data
from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask._policy.plans import plan_factor
from h2dask._profile.calls import public
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import freeing_on_failure
from h2dask._solve import accuracy
from h2dask._solve.factorization import Factorization


@public("factor")
def factorize(
    A: H2Matrix,
    tol: float | None = None,
    *,
    augment: str = "auto",
    dtype: DTypeLike | None = None,
    scheduler: Any = None,
) -> Factorization:
    """Factor an H² matrix in linear time and memory.

    Parameters
    ----------
    A : H2Matrix
        The matrix to factor, or a sum such as ``A - 2 * B`` of matrices on the same points.
    tol : float, optional
        Singular values of the fill below ``tol * norm(A, 2)`` are dropped. By default the
        threshold follows the small end of the spectrum, so that solves are accurate: one probe
        solve checks for a residual of 1e-4, and an `AccuracyWarning` says if it is
        out of reach. A matrix that had no `tol` either is built again, if it proves too coarse.
    augment : {"auto", "qr", "gram", "randomized"}
        How a cluster's basis takes in its fill. "auto" truncates the two together, which gives the
        lowest ranks. The others follow the paper: they keep the basis, and add the part of the
        fill that lies outside it, which they compress by QR, a Gram matrix or a random sketch.
    dtype : float64 or float32, optional
        The factor's precision; by default that of A. It is complex if A is.
    scheduler : optional
        As in Dask. A matrix that is on a cluster is factored there.

    Returns
    -------
    Factorization
        It solves, and gives determinants and samples.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((2000, 2))
    >>> A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
    >>> x = h2dask.factorize(A).solve(np.ones(2000))
    >>> np.allclose(A @ x, 1, atol=1e-4)
    True
    """
    if not isinstance(A, H2Matrix) and isinstance(next(parts_of_sum(A))[1], H2Matrix):
        A = combined([[A]], scheduler)
    if not isinstance(A, H2Matrix):
        raise TypeError(f"A is a {type(A).__name__}; make an H2Matrix with `h2dask.from_kernel`")
    matrix, tol = data_of(A), checks.check_tolerance(tol)
    method = checks.check_choice(augment, "augment", tuple(a.name.lower() for a in Augment))
    dtype = matrix.dtype if dtype is None else checks.check_dtype(dtype)
    precision = like_kind(dtype, matrix.dtype)
    engine = Engine.choose(scheduler, matrix.fields, matrix.device)
    factors, complaint = judged_factorization(A, tol, Augment[method.upper()], precision, engine)
    if complaint:
        warn_inaccurate(complaint)
    return factors


@freeing_on_failure
def judged_factorization(
    A: H2Matrix, tol: float | None, augment: Augment, precision: np.dtype, engine: Engine
) -> tuple[Factorization, str | None]:
    """`factorize` after its checks, with the text of its warning, if it has one."""
    matrix = data_of(A)
    if matrix.singular is not None:
        raise LinAlgError(matrix.singular)
    check_range(matrix.scales, precision)

    def attempt(matrix: H2Data, threshold: float) -> FactorData:
        try:
            return factor(matrix, plan_factor(matrix.scales, threshold, precision, augment), engine)
        except LinAlgError as error:
            if real_dtype(precision) == np.float64:
                raise
            raise LinAlgError(f"{error}. Or use float64, which has twice the digits") from None

    if tol is None:
        verdict = accuracy.accurate_factor(matrix, attempt, precision, engine)
    else:
        threshold = matrix.scales.threshold(tol, 0.0, precision)
        verdict = accuracy.factor_within(matrix, attempt, threshold, engine)
        verdict = verdict._replace(factor=replace(verdict.factor, gain=0.0))
    factored = A if verdict.matrix is matrix else H2Matrix(verdict.matrix)
    return Factorization(factored, verdict.factor, A._calls), verdict.complaint
