"""How compiled code finds the blocks of its inputs, and lays out those of its output.

Both are plain integer arrays of addresses, as in batched BLAS on a GPU.

One `NamedTuple` class serves all the way. The graph fills it with batches, `tables` turns those
into lookup tables, and inside the kernel `pointers` turns the tables into addresses. Nothing is
ever unpacked by position, and each field's annotation says what its batches must hold.
"""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike

from h2dask._batch.blocks import (
    COLS,
    ID,
    OFFSET,
    ROW_SHIFT,
    ROWS,
    Array,
    Batches,
    Blocks,
    locator,
    sorted_by_id,
    type_code,
)
from h2dask._batch.device import Device
from h2dask._batch.mat import Mat, column, columns, copy, dense, scratch
from h2dask._batch.workspace import Work, Workspace, hold
from h2dask._native.intrinsics import Pointer, address, advance, array_start, at, intrinsic, pointer
from h2dask._native.jit import CHECKED, compiled, inner

# A table: its first row and its number of rows, then for each row i the address of the index
# entries of the blocks (i, *), their number, and the address of their buffer.
_HEADER, _SLOT, _ENTRY = 2, 3, 4
_INDEX_AT, _LENGTH, _DATA_AT, _TYPE, _HANDLE = range(5)  # the words of a handle, and their number
ABSENT = -1  # the rows of a block that is not there
_NO_ROWS = np.zeros(_HEADER, np.int64)
Record = TypeVar("Record", bound=tuple[Any, ...])
Integers = Annotated[Any, "integers"]
Numbers = Annotated[Any, "numbers"]  # of the task's own type, and on its device
HostNumbers = Annotated[Any, "host numbers"]  # one for each column, which the host reads


@inner
def _lower_bound(index: Pointer, count: int, key: int) -> int:
    low = 0
    while low < count:
        middle = (low + count) >> 1
        if index[_ENTRY * middle + ID] < key:
            low = middle + 1
        else:
            count = middle
    return low


@inner
def _row_range(words: Pointer, handles: Mat) -> tuple[int, int]:
    """The first row that these batches have, and the number from there to their last."""
    first, last = 1 << 62, -1
    for h in range(handles.cols):
        index = at(words, array_start(column(handles, h)[_INDEX_AT]))
        count = column(handles, h)[_LENGTH]
        if count:
            first = min(first, index[ID] >> ROW_SHIFT)
            last = max(last, index[_ENTRY * (count - 1) + ID] >> ROW_SHIFT)
    return first, max(last + 1 - first, 0)


@inner
def _fill_table(handles: Mat, kind: int, slots: Pointer) -> None:
    slots[0], slots[1] = _row_range(slots, handles)
    for h in range(handles.cols):
        handle = column(handles, h)
        index, left = at(slots, array_start(handle[_INDEX_AT])), handle[_LENGTH]
        if handle[_TYPE] != kind:
            raise TypeError("a task's blocks are not of its own type")
        while left:
            row = index[ID] >> ROW_SHIFT
            count = _lower_bound(index, left, (row + 1) << ROW_SHIFT)
            slot = advance(slots, _HEADER + _SLOT * (row - slots[0]))
            slot[0], slot[1], slot[2] = address(index), count, array_start(handle[_DATA_AT])
            index, left = advance(index, _ENTRY * count), left - count


