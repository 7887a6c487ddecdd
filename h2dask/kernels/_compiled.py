"""Blocks of a built-in kernel, in vector instructions."""

import math
from functools import lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from h2dask._batch.blocks import Array, native
from h2dask._batch.closures import bind
from h2dask._batch.mat import Mat, block_in, column, columns, dense, rows_of, scratch, window
from h2dask._batch.workspace import Work, count_flops
from h2dask._native.intrinsics import Pointer, intrinsic, pointer
from h2dask._native.jit import brief, inner
from h2dask._native.lanes import REGISTER, WIDTH, Memory
from h2dask.kernels._radial import MOST_HALVINGS, PIECE_BITS, TABLE_HEAD, Choice, formula_of, radial
from h2dask.kernels._terms import Factor, Shape, Terms, matern

_NODES = 0.5 * np.cos(np.pi * (np.arange(REGISTER) + 0.5) / REGISTER)
# A program is these two numbers, a row for each factor, and then what each formula is given.
FACTORS, ROW_LENGTH, ROWS = range(3)
FORMULA, GIVEN_START, GIVEN_SIZE, ENDS_PRODUCT, ROTATED, METRIC = range(6)  # of a row
_LOOK_UP = -1  # in the place of a formula, for a matrix that the last coordinates index
_CHUNK = 2048  # entries that go through all passes while they are in the first cache
FLOPS_PER_FACTOR = 36


