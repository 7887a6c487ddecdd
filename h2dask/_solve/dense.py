"""A small system as one dense block, by LAPACK. Nothing is compiled for it."""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from h2dask._batch.blocks import Array
from h2dask._build.scales import check_symmetric, repeated_sites
from h2dask._entries.source import KernelSource, dense_matrix
from h2dask._matrix.exact import stratified
from h2dask._solve.solver import Solution
from h2dask._vectors.columns import by_columns, norms

_SAMPLE = 64  # points, on which a callable must be symmetric


def solve_dense(source: KernelSource, nugget: Array, b: Array) -> Solution:
    """For (n, k) columns, with their residuals from every entry."""
    n, is_hermitian = len(b), source.symmetric and not source.is_complex
    if not source.is_compiled:
        check_symmetric(source, source.by_python(some := stratified(n, _SAMPLE), some), some)
    matrix = dense_matrix(source)
    matrix.flat[:: n + 1] += nugget
    potrf, potrs, getrf, getrs = get_lapack_funcs(("potrf", "potrs", "getrf", "getrs"), [matrix])
    symm = get_blas_funcs("symm", [matrix])
    root, failed = potrf(matrix.T, clean=False) if is_hermitian else (None, True)
    if (failed or not nugget.all()) and (why := repeated_sites(source, nugget)):
        raise LinAlgError(why)
    if failed:
        whole = np.tril(matrix) + np.tril(matrix, -1).T if source.symmetric else matrix
        *factors, failed = getrf(whole)
        if failed:
            raise LinAlgError("the matrix is singular; add a nugget")
        x = by_columns(lambda some: getrs(*factors, some)[0], b, matrix.dtype)
    else:
        x = by_columns(lambda some: potrs(root, some)[0], b, matrix.dtype)

    def product(some: Array) -> Array:
        return symm(1.0, matrix.T, some) if source.symmetric else matrix @ some

    return Solution(x, norms(by_columns(product, x, matrix.dtype) - b))
