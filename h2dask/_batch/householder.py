"""Householder's QR of a small real block, four columns at a time.

LAPACK spends such a block's time in hundreds of tiny BLAS calls. Here four columns stay in the
first cache while all reflections pass over them. Columns are padded with zeros to whole lines.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._batch.jit import inner
from h2dask._batch.lanes import Lanes
from h2dask._batch.mat import Mat, clear, column, columns, copy, identity, window, zeros
from h2dask._batch.native import CACHE_LINE, Pointer, advance, intrinsic, itemsize
from h2dask._batch.short import dot, scaled_copy, splat
from h2dask._batch.workspace import Work, count_flops, mark, release, take

MOST_COLUMNS = 160  # past which LAPACK's blocked code is as fast
_GROUP = 4  # columns
_INT64, _FLAGS = ir.IntType(64), ("contract",)


@intrinsic
def _reflect_lines(_: Any, count: Any, tau: Any, v: Any, a: Any, stride: Any) -> Any:
    """a -= tau v vᵀ a, for a group of columns whose `count` rows fill whole lines."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = 8 * CACHE_LINE // v.dtype.bitwidth
        kind, rows = ir.VectorType(args[1].type, width), (_INT64(0), args[0], _INT64(width))
        starts = [builder.gep(args[3], [builder.mul(args[4], _INT64(j))]) for j in range(_GROUP)]

        def line(start: Any, i: Any) -> Any:
            return builder.bitcast(builder.gep(start, [i]), kind.as_pointer())

        def accumulate(target: Any, x: Any, y: Any) -> None:
            product = builder.fmul(x, y, flags=_FLAGS)
            total = builder.fadd(builder.load(target, align=4), product, flags=_FLAGS)
            builder.store(total, target, align=4)

        sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in starts]
        with cgutils.for_range_slice(builder, *rows) as (i, _):
            x = builder.load(line(args[2], i), align=4)
            for start, total in zip(starts, sums, strict=True):
                accumulate(total, x, builder.load(line(start, i), align=4))
        dots = (Lanes(builder, builder.load(total)).total() for total in sums)
        factors = [splat(builder, builder.fneg(builder.fmul(args[1], d)), width) for d in dots]
        with cgutils.for_range_slice(builder, *rows) as (i, _):
            x = builder.load(line(args[2], i), align=4)
            for start, factor in zip(starts, factors, strict=True):
                accumulate(line(start, i), x, factor)
        return context.get_dummy_value()

    return types.none(types.int64, v.dtype, v, v, types.int64), build


@inner
def _reflect(vectors: Mat, taus: Pointer, j: int, group: Mat) -> None:
    """Apply reflection j, whose vector is zero above row j."""
    top = j & -(CACHE_LINE // itemsize(taus))
    v, a = advance(column(vectors, j), top), advance(group.start, top)
    _reflect_lines(group.rows - top, taus[j], v, a, group.stride)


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
    vectors, group = zeros(work, height, k), zeros(work, height, _GROUP)
    taus = take(work, work.real, k)
    clear(r)
    for first in range(0, k, _GROUP):
        stop = min(first + _GROUP, k)
        copy(work, columns(a, first, stop - first), group)
        for j in range(stop):
            if j >= first:
                x = advance(column(group, j - first), j)
                taus[j] = _reflector(m - j, x, advance(column(vectors, j), j))
            _reflect(vectors, taus, j, group)
        for j in range(first, stop if r.rows else first):
            copy(work, window(group, 0, j - first, j + 1, 1), columns(r, j, 1))
    for first in range(0, q.cols, _GROUP):
        count = min(_GROUP, q.cols - first)
        clear(group)
        identity(window(group, first, 0, count, count))
        for j in range(min(first + count, k) - 1, -1, -1):
            _reflect(vectors, taus, j, group)
        copy(work, window(group, 0, 0, m, count), columns(q, first, count))
    count_flops(work, 2 * m * k * (k + q.cols))
    release(work, marked)
