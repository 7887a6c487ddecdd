"""From points to a checked solution in one call."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction, kernel_geometry
from h2dask._build.problem import Problem
from h2dask._entries.source import KernelSource, is_plain
from h2dask._errors import warn_inaccurate
from h2dask._native.process import young_collections_only
from h2dask._policy.plans import solving_leaf_size
from h2dask._policy.thresholds import DRIFT
from h2dask._profile.calls import public
from h2dask._runtime.devices import CPU, device_name, like_input
from h2dask._runtime.engine import Engine
from h2dask._runtime.memory import TooLarge
from h2dask._solve.dense import solve_dense
from h2dask._solve.solver import Solver
from h2dask._vectors import shuffle
from h2dask._vectors.columns import from_columns, in_double, norms, worst_ratio
from h2dask._vectors.inputs import (
    checked_columns,
    nugget_beside,
    points_on,
    with_chunks,
    with_known_chunks,
)
from h2dask._vectors.partitioned import Vectors

_CHUNK = 1 << 20  # the most rows in a chunk of the result, if b has none of its own
_ROUNDING = "the matrix is too close to singular for that in double precision, so"
_REMEDY = " raise the nugget, or `rtol`"


def _right_hand_sides(b: Any, n: int, engine: Engine) -> tuple[Any, tuple[int, ...], Any]:
    """b as checked (n, k) columns, its shape, and its chunks if it is a Dask array."""
    if not checks.is_dask_array(b):
        b = checks.check_vectors(b, n, "b")
        return b[:, None] if b.ndim == 1 else b, b.shape, None
    b = with_known_chunks(b, engine.client)
    columns = checked_columns(b, n, "b")
    if engine.client is None or not b.size:
        return columns.compute(scheduler=engine.get), b.shape, b.chunks
    return engine.client.persist(columns), b.shape, b.chunks


def _warn_above(rtol: float, reached: float, cause: str) -> None:
    warn_inaccurate(
        f"the relative residual against the true matrix is about {reached:.1e}, above "
        f"rtol={rtol:.1e}; {cause}"
    )


def _as_one_block(
    points: Array,
    kernel: KernelFunction,
    nugget: Array,
    b: Array,
    rtol: float,
    symmetric: bool,
    _: Engine,
) -> Array:
    source = KernelSource(np.arange(len(b)), points, kernel, symmetric=symmetric)
    source = replace(source, is_complex=np.iscomplexobj(nugget) or source.gives_complex())
    x, residuals = solve_dense(source, nugget, in_double(b, source.dtype))
    if not (reached := worst_ratio(residuals, b)) <= rtol:
        _warn_above(rtol, reached, _ROUNDING + _REMEDY)
    return from_columns(x, b)


def _by_krylov_steps(
    points: Array,
    kernel: KernelFunction,
    nugget: Array,
    b: Any,
    rtol: float,
    symmetric: bool,
    engine: Engine,
) -> Vectors:
    geometry = kernel_geometry(points, kernel, engine, solving_leaf_size(engine.device != CPU))
    source = KernelSource(geometry.tree.order, geometry.points, kernel, symmetric=symmetric)
    problem = Problem.of_source(geometry, source, nugget)
    given: Vectors = shuffle.in_tree_order(b, geometry.tree.order, engine)
    columns = in_double(given, problem.source.dtype)
    try:
        with young_collections_only:
            solver = Solver(problem, engine, columns.shape[1])
            solution = solver.solve(columns, rtol * norms(columns))
    except TooLarge as error:
        remedy = "Raise the nugget, use fewer points or dimensions, or use a Dask cluster"
        raise TooLarge(error.finding, remedy) from None
    if not (reached := worst_ratio(solution.residuals, given)) <= rtol:
        is_above_rounding = reached > DRIFT * worst_ratio(solver.rounding(solution.x), given)
        cause = _ROUNDING
        if is_above_rounding and not problem.source.is_smooth:
            cause = "check that the kernel is symmetric and gives a pair one value in any block, or"
        is_noisy = is_above_rounding and problem.scales.noise.per_row
        _warn_above(rtol, reached, problem.scales.noise.advice if is_noisy else cause + _REMEDY)
    return from_columns(solution.x, given)


@public("h2dask.solve")
def solve(
    points: ArrayLike,
    kernel: KernelFunction,
    b: ArrayLike,
    *,
    nugget: ArrayLike = 0.0,
    rtol: float = 1e-6,
    symmetric: bool = True,
    as_dask: bool = False,
    scheduler: Any = None,
    device: str | None = None,
) -> Any:
    """Solve ``(kernel(points, points) + diag(nugget)) x = b``, and check the answer.

    It joins a loose factorization to an accurate product by Krylov steps, and measures the
    residual on exact rows of the true matrix. Up to 2,000 points it takes the matrix as one dense
    block. To solve again later, use `factorize` instead.

    Parameters
    ----------
    points, kernel, nugget, symmetric, scheduler, device
        As in `from_kernel`.
    b : (n,) or (n, k) array, of NumPy, CuPy or Dask
    rtol : float
        The most for ``norm(A x - b) / norm(b)`` in any column, where A is the true matrix.
    as_dask : bool
        Whether to return a Dask array, with the chunks of b. It is computed all the same.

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
    >>> points, kernel = np.linspace(0, 1, 1000), h2dask.kernels.Exponential(0.1)
    >>> x = h2dask.solve(points, kernel, np.ones(1000), nugget=0.01)
    >>> np.allclose(kernel(points, points) @ x + 0.01 * x, 1, atol=1e-4)
    True
    """
    kernel = checks.check_kernel(kernel)
    engine = Engine.choose(scheduler, device=device_name(device, points, b, nugget))
    points, as_dask = points_on(engine, points), checks.check_flag(as_dask, "as_dask")
    nugget = nugget_beside(points, nugget, engine)
    checked, shape, chunks = _right_hand_sides(b, len(points), engine)
    if checks.check_tolerance(rtol, "rtol") is None:
        raise TypeError("rtol is None; pass a number such as 1e-6")
    symmetric = checks.check_flag(symmetric, "symmetric")
    is_here = isinstance(points, np.ndarray) and isinstance(checked, np.ndarray) and checked.size
    is_small = is_here and is_plain(kernel, len(points), len(points) ** 2 / 2)
    x = (_as_one_block if is_small else _by_krylov_steps)(
        points, kernel, nugget, checked, rtol, symmetric, engine
    )
    if not as_dask:
        return like_input(shuffle.as_numpy(x).reshape(shape), b)
    chunks = chunks or (tuple(np.diff([*range(0, len(x), _CHUNK), len(x)]).tolist()), *shape[1:])
    return with_chunks(shuffle.as_dask(x, chunks[0]), chunks)
