"""Blocks of a built-in kernel, in loops that vectorize."""

import math

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.jit import compiled, inner
from h2dask._batch.mat import Mat, column, columns, dense, scratch, sum_of_squares
from h2dask._batch.native import Pointer, advance, from_bits, pointer
from h2dask._batch.workspace import (
    Phase,
    begin,
    count_flops,
    count_traffic,
    lap,
    mark,
    release,
    take,
)
from h2dask.kernels._terms import Shape, Terms

# A program has one row per factor; the inverse length of each axis follows these.
_ENDS_PRODUCT, _SHAPE, _AMPLITUDE, _PARAMETER, _AXES = range(5)
_CHUNK = 1024  # entries that go through all passes while they are in the first cache
_FLOPS_PER_FACTOR = 36
# Smaller values become 0, because their products would be denormal, which is very slow.
_LEAST_EXPONENT = -80.0
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


def program(terms: Terms, dimension: int) -> Array | None:
    """The kernel as `fill_blocks` takes it, or None if part of it is not compiled."""
    rows = [
        [count == len(product), f.shape, f.amplitude, f.parameter, *f.inverse_lengths(dimension)]
        for product in terms
        for count, f in enumerate(product, 1)
    ]
    table = np.array(rows, np.float64)
    return None if (table[:, _SHAPE] == Shape.MATERN).any() else table


@inner
def _decay(x: float) -> float:
    """exp(-x) for x ≥ 0. The C library's exp would keep the loop from vectorizing."""
    t = max(-x, _LEAST_EXPONENT) * 1.4426950408889634
    whole = np.floor(t + 0.5)
    r, c = (t - whole) * 0.6931471805599453, _TAYLOR
    r2 = r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + r2 * (c[2] + c[3] * r)
    middle = c[4] + c[5] * r + r2 * (c[6] + c[7] * r)
    high = c[8] + c[9] * r + r2 * (c[10] + c[11] * r) + r4 * c[12]
    value = (low + r4 * (middle + r4 * high)) * from_bits((np.int32(whole) + 1023) << 52)
    return value if -x > _LEAST_EXPONENT else 0.0


@inner
def _radial(factor: Pointer, values: Pointer, count: int) -> None:
    """Turn squared distances into the factor's values."""
    shape, amplitude, wavenumber = factor[_SHAPE], factor[_AMPLITUDE], factor[_PARAMETER]
    if shape == Shape.EXPONENTIAL.value:
        for i in range(count):
            values[i] = amplitude * _decay(math.sqrt(values[i]))
    elif shape == Shape.GAUSSIAN.value:
        for i in range(count):
            values[i] = amplitude * _decay(0.5 * values[i])
    elif shape <= Shape.MATERN_52.value:
        stretch, square = (3.0, 0.0) if shape == Shape.MATERN_32.value else (5.0, 1 / 3)
        for i in range(count):
            r = math.sqrt(stretch * values[i])
            values[i] = amplitude * (1 + r * (1 + square * r)) * _decay(r)
    elif shape == Shape.LOGARITHM.value:
        for i in range(count):
            values[i] = 0.5 * amplitude * math.log(values[i]) if values[i] else 0.0
    elif shape == Shape.INVERSE.value:
        for i in range(count):
            values[i] = amplitude / math.sqrt(values[i]) if values[i] else 0.0
    else:
        for i in range(count):
            r = math.sqrt(values[i])
            values[i] = amplitude * math.cos(wavenumber * r) / r if r else 0.0


@inner
def _squared_distances(x: Mat, points: Mat, chosen: Pointer, scales: Pointer, out: Mat) -> None:
    """From the rows of x to the chosen columns of `points`, two axes at a time."""
    for a in range(0, x.cols, 2):
        b = min(a + 1, x.cols - 1)
        xa, xb, scale_a, scale_b = column(x, a), column(x, b), scales[a], scales[b] * (b - a)
        for j in range(out.cols):
            y, target = column(points, chosen[j]), column(out, j)
            ya, yb = y[a], y[b]
            for i in range(out.rows):
                u, v = (xa[i] - ya) * scale_a, (xb[i] - yb) * scale_b
                target[i] = u * u + v * v + (target[i] if a else 0.0)


@compiled
def fill_blocks(
    state: Array,
    like: Array,
    factors: Array,
    coordinates: Array,
    rows: Array,
    row_offsets: Array,
    cols: Array,
    col_offsets: Array,
    out: Array,
) -> bool:
    """Write the requested blocks one after another. False if a value may not be finite."""
    work, target, total = begin(state, like), pointer(out), 0.0
    n, dimension = coordinates.shape
    points = dense(pointer(coordinates), dimension, n)
    for job in range(len(row_offsets) - 1):
        m, width = row_offsets[job + 1] - row_offsets[job], col_offsets[job + 1] - col_offsets[job]
        marked, block, step = mark(work), dense(target, m, width), max(_CHUNK // max(m, 1), 1)
        x = scratch(work, m, dimension)
        for i in range(m):
            for a in range(dimension):
                column(x, a)[i] = coordinates[rows[row_offsets[job] + i], a]
        values, product = take(work, target, m * step), take(work, target, m * step)
        for first in range(0, width, step):
            chunk = columns(block, first, min(step, width - first))
            chosen, count = advance(pointer(cols), col_offsets[job] + first), m * chunk.cols
            starts_sum = starts_product = True
            for f in range(len(factors)):
                factor = advance(pointer(factors), f * factors.shape[1])
                so_far = chunk.start if starts_sum else product
                into = so_far if starts_product else values
                squares = dense(into, m, chunk.cols)
                _squared_distances(x, points, chosen, advance(factor, _AXES), squares)
                _radial(factor, into, count)
                if not starts_product:
                    for i in range(count):
                        so_far[i] *= values[i]
                starts_product = factor[_ENDS_PRODUCT] != 0
                if starts_product and not starts_sum:
                    for i in range(count):
                        chunk.start[i] += product[i]
                starts_sum &= not starts_product
            total += sum_of_squares(chunk)
        count_flops(work, _FLOPS_PER_FACTOR * len(factors) * m * width)
        count_traffic(work, target, m * width)
        target = advance(target, m * width)
        release(work, marked)
    lap(work, Phase.EVALUATE.value)
    return math.isfinite(total)
