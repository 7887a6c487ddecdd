"""Products of small real blocks, a tile of registers at a time.

With its kernels for AVX2, OpenBLAS copies both operands of even the smallest product, into a
buffer that it takes under one lock for the whole process. Blocks that fit the cache need no copy,
and threads that multiply millions of them must not queue.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._batch.jit import inner
from h2dask._batch.mat import Mat
from h2dask._batch.native import (
    BLAS_COPIES_SMALL_BLOCKS,
    Pointer,
    advance,
    as_reals,
    intrinsic,
    itemsize,
    prefetch,
    reals_per_number,
)
from h2dask._batch.short import splat

_REGISTER, _CACHED = 32, 48 << 10  # bytes: of a vector, and of a left operand at most
_COLUMNS = 4  # of a tile. With three vectors to a column, its sums take 12 of the 16 registers.
_INT64, _FLAGS = ir.IntType(64), ("contract",)


def _tile(vectors: int) -> Any:
    """The compiled `f(alpha, beta, a, b, c, sizes)`, for c = alpha a b + beta c on one tile.

    `sizes` are the tile's rows, columns and depth, the strides of a and c, and b's steps down a
    column and along a row. The last vector ends at the last row, and so may overlap another.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        alpha, beta, a, b, c, sizes = args
        rows, cols, depth, a_stride, c_stride, down, along = cgutils.unpack_tuple(builder, sizes)
        width = 8 * _REGISTER // signature.args[0].bitwidth
        kind = ir.VectorType(alpha.type, width)
        tops = [_INT64(v * width) for v in range(vectors - 1)] + [builder.sub(rows, _INT64(width))]

        def places(start: Any, offset: Any) -> list[Any]:
            starts = (builder.gep(start, [builder.add(offset, top)]) for top in tops)
            return [builder.bitcast(each, kind.as_pointer()) for each in starts]

        def add_product(total: Any, x: Any, y: Any) -> Any:
            return builder.fadd(total, builder.fmul(x, y, flags=_FLAGS), flags=_FLAGS)

        exists = [builder.icmp_signed("<", _INT64(j), cols) for j in range(_COLUMNS)]
        lefts = (builder.select(e, _INT64(j), _INT64(0)) for j, e in enumerate(exists))
        starts = [builder.gep(b, [builder.mul(j, along)]) for j in lefts]
        sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in tops] for _ in starts]
        with cgutils.for_range(builder, depth) as loop:
            step = builder.mul(loop.index, down)
            xs = [builder.load(p, align=4) for p in places(a, builder.mul(loop.index, a_stride))]
            for start, column in zip(starts, sums, strict=True):
                y = splat(builder, builder.load(builder.gep(start, [step])), width)
                for x, total in zip(xs, column, strict=True):
                    builder.store(add_product(builder.load(total), x, y), total)
        adds = builder.fcmp_ordered("!=", beta, beta.type(0))
        for j, column in enumerate(sums):
            with builder.if_then(exists[j], likely=True):
                targets = places(c, builder.mul(_INT64(j), c_stride))
                old = [builder.select(adds, builder.load(p, align=4), kind(None)) for p in targets]
                for before, total, target in zip(old, column, targets, strict=True):
                    value = add_product(before, builder.load(total), splat(builder, alpha, width))
                    builder.store(value, target, align=4)
        return context.get_dummy_value()

    def typer(_: Any, alpha: Any, beta: Any, a: Any, b: Any, c: Any, sizes: Any) -> Any:
        return types.none(a.dtype, a.dtype, a, a, a, types.UniTuple(types.int64, 7)), build

    return intrinsic(typer)


_short_tile, _tall_tile = _tile(2), _tile(3)


@inner
def suits_tiles(a: Mat) -> bool:
    """Whether a product with this left operand is better done by `multiply` than by BLAS."""
    size = itemsize(a.start)
    fits = a.rows * size > _REGISTER and a.rows * a.cols * size <= _CACHED
    return BLAS_COPIES_SMALL_BLOCKS and reals_per_number(a.start) == 1 and fits


@inner
def multiply(alpha: float, a: Mat, b: Pointer, down: int, along: int, beta: float, c: Mat) -> None:
    """c = alpha a b + beta c, for beta 0 or 1. Entry (k, j) of b is `b[k * down + j * along]`."""
    x, y, z = as_reals(a.start), as_reals(b), as_reals(c.start)
    width = _REGISTER // itemsize(x)
    for j in range(0, c.cols, _COLUMNS):
        right, top = advance(y, j * along), 0
        for following in range(j + _COLUMNS, min(j + 2 * _COLUMNS, c.cols)):
            for i in range(0, c.rows, 2 * width):  # a cache line
                prefetch(advance(z, i + following * c.stride))
        while top < c.rows:
            left = c.rows - top
            # Four vectors are two tiles of two, since one vector could not overlap its neighbor.
            rows = min(left, (2 if 3 * width < left <= 4 * width else 3) * width)
            sizes = rows, c.cols - j, a.cols, a.stride, c.stride, down, along
            out = advance(z, top + j * c.stride)
            if rows > 2 * width:
                _tall_tile(alpha, beta, advance(x, top), right, out, sizes)
            else:
                _short_tile(alpha, beta, advance(x, top), right, out, sizes)
            top += rows
