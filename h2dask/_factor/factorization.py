"""The factorization as users see it."""

import math
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike, DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._factor.augment import Augment
from h2dask._factor.data import FactorData
from h2dask._factor.graph import factor
from h2dask._factor.solve import solve
from h2dask._matrix.data import FACTOR_SHARE
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.vectors import by_columns
from h2dask._profile.profile import Profile
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Field
from h2dask._runtime.records import Run


class Factorization:
    """A factored H² matrix, made by `factorize`. It may be used from several threads at once."""

    __module__ = "h2dask"

    def __init__(self, matrix: H2Matrix, data: FactorData) -> None:
        self._matrix, self._data = matrix, data
        self._latest_solve: tuple[Run, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self._data.dtype

    @property
    def nbytes(self) -> int:
        """Bytes of the factor's blocks, without those of the matrix."""
        return self._data.nbytes

    @property
    def inertia(self) -> tuple[int, int]:
        """The numbers of positive and of negative eigenvalues."""
        positive = sum(level.positive for level in self._data.levels)
        return positive, self.shape[0] - positive

    @property
    def profile(self) -> Profile:
        """Where the time went in the build, the factorization and the latest solve."""
        return Profile([*self._matrix._data.runs, *self._data.runs, *self._latest_solve])

    def slogdet(self) -> tuple[float, float]:
        """The determinant's sign, and the logarithm of its magnitude."""
        sign = -1.0 if self.inertia[1] % 2 else 1.0
        return sign, math.fsum(level.log_abs_det for level in self._data.levels)

    def logdet(self) -> float:
        """The logarithm of the determinant."""
        sign, value = self.slogdet()
        if sign < 0:
            raise LinAlgError("the determinant is negative, so it has no logarithm; use `slogdet`")
        return value

    def solve(self, b: ArrayLike, rtol: float | None = None, *, scheduler: Any = None) -> Array:
        """Solve A x = b for b of shape ``(n,)`` or ``(n, k)``."""
        vectors = checks.check_vectors(b, self.shape[0], "b")
        return self._sweep(vectors, Engine.beside(scheduler, self._data.fields))

    def _sweep(self, b: Array, engine: Engine) -> Array:
        def once(block: Array) -> Array:
            x, run = solve(self._data, block, engine)
            self._latest_solve = (run,)
            return x

        return by_columns(once, b, self.dtype)

    def to_local(self) -> "Factorization":
        """The same factorization in this process, so that it outlives its cluster."""
        Engine.choose(None, self._data.fields)  # says so if the cluster is gone
        return Factorization(self._matrix.to_local(), self._data.with_fields(Field.to_local))

    def __reduce__(self) -> tuple[Any, ...]:
        local = self.to_local()
        return Factorization, (local._matrix, local._data)

    def __repr__(self) -> str:
        n = self.shape[0]
        return f"<{n}x{n} Factorization of {self.dtype}, {self.nbytes / 1e6:,.1f} MB>"

    def __str__(self) -> str:
        lines = [
            repr(self),
            "level  clusters  colors   unknowns  skeletons  max skeleton        MB",
        ]
        for level in self._data.levels:
            plan = level.schedule
            lines.append(
                f"{plan.level:5}{plan.count:10}{plan.color_count:8}{level.sizes.sum():11}"
                f"{level.skeleton_sizes.sum():11}{level.skeleton_sizes.max():14}"
                f"{level.field.nbytes / 1e6:10.1f}"
            )
        return "\n".join(lines)


def factorize(
    A: H2Matrix,
    tol: float | None = None,
    *,
    augment: str = "auto",
    dtype: DTypeLike | None = None,
    scheduler: Any = None,
) -> Factorization:
    """Factor a symmetric H² matrix, definite or not, in linear time and memory.

    Parameters
    ----------
    A : H2Matrix
    tol : float, optional
        Singular values of the fill below ``tol * norm(A, 2)`` are dropped. By default the
        threshold follows the small end of the spectrum, so that solves are accurate.
    augment : {"auto", "qr", "gram", "randomized"}
        How the fill is compressed. "auto" takes, for each cluster, the fastest that is safe.
    dtype : float64 or float32, optional
        The factor's precision; by default that of A.
    scheduler : optional
        As in Dask. A matrix that is on a cluster is factored there.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((2000, 2))
    >>> A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
    >>> x = h2dask.factorize(A).solve(np.ones(2000))
    >>> np.allclose(A @ x, 1, atol=1e-4)
    True
    """
    if not isinstance(A, H2Matrix):
        raise TypeError(f"A is a {type(A).__name__}; make an H2Matrix with `h2dask.from_kernel`")
    matrix, tol = A._data, checks.check_tolerance(tol)
    method = checks.check_choice(augment, "augment", tuple(a.name.lower() for a in Augment))
    precision = matrix.dtype if dtype is None else checks.check_dtype(dtype)
    threshold = matrix.scales.threshold(tol, FACTOR_SHARE, precision)
    engine = Engine.choose(scheduler, matrix.fields)
    return Factorization(A, factor(matrix, threshold, Augment[method.upper()], precision, engine))
