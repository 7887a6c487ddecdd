"""Products of small blocks, a tile of registers at a time.

With its kernels for AVX2, OpenBLAS copies both operands of even the smallest product, into a
buffer that it takes under one lock for the whole process. Blocks that fit the cache need no copy,
and threads that multiply millions of them must not queue. Its kernels for AVX-512 copy less, but
wait for operands that come from memory. A tile asks for the next one's while it works.

With AVX-512, whole jobs on one thread are 1.2 to 1.4 times as fast for it in 2D, and 1.7 in 3D.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._batch.mat import Mat, column, scratch
from h2dask._batch.workspace import Work
from h2dask._native.intrinsics import (
    CACHE_LINE,
    HAS_AVX512,
    PREFERS_TILES,
    REGISTER_BYTES,
    Pointer,
    advance,
    as_reals,
    ask_for,
    intrinsic,
    itemsize,
    prefetch,
    reals_per_number,
)
from h2dask._native.jit import inner
from h2dask._native.loops import Step, first_lanes, splat

# A tile's sums take three quarters of the registers. Sizes are in bytes.
_VECTORS, _COLUMNS = (4, 6) if HAS_AVX512 else (3, 4)
_LARGEST = 4 << 20 if HAS_AVX512 else 48 << 10  # left operand; BLAS does better on a larger one
_CACHED = 384 << 10  # of it at a time
_INT64, _FLAGS = ir.IntType(64), ("contract",)


def _tile(builder: Any, args: Any, width: int, vectors: int) -> None:
    alpha, beta, a, b, c, sizes = args
    rows, cols, depth, a_stride, c_stride, down, along = cgutils.unpack_tuple(builder, sizes)
    kind, last = ir.VectorType(alpha.type, width), _INT64((vectors - 1) * width)
    parts = [Step(builder, kind, _INT64(v * width)) for v in range(vectors - 1)]
    if HAS_AVX512:
        parts.append(
            Step(builder, kind, last, first_lanes(builder, builder.sub(rows, last), width))
        )
    else:  # masks are slow, so the last vector overlaps another
        parts.append(Step(builder, kind, builder.sub(rows, _INT64(width))))

    def after(start: Any, count: Any, stride: Any) -> Any:
        return builder.gep(start, [builder.mul(count, stride)])

    def add_product(total: Any, x: Any, y: Any) -> Any:
        return builder.fadd(total, builder.fmul(x, y, flags=_FLAGS), flags=_FLAGS)

    exists = [builder.icmp_signed("<", _INT64(j), cols) for j in range(_COLUMNS)]
    starts = [
        after(b, builder.select(e, _INT64(j), _INT64(0)), along) for j, e in enumerate(exists)
    ]
    sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in parts] for _ in starts]
    # The next columns of b arrive from memory while these are used.
    line = _INT64(CACHE_LINE * width // REGISTER_BYTES)
    by_columns = builder.icmp_signed("==", down, _INT64(1))
    ahead = builder.gep(b, [builder.select(by_columns, builder.mul(along, _INT64(_COLUMNS)), line)])
    pace = builder.select(by_columns, _INT64(_COLUMNS), down)
    with cgutils.for_range(builder, depth) as loop:
        ask_for(builder, after(ahead, loop.index, pace))
        xs = [part.load(after(a, loop.index, a_stride)) for part in parts]
        for start, totals in zip(starts, sums, strict=True):
            y = splat(builder, builder.load(after(start, loop.index, down)), width)
            for x, total in zip(xs, totals, strict=True):
                builder.store(add_product(builder.load(total), x, y), total)
    adds = builder.fcmp_ordered("!=", beta, beta.type(0))
    for j, totals in enumerate(sums):
        with builder.if_then(exists[j], likely=True):
            target = after(c, _INT64(j), c_stride)
            old = [builder.select(adds, part.load(target), kind(None)) for part in parts]
            for part, before, total in zip(parts, old, totals, strict=True):
                value = add_product(before, builder.load(total), splat(builder, alpha, width))
                part.store(target, value)


@intrinsic
def _any_tile(_: Any, alpha: Any, beta: Any, a: Any, b: Any, c: Any, sizes: Any) -> Any:
    """c = alpha a b + beta c on one tile. `sizes` are its rows, columns and depth, the strides of a
    and c, and b's steps down a column and along a row."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width, done = 8 * REGISTER_BYTES // a.dtype.bitwidth, builder.append_basic_block()
        rows = builder.add(builder.extract_value(args[-1], 0), _INT64(width - 1))
        switch = builder.switch(builder.udiv(rows, _INT64(width)), done)
        for vectors in range(1 if HAS_AVX512 else 2, _VECTORS + 1):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(_INT64(vectors), builder.block)
            _tile(builder, args, width, vectors)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(a.dtype, a.dtype, a, a, a, types.UniTuple(types.int64, 7)), build


@inner
def suits_tiles(a: Mat, rows: int) -> bool:
    """Whether a product of so many rows, with this left operand, is better done by `multiply` than
    by BLAS."""
    size = itemsize(a.start)
    fits = (HAS_AVX512 or rows * size > REGISTER_BYTES) and a.rows * a.cols * size <= _LARGEST
    return PREFERS_TILES and fits


@inner
def _real(alpha: float, a: Mat, y: Pointer, down: int, along: int, beta: float, c: Mat) -> None:
    x, z = a.start, c.start
    width, passes = REGISTER_BYTES // itemsize(x), a.rows * a.cols * itemsize(x) // _CACHED + 1
    vectors = (c.rows + width - 1) // width
    tiles, step = (vectors + _VECTORS - 1) // _VECTORS, (a.cols + passes - 1) // passes
    for k in range(0, a.cols, step):
        for j in range(0, c.cols, _COLUMNS):
            right, top = advance(y, k * down + j * along), 0
            for following in range(j + _COLUMNS, min(j + 2 * _COLUMNS, c.cols)):
                for i in range(0, c.rows, CACHE_LINE // itemsize(x)):
                    prefetch(advance(z, i + following * c.stride))
            for tile in range(tiles):  # as even as can be, so that none has too few sums
                rows = min((vectors // tiles + (tile < vectors % tiles)) * width, c.rows - top)
                sizes = rows, c.cols - j, min(step, a.cols - k), a.stride, c.stride, down, along
                left, out = advance(x, top + k * a.stride), advance(z, top + j * c.stride)
                _any_tile(alpha, 1.0 if k else beta, left, right, out, sizes)
                top += rows


@inner
def _in_reals(a: Mat) -> Mat:
    parts = reals_per_number(a.start)
    return Mat(as_reals(a.start), parts * a.rows, a.cols, parts * a.stride)


@inner
def multiply(
    work: Work, alpha: float, a: Mat, b: Pointer, down: int, along: int, beta: float, c: Mat
) -> None:
    """c = alpha a b + beta c, for beta 0 or 1. Entry (k, j) of b is `b[k * down + j * along]`.
    Complex numbers take two real products, a Re b and (i a) Im b, and some scratch."""
    parts, left = reals_per_number(b), _in_reals(a)
    for part in range(parts):
        if part:
            given, left = left, _in_reals(scratch(work, a.rows, a.cols))
            for j in range(a.cols):
                source, target = column(given, j), column(left, j)
                for i in range(a.rows):
                    target[2 * i], target[2 * i + 1] = -source[2 * i + 1], source[2 * i]
        right = advance(as_reals(b), part)
        _real(alpha, left, right, parts * down, parts * along, 1.0 if part else beta, _in_reals(c))
