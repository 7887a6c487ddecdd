"""Rows of the true matrix, to judge an approximation by. O(n) for each row."""

import math

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.data import H2Data, Truth, felt_norms
from h2dask._matrix.matvec import matvec
from h2dask._matrix.orient import oriented
from h2dask._matrix.rows import rows_times
from h2dask._matrix.source import Source
from h2dask._matrix.vectors import Operator, norms
from h2dask._runtime.engine import Engine
from h2dask._runtime.field import Shard
from h2dask._runtime.graph import Graph
from h2dask._runtime.records import Stage

_TASK = 1 << 23  # entries; fixed, so that workers do not change the sums
_LEAST_ROWS, _MOST_ROWS = 16, 1 << 14
_ROWS, _ALL_ROWS_UP_TO = 512, 4096


def rows_product(source: Source, rows: Array, x: Array, graph: Graph) -> Array:
    """These rows of the source's first len(x) columns, times x."""
    entries, vectors = graph.constant(source), graph.constant(x)
    step = min(max(_TASK // len(x), _LEAST_ROWS), _MOST_ROWS)
    pieces = [
        graph.add(Stage("exact", 0), Shard(s, 0, 0, None), rows_times, entries, some, vectors)
        for s, some in enumerate(map(graph.constant, np.split(rows, range(step, len(rows), step))))
    ]
    return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)])


def exact_rows(truth: Truth, count: int, x: Array, engine: Engine) -> tuple[Array, Array]:
    """`count` rows, one from each of as many equal runs of the tree, and their product with an
    (n, k) array. Both are in the caller's order."""
    n, order, graph = len(x), truth.source.order, Graph("check", engine)
    bounds = np.arange(min(count, n) + 1) * n // min(count, n)
    rows = np.random.default_rng(0).integers(bounds[:-1], bounds[1:])
    source = truth.source
    left, right = np.ones((2, n, 1)) if source.scaling is None else source.scaling[:, :, None]
    x = x[order] / right
    product = rows_product(source, rows, x, graph) + truth.nugget[rows, None] * x[rows]
    if source.correction is not None:
        product += source.correction[rows] @ x
    return order[rows], product / left[rows]


def product_with(matrix: H2Data, engine: Engine, trans: str = "N") -> Operator:
    if engine.client is not None and not matrix.fields[0].futures:
        engine = Engine.beside(None, matrix.fields)  # or each product would send it all away
    return product_on(matrix, engine, trans)


def product_on(matrix: H2Data, engine: Engine, trans: str = "N") -> Operator:
    """On this very engine, wherever the blocks are."""
    return oriented(
        lambda block, side: matvec(matrix, block, engine, side),
        dtype=matrix.dtype,
        sides=matrix.sides,
        scaling=matrix.scaling,
        is_solve=False,
        trans=trans,
    )


def noise(n: int, columns: int = 1) -> Array:
    return np.random.default_rng(0x68326461).standard_normal((n, columns))


def build_error(
    matrix: H2Data, x: Array, product: Array, engine: Engine, count: int | None = None
) -> Array:
    """For each column, how far `product` = A x is from the true matrix's: by exact rows if they
    can be had, and else by what the build's threshold allows."""
    if matrix.truth is None:
        return matrix.threshold * felt_norms(matrix.scaling, x)
    count = count or (len(x) if len(x) <= _ALL_ROWS_UP_TO else _ROWS)
    rows, exact = exact_rows(matrix.truth, count, x, engine)
    return norms(exact - product[rows]) * math.sqrt(len(x) / len(rows))
