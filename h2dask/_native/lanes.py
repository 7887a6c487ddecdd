"""Formulas on several doubles at once, which write LLVM's vector instructions as they are run.

Left to itself, LLVM picks a width by its own tuning, finishes each loop with slow scalar steps
that may round differently, and cannot vectorize a table. Here every entry takes the same steps,
wherever it lies in a block. A machine with narrower registers does each step in parts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from h2dask._native.intrinsics import HAS_AVX512, intrinsic

REGISTER = 8  # doubles in 512 bits
# Independent chains hide the latency of a long polynomial, as far as the registers hold them.
WIDTH = (4 if HAS_AVX512 else 2) * REGISTER
_DOUBLE, _INT64, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
# Numba lets LLVM reorder any operation that has no flag, which would undo exact roundings.
_FLAGS = ("contract",)


def _shuffled(builder: Any, a: Any, b: Any, chosen: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(chosen))(list(chosen)))


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of doubles, or of their bits as integers, in code that is being compiled."""

    builder: Any
    value: Any

    def _like(self, other: "Lanes | float") -> Any:
        kind = self.value.type
        return other.value if isinstance(other, Lanes) else kind([other] * kind.count)

    def _with(self, operation: str, other: "Lanes | float") -> "Lanes":
        operands = self.value, self._like(other)
        if self.value.type.element == _INT64:
            return Lanes(self.builder, getattr(self.builder, operation)(*operands))
        return Lanes(self.builder, getattr(self.builder, "f" + operation)(*operands, flags=_FLAGS))

    def constant(self, number: float) -> "Lanes":
        return Lanes(self.builder, self._like(number))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._with("add", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._with("sub", other)

    def __rsub__(self, other: float) -> "Lanes":
        return self.constant(other) - self

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with("mul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._with("div", other)

    def __lshift__(self, count: int) -> "Lanes":
        return self._with("shl", count)

    def __rshift__(self, count: int) -> "Lanes":
        return self._with("lshr", count)

    def __and__(self, mask: int) -> "Lanes":
        return self._with("and_", mask)

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, self.builder.fcmp_ordered("<", self.value, self._like(other)))

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, self.builder.fcmp_ordered(">", self.value, self._like(other)))

    __radd__, __rmul__ = __add__, __mul__

    def where(self, condition: "Lanes", otherwise: "Lanes | float") -> "Lanes":
        chosen = self.builder.select(condition.value, self.value, self._like(otherwise))
        return Lanes(self.builder, chosen)

    def apply(self, name: str) -> "Lanes":
        """One of LLVM's own functions: "sqrt", "fabs" or "rint"."""
        kind = self.value.type
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.v{kind.count}f64"
        )
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def recast(self) -> "Lanes":
        """The bits of doubles, or the doubles with these bits."""
        element = _DOUBLE if self.value.type.element == _INT64 else _INT64
        kind = ir.VectorType(element, self.value.type.count)
        return Lanes(self.builder, self.builder.bitcast(self.value, kind))

    def total(self) -> Any:
        """The sum of the lanes, as one number."""
        builder, total = self.builder, self.value
        while (half := total.type.count // 2) >= 1:
            parts = (_shuffled(builder, total, total, range(k, k + half)) for k in (0, half))
            total = builder.fadd(*parts)
        return builder.extract_element(total, _INT32(0))

    def polynomial(self, coefficients: Sequence["Lanes | float"]) -> "Lanes":
        """The polynomial with these coefficients at each lane, by Horner's rule. The constant comes
        first."""
        total = self * coefficients[-1] + coefficients[-2]
        for coefficient in reversed(coefficients[:-2]):
            total = total * self + coefficient
        return total


@dataclass(frozen=True, eq=False)
class Memory:
    """Doubles from an address on, to be read and written `width` at a time."""

    builder: Any
    start: Any
    width: int

    def _vector(self, offset: Any) -> Any:
        kind = ir.VectorType(_DOUBLE, self.width).as_pointer()
        return self.builder.bitcast(self.builder.gep(self.start, [offset]), kind)

    def after(self, offset: Any) -> "Memory":
        offset = _INT64(offset) if isinstance(offset, int) else offset
        return Memory(self.builder, self.builder.gep(self.start, [offset]), self.width)

    def load(self, offset: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._vector(offset), align=8))

    def store(self, offset: Any, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._vector(offset), align=8)

    def store_pairs(self, offset: Any, even: Lanes, odd: Lanes) -> None:
        """Two vectors in turns, as the parts of complex numbers lie."""
        turns = [k // 2 + k % 2 * self.width for k in range(2 * self.width)]
        both = Lanes(self.builder, _shuffled(self.builder, even.value, odd.value, turns))
        Memory(self.builder, self.start, 2 * self.width).store(offset, both)

    def repeated(self, offset: int) -> Lanes:
        """One number in every lane."""
        builder, empty = self.builder, ir.VectorType(_DOUBLE, self.width)(None)
        first = builder.insert_element(empty, builder.load(self.after(offset).start), _INT32(0))
        return Lanes(builder, _shuffled(builder, first, first, [0] * self.width))

    def rows(self, offsets: Lanes) -> list[Lanes]:
        """For each lane, the REGISTER numbers at its offset. Loading whole rows and transposing
        them is several times faster than the processor's own gather."""
        builder, width = self.builder, self.width
        starts = [builder.extract_element(offsets.value, _INT32(i)) for i in range(width)]
        if width >= REGISTER:
            return _transposed([self.load(start) for start in starts])
        columns = [ir.VectorType(_DOUBLE, width)(None)] * REGISTER  # for a GPU's thread
        for (i, start), k in product(enumerate(starts), range(REGISTER)):
            number = builder.load(self.after(start).after(k).start)
            columns[k] = builder.insert_element(columns[k], number, _INT32(i))
        return [Lanes(builder, column) for column in columns]

    def polynomials(self, offsets: Lanes, places: Lanes, terms: int) -> list[Lanes]:
        """For each lane, a register's worth of polynomials at its place. Their coefficients are
        `terms` registers from its offset on, the constants first."""
        builder, values = self.builder, []
        for lane in range(self.width):
            start = builder.extract_element(offsets.value, _INT32(lane))
            piece = Memory(builder, self.after(start).start, REGISTER)
            place = _shuffled(builder, places.value, places.value, [lane] * REGISTER)
            coefficients = [piece.load(_INT64(k * REGISTER)) for k in range(terms)]
            values.append(Lanes(builder, place).polynomial(coefficients))
        return _transposed(values)


def _transposed(rows: list[Lanes]) -> list[Lanes]:
    """The transpose of a multiple of REGISTER rows that are each a register long."""
    builder, vectors = rows[0].builder, [row.value for row in rows]
    for _ in range(REGISTER.bit_length() - 1):
        vectors = [
            _shuffled(builder, a, b, range(parity, 2 * REGISTER, 2))
            for parity in (0, 1)
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    while len(vectors) > REGISTER:
        whole = range(2 * vectors[0].type.count)
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_shuffled(builder, a, b, whole) for a, b in pairs]
    return [Lanes(builder, vector) for vector in vectors]


Formula = Callable[[Lanes], Lanes]


class Loop(NamedTuple):
    """`prepare(parameters)` gives the formula, which takes `width` numbers at a time."""

    prepare: Callable[[Memory], Formula]
    width: int = WIDTH


def _run(builder: Any, loop: Loop, starts: Sequence[Any], count: Any) -> Any:
    parameters, given, out = (Memory(builder, start, loop.width) for start in starts)
    formula, zeros = loop.prepare(parameters), ir.VectorType(_DOUBLE, loop.width)(None)
    sums = cgutils.alloca_once_value(builder, zeros)
    with cgutils.for_range_slice(builder, _INT64(0), count, _INT64(loop.width)) as (i, _):
        values = formula(given.load(i))
        out.store(i, values)
        builder.store((Lanes(builder, builder.load(sums)) + values).value, sums)
    return Lanes(builder, builder.load(sums)).total()


def elementwise(loops: Sequence[Loop]) -> Any:
    """The compiled `f(number, parameters, given, out, count)`, which runs `loops[number]`.

    It reads and writes up to WIDTH - 1 numbers past `count`, and returns the sum of its values,
    or NaN if there is no such loop.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, *starts, count = args
        total = cgutils.alloca_once_value(builder, _DOUBLE(math.nan))
        done = builder.append_basic_block()
        switch = builder.switch(number, done)
        for case, loop in enumerate(loops):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(_INT64(case), builder.block)
            builder.store(_run(builder, loop, starts, count), total)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(total)

    def typer(_: Any, number: Any, parameters: Any, given: Any, out: Any, count: Any) -> Any:
        return types.float64(types.int64, parameters, given, out, types.int64), build

    return intrinsic(typer)
