"""The public ways to build a matrix from points."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse import csr_array

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.anomalies import metric_without_labels, notice_period
from h2dask._build.chebyshev.graph import build_by_chebyshev, check_order
from h2dask._build.geometry import Geometry
from h2dask._build.problem import Construction, Problem
from h2dask._build.sketching.graph import Products, build_by_sketching
from h2dask._build.tabulating import tabulated_if_cheaper
from h2dask._entries.source import EntrySource, KernelFunction, KernelSource, Source
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._policy.plans import LEAF_SIZE, prefers_storing
from h2dask._policy.thresholds import BUILD_RATIO
from h2dask._profile.calls import public
from h2dask._runtime.devices import device_name
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import free_memory, freeing_on_failure
from h2dask._vectors.inputs import nugget_beside, points_on, summed
from h2dask.kernels import Kernel
from h2dask.kernels._terms import tree_metric


class Options(NamedTuple):
    """The arguments that all public builds have, before any check."""

    correction: Any = 0
    tol: float | None = None
    leaf_size: int = LEAF_SIZE
    eta: float | None = None
    dtype: DTypeLike = np.float64
    store: bool | None = None
    scheduler: Any = None
    device: str | None = None


class Other(NamedTuple):
    """A construction besides the default, and the argument that asked for it."""

    name: str
    construct: Construction
    may_balance: bool = True


@public("build")
def from_kernel(
    points: ArrayLike,
    kernel: KernelFunction,
    *,
    nugget: ArrayLike = 0.0,
    correction: Any = 0.0,
    symmetric: bool = True,
    tol: float | None = None,
    method: str = "auto",
    order: int | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float | None = None,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> H2Matrix:
    """The matrix ``kernel(points, points) + diag(nugget)``, in linear time and memory.

    Parameters
    ----------
    points : (n, d) or (n,) array
        It may be a Dask array, like `nugget`. On a cluster, the client then never holds it.
    kernel : one of `h2dask.kernels`, or a callable ``k(X, Y) -> (len(X), len(Y))``
        It must be safe to call from several threads. Complex values give a complex matrix.
    nugget : number or (n,) array
        Added to the diagonal.
    correction : number, (n,) array or SciPy sparse matrix
        Added too. Its entries may lie anywhere, and are kept exactly.
    symmetric : bool
        True means that A equals its transpose, without conjugation. False takes any matrix, at
        about twice the cost.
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
    eta : float, optional
        Two clusters are far if their mean diameter is at most `eta` times the distance of
        their centers. By default it is 0.9, and clusters that all but touch stay near.
    dtype : float64 or float32
        The precision. A complex type makes the matrix complex, whatever its entries.
    store : bool, optional
        Whether to keep near blocks and couplings. If not, they are evaluated whenever they are
        needed, which takes a fraction of the memory and makes each product slower. By default
        they are kept, unless they do not fit, or the matrix is large, has a built-in kernel and
        has no `tol`.
    scheduler : optional
        As in Dask: by default the active ``Client``, or else threads.
    device : {"cpu", "cuda", "cuda:1", ...}, optional
        Where the blocks are kept and worked on. By default it is where the inputs are, if they are
        CuPy's, or else Dask's setting ``h2dask.device``, or else the CPU.

    Returns
    -------
    H2Matrix
        Its rows and columns are in the order of `points`.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> points = np.random.default_rng(0).random((2000, 2))
    >>> A = h2dask.from_kernel(points, h2dask.kernels.Exponential(0.1), nugget=1e-2)
    >>> (A @ np.ones(2000)).shape
    (2000,)
    """
    device = device_name(device, points, nugget)
    points, kernel = points_on(Engine.choose(scheduler), points), checks.check_kernel(kernel)
    symmetric = checks.check_flag(symmetric, "symmetric")
    order = check_order(order, checks.check_choice(method, "method", ("auto", "chebyshev")))
    chebyshev = Other(
        'method="chebyshev"', partial(build_by_chebyshev, order=order), may_balance=False
    )
    return from_source(
        points,
        lambda g: KernelSource(g.tree.order, g.points, kernel, symmetric=symmetric),
        Options(correction, tol, leaf_size, eta, dtype, store, scheduler, device),
        nugget=nugget,
        metric=metric_of(kernel, points),
        how=None if method == "auto" else chebyshev,
    )


def metric_of(kernel: KernelFunction, points: Array) -> Array | None:
    """The matrix that takes points to coordinates in which the kernel's neighbors are close."""
    if isinstance(kernel, Kernel):
        return tree_metric(kernel._terms(), points.shape[1])
    return metric_without_labels(kernel, points)


def kernel_geometry(
    points: Array, kernel: KernelFunction, engine: Engine | None = None, leaf_size: int = LEAF_SIZE
) -> Geometry:
    """The default tree and structure, measured in the kernel's own lengths."""
    return Geometry.of(points, leaf_size, None, metric_of(kernel, points), engine=engine)


