"""Householder's QR of a small real block, four columns at a time.

LAPACK spends such a block's time in hundreds of tiny BLAS calls. Here four columns stay in the
first cache while all reflections pass over them, in pairs. Columns are padded with zeros to whole
lines. Whole jobs in 2D are 1.13 times as fast for it, and those in 3D gain nothing.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._batch.mat import Mat, clear, column, columns, copy, identity, window, zeros
from h2dask._batch.workspace import Work, count_flops, mark, release
from h2dask._native.intrinsics import (
    CACHE_LINE,
    REGISTER_BYTES,
    Pointer,
    advance,
    intrinsic,
    itemsize,
)
from h2dask._native.jit import inner
from h2dask._native.lanes import Lanes
from h2dask._native.loops import dot, scaled_copy, splat

MOST_COLUMNS = 256  # past which LAPACK's blocked code is as fast
_GROUP = 4  # columns
_INT64, _FLAGS = ir.IntType(64), ("contract",)


@intrinsic
def _reflect_lines(_: Any, count: Any, factors: Any, vs: Any, a: Any, stride: Any) -> Any:
    """Apply I - tau v vᵀ for two vectors in turn, to a group of columns whose `count` rows fill
    whole lines. `factors` are the two taus, and the product of the two vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (first, second, overlap), vectors = (cgutils.unpack_tuple(builder, x) for x in args[1:3])
        width = 8 * REGISTER_BYTES // a.dtype.bitwidth
        kind, rows = ir.VectorType(first.type, width), (_INT64(0), args[0], _INT64(width))
        starts = [builder.gep(args[3], [builder.mul(args[4], _INT64(j))]) for j in range(_GROUP)]

        def place(start: Any, i: Any) -> Any:
            return builder.bitcast(builder.gep(start, [i]), kind.as_pointer())

        def load(start: Any, i: Any) -> Any:
            return builder.load(place(start, i), align=4)

        def plus(total: Any, x: Any, y: Any) -> Any:
            return builder.fadd(total, builder.fmul(x, y, flags=_FLAGS), flags=_FLAGS)

        sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in vectors] for _ in starts]
        with cgutils.for_range_slice(builder, *rows) as (i, _):
            xs = [load(v, i) for v in vectors]
            for start, totals in zip(starts, sums, strict=True):
                for x, total in zip(xs, totals, strict=True):
                    builder.store(plus(builder.load(total), x, load(start, i)), total)
        steps = []
        for totals in sums:
            one, other = (Lanes(builder, builder.load(total)).total() for total in totals)
            one = builder.fneg(builder.fmul(first, one))
            other = builder.fneg(builder.fmul(second, plus(other, overlap, one)))
            steps.append((splat(builder, one, width), splat(builder, other, width)))
        with cgutils.for_range_slice(builder, *rows) as (i, _):
            x, y = (load(v, i) for v in vectors)
            for start, (one, other) in zip(starts, steps, strict=True):
                value = plus(plus(load(start, i), x, one), y, other)
                builder.store(value, place(start, i), align=4)
        return context.get_dummy_value()

    return types.none(types.int64, types.UniTuple(a.dtype, 3), vs, a, types.int64), build


@inner
def _reflect(vectors: Mat, j: int, k: int, factors: tuple[float, float, float], group: Mat) -> None:
    """Apply reflection j and then k. Each vector is zero above the row of its number."""
    top = min(j, k) & -(CACHE_LINE // itemsize(group.start))
    both = advance(column(vectors, j), top), advance(column(vectors, k), top)
    _reflect_lines(group.rows - top, factors, both, advance(group.start, top), group.stride)


@inner
def _reflector(count: int, x: Pointer, v: Pointer) -> float:
    """Write the v with v[0] = 1 for which I - tau v vᵀ leaves only x[0], and return tau."""
    norm = math.sqrt(dot(count, x, x))
    if norm < (1e-145 if itemsize(x) == 8 else 1e-35):  # its inverse might overflow
        return 0.0
    pivot = x[0] + math.copysign(norm, x[0])
    scaled_copy(count, 1 / pivot, x, v)
    v[0] = 1
    return abs(pivot) / norm


@inner
def small_qr(work: Work, a: Mat, q: Mat, r: Mat) -> None:
    """As `linalg.qr`."""
    marked, line = mark(work), CACHE_LINE // itemsize(a.start)
    m, k, height = a.rows, a.cols, (a.rows + line - 1) & -line
    vectors, group = zeros(work, height, k + 1), zeros(work, height, _GROUP)
    taus, overlaps = zeros(work, k + 1, 1).start, zeros(work, k + 1, 1).start
    clear(work, r)
    for first in range(0, k, _GROUP):
        stop = min(first + _GROUP, k)
        copy(work, columns(a, first, stop - first), group)
        for j in range(0, first, 2):
            _reflect(vectors, j, j + 1, (taus[j], taus[j + 1], overlaps[j + 1]), group)
        for j in range(first, stop):
            x = advance(column(group, j - first), j)
            taus[j] = _reflector(m - j, x, advance(column(vectors, j), j))
            if j % 2:
                overlaps[j] = dot(height, column(vectors, j - 1), column(vectors, j))
            _reflect(vectors, j, k, (taus[j], taus[k], overlaps[k]), group)  # k does nothing
        for j in range(first, stop if r.rows else first):
            copy(work, window(group, 0, j - first, j + 1, 1), columns(r, j, 1))
    for first in range(0, q.cols, _GROUP):
        count = min(_GROUP, q.cols - first)
        clear(work, group)
        identity(work, window(group, first, 0, count, count))
        for j in range((min(first + count, k) - 1) & -2, -1, -2):
            _reflect(vectors, j + 1, j, (taus[j + 1], taus[j], overlaps[j + 1]), group)
        copy(work, window(group, 0, 0, m, count), columns(q, first, count))
    count_flops(work, 2 * m * k * (k + q.cols))
    release(work, marked)
