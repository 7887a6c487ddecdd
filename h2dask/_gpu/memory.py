"""Memory by address, in code that is compiled for the host and for a GPU alike."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types

from h2dask._batch.device import COMPLEX, SINGLE
from h2dask._native.intrinsics import intrinsic
from h2dask._native.jit import inner

_GLOBAL, _SHARED = 1, 3  # NVPTX's address spaces, which a CPU takes as its one memory
SCRATCH = 1 << 62  # marks an address of a tape's scratch, beside the sign bit that marks a GPU's
UNMARKED = SCRATCH - 1


def _caster(result: Any, space: int = _GLOBAL) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.inttoptr(args[0], ir.IntType(8).as_pointer(space))
        return builder.addrspacecast(start, context.get_value_type(result))

    def typer(_: Any, address: Any) -> Any:
        return result(types.int64), build

    return intrinsic(typer)


words_at, indices_at = (_caster(types.CPointer(x)) for x in (types.int64, types.int32))
doubles_at, singles_at = (_caster(types.CPointer(x)) for x in (types.float64, types.float32))
shared_doubles_at = _caster(types.CPointer(types.float64), _SHARED)


def layout(**fields: str) -> tuple[Any, np.dtype]:
    """A record with these fields: the compiled function that finds one by address, and its type."""
    dtype = np.dtype(list(fields.items()), align=True)
    return _caster(from_dtype(dtype)), dtype


@inner
def load(address: int, is_single: int) -> float:
    return singles_at(address)[0] if is_single else doubles_at(address)[0]


@intrinsic
def _reinterpreted(_: Any, value: Any) -> Any:
    """A single as the low half of a double's bits, or back again. It takes no instruction."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        narrow, wide = ir.IntType(32), ir.IntType(64)
        if value == types.float32:
            bits = builder.zext(builder.bitcast(args[0], narrow), wide)
            return builder.bitcast(bits, ir.DoubleType())
        return builder.bitcast(
            builder.trunc(builder.bitcast(args[0], wide), narrow), ir.FloatType()
        )

    return (types.float64 if value == types.float32 else types.float32)(value), build


@inner
def load_raw(address: int, is_single: int) -> float:
    """For `from_raw`. To convert a single at once, a thread would wait for each load in turn."""
    return _reinterpreted(singles_at(address)[0]) if is_single else doubles_at(address)[0]


@inner
def from_raw(value: float, is_single: int) -> float:
    return _reinterpreted(value) if is_single else value


@inner
def store(address: int, is_single: int, value: float) -> None:
    if is_single:
        singles_at(address)[0] = value
    else:
        doubles_at(address)[0] = value


@inner
def pieces(count: int, size: int) -> int:
    """How many pieces of this size cover so many."""
    return (count + size - 1) // size


class View(NamedTuple):
    """A block of any number type. Entry (i, j) is at the byte `start + i * down + j * along`."""

    start: int
    rows: int
    cols: int
    down: int
    along: int
    kind: int


@inner
def number_bytes(kind: int) -> int:
    return (4 if kind & SINGLE else 8) * (2 if kind & COMPLEX else 1)


@inner
def packed(start: int, rows: int, cols: int, kind: int) -> View:
    return View(start, rows, cols, number_bytes(kind), number_bytes(kind) * rows, kind)


@inner
def part(a: View, top: int, left: int, rows: int, cols: int) -> View:
    return View(a.start + top * a.down + left * a.along, rows, cols, a.down, a.along, a.kind)


@inner
def columns(a: View, first: int, count: int) -> View:
    return part(a, 0, first, a.rows, count)


@inner
def flipped(a: View) -> View:
    return View(a.start, a.cols, a.rows, a.along, a.down, a.kind)


@inner
def diagonal(a: View) -> View:
    return View(a.start, min(a.rows, a.cols), 1, a.down + a.along, 0, a.kind)


@inner
def end_of(a: View) -> int:
    """One past the last byte of a block that is not empty."""
    return a.start + (a.rows - 1) * a.down + (a.cols - 1) * a.along + number_bytes(a.kind)
