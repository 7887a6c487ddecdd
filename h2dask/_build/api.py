"""The public ways to build a matrix from points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.chebyshev.graph import build_by_chebyshev
from h2dask._build.chebyshev.order import check_order
from h2dask._build.geometry import Geometry
from h2dask._build.sketching.graph import build_by_sketching
from h2dask._build.subject import Construction, Subject
from h2dask._matrix.data import BUILD_SHARE
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.memory import freeing_on_failure
from h2dask._matrix.source import EntrySource, KernelFunction
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel
from h2dask.kernels._terms import tree_metric

LEAF_SIZE, ETA = 64, 0.9


def from_kernel(
    points: ArrayLike,
    kernel: KernelFunction,
    *,
    nugget: ArrayLike = 0.0,
    tol: float | None = None,
    method: str = "auto",
    order: int | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float = ETA,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
) -> H2Matrix:
    """The matrix ``kernel(points, points) + diag(nugget)``, in linear time and memory.

    Parameters
    ----------
    points : (n, d) or (n,) array
    kernel : one of `h2dask.kernels`, or a callable ``k(X, Y) -> (len(X), len(Y))``
        It must be real and symmetric, and safe to call from several threads.
    nugget : number or (n,) array
        Added to the diagonal.
    tol : float, optional
        Singular values below ``tol * norm(A, 2)`` are dropped. By default the threshold follows
        the small end of the spectrum, so that solves are accurate.
    method : {"auto", "chebyshev"}
        "auto" picks skeleton points with a tested error. "chebyshev" interpolates on tensor
        grids of `order` points per axis at the leaves, and then compresses.
    order : int, optional
        For "chebyshev". It bounds the accuracy, whatever `tol` is. By default it is the lowest
        that passes a test on the closest far blocks.
    leaf_size : int
        The most points in a leaf cluster.
    eta : float
        Two clusters are far if their mean diameter is at most `eta` times the distance of
        their centers.
    dtype : float64 or float32
    store : bool, optional
        Whether to keep near blocks and couplings. If not, they are evaluated whenever they are
        needed, which takes a fraction of the memory and makes each product slower. By default
        they are kept, unless they do not fit, or the matrix is large, has a built-in kernel and
        has no `tol`.
    scheduler : optional
        As in Dask: by default the active ``Client``, or else threads.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((2000, 2))
    >>> A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
    >>> (A @ np.ones(2000)).shape
    (2000,)
    """
    points = checks.check_points(points)
    checks.check_kernel(kernel)
    nugget, tol = checks.check_nugget(nugget, len(points)), checks.check_tolerance(tol)
    dtype = checks.check_dtype(dtype)
    order = check_order(order, checks.check_choice(method, "method", ("auto", "chebyshev")))
    how = None if method == "auto" else partial(build_by_chebyshev, order=order)
    store = _check_store(store, how, 'method="chebyshev"')
    geometry = kernel_geometry(points, kernel, *checks.check_structure(leaf_size, eta))
    engine = Engine.choose(scheduler)
    return _build(Subject.of_kernel(geometry, kernel, nugget), how, tol, dtype, store, engine)


def kernel_geometry(
    points: Array, kernel: KernelFunction, leaf_size: int = LEAF_SIZE, eta: float = ETA
) -> Geometry:
    """The tree and structure, measured in the kernel's own lengths."""
    metric = tree_metric(kernel._terms(), points.shape[1]) if isinstance(kernel, Kernel) else None
    return Geometry.of(points, leaf_size, eta, metric)


@freeing_on_failure
def build_kernel_matrix(
    geometry: Geometry,
    kernel: KernelFunction,
    nugget: Array,
    tol: float | None,
    dtype: np.dtype,
    engine: Engine,
    share: float = BUILD_SHARE,
) -> H2Matrix:
    """A matrix that is going to be factored. `nugget` is (n,), in the caller's order."""
    subject = Subject.of_kernel(geometry, kernel, nugget)
    store = None if subject.prefers_storing(None) else False
    return H2Matrix(subject.build(tol, dtype, engine, store=store, share=share, to_factor=True))


def from_entries(
    points: ArrayLike,
    entries: Callable[[Array, Array], Any],
    *,
    matvec: Callable[[Array], Any] | None = None,
    tol: float | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float = ETA,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
) -> H2Matrix:
    """The symmetric matrix whose block for two index arrays is ``entries(rows, cols)``.

    `points` places each unknown in space. With ``matvec(X)``, the product with an (n, k) array,
    it is built by adaptive sketching; `matvec` is called in the caller's thread. The other
    arguments are those of `from_kernel`.
    """
    points, tol = checks.check_points(points), checks.check_tolerance(tol)
    if not callable(entries):
        raise TypeError(
            f"entries is {type(entries).__name__}; pass a function (rows, cols) -> block"
        )
    if matvec is not None and not callable(matvec):
        raise TypeError(f"matvec is {type(matvec).__name__}; pass a function X -> A @ X")
    how = None if matvec is None else partial(build_by_sketching, matvec=matvec)
    dtype, store = checks.check_dtype(dtype), _check_store(store, how, "`matvec`")
    geometry = Geometry.of(points, *checks.check_structure(leaf_size, eta))
    engine, source = Engine.choose(scheduler), EntrySource(geometry.tree.order, entries)
    subject = Subject.of(geometry, source, np.zeros(len(points)), semidefinite=False)
    return _build(subject, how, tol, dtype, store, engine)


def _check_store(store: Any, how: Construction | None, name: str) -> bool | None:
    if store is not None and not isinstance(store, bool | np.bool_):
        raise TypeError(f"store is {store!r}; pass True or False, or leave it out")
    if store is not None and not store and how is not None:
        raise ValueError(f"a matrix built with {name} must store its blocks; leave one of them out")
    return None if store is None else bool(store)


@freeing_on_failure
def _build(
    subject: Subject,
    how: Construction | None,
    tol: float | None,
    dtype: np.dtype,
    store: bool | None,
    engine: Engine,
) -> H2Matrix:
    if how is None:
        return H2Matrix(subject.build(tol, dtype, engine, store=store))
    return H2Matrix(subject.build_by(how, tol, dtype, engine))
