"""Blocks of a built-in kernel, in vector instructions."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.closures import bind
from h2dask._batch.jit import brief, inner
from h2dask._batch.lanes import REGISTER, WIDTH
from h2dask._batch.mat import Mat, block_in, column, columns, dense, rows_of, scratch
from h2dask._batch.native import Pointer, pointer
from h2dask._batch.workspace import Work, count_flops
from h2dask.kernels._distances import squared_distances
from h2dask.kernels._matern import aligned, matern_table
from h2dask.kernels._radial import formula_of, radial
from h2dask.kernels._terms import Factor, Shape, Terms

# A program is these two numbers, a row for each factor, and then what each formula is given.
FACTORS, ROW_LENGTH, ROWS = range(3)
FORMULA, GIVEN_START, GIVEN_SIZE, ENDS_PRODUCT, ROTATED, METRIC = range(6)  # of a row
_CHUNK = 2048  # entries that go through all passes while they are in the first cache
FLOPS_PER_FACTOR = 36


def program(terms: Terms, dimension: int) -> Array:
    """The kernel as `Radial` holds it. It is shared between callers, so do not change it."""
    return _program(tuple(map(tuple, terms)), dimension)


@lru_cache(maxsize=32)
def _program(terms: tuple[tuple[Factor, ...], ...], dimension: int) -> Array:
    factors = [(f, k == len(product)) for product in terms for k, f in enumerate(product, 1)]
    if any(f.is_wave for f, _ in factors):
        raise TypeError("Wave2D and Wave3D are complex, and only a real kernel will do here")
    rows = np.zeros((len(factors), METRIC + max(dimension, 6)))
    parts = [np.array([len(rows), rows.shape[1]], float), rows.reshape(-1)]
    for number, (f, ends) in enumerate(factors):
        formula = formula_of(f)
        metric, rotated = f.metric(dimension) * formula.unit, f.angles is not None
        if rotated:  # a triangle gives the same lengths with fewer products
            metric = np.linalg.qr(metric).R
        weights = metric[np.triu_indices(dimension)] if rotated else metric.diagonal()
        given = np.array([f.amplitude, f.parameter], float)
        if f.shape == Shape.MATERN:
            parts.append(np.zeros(-sum(map(len, parts)) % REGISTER))
            given = matern_table(f.parameter, f.amplitude)
        row = formula.number, sum(map(len, parts)), len(given), ends, rotated, *weights
        rows[number, : len(row)] = row
        parts.append(given)
    return aligned(parts)


@inner
def _evaluate(factors: Array, x: Mat, y: Mat, m: int, room: Mat, out: Pointer) -> float:
    """The sum of products for the first m rows of x and the columns of y, with three columns of
    scratch in `room`. Returns a number that is finite if its values are."""
    squares, part = dense(room.start, m, y.cols), dense(column(room, 1), m, y.cols)
    count, spare, total = m * y.cols, column(room, 2), 0.0
    starts_sum = starts_product = True
    rows = block_in(factors, ROWS, int(factors[ROW_LENGTH]), int(factors[FACTORS]))
    for f in range(rows.cols):
        row, metric = column(rows, f), rows_of(columns(rows, f, 1), METRIC, rows.rows - METRIC)
        given = block_in(factors, int(row[GIVEN_START]), int(row[GIVEN_SIZE]), 1)
        squared_distances(metric, row[ROTATED] != 0, x, y, part, squares)
        for i in range(WIDTH):
            squares.start[count + i] = 0.0
        so_far = out if starts_sum else spare
        values = so_far if starts_product else squares.start
        total += radial(int(row[FORMULA]), given.start, squares.start, values, count)
        if not starts_product:
            for i in range(count):
                so_far[i] *= squares.start[i]
                total += so_far[i]
        starts_product = row[ENDS_PRODUCT] != 0
        if starts_product and not starts_sum:
            for i in range(count):
                out[i] += spare[i]
                total += out[i]
        starts_sum &= not starts_product
    return total


class Radial(NamedTuple):
    """A real kernel between points."""

    factors: Array  # its program
    coordinates: Array

    @classmethod
    def of(cls, terms: Terms, points: Array) -> "Radial":
        return cls(native(program(terms, points.shape[1])), native(points))


@inner
def _fill(kernel: Radial, work: Work, rows: Mat, cols: Mat, out: Pointer) -> bool:
    """Write one block. False if a value may not be finite."""
    (n, dimension), m, total = kernel.coordinates.shape, rows.rows, 0.0
    points, step = dense(pointer(kernel.coordinates), dimension, n), max(_CHUNK // m, 1)
    x = scratch(work, (m + REGISTER - 1) & -REGISTER, dimension)
    for i in range(x.rows):
        point = column(points, rows.start[min(i, m - 1)])
        for a in range(dimension):
            column(x, a)[i] = point[a]
    room, some = scratch(work, (m * step + 2 * WIDTH) & -WIDTH, 3), scratch(work, dimension, step)
    for first in range(0, cols.rows, step):
        y = columns(some, 0, min(step, cols.rows - first))
        for j in range(y.cols):
            point = column(points, cols.start[first + j])
            for a in range(dimension):
                column(y, j)[a] = point[a]
        total += _evaluate(kernel.factors, x, y, m, room, column(dense(out, m, cols.rows), first))
    count_flops(work, FLOPS_PER_FACTOR * int(kernel.factors[FACTORS]) * m * cols.rows)
    return math.isfinite(total)


@brief
def bind_radial(kernel: Radial, words: Array) -> None:
    bind(_fill, kernel, words)
