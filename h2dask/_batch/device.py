"""What compiled code and Python know of a GPU. `h2dask._gpu` has the rest.

The per-cluster code always runs on the host. A block on a GPU has an address with its sign bit set,
and a primitive that is given one asks the task's tape to record the operation. So the same machine
code serves both back ends, and code that indexes such a block faults at once.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike, NDArray

from h2dask._native.intrinsics import call_address, intrinsic, real_type

ON_DEVICE = -1 << 63
TAPE = 0  # the word of a workspace's state that has the tape's address, or 0
SINGLE, COMPLEX = 1, 2  # the bits of a number's kind
VIEW = types.UniTuple(types.int64, 6)  # start, rows, columns, both strides in bytes, and the kind
_INT64 = ir.IntType(64)

OPERATIONS: list[str] = []  # in the order of a tape's table of functions


class Device(Protocol):
    """A GPU, as tasks use it. Its arrays have `size`, `dtype`, `nbytes`, `device`, `address`,
    slices, `astype`, and `get`, which gives a NumPy array."""

    name: str
    model: str

    def empty(self, size: int, dtype: DTypeLike) -> Any: ...
    def clear(self, array: Any) -> None: ...
    def upload(self, array: NDArray[Any]) -> Any: ...
    def constant(self, array: NDArray[Any]) -> int:
        """The address of a copy that all tasks share, and that lasts as long as the array."""

    def gather(self, array: Any, starts: NDArray[Any], sizes: NDArray[Any]) -> Any:
        """A copy of these runs, one after another."""

    def session(self, state: NDArray[Any], recording: Any = None) -> AbstractContextManager[Any]:
        """A task's time with a tape. All its commands have run by the end."""

    def run(self, state: NDArray[Any], record: Callable[[], Any]) -> Any:
        """Call `record` with the session's tape in the workspace's state."""


def kind_of(dtype: np.dtype) -> int:
    return SINGLE * (np.finfo(dtype).bits == 32) + COMPLEX * (dtype.kind == "c")


@intrinsic
def on_device(_: Any, start: Any) -> Any:
    """Whether a pointer leads to a GPU's memory."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_signed("<", builder.ptrtoint(args[0], _INT64), _INT64(0))

    return types.boolean(start), build


def _untyped(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """An argument's type and value for the tape, which is compiled once for all number types."""
    if isinstance(kind, types.Float):
        return types.float64, context.cast(builder, value, kind, types.float64)
    if isinstance(kind, types.CPointer):
        return types.int64, builder.ptrtoint(value, _INT64)
    if not isinstance(kind, types.BaseTuple):
        return types.int64, context.cast(builder, value, kind, types.int64)
    start, rows, cols, stride = cgutils.unpack_tuple(builder, value)
    number = cast(Any, kind)[0].dtype
    size = _INT64(number.bitwidth // 8)
    bits = SINGLE * (real_type(number) == types.float32) + COMPLEX * isinstance(
        number, types.Complex
    )
    words = (
        builder.ptrtoint(start, _INT64),
        rows,
        cols,
        size,
        builder.mul(stride, size),
        _INT64(bits),
    )
    return VIEW, context.make_tuple(builder, VIEW, words)


def _operation(name: str) -> Any:
    """The compiled `f(work, ...)` that calls the tape's function of this name."""
    number = len(OPERATIONS)
    OPERATIONS.append(name)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        work, *rest = cgutils.unpack_tuple(builder, args[0])
        tape = builder.load(builder.gep(builder.extract_value(work, 0), [_INT64(TAPE)]))
        table = builder.load(builder.inttoptr(tape, _INT64.as_pointer().as_pointer()))
        given = zip(list(signature.args[0])[1:], rest, strict=True)
        kinds, values = zip(
            (types.int64, tape), *(_untyped(context, builder, *x) for x in given), strict=True
        )
        function = builder.load(builder.gep(table, [_INT64(number)]))
        return call_address(context, builder, function, types.int64(*kinds), values)

    def typer(_: Any, *arguments: Any) -> Any:
        return types.int64(types.StarArgTuple.from_types(arguments)), build

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


scratch, recycle, lap = map(_operation, ("scratch", "recycle", "lap"))
for_each, on_main_stack = map(_operation, ("for_each", "on_main_stack"))
clear, identity, combine, pick = map(_operation, ("clear", "identity", "combine", "pick"))
product, fold, evaluate = map(_operation, ("product", "fold", "evaluate"))
column_norms, sum_of_squares = map(_operation, ("column_norms", "sum_of_squares"))
cholesky, gram_schmidt = map(_operation, ("cholesky", "gram_schmidt"))
qr, divide_right = map(_operation, ("qr", "divide_right"))