@compiled
def _fill_tables(handles: Array, shapes: Array) -> Array:
    """All tables in one array. Each row of `shapes` has a table's number of handles and its type,
    and gets where the table starts and stops."""
    whole, first, size = dense(pointer(handles), _HANDLE, len(handles) // _HANDLE), 0, 0
    for t in range(len(shapes)):
        span = _row_range(whole.start, columns(whole, first, shapes[t, 0]))[1]
        shapes[t, 2], first = size, first + shapes[t, 0]
        shapes[t, 3] = size = size + _HEADER + _SLOT * span
    slots, first = np.zeros(size, np.int64), 0
    for t in range(len(shapes)):
        own = advance(pointer(slots), shapes[t, 2])
        _fill_table(columns(whole, first, shapes[t, 0]), shapes[t, 1], own)
        first += shapes[t, 0]
    return slots


class Tabled(tuple[Blocks, ...]):
    """Batches that come with their lookup table, which holds in this process only."""

    table: Array

    @classmethod
    def of(cls, batches: Batches, table: Array) -> "Tabled":
        tabled = cls(batches)
        tabled.table = table
        return tabled

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def tables_of(lists: Sequence[Batches], kinds: Sequence[int]) -> list[Array]:
    """A `table` for each list, in at most one compiled call. `kinds` has their `type_code`s."""
    found = [each.table if type(each) is Tabled else _NO_ROWS for each in lists]
    lacking = [t for t, each in enumerate(lists) if each and type(each) is not Tabled]
    if lacking:
        joined = bytearray().join([batch.handle for t in lacking for batch in lists[t]])
        shapes = np.array([(len(lists[t]), kinds[t], 0, 0) for t in lacking], np.int64)
        slots = _fill_tables(np.frombuffer(joined, np.int64), shapes)
        for t, (_, _, start, stop) in zip(lacking, shapes.tolist(), strict=True):
            found[t] = slots[start:stop]
    return found


def kept_on(device: Device | None, batches: Batches) -> Batches:
    """The batches as a task on this device reads them. Those that have a table are there."""
    if device is None or type(batches) is Tabled:
        return batches
    return [batch.kept_on(device) for batch in batches]


def table(batches: Batches, dtype: DTypeLike, device: Device | None = None) -> Array:
    """A lookup table over batches that share no row. It is valid while they are alive."""
    kind = type_code(np.dtype(dtype), device is not None)
    return tables_of([kept_on(device, batches)], [kind])[0]


def addresses(tables: list[Array]) -> Array:
    """Any number of tables as one argument, for `nth_table`. It is valid while they are alive."""
    return np.array([each.ctypes.data for each in tables], np.int64)


@inner
def nth_table(tables: Array, number: int) -> Pointer:
    return at(pointer(tables), tables[number])


@inner
def rows_in(slots: Pointer) -> tuple[int, int]:
    """The range of the rows that may have blocks."""
    return slots[0], slots[0] + slots[1]


@inner
def row_length(slots: Pointer, i: int) -> int:
    """How many blocks (i, *) there are."""
    row = i - slots[0]
    return slots[_HEADER + _SLOT * row + 1] if 0 <= row < slots[1] else 0


@inner
def row_block(like: Pointer, slots: Pointer, i: int, position: int) -> tuple[int, Mat]:
    """The j and the block of the `position`-th block (i, j), counting in order of j."""
    if CHECKED:
        hold(0 <= position < row_length(slots, i))
    slot = advance(slots, _HEADER + _SLOT * (i - slots[0]))
    entry = advance(at(slots, slot[0]), _ENTRY * position)
    start = advance(at(like, slot[2]), entry[OFFSET])
    return entry[ID] - (i << ROW_SHIFT), dense(start, entry[ROWS], entry[COLS])


@inner
def _find(like: Pointer, slots: Pointer, i: int, j: int) -> Mat:
    count = row_length(slots, i)
    if count:
        index = at(slots, slots[_HEADER + _SLOT * (i - slots[0])])
        position = _lower_bound(index, count, i << ROW_SHIFT | j)
        if position < count:
            found, block = row_block(like, slots, i, position)
            if found == j:
                return block
    return dense(like, ABSENT, ABSENT)


@inner
def find(work: Work, slots: Pointer, i: int, j: int) -> Mat:
    """Block (i, j) of a table of reals; it may be `ABSENT`."""
    return _find(work.real, slots, i, j)


@inner
def get(work: Work, slots: Pointer, i: int, j: int) -> Mat:
    """Block (i, j) of a table of reals, which must be there."""
    block = _find(work.real, slots, i, j)
    if block.rows < 0:
        raise LookupError("a task lacks one of its blocks")
    return block


@inner
def integers(slots: Pointer, i: int) -> Mat:
    """Cluster i's block in a table of integers, which must be there."""
    if not row_length(slots, i):
        raise LookupError("a task lacks one of its lists")
    return row_block(slots, slots, i, 0)[1]


_INDEX, _DATA, _COUNT, _USED, _MOST_BLOCKS, _MOST_ENTRIES, _UNSORTED = range(7)


class Writer:
    """A batch whose shapes are found on the way. The limits may be generous, because pages
    that are never written cost nothing, and a GPU's batch is copied to a buffer of its own size.

    With a `workspace`, it is for `Workspace.run`, and lies on the task's device unless `on_host`.
    """

    def __init__(
        self,
        most_blocks: int,
        most_entries: int,
        dtype: DTypeLike,
        workspace: Workspace | None = None,
        *,
        on_host: bool = False,
    ) -> None:
        self._index = np.empty((most_blocks, _ENTRY), np.int64)
        self._data = (np if on_host or workspace is None else workspace).empty(most_entries, dtype)
        self._takes_turns = workspace is not None and workspace.device is not None
        self.state = np.array(
            [id(self._index), locator(self._data), 0, 0, most_blocks, most_entries, 0], np.int64
        )

    def so_far(self) -> Blocks:
        """The blocks that have been emitted in order, to be added to before `finish`."""
        return Blocks.unchecked(self._index[: self.state[_COUNT]], self._data)

    def finish(self) -> Blocks:
        state, index, data = self.state.tolist(), self._index, self._data
        if state[_COUNT] < state[_MOST_BLOCKS]:
            index.resize((state[_COUNT], _ENTRY), refcheck=False)
        if state[_USED] < data.size and isinstance(data, np.ndarray):
            data.resize(state[_USED], refcheck=False)  # shrinks in place
        del self.state  # nothing may be written any more
        batch = Blocks.unchecked(sorted_by_id(index) if state[_UNSORTED] else index, data)
        is_untidy = self._takes_turns and (state[_UNSORTED] or state[_USED] < data.size)
        return batch.select(slice(None)) if is_untidy else batch


@inner
def vacant(like: Pointer, writer: Pointer, rows: int, cols: int) -> Mat:
    """The room where the next blocks will lie, so that one wide product can fill several. It is
    not for the calls of `for_each`, which take turns."""
    if writer[_USED] + rows * cols > writer[_MOST_ENTRIES]:
        raise IndexError("a task's output outgrew its bound")
    return dense(advance(at(like, array_start(writer[_DATA])), writer[_USED]), rows, cols)


@inner
def emit(like: Pointer, writer: Pointer, i: int, j: int, rows: int, cols: int) -> Mat:
    """Append block (i, j), whose entries are of the type of `like`."""
    if writer[_COUNT] == writer[_MOST_BLOCKS]:
        raise IndexError("a task's output outgrew its bound")
    block = vacant(like, writer, rows, cols)
    entry = advance(at(writer, array_start(writer[_INDEX])), _ENTRY * writer[_COUNT])
    entry[ID], entry[ROWS], entry[COLS] = i << ROW_SHIFT | j, rows, cols
    entry[OFFSET] = writer[_USED]
    writer[_UNSORTED] |= writer[_COUNT] > 0 and entry[ID - _ENTRY] > entry[ID]
    writer[_COUNT] += 1
    writer[_USED] += rows * cols
    return block


@inner
def shrink(writer: Pointer, i: int, rows: int, cols: int) -> None:
    """Give block (i, 0), which was emitted with room to spare, its final shape."""
    entry = advance(at(writer, array_start(writer[_INDEX])), _ENTRY * (writer[_COUNT] - 1))
    if entry[ID] == i << ROW_SHIFT:
        writer[_USED] = entry[OFFSET] + rows * cols
    while entry[ID] != i << ROW_SHIFT:
        entry, writer[_UNSORTED] = advance(entry, -_ENTRY), True  # which closes the gap
    entry[ROWS], entry[COLS] = rows, cols


@inner
def join_members(work: Work, slots: Pointer, i: int, span: int, rows: int, cols: int) -> Mat:
    """Blocks (span i, 0) to (span i + span - 1, 0) side by side, in scratch."""
    out, left = scratch(work, rows, cols), 0
    for member in range(span * i, span * (i + 1)):
        block = get(work, slots, member, 0)
        copy(work, block, columns(out, left, block.cols))
        left += block.cols
    return out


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
