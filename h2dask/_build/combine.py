"""One matrix from several on the same points. It is built anew, from their true entries."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._build.api import Options, from_source
from h2dask._build.geometry import within_reach
from h2dask._entries.combined import CombinedSource, Term
from h2dask._matrix.data import ExactOperator
from h2dask._matrix.h2matrix import H2Matrix, data_of
from h2dask._policy.plans import LEAF_SIZE
from h2dask._profile.calls import public
from h2dask._vectors.partitioned import fetched

_ONE = aslinearoperator(np.eye(1))
_SUM, _MULTIPLE = type(_ONE + _ONE), type(2 * _ONE)  # which SciPy does not export


def parts_of_sum(operator: Any, factor: complex = 1) -> Iterator[tuple[complex, Any]]:
    """The operators in a sum such as ``A - 2 * B``, each with its factor."""
    if isinstance(operator, _SUM):
        for each in operator.args:
            yield from parts_of_sum(each, factor)
    elif isinstance(operator, _MULTIPLE):
        yield from parts_of_sum(operator.args[0], factor * operator.args[1])
    else:
        yield factor, operator


def _exact(matrix: Any, name: str) -> ExactOperator:
    if not isinstance(matrix, H2Matrix):
        raise TypeError(
            f"{name} has a {type(matrix).__name__}; only H2Matrix objects, their multiples and "
            "their sums will do"
        )
    if (exact := data_of(matrix).exact) is None or exact.coordinates is None:
        raise ValueError(
            f"{name} has a matrix without its true entries, which are needed to combine it; build "
            "it in this program, from a kernel, a mesh or entries"
        )
    return fetched(exact)


def _term(exact: ExactOperator, factor: complex) -> tuple[Term, csr_array]:
    """A multiple of the matrix, as smooth entries and a sparse rest, in the caller's order."""
    source, positions = exact.source, np.argsort(exact.source.order)
    left, right = 1 / (np.ones((2, len(positions))) if source.scaling is None else source.scaling)
    rest = csr_array(diags_array(exact.nugget))
    rest = rest if source.correction is None else rest + source.correction
    rest = csr_array(diags_array(factor * left) @ rest @ diags_array(right))
    term = Term(
        replace(source, correction=None), positions, factor * left[positions], right[positions]
    )
    return term, rest[positions][:, positions]


def _points(exact: ExactOperator, positions: Array) -> Array:
    return np.asarray(getattr(exact.source, "points", exact.coordinates))[positions]


def combined(grid: Sequence[Sequence[Any]], scheduler: Any, tol: float | None = None) -> H2Matrix:
    size, terms, matrices = len(grid), list[Term](), list[tuple[H2Matrix, ExactOperator]]()
    rests: dict[tuple[int, int], Any] = {}
    for row, col in np.ndindex(size, size):
        if isinstance(given := grid[row][col], LinearOperator):
            name = f"block [{row}][{col}]" if size > 1 else "the sum"
            for factor, matrix in parts_of_sum(given):
                term, rest = _term(exact := _exact(matrix, name), factor)
                terms.append(term._replace(row=row, col=col))
                matrices.append((matrix, exact))
                first = _points(matrices[0][1], terms[0].positions)
                if not np.array_equal(_points(exact, term.positions), first):
                    raise ValueError(
                        f"{name} has a matrix on other points than the first matrix's; build all "
                        "on the same points, and make the coefficients 0 where one does not act"
                    )
                rests[row, col] = rests.get((row, col), 0) + rest
    if not terms:
        raise ValueError("no block is an H2Matrix; for a sparse matrix, use SciPy's solvers")
    (matrix, exact), n = matrices[0], len(terms[0].positions)
    for row, col in {*np.ndindex(size, size)} - rests.keys():
        given = 0 if grid[row][col] is None else grid[row][col]
        diagonal, others = checks.check_correction(given, n, f"block [{row}][{col}]")
        rests[row, col] = diags_array(diagonal) + (0 if others is None else others)
    correction = block_array([[rests[i, j] for j in range(size)] for i in range(size)])
    points = np.tile(np.asarray(exact.coordinates)[terms[0].positions], (size, 1))
    reaches = CombinedSource(np.arange(size * n), tuple(terms)).reaches
    is_mirrored = all(grid[i][j] is grid[j][i] for i, j in rests if not issparse(grid[i][j]))
    symmetric = is_mirrored and all(term.source.symmetric for term in terms)
    symmetric = symmetric and abs(correction - correction.T).max() <= 1e-14 * abs(correction).max()
    return from_source(
        points,
        lambda geometry: CombinedSource(geometry.tree.order, tuple(terms), symmetric=symmetric),
        Options(correction, tol, scheduler=scheduler, device=matrix.device),
        joined=within_reach(points, reaches, LEAF_SIZE) if reaches.any() else None,
    )


@public("build")
def block(
    blocks: Sequence[Sequence[Any]], *, tol: float | None = None, scheduler: Any = None
) -> H2Matrix:
    """The matrix ``[[A, B], [C, D]]``, from matrices on the same n points.

    Parameters
    ----------
    blocks : square nested list
        A block is an `H2Matrix`, or a sum of multiples of such. It may also be None, or what
        `correction` takes: a number or an (n,) array for a diagonal, or a sparse matrix. Only the
        matrices' true entries are used, so a coarse `tol` saves time in building them.
    tol, scheduler
        As in `from_kernel`.

    Returns
    -------
    H2Matrix
        The first block column's unknowns come first, as in ``numpy.block``.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
    >>> M, ones = h2dask.block([[A, 2], [None, -A]]), np.ones(200)
    >>> np.allclose(M @ np.r_[ones, ones], np.r_[A @ ones + 2, -A @ ones])
    True
    """
    is_nested = isinstance(blocks, list | tuple) and all(
        isinstance(x, list | tuple) for x in blocks
    )
    if not is_nested or {*map(len, blocks)} != {len(blocks)}:
        raise ValueError("blocks must be a square nested list, such as `[[A, B], [C, D]]`")
    return combined(blocks, scheduler, tol)
