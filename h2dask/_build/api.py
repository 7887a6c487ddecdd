"""The public ways to build a matrix from points."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.chebyshev.graph import build_by_chebyshev
from h2dask._build.chebyshev.order import check_order
from h2dask._build.geometry import Geometry
from h2dask._build.graph import build_by_skeletons
from h2dask._build.scales import estimate_scales
from h2dask._build.sketching.graph import build_by_sketching
from h2dask._build.verify import verified, with_true_threshold
from h2dask._matrix import limits
from h2dask._matrix.data import BUILD_SHARE, H2Data, Truth
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._matrix.source import EntrySource, KernelSource, Source
from h2dask._runtime.engine import Engine
from h2dask.kernels import Kernel
from h2dask.kernels._terms import axis_scales, is_definite

LEAF_SIZE, ETA = 64, 0.9
_ROWS_OF_BUILT_IN, _ROWS_OF_CALLABLE = 96, 256  # on which a build is checked
_CHEAP_ENTRIES = 1 << 23
KernelFunction = Callable[[Array, Array], Any]
Construction = Callable[..., H2Data]  # with the arguments of `build_by_skeletons`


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
    how = build_by_skeletons if method == "auto" else partial(build_by_chebyshev, order=order)
    geometry = kernel_geometry(points, kernel, *checks.check_structure(leaf_size, eta))
    engine = Engine.choose(scheduler)
    return build_kernel_matrix(geometry, kernel, nugget, tol, dtype, engine, construct=how)


def kernel_geometry(
    points: Array, kernel: KernelFunction, leaf_size: int = LEAF_SIZE, eta: float = ETA
) -> Geometry:
    """The tree and structure, measured in the kernel's own lengths."""
    scales = axis_scales(kernel._terms(), points.shape[1]) if isinstance(kernel, Kernel) else None
    return Geometry.of(points, leaf_size, eta, scales)


def build_kernel_matrix(
    geometry: Geometry,
    kernel: KernelFunction,
    nugget: Array,
    tol: float | None,
    dtype: np.dtype,
    engine: Engine,
    share: float = BUILD_SHARE,
    construct: Construction = build_by_skeletons,
) -> H2Matrix:
    """`from_kernel` after its checks. `nugget` is (n,), in the caller's order."""
    source = KernelSource(geometry.tree.order, geometry.points, kernel)
    semidefinite = isinstance(kernel, Kernel) and is_definite(kernel._terms())
    nugget = nugget[geometry.tree.order]
    return _build(geometry, source, nugget, tol, dtype, engine, semidefinite, share, construct)


def from_entries(
    points: ArrayLike,
    entries: Callable[[Array, Array], Any],
    *,
    matvec: Callable[[Array], Any] | None = None,
    tol: float | None = None,
    leaf_size: int = LEAF_SIZE,
    eta: float = ETA,
    dtype: DTypeLike = np.float64,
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
    how = build_by_skeletons if matvec is None else partial(build_by_sketching, matvec=matvec)
    dtype = checks.check_dtype(dtype)
    geometry = Geometry.of(points, *checks.check_structure(leaf_size, eta))
    source, nugget = EntrySource(geometry.tree.order, entries), np.zeros(len(points))
    return _build(
        geometry, source, nugget, tol, dtype, Engine.choose(scheduler), False, construct=how
    )


def _build(
    geometry: Geometry,
    source: Source,
    nugget: Array,
    tol: float | None,
    dtype: np.dtype,
    engine: Engine,
    semidefinite: bool,
    share: float = BUILD_SHARE,
    construct: Construction = build_by_skeletons,
) -> H2Matrix:
    scales = estimate_scales(source, geometry.tree, nugget, semidefinite=semidefinite)
    limits.check_range(scales, dtype)
    limits.check_build_fits(geometry.partition, dtype, engine)
    inputs = engine, geometry, source, nugget, scales, scales.threshold(tol, share, dtype), dtype
    truth, singular = Truth(source, nugget), limits.repeated_sites(source, nugget)

    def build(*effort: int) -> H2Data:
        return replace(construct(*inputs, *effort), truth=truth, singular=singular)

    smooth = isinstance(getattr(source, "kernel", None), Kernel)
    if smooth and tol is not None and construct is build_by_skeletons:
        return H2Matrix(build())
    rows = _ROWS_OF_BUILT_IN if smooth else max(_ROWS_OF_CALLABLE, _CHEAP_ENTRIES // len(nugget))
    if construct is build_by_skeletons:
        return H2Matrix(verified(build, rows, engine))
    return H2Matrix(with_true_threshold(build(), rows, engine))