def _over_axes(axes: int, *, rotated: bool = False) -> Any:
    """The compiled `f(metric, x, y, out)`, from the rows of x to the columns of y.

    `metric` has a scale for each axis, or if `rotated`, the rows of an upper triangle.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y, out = (Mat(*cgutils.unpack_tuple(builder, each)) for each in args[1:])
        number: Any = args[1].type.elements[1]

        def column(a: Mat, j: Any) -> Memory:
            return Memory(builder, a.start, REGISTER).after(builder.mul(a.stride, j))

        metric = Memory(builder, args[0], REGISTER)
        places = [(a, b) for a in range(axes) for b in range(a, axes if rotated else a + 1)]
        weights = {place: metric.repeated(k) for k, place in enumerate(places)}
        # From the bottom up, since the last register overruns into the next column's first.
        bottom = builder.sub(x.rows, number(REGISTER))
        with cgutils.for_range_slice(builder, number(0), x.rows, number(REGISTER)) as (up, _):
            i = builder.sub(bottom, up)
            rows = [column(x, number(a)).load(i) for a in range(axes)]
            with cgutils.for_range(builder, out.cols) as loop:
                point, target = column(y, loop.index), column(out, loop.index)
                steps = [row - point.repeated(a) for a, row in enumerate(rows)]
                sides = [
                    reduce(add, (w * steps[b] for (row, b), w in weights.items() if row == a))
                    for a in range(axes)
                ]
                target.store(i, reduce(add, (side * side for side in sides)))
        return context.get_dummy_value()

    def typer(_: Any, metric: Any, x: Any, y: Any, out: Any) -> Any:
        return types.none(metric, x, y, out), build

    return intrinsic(typer)


_line, _plane, _space = (_over_axes(axes) for axes in (1, 2, 3))
_turned_plane, _turned_space = (_over_axes(axes, rotated=True) for axes in (2, 3))


@inner
def squared_distances(metric: Mat, rotated: bool, x: Mat, y: Mat, spare: Mat, out: Mat) -> None:
    """Write the squared distances from the rows of x, padded to registers, to the columns of y."""
    if x.cols == 1:
        _line(metric.start, x, y, out)
    elif x.cols == 2 and rotated:
        _turned_plane(metric.start, x, y, out)
    elif x.cols == 2:
        _plane(metric.start, x, y, out)
    elif rotated:
        _turned_space(metric.start, x, y, out)
    else:
        _space(metric.start, x, y, out)
    for a in range(3, 3 if rotated else x.cols):
        scale = rows_of(metric, a, 1).start
        _line(scale, window(x, 0, a, x.rows, 1), window(y, a, 0, 1, y.cols), spare)
        for i in range(out.rows * out.cols):
            out.start[i] += spare.start[i]


def nodes(doublings: Array, piece_bits: int) -> Array:
    """A row of Chebyshev nodes for each of the 2**piece_bits pieces of each of these doublings."""
    places = 1 + (np.arange(1 << piece_bits)[:, None] + 0.5 + _NODES) / (1 << piece_bits)
    return np.ldexp(places, doublings[:, None, None]).reshape(-1, REGISTER)


def fitted(values: Array) -> Array:
    """For each row of values at the `nodes`, the coefficients of the polynomial through them."""
    middle = values[:, REGISTER // 2].copy()  # taken off first, so that it is rounded only once
    rows = np.linalg.solve(np.vander(_NODES, increasing=True), (values - middle[:, None]).T).T
    rows[:, 0] += middle
    return rows


def aligned(parts: list[Array]) -> Array:
    """The parts joined, so that each polynomial of a table is one cache line."""
    size = sum(map(len, parts))
    room = np.empty(size + REGISTER)
    return np.concatenate(parts, out=room[-room.ctypes.data // 8 % REGISTER :][:size])


@lru_cache(maxsize=8)
def _polynomials(nu: float) -> tuple[float, float, Array]:
    """The pieces shrink toward distance 0, so its singularity costs no accuracy."""
    lowest = max(math.floor(-60 / min(nu, 1)), -1022)  # where 1 - c sᵛ is 1
    doublings = np.arange(lowest, 64)
    doublings = doublings[matern(2.0 ** (doublings / 2), nu) > 2**-MOST_HALVINGS]
    rows = fitted(matern(np.sqrt(nodes(doublings, PIECE_BITS)), nu))
    rows[0] = np.eye(REGISTER)[0]
    return 2.0**lowest, 2.0 ** (doublings[-1] + 1), np.vstack([rows, np.zeros(REGISTER)])


def matern_table(nu: float, amplitude: float) -> Array:
    low, high, rows = _polynomials(nu)
    return np.concatenate([np.resize([low, high], TABLE_HEAD), amplitude * rows.ravel()])


def program(terms: Terms, dimension: int) -> Array:
    """The kernel as `Radial` holds it. It is shared between callers, so do not change it."""
    return _program(tuple(map(tuple, terms)), dimension)


@lru_cache(maxsize=32)
def _program(terms: tuple[tuple[Factor, ...], ...], dimension: int) -> Array:
    factors = [(f, k == len(product)) for product in terms for k, f in enumerate(product, 1)]
    if any(f.is_wave for f, _ in factors):
        raise TypeError("Wave2D and Wave3D will not do here; use a covariance, such as Matern")
    rows = np.zeros((len(factors), METRIC + max(dimension, 6)))
    parts = [np.array([len(rows), rows.shape[1]], float), rows.reshape(-1)]
    for number, (f, ends) in enumerate(factors):
        formula = Choice(_LOOK_UP, 1.0) if f.matrix else formula_of(f)
        metric, rotated = f.metric(dimension) * formula.unit, f.angles is not None
        weights = metric.diagonal()
        if rotated:  # a triangle gives the same lengths with fewer products
            weights = np.linalg.qr(metric[:3, :3]).R[np.triu_indices(min(dimension, 3))]
        given = np.array([f.amplitude, f.parameter], float)
        if f.matrix:
            given = np.append(len(f.matrix), f.matrix)
        if f.shape == Shape.MATERN:
            parts.append(np.zeros(-sum(map(len, parts)) % REGISTER))
            given = matern_table(f.parameter, f.amplitude)
        row = formula.number, sum(map(len, parts)), len(given), ends, rotated, *weights
        rows[number, : len(row)] = row
        parts.append(given)
    return aligned(parts)


@inner
def _look_up(given: Pointer, x: Mat, y: Mat, m: int, out: Pointer) -> None:
    """`given` has the size of a matrix, and then its entries."""
    variables = column(x, x.cols - 1)
    for j in range(y.cols):
        first = 1 + int(given[0] * column(y, j)[y.rows - 1])
        for i in range(m):
            out[j * m + i] = given[first + np.int32(variables[i])]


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
        so_far = out if starts_sum else spare
        values = so_far if starts_product else squares.start
        if row[FORMULA] == _LOOK_UP:
            _look_up(given.start, x, y, m, values)
        else:
            squared_distances(metric, row[ROTATED] != 0, x, y, part, squares)
            for i in range(WIDTH):
                squares.start[count + i] = 0.0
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
