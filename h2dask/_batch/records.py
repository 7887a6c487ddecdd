"""A task's inputs and outputs as named records, from the graph down to the compiled kernel.

One `NamedTuple` class serves all the way. The graph fills it with batches, `tables` turns those
into lookup tables, and inside the kernel `pointers` turns the tables into addresses. Nothing is
ever unpacked by position, and each field's annotation says what its batches must hold.
"""

from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike

from h2dask._batch.blocks import Blocks, type_code
from h2dask._batch.device import Device
from h2dask._batch.native import intrinsic
from h2dask._batch.table import kept_on, tables_of

Record = TypeVar("Record", bound=tuple[Any, ...])

Integers = Annotated[Any, "integers"]
Numbers = Annotated[Any, "numbers"]  # of the task's own type, and on its device
HostNumbers = Annotated[Any, "host numbers"]  # one for each column, which the host reads


@cache
def _kinds(record: type) -> dict[str, Any]:
    return get_type_hints(record, include_extras=True)


@cache
def _type_codes(record: type, dtype: np.dtype, on_device: bool) -> list[int]:
    return [
        type_code(
            np.dtype(np.int64 if holds == Integers else dtype), on_device and holds == Numbers
        )
        for holds in _kinds(record).values()
    ]


def tables(batches: Record, dtype: DTypeLike, device: Device | None = None) -> Record:
    """The same record with a lookup table for each field. It is valid while `batches` is alive."""
    kind, lists = cast(Any, type(batches)), cast(Any, batches)
    if device is not None:
        fields = zip(_kinds(kind).values(), batches, strict=True)
        lists = [kept_on(device, each) if holds == Numbers else each for holds, each in fields]
    return kind._make(tables_of(lists, _type_codes(kind, np.dtype(dtype), device is not None)))


def states(writers: Record) -> Record:
    """A record of `Writer`s as compiled code takes it."""
    return type(writers)(*[writer.state for writer in writers])


def finished(writers: tuple[Any, ...]) -> dict[str, Blocks]:
    """What a record of `Writer`s has collected, by name."""
    return {name: getattr(writers, name).finish() for name in _kinds(type(writers))}


@intrinsic
def pointers(_: Any, record: Any) -> Any:
    """In compiled code, a record of arrays as the same record of their first elements."""
    kinds = [types.CPointer(array.dtype) for array in record]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(record, cgutils.unpack_tuple(builder, args[0]), strict=True)
        starts = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        return context.make_tuple(builder, result, starts)

    return result(record), build
