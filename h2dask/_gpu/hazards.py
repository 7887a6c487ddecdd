"""Which wave a command may join: after the last write of what it reads, and after the last read or
write of what it writes.

Memory is cut into segments where any operand has begun or ended. They are a sorted list, with a
splay tree over it, since a command's operands are mostly those of the last few. A block counts
from its first byte to its last, so two runs of rows of one block are taken to overlap.
"""

from typing import Any

from h2dask._gpu.memory import layout
from h2dask._native.jit import inner

segment_at, SEGMENT = layout(
    start="i8",
    next="i8",
    left="i8",
    right="i8",
    writer="i8",  # the last command to write it, if another may join that one's chain
    written="i4",  # waves, which start at 1
    read="i4",
)
_BYTES = SEGMENT.itemsize


@inner
def forget(tape: Any) -> None:
    """Start again, with one segment for all memory. The first place is spare, for `_cut`."""
    tape.root, tape.segments_end = tape.segments + _BYTES, tape.segments + 2 * _BYTES
    whole = segment_at(tape.root)
    whole.start = whole.next = whole.left = whole.right = whole.writer = 0
    whole.written = whole.read = 0


@inner
def _cut(tape: Any, start: int) -> int:
    """The segment that starts here, which is split off if need be. It splays from the top down."""
    top, lower, upper, spare = tape.root, tape.segments, tape.segments, segment_at(tape.segments)
    spare.left = spare.right = 0
    while start != segment_at(top).start:
        own = segment_at(top)
        if start < own.start:
            if own.left and start < segment_at(own.left).start:
                child = segment_at(own.left)
                top, own.left, child.right = own.left, child.right, top
            if not segment_at(top).left:
                break
            segment_at(upper).left, upper, top = top, top, segment_at(top).left
        else:
            if own.right and start > segment_at(own.right).start:
                child = segment_at(own.right)
                top, own.right, child.left = own.right, child.left, top
            if not segment_at(top).right:
                break
            segment_at(lower).right, lower, top = top, top, segment_at(top).right
    own = segment_at(top)
    segment_at(lower).right, segment_at(upper).left = own.left, own.right
    own.left, own.right, tape.root = spare.right, spare.left, top
    if start == own.start:
        return top
    tape.root, tape.segments_end = tape.segments_end, tape.segments_end + _BYTES
    new, before = segment_at(tape.root), segment_at(top if own.start < start else lower)
    new.start, new.next, before.next = start, before.next, tape.root
    new.writer, new.written, new.read = before.writer, before.written, before.read
    if own.start < start:
        new.left, new.right, own.right = top, own.right, 0
    else:
        new.left, new.right, own.left = own.left, top, 0
    return tape.root


@inner
def history(tape: Any, start: int, stop: int) -> tuple[int, int, int, int]:
    """For a run of bytes: its first segment, the last waves to write and to read any of it, and
    the command that last wrote all of it, or 0."""
    first = _cut(tape, start)
    own, written, read, writer = segment_at(first), 0, 0, segment_at(first).writer
    while True:
        written, read = max(written, own.written), max(read, own.read)
        writer = writer if own.writer == writer else 0
        if not own.next or segment_at(own.next).start > stop:
            _cut(tape, stop)
        own = segment_at(own.next)
        if own.start == stop:
            return first, written, read, writer


@inner
def note_reading(first: int, stop: int, wave: int) -> None:
    """For a run that `history` has just been asked about, like the next."""
    while first and segment_at(first).start < stop:
        own = segment_at(first)
        own.read, first = max(own.read, wave), own.next


@inner
def note_writing(first: int, stop: int, wave: int, writer: int) -> None:
    while segment_at(first).start < stop:
        own = segment_at(first)
        own.written, own.writer, first = wave, writer, own.next
