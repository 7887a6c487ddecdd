"""Rows of the true matrix, to judge an approximation by. O(n) for each row."""

import math

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.data import H2Data, felt_norms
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


def _products(
    source: Source, rows: Array, cols: Array | None, x: Array, sides: int, graph: Graph
) -> Array:
    shared = graph.constant(source), cols, graph.constant(x), sides
    step = min(max(_TASK // len(x), _LEAST_ROWS), _MOST_ROWS)
    pieces = [
        graph.add(Stage("exact", 0), Shard(s, 0, 0, None), rows_times, shared[0], some, *shared[1:])
        for s, some in enumerate(map(graph.constant, np.split(rows, range(step, len(rows), step))))
    ]
    return np.concatenate([*map(graph.run(fetch=pieces).value, pieces)], axis=1)


def rows_product(
    source: Source, rows: Array, x: Array, graph: Graph, cols: Array | None = None
) -> Array:
    """These rows of the source times x. By default the columns are its first len(x)."""
    return _products(source, rows, cols, x, 1, graph)[0]


def exact_rows(
    matrix: H2Data, rows: Array, x: Array, engine: Engine, sides: int = 1, cols: Array | None = None
) -> Array:
    """These rows of the true matrix times x, and with two sides those of its transpose under them.
    Everything is scaled, and in the tree's order. If `cols` are given, x is 0 elsewhere."""
    assert matrix.truth is not None
    source, own = matrix.truth.source, x if cols is None else x[cols]
    products = _products(source, rows, cols, own, sides, Graph("check", engine))
    products += matrix.nugget[rows, None] * x[rows]
    if source.correction is not None:
        for side in range(sides):
            products[side] += (source.correction.T if side else source.correction)[rows] @ x
    return products


def spread(n: int, count: int, seed: int = 0) -> Array:
    """One index at random from each of `count` equal runs of range(n)."""
    bounds = np.arange(min(count, n) + 1) * n // min(count, n)
    return np.random.default_rng(seed).integers(bounds[:-1], bounds[1:])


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
    matrix: H2Data, x: Array, product: Array, engine: Engine, trans: str = "N"
) -> Array:
    """For each column, how far `product` = A x is from the true matrix's: by exact rows if they
    can be had, and else by what the build's threshold allows."""
    side = (trans != "N") * (matrix.sides - 1)
    scaling = None if matrix.scaling is None else matrix.scaling[[side, 1 - side]]
    if matrix.truth is None:
        return matrix.threshold * felt_norms(scaling, x)
    if trans == "H":
        x, product = x.conj(), product.conj()
    n, order, suspects = len(x), matrix.partition.tree.order, matrix.truth.suspects
    drawn = spread(n, n if n <= _ALL_ROWS_UP_TO else _ROWS - min(len(suspects), _ROWS // 2))
    rows = np.union1d(drawn, suspects)
    weights = np.where(np.isin(rows, suspects), 1.0, math.sqrt(n / len(drawn)))[:, None]
    x, product = x[order], product[order[rows]]
    if scaling is not None:
        left, right = scaling[0, order[rows], None], scaling[1, order, None]
        x, product, weights = x / right, product * left, weights / left
    return norms(weights * (exact_rows(matrix, rows, x, engine, 1 + side)[side] - product))
