"""Building a matrix again, once a solve has shown that its default threshold was too coarse."""

import math
from dataclasses import replace

from h2dask._build.geometry import Geometry
from h2dask._build.problem import Problem
from h2dask._matrix.data import H2Data
from h2dask._matrix.memory import TooLarge
from h2dask._policy.thresholds import BUILD_RATIO
from h2dask._runtime.engine import Engine


def default_threshold(matrix: H2Data) -> float:
    return matrix.scales.threshold(None, BUILD_RATIO, matrix.dtype)


def had_no_tol(matrix: H2Data) -> bool:
    return math.isclose(matrix.asked or matrix.threshold, default_threshold(matrix))


def may_refine(matrix: H2Data) -> bool:
    """Whether it has its true matrix, and is no looser by the user's wish than the default."""
    has_exact = matrix.exact is not None and matrix.exact.coordinates is not None
    tree = matrix.partition.tree  # a store may hold any
    is_even = (tree.leaf_offsets == tree.even(tree.order, tree.depth).leaf_offsets).all()
    is_default = (matrix.asked or matrix.threshold) <= default_threshold(matrix)
    return is_default and has_exact and is_even and bool(matrix.bases)


def finer_matrix(
    matrix: H2Data, ratio: float, engine: Engine, *, to_factor: bool = False
) -> H2Data | None:
    """The matrix at `ratio` times its threshold, unless it may not be built again, rounding or
    noise leave little to gain, or memory is short. It is by the default construction, so it is
    never factored in the place of one that the user chose."""
    if not may_refine(matrix) or (to_factor and (matrix.asked or not matrix.has_strengths)):
        return None
    scales = matrix.scales._replace(smallest=ratio * matrix.threshold / BUILD_RATIO)
    if 2 * scales.threshold(None, BUILD_RATIO, matrix.dtype) > matrix.threshold:
        return None
    exact = matrix.exact
    assert exact is not None and exact.coordinates is not None
    geometry = Geometry.around(matrix.partition, exact.coordinates)
    problem = Problem(geometry, exact.source, exact.nugget, scales).for_every_body()
    problem = replace(problem, scales=scales)  # which have the bodies' margin already
    store = False if matrix.on_demand or (exact.source.is_compiled and not to_factor) else None
    try:
        finer = problem.build(None, matrix.dtype, engine, store=store, to_factor=to_factor)
    except TooLarge:
        return None
    return replace(finer, runs=matrix.runs + finer.runs)
