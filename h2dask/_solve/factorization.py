"""The factorization as users see it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._factor.data import FactorData
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import product_with
from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask._matrix.wiring import in_this_process, moved
from h2dask._policy.sampling import PROBES
from h2dask._profile.calls import calling, public, remark
from h2dask._profile.profile import Profile
from h2dask._profile.records import Call
from h2dask._runtime.devices import CPU, device_name, like_input
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import check_result_fits
from h2dask._solve import accuracy
from h2dask._solve.refinement import Refinement, condition, doubtful
from h2dask._solve.sweep import solve_backward, solve_forward
from h2dask._vectors.columns import TRANS, Operator, by_columns
from h2dask._vectors.partitioned import fetched
from h2dask._vectors.shuffle import as_numpy, by_dask_columns, in_tree_order


class Factorization:
    """A factored H² matrix, made by `factorize`. Several threads may use it at once.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
    >>> F.shape, F.inertia
    ((200, 200), (200, 0))
    """

    __module__ = "h2dask"

    def __init__(self, matrix: H2Matrix, data: FactorData, calls: tuple[Call, ...] = ()) -> None:
        """`calls` are those that made the matrix and the factor."""
        self._matrix, self._data, self._calls = matrix, data, calls
        self._latest_solve: tuple[Call, ...] = ()
        self._refinement = Refinement(data_of(matrix), data)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, ``(n, n)``."""
        return self._matrix.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the factor's numbers."""
        return self._data.dtype

    @property
    def nbytes(self) -> int:
        """Bytes of the factor's blocks, without those of the matrix."""
        return self._data.nbytes

    @property
    def inertia(self) -> tuple[int, int]:
        """The numbers of positive and of negative eigenvalues."""
        self._require_real_symmetric("an inertia")
        negative = self._data.negative_pivots
        return self.shape[0] - negative, negative

    @property
    def profile(self) -> Profile:
        """Where the time went in the build, the factorization and the latest solve."""
        return Profile(self._calls + self._latest_solve)

    def slogdet(self) -> tuple[float | complex, float]:
        """The sign and the logarithm of the determinant, as in NumPy.

        Returns
        -------
        sign : float or complex
            Its modulus is 1.
        logabsdet : float
            The logarithm of the determinant's magnitude.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_entries([0, 1], lambda i, j: np.diag([2, -0.5])[np.ix_(i, j)])
        >>> np.allclose(h2dask.factorize(A).slogdet(), (-1, 0))
        True
        """
        return self._data.slogdet()

    def logdet(self) -> float:
        """The logarithm of the determinant.

        Returns
        -------
        float

        Raises
        ------
        numpy.linalg.LinAlgError
            If the determinant is negative or complex. Use `slogdet` then.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_entries([0, 1], lambda i, j: np.diag([2, 3])[np.ix_(i, j)])
        >>> np.allclose(h2dask.factorize(A).logdet(), np.log(6))
        True
        """
        sign, value = self.slogdet()
        if self._data.negative_pivots and data_of(self._matrix).scales.definite:
            self._require_definite()
        if isinstance(sign, complex):
            raise LinAlgError(
                "the determinant is complex; use `slogdet`, which gives its phase too"
            )
        if sign < 0:
            raise LinAlgError("the determinant is negative, so it has no logarithm; use `slogdet`")
        return value

    def solve(
        self, b: ArrayLike, rtol: float | None = None, *, trans: str = "N", scheduler: Any = None
    ) -> Array:
        """Solve A x = b.

        Parameters
        ----------
        b : (n,) or (n, k) array, real or complex
            An array of Dask or CuPy gives one of the same kind.
        rtol : float, optional
            Each column is refined until ``norm(A @ x - b) <= rtol * norm(b)``: by conjugate
            gradients if A is definite, and else by GMRES. A is the true matrix, unless it was
            built with a `tol`. By default this is one sweep, a forward and a backward
            substitution; if `factorize` had no `tol`, a b that needs it is refined to 1e-4.
        trans : {"N", "T", "H"}
            Solve with A, its transpose, or its conjugate transpose.
        scheduler : optional
            As in Dask.

        Returns
        -------
        x : array in the shape of b

        Warns
        -----
        AccuracyWarning
            If `rtol` cannot be met. The best solution found is returned.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> np.allclose(h2dask.factorize(A).solve(A @ np.ones(200), rtol=1e-10), 1)
        True
        """
        with self._solving():
            return self._solve(b, rtol, checks.check_choice(trans, "trans", TRANS), scheduler)

    @contextmanager
    def _solving(self) -> Iterator[None]:
        with calling("solve") as call:
            if call:
                self._latest_solve = (call,)
                thresholds = data_of(self._matrix).threshold, self._data.threshold
                remark(
                    "the matrix has the threshold {:.1e}, and its factor {:.1e}".format(*thresholds)
                )
            yield

    def _solve(self, b: Any, rtol: float | None, trans: str, scheduler: Any) -> Array:
        engine = self._engine(scheduler)
        if checks.is_dask_array(b):
            return by_dask_columns(
                b,
                name="b",
                order=self._data.tree.order,
                engine=engine,
                there=None if rtol is not None else partial(self._solve_there, trans, engine),
                here=lambda block: self.solve(block, rtol, trans=trans, scheduler=scheduler),
            )
        given, b = b, checks.check_vectors(b, self.shape[0], "b")
        rtol, sweep = (
            checks.check_tolerance(rtol, "rtol"),
            accuracy.sweep_with(self._data, engine, trans),
        )
        return like_input(self._refinement.solve(b, rtol, sweep, trans, engine), given)

    def _solve_there(self, trans: str, engine: Engine, b: Any) -> Any:
        """Vectors on a cluster stay there, unless a sweep is not enough."""
        x = (sweep := accuracy.sweep_with(self._data, engine, trans))(b)
        if not doubtful(data_of(self._matrix), self._data, b, x, trans).any():
            return x
        x = self._refinement.solve(as_numpy(b), None, sweep, trans, engine)
        return in_tree_order(x, self._data.tree.order, engine)

    def _sweep(self, b: ArrayLike, trans: str = "N") -> Array:
        with self._solving():
            b = checks.check_vectors(b, self.shape[0], "b")
            return accuracy.sweep_with(self._data, self._engine(None), trans)(b)

    @property
    def inverse(self) -> LinearOperator:
        """One sweep as a ``LinearOperator``, for ``M=`` in SciPy's solvers."""
        return self._operator(self._sweep, partial(self._sweep, trans="H"))

    @property
    def sqrt(self) -> LinearOperator:
        """A ``LinearOperator`` G with ``G @ G.T`` ≈ A. It is not symmetric or triangular."""
        self._require_definite()
        return self._operator(self._root, self._root_transposed)

    @public("sample")
    def sample(self, size: Any = None, rng: Any = None, *, scheduler: Any = None) -> Array:
        """Draw from the normal distribution with mean 0 and covariance A.

        Parameters
        ----------
        size : int or tuple of ints, optional
            The number of draws, as in NumPy. By default there is one.
        rng : int or Generator, optional
            As ``numpy.random.default_rng`` takes it.
        scheduler : optional
            As in Dask.

        Returns
        -------
        (n,) or (*size, n) array

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
        >>> F.sample(3, rng=0).shape
        (3, 200)
        """
        shape = (*checks.check_size(size), self.shape[0])
        self._require_definite()
        check_result_fits(math.prod(map(int, shape)), "these draws", "Ask for fewer at a time")
        white = np.random.default_rng(rng).standard_normal(shape).reshape(-1, self.shape[0])
        return self._root(white.T.astype(self._matrix.dtype), scheduler).T.reshape(shape)

    @public("estimate_error")
    def estimate_error(self, *, scheduler: Any = None) -> float:
        """Estimate how well `solve` does without `rtol`, against the true matrix.

        It is measured on up to a few hundred exact rows. A matrix that no longer has its kernel,
        such as a loaded one, is judged by the threshold that it was built at.

        Parameters
        ----------
        scheduler : optional
            As in Dask.

        Returns
        -------
        float
            The relative residual for a random b.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
        >>> F.estimate_error() < 1e-4
        True
        """
        matrix, engine = data_of(self._matrix), self._engine(scheduler)
        probe = accuracy.Probe.of(matrix, self._data, engine, PROBES)
        return math.hypot(probe.residual, probe.build_error(engine))

    @public("estimate_condition")
    def estimate_condition(self, *, scheduler: Any = None) -> float:
        """Estimate the condition number in the 2-norm, by a few products and solves.

        Parameters
        ----------
        scheduler : optional
            As in Dask.

        Returns
        -------
        float
            The estimate approaches the true value from below.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_entries([0, 1], lambda i, j: np.diag([1, 50])[np.ix_(i, j)])
        >>> round(h2dask.factorize(A).estimate_condition())
        50
        """
        return condition(data_of(self._matrix), self._data, self._engine(scheduler))

    def _engine(self, scheduler: Any) -> Engine:
        return Engine.beside(scheduler, self._data.fields, self._data.device)

    def _operator(self, apply: Operator, transposed: Operator) -> LinearOperator:
        return LinearOperator(self.shape, apply, transposed, apply, self.dtype, transposed)

    def _require_real_symmetric(self, what: str) -> None:
        if not self._data.is_real_symmetric:
            kind = "complex" if self.dtype.kind == "c" else "nonsymmetric"
            raise LinAlgError(
                f"only a real symmetric matrix has {what}, and this one was built as {kind}; "
                "`solve`, `slogdet` and the estimates work for any"
            )

    def _require_definite(self) -> None:
        self._require_real_symmetric("a square root to draw samples with")
        if self.inertia[1]:
            raise LinAlgError(
                accuracy.lost_definiteness(data_of(self._matrix), self._data)
                or f"the matrix has {self.inertia[1]:,} negative eigenvalues, and only a positive "
                "definite one has a square root; use a covariance kernel, or raise the nugget"
            )

    def _scaled(self, x: Array) -> Array:
        """The factor is that of diag(s) A diag(s), so G⁻¹ starts with s."""
        scaling = self._data.scaling
        return x if scaling is None else (x.T * scaling[0].astype(x.real.dtype)).T

    @public("sqrt")
    def _root(self, y: ArrayLike, scheduler: Any = None) -> Array:
        """With A ≈ G Gᵀ, G is A G⁻ᵀ, which needs only what a solve has."""
        y, engine = checks.check_vectors(y, self.shape[0], "x"), self._engine(scheduler)
        x = by_columns(lambda block: solve_backward(self._data, block, engine), y, self.dtype)
        return product_with(data_of(self._matrix), engine)(self._scaled(x))

    @public("sqrt")
    def _root_transposed(self, x: ArrayLike) -> Array:
        b, engine = self._scaled(self._matrix.matvec(x)), self._engine(None)
        return by_columns(lambda block: solve_forward(self._data, block, engine), b, self.dtype)

    @property
    def device(self) -> str:
        """Where its blocks are: "cpu", or a GPU such as "cuda"."""
        return self._data.device

    def to_device(self, device: str, /) -> "Factorization":
        """Copy the blocks to another device. On a cluster, each worker copies its own.

        Parameters
        ----------
        device : {"cpu", "cuda", "cuda:1", ...}

        Returns
        -------
        Factorization
            It is this one, if that is there already.

        Examples
        --------
        >>> import h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> h2dask.factorize(A).to_device("cpu").device
        'cpu'
        """
        if (device := device_name(device)) == self.device:
            return self
        data = moved(self._data, Engine.beside(None, self._data.fields, device))
        return Factorization(self._matrix.to_device(device), data, self._calls)

    def to_local(self) -> "Factorization":
        """Bring the blocks into this process, so that the factorization outlives its cluster.

        Returns
        -------
        Factorization

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
        >>> F.to_local().logdet() == F.logdet()
        True
        """
        Engine.choose(None, self._data.fields)  # says so if the cluster is gone
        data = in_this_process(fetched(self._data))
        return Factorization(self._matrix.to_local().to_device(data.device), data, self._calls)

    def __repr__(self) -> str:
        n, where = self.shape[0], "" if self.device == CPU else f" on {self.device}"
        return f"<{n}x{n} Factorization of {self.dtype}, {self.nbytes / 1e6:,.1f} MB{where}>"

    def __str__(self) -> str:
        return f"{self!r}\n{self._data.table()}"


class Parts(NamedTuple):
    """What a `Factorization` is made of, for the layers above this one."""

    matrix: H2Data
    factor: FactorData


def parts_of(factors: Factorization) -> Parts:
    return Parts(data_of(factors._matrix), factors._data)
