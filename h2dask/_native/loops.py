"""Loops over one column, written in vector instructions.

Columns are tens of entries long. Left to itself, LLVM spends most of such a loop in its scalar
remainder; here the remainder is one masked step, or where masked stores are slow, a few narrow
ones. A machine with narrower registers does each step in parts. Factors are real, and a
complex column counts as a real one of twice the length. Sums are in double precision, and their
order depends on the length alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._native.intrinsics import HAS_AVX512, intrinsic, real_type

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_WIDTH, TILE = 16, 4
_FLAGS = ("contract",)


def _lanes(numbers: range | list[int]) -> Any:
    return ir.VectorType(_INT32, len(numbers))(list(numbers))


def splat(builder: Any, value: Any, width: int = _WIDTH) -> Any:
    """A vector with this value in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, width)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, _lanes([0] * width))


def first_lanes(builder: Any, count: Any, width: int = _WIDTH) -> Any:
    """The mask that picks so many lanes."""
    counts = splat(builder, builder.trunc(count, _INT32), width)
    return builder.icmp_signed("<", _lanes(range(width)), counts)


@dataclass(frozen=True)
class Step:
    """One step of a loop, in code that is being compiled. Only the last has a mask."""

    builder: Any
    kind: Any
    offset: Any
    mask: Any = None

    def _address(self, start: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(start, [self.offset]), self.kind.as_pointer())

    def _masked(self, name: str, result: Any, args: list[Any]) -> Any:
        suffix = f"v{self.kind.count}f{64 if self.kind.element == _DOUBLE else 32}.p0"
        signature = ir.FunctionType(result, [arg.type for arg in args])
        symbol = f"llvm.masked.{name}.{suffix}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, symbol)
        return self.builder.call(function, args)

    def load(self, start: Any) -> Any:
        if self.mask is None:
            return self.builder.load(self._address(start), align=4)
        args = [self._address(start), _INT32(4), self.mask, self.kind(None)]
        return self._masked("load", self.kind, args)

    def store(self, start: Any, value: Any) -> None:
        if self.mask is None:
            self.builder.store(value, self._address(start), align=4)
        else:
            self._masked(
                "store", ir.VoidType(), [value, self._address(start), _INT32(4), self.mask]
            )


def _loop(builder: Any, element: Any, count: Any, body: Callable[[Step], None]) -> None:
    kind, whole = ir.VectorType(element, _WIDTH), builder.and_(count, _INT64(-_WIDTH))
    with cgutils.for_range_slice(builder, _INT64(0), whole, _INT64(_WIDTH)) as (offset, _):
        body(Step(builder, kind, offset))
    if HAS_AVX512:
        with builder.if_then(builder.icmp_signed(">", count, whole)):
            body(Step(builder, kind, whole, first_lanes(builder, builder.sub(count, whole))))
        return
    for width in (_WIDTH >> k for k in range(1, _WIDTH.bit_length())):
        with builder.if_then(cgutils.is_true(builder, builder.and_(count, _INT64(width)))):
            offset = builder.and_(count, _INT64(-2 * width))
            body(Step(builder, ir.VectorType(element, width), offset))


def _sum_of_products(builder: Any, element: Any, count: Any, pair: Callable[[Step], Any]) -> Any:
    wide = ir.VectorType(_DOUBLE, _WIDTH)
    sums = cgutils.alloca_once_value(builder, wide(None))

    def body(step: Step) -> None:
        width = step.kind.count
        doubles = ir.VectorType(_DOUBLE, width)
        a, b = (x if element == _DOUBLE else builder.fpext(x, doubles) for x in pair(step))
        product = builder.fmul(a, b, flags=_FLAGS)
        if width < _WIDTH:  # adding -0.0 is no operation at all
            padded = _lanes([min(lane, width) for lane in range(_WIDTH)])
            product = builder.shuffle_vector(product, doubles([-0.0] * width), padded)
        builder.store(builder.fadd(builder.load(sums), product, flags=_FLAGS), sums)

    _loop(builder, element, count, body)
    total = builder.load(sums)
    for half in (_WIDTH >> k for k in range(1, _WIDTH.bit_length())):
        parts = (
            builder.shuffle_vector(total, total, _lanes(range(k, k + half))) for k in (0, half)
        )
        total = builder.fadd(*parts, flags=_FLAGS)
    return builder.extract_element(total, _INT32(0))