@freeing_on_failure
def build_kernel_matrix(
    geometry: Geometry,
    kernel: KernelFunction,
    nugget: Array,
    tol: float | None,
    dtype: np.dtype,
    engine: Engine,
    ratio: float = BUILD_RATIO,
) -> H2Matrix:
    """A matrix that is going to be factored. `nugget` is (n,), in the caller's order."""
    problem = Problem.of_kernel(geometry, kernel, nugget)
    store = None if prefers_storing(problem, None) else False
    return H2Matrix(problem.build(tol, dtype, engine, store=store, ratio=ratio, to_factor=True))


@public("build")
def from_entries(
    points: ArrayLike,
    entries: Callable[[Array, Array], Any],
    *,
    matvec: Callable[[Array], Any] | None = None,
    rmatvec: Callable[[Array], Any] | None = None,
    correction: Any = 0.0,
    symmetric: bool = True,
    tol: float | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float | None = None,
    dtype: DTypeLike = np.float64,
    store: bool | None = None,
    scheduler: Any = None,
    device: str | None = None,
) -> H2Matrix:
    """The matrix whose block for two index arrays is ``entries(rows, cols)``.

    Parameters
    ----------
    points : (n, d) or (n,) array
        The place of each unknown. Repeat a point that has several.
    entries : callable
        It returns a ``(len(rows), len(cols))`` array. Several threads may call it at once.
    matvec, rmatvec : callable, optional
        The products of the matrix, and of its conjugate transpose, with an (n, k) array. With
        `matvec`, the matrix is built by adaptive sketching, and a nonsymmetric one needs `rmatvec`
        too. Both include any `correction`, and are called in the caller's thread.
    correction, symmetric, tol, leaf_size, eta, dtype, store, scheduler, device
        As in `from_kernel`.

    Returns
    -------
    H2Matrix

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> A = h2dask.from_entries(range(200), lambda i, j: 1 / (1 + abs(i[:, None] - j)))
    >>> (A @ np.eye(200, 1))[:3, 0].round(2)
    array([1.  , 0.5 , 0.33])
    """
    device = device_name(device, points)
    points, symmetric = checks.check_points(points), checks.check_flag(symmetric, "symmetric")
    if not callable(entries):
        raise TypeError(
            f"entries is {type(entries).__name__}; pass a function (rows, cols) -> block"
        )
    how = None
    if matvec is not None or rmatvec is not None:
        if not callable(matvec):
            raise TypeError(f"matvec is {type(matvec).__name__}; pass a function X -> A @ X")
        if not symmetric and not callable(rmatvec):
            raise TypeError(
                f"rmatvec is {type(rmatvec).__name__}, but a nonsymmetric matrix needs it beside "
                "`matvec`; pass a function X -> A.conj().T @ X"
            )
        how = Other("`matvec`", partial(build_by_sketching, products=Products(matvec, rmatvec)))
    return from_source(
        points,
        lambda geometry: EntrySource(geometry.tree.order, entries, symmetric=symmetric),
        Options(correction, tol, leaf_size, eta, dtype, store, scheduler, device),
        how=how,
    )


@freeing_on_failure
def from_source(
    points: Array,
    make_source: Callable[[Geometry], Source],
    options: Options,
    *,
    nugget: ArrayLike = 0.0,
    metric: Array | None = None,
    how: Other | None = None,
    joined: csr_array | None = None,
) -> H2Matrix:
    """What the public builds share. `points` have been checked, and the rest has not. The pattern
    `joined` lies in near blocks, as the correction does."""
    engine = Engine.choose(options.scheduler, device=device_name(options.device))
    nugget = nugget_beside(points, nugget, engine)
    diagonal, sparse = checks.check_correction(options.correction, len(points))
    tol, dtype = checks.check_tolerance(options.tol), checks.check_dtype(options.dtype)
    store = None if options.store is None else checks.check_flag(options.store, "store")
    if how is not None and store is False:
        raise ValueError(
            f"a matrix built with {how.name} must store its blocks; leave one of them out"
        )
    leaf_size, eta = checks.check_structure(options.leaf_size, options.eta)
    near = sparse if joined is None else joined if sparse is None else joined + abs(sparse)
    geometry = Geometry.of(points, leaf_size, eta, metric, near, engine)
    source, diagonal = make_source(geometry), summed(nugget, diagonal)
    if how is None and isinstance(source, EntrySource):
        room = 0.0 if store is False else free_memory(engine) / 2
        source = tabulated_if_cheaper(geometry, source, diagonal, tol, room, engine)
    elif how is None and not source.is_compiled:
        notice_period(replace(source, is_complex=True), geometry.coordinates)
    kinds = {"as_complex": dtype.kind == "c", "may_balance": how is None or how.may_balance}
    problem = Problem.of_source(geometry, source, diagonal, sparse, **kinds)
    problem = problem.for_every_body() if tol is None else problem
    if how is None:
        return H2Matrix(problem.build(tol, dtype, engine, store=store))
    return H2Matrix(problem.build_by(how.construct, tol, dtype, engine))