def _as_reals(context: Any, builder: Any, kind: Any, count: Any, starts: Any) -> tuple[Any, Any]:
    real = real_type(kind.dtype)
    count = builder.mul(count, _INT64(kind.dtype.bitwidth // real.bitwidth))
    return count, [builder.bitcast(x, context.get_value_type(real).as_pointer()) for x in starts]


def _updated(step: Step, factor: Any, values: Any, y: Any) -> Any:
    builder = step.builder
    scaled = builder.fmul(splat(builder, factor, step.kind.count), values, flags=_FLAGS)
    value = builder.fadd(step.load(y), scaled, flags=_FLAGS)
    step.store(y, value)
    return value


@intrinsic
def axpy(_: Any, count: Any, factor: Any, x: Any, y: Any) -> Any:
    """y += factor x."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        length, (source, target) = _as_reals(context, builder, x, args[0], args[2:])

        def body(step: Step) -> None:
            _updated(step, args[1], step.load(source), target)

        _loop(builder, args[1].type, length, body)
        return context.get_dummy_value()

    return types.none(types.int64, real_type(x.dtype), x, x), build


@intrinsic
def axpy_each(_: Any, count: Any, factors: Any, x: Any, ys: Any) -> Any:
    """y += factor x, for a tuple of each, in one reading of x."""
    reals = types.UniTuple(real_type(x.dtype), len(factors))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scales, starts = (cgutils.unpack_tuple(builder, args[k]) for k in (1, 3))
        length, (source, *targets) = _as_reals(context, builder, x, args[0], [args[2], *starts])

        def body(step: Step) -> None:
            values = step.load(source)
            for scale, target in zip(scales, targets, strict=True):
                _updated(step, scale, values, target)

        _loop(builder, scales[0].type, length, body)
        return context.get_dummy_value()

    return types.none(types.int64, reals, x, ys), build


@intrinsic
def axpy_squares(_: Any, count: Any, factor: Any, x: Any, y: Any) -> Any:
    """y += factor x, and then ‖y‖²."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pair(step: Step) -> list[Any]:
            return [_updated(step, args[1], step.load(args[2]), args[3])] * 2

        return _sum_of_products(builder, args[1].type, args[0], pair)

    return types.float64(types.int64, x.dtype, x, x), build


@intrinsic
def dot(_: Any, count: Any, x: Any, y: Any) -> Any:
    """The real part of xᴴ y."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(real_type(x.dtype))
        length, starts = _as_reals(context, builder, x, args[0], args[1:])
        return _sum_of_products(builder, element, length, lambda step: map(step.load, starts))

    return types.float64(types.int64, x, x), build


@intrinsic
def scaled_copy(_: Any, count: Any, factor: Any, x: Any, y: Any) -> Any:
    """y = factor x. They may be the same."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        length, (source, target) = _as_reals(context, builder, x, args[0], args[2:])

        def body(step: Step) -> None:
            factors = splat(builder, args[1], step.kind.count)
            step.store(target, builder.fmul(factors, step.load(source)))

        _loop(builder, args[1].type, length, body)
        return context.get_dummy_value()

    return types.none(types.int64, real_type(x.dtype), x, x), build


@intrinsic
def add_tile_transposed(_: Any, source: Any, source_stride: Any, out: Any, out_stride: Any) -> Any:
    """out += sourceᵀ, for blocks of TILE by TILE."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = real_type(source.dtype)
        width = source.dtype.bitwidth // real.bitwidth
        kind = ir.VectorType(context.get_value_type(real), width * TILE).as_pointer()
        picks = [
            _lanes([lane for lane in range(2 * width * TILE) if lane // width % 2 == parity])
            for parity in (0, 1)
        ]

        def column(start: Any, stride: Any, j: int) -> Any:
            return builder.bitcast(builder.gep(start, [builder.mul(stride, _INT64(j))]), kind)

        vectors = [builder.load(column(args[0], args[1], j), align=4) for j in range(TILE)]
        for _ in range(TILE.bit_length() - 1):
            vectors = [
                builder.shuffle_vector(a, b, pick)
                for pick in picks
                for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        for j, vector in enumerate(vectors):
            target = column(args[2], args[3], j)
            builder.store(builder.fadd(builder.load(target, align=4), vector), target, align=4)
        return context.get_dummy_value()

    return types.none(source, types.int64, source, types.int64), build
