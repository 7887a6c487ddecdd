"""The primitives, as a tape records them. Each is named after the operation that it serves."""

from typing import Any

from h2dask._batch.device import COMPLEX, SINGLE
from h2dask._batch.lowrank import SKETCH_COPIES
from h2dask._batch.workspace import DEVICE_MARK, TOP
from h2dask._gpu import commands as c
from h2dask._gpu.calls import memcpy
from h2dask._gpu.chains import (
    MOST_LISTED,
    append,
    clear,
    listed_doubles,
    listed_indices,
    make_room,
    nothing,
    pointed_at,
    submit,
)
from h2dask._gpu.fibers import wait
from h2dask._gpu.memory import (
    UNMARKED,
    View,
    columns,
    diagonal,
    doubles_at,
    flipped,
    number_bytes,
    packed,
    part,
    pieces,
    words_at,
)
from h2dask._gpu.tape import RESULT_BYTES, flush, free_scratch, has_enough, meter, take_scratch
from h2dask._native.jit import inner
from h2dask.kernels._compiled import FLOPS_PER_FACTOR

_ADDEND, _PRODUCT, _PICKS, _FOLDING, _ENTRIES, _NORMS = (
    x.itemsize for x in (c.ADDEND, c.PRODUCT, c.PICKS, c.FOLDING, c.ENTRIES, c.NORMS_OF)
)
_MOST_COLUMNS = 1 << 16  # of a command that lists them
_SQUARES_PER_WARP, _MOST_NORMS = 1024, 4096
# A thin product has few tiles, so a long one is cut into slices that run side by side.
_LONG, _LEAST_SLICE, _MOST_SLICES = 384, 128, 32


@inner
def scratch(tape: Any, nbytes: int) -> int:
    """Outside a fiber, a mark in the host's scratch tells `release` when all of it is free."""
    state = words_at(tape.state)
    if not tape.fiber and not state[DEVICE_MARK]:
        state[DEVICE_MARK] = state[TOP] = state[TOP] + 64
    return take_scratch(tape, nbytes)


@inner
def recycle(tape: Any) -> None:
    words_at(tape.state)[DEVICE_MARK] = 0
    if has_enough(tape):
        flush(tape)
        free_scratch(tape)


@inner
def temporary(tape: Any, rows: int, cols: int, kind: int) -> View:
    """Scratch that lasts until the primitive returns."""
    return packed(take_scratch(tape, rows * cols * number_bytes(kind)), rows, cols, kind)


@inner
def _bytes(a: View) -> int:
    return a.rows * a.cols * number_bytes(a.kind)


@inner
def _add(tape: Any, alpha: float, a: View, keeps: bool, out: View, picks: int) -> None:
    address = append(tape, _ADDEND)
    term = c.addend_at(address)
    term.depth, term.kind, term.alpha, term.picks = 0, a.kind, alpha, picks
    term.a, term.a_down, term.a_along = a.start & UNMARKED, a.down, a.along
    submit(tape, c.SUM, out, keeps, address, a, nothing(), not picks)
    meter(tape, out.rows * out.cols * keeps, 2 * _bytes(out))


@inner
def _copy_columns(a: View, out: View) -> None:
    for j in range(a.cols):
        memcpy(out.start + j * out.along, a.start + j * a.along, a.rows * a.down)


@inner
def _upload(tape: Any, alpha: float, a: View, keeps: bool, out: View) -> None:
    step = max(MOST_LISTED // (a.rows * a.down), 1)
    for first in range(0, a.cols, step):
        make_room(tape)
        some = columns(a, first, min(step, a.cols - first))
        address = append(tape, _bytes(some))
        _copy_columns(some, packed(address, some.rows, some.cols, a.kind))
        sent = packed(pointed_at(tape, address), some.rows, some.cols, a.kind)
        _add(tape, alpha, sent, keeps, columns(out, first, some.cols), 0)


@inner
def _result(tape: Any, rows: int, cols: int, kind: int) -> View:
    """Host memory for a command to write, in the place of `make_room`."""
    nbytes = (rows * cols * number_bytes(kind) + 15) & -16
    if nbytes > RESULT_BYTES // 2:
        raise MemoryError("a block has too many rows for a GPU")
    make_room(tape)
    while tape.results_used + nbytes > RESULT_BYTES:
        wait(tape)
        make_room(tape)
    tape.results_used, tape.is_pinned = tape.results_used + nbytes, True
    return packed(tape.results + tape.results_used - nbytes, rows, cols, kind)


@inner
def _download(tape: Any, a: View, out: View) -> None:
    step = max(RESULT_BYTES // 2 // (a.rows * out.down), 1)
    for first in range(0, a.cols, step):
        result = _result(tape, a.rows, min(step, a.cols - first), out.kind)
        _add(tape, 1.0, columns(a, first, result.cols), False, result, 0)
        wait(tape)
        _copy_columns(result, columns(out, first, result.cols))


@inner
def combine(tape: Any, alpha: float, a: View, transposes: int, keeps: int, out: View) -> None:
    """out = alpha a, or += that, in the top left corner and in `out`'s type. With a plain copy,
    either may be on the host."""
    a = flipped(a) if transposes else a
    out = part(out, 0, 0, a.rows, a.cols)
    if a.rows <= 0 or a.cols <= 0:
        return
    if out.start >= 0:
        _download(tape, a, out)
    elif a.start >= 0:
        _upload(tape, alpha, a, keeps != 0, out)
    else:
        make_room(tape)
        _add(tape, alpha, a, keeps != 0, out, 0)


@inner
def copy(tape: Any, a: View, out: View) -> None:
    combine(tape, 1.0, a, 0, 0, out)


@inner
def identity(tape: Any, a: View) -> None:
    clear(tape, a)
    if min(a.rows, a.cols):
        make_room(tape)
        one = append(tape, 8)
        doubles_at(one)[0] = 1.0
        _add(tape, 1.0, View(pointed_at(tape, one), 1, 1, 0, 0, 0), False, diagonal(a), 0)


@inner
def pick(
    tape: Any, a: View, rows: int, cols: int, row_factors: int, col_factors: int, out: View
) -> None:
    """out = diag(row_factors) a[rows, cols] diag(col_factors), for lists on the host or 0."""
    for first in range(0, out.cols if out.rows else 0, _MOST_COLUMNS):
        make_room(tape)
        count, address = min(_MOST_COLUMNS, out.cols - first), append(tape, _PICKS)
        picks = c.picks_at(address)
        picks.rows = listed_indices(tape, rows, out.rows, out.rows)
        picks.cols = listed_indices(tape, cols and cols + 8 * first, count, count)
        picks.row_factors = listed_doubles(tape, row_factors, out.rows)
        picks.col_factors = listed_doubles(tape, col_factors and col_factors + 8 * first, count)
        source = a if cols else columns(a, first, count)
        _add(tape, 1.0, source, False, columns(out, first, count), pointed_at(tape, address))


@inner
def _multiply(tape: Any, alpha: float, a: View, b: View, keeps: bool, out: View) -> None:
    make_room(tape)
    address = append(tape, _PRODUCT)
    term = c.product_at(address)
    term.depth, term.kind, term.alpha = a.cols, a.kind, alpha
    term.a, term.a_down, term.a_along = a.start & UNMARKED, a.down, a.along
    term.b, term.b_down, term.b_along = b.start & UNMARKED, b.down, b.along
    submit(tape, c.SUM, out, keeps, address, a, b, True)
    flops = 2 * out.rows * out.cols * a.cols * c.parts_of(a.kind) ** 2
    meter(tape, flops, _bytes(a) + _bytes(b) + _bytes(out))


@inner
def multiply(tape: Any, alpha: float, a: View, b: View, keeps: bool, out: View) -> None:
    """out = alpha a b, or += that."""
    depth = a.cols
    if a.rows != out.rows or b.cols != out.cols or depth != b.rows:
        raise IndexError("the shapes of a product do not agree")
    if not (out.rows and out.cols and depth):
        if not keeps:
            clear(tape, out)
    elif depth < _LONG or min(out.rows, out.cols) > c.TILE:
        _multiply(tape, alpha, a, b, keeps, out)
    else:
        step = max(pieces(depth, 8 * _MOST_SLICES) * 8, _LEAST_SLICE)
        for first in range(0, depth, step):
            count, some = (
                min(step, depth - first),
                temporary(tape, out.rows, out.cols, a.kind & COMPLEX),
            )
            right = part(b, first, 0, count, b.cols)
            _multiply(tape, alpha, columns(a, first, count), right, False, some)
            combine(tape, 1.0, some, 0, keeps or first > 0, out)


@inner
def product(
    tape: Any, flips_a: int, flips_b: int, alpha: float, a: View, b: View, keeps: int, out: View
) -> None:
    a, b = flipped(a) if flips_a else a, flipped(b) if flips_b else b
    multiply(tape, alpha, a, b, keeps != 0, out)


@inner
def _as_reals(a: View) -> View:
    """A complex entry becomes two rows."""
    size = number_bytes(a.kind & SINGLE)
    return View(a.start, a.rows * c.parts_of(a.kind), a.cols, size, a.along, a.kind & SINGLE)


@inner
def fold(tape: Any, a: View, weights: View, first: int, seed: int, sketch: View) -> None:
    """The weights are doubles."""
    a, sketch = _as_reals(a), _as_reals(sketch)
    for left in range(0, a.cols if a.rows else 0, _MOST_COLUMNS):
        make_room(tape)
        some, address = columns(a, left, min(_MOST_COLUMNS, a.cols - left)), append(tape, _FOLDING)
        term, own = c.folding_at(address), weights.start + 8 * left if weights.rows > 0 else 0
        term.a, term.a_along, term.cols = some.start & UNMARKED, some.along, some.cols
        term.seed, term.first, term.weights = (
            seed,
            first + left,
            listed_doubles(tape, own, some.cols),
        )
        submit(tape, c.FOLD, sketch, True, address, some, nothing(), True)
        meter(tape, 2 * SKETCH_COPIES * some.rows * some.cols, _bytes(some))


@inner
def evaluate(tape: Any, formula: int, rows: int, cols: int, sides: int, out: View) -> None:
    """A formula's words are the addresses of its program, its points and its scaling or 0, and the
    shape of the points."""
    words, width = words_at(formula), out.cols // sides
    for side in range(sides if out.rows else 0):
        for first in range(0, width, _MOST_COLUMNS):
            make_room(tape)
            count, address = min(_MOST_COLUMNS, width - first), append(tape, _ENTRIES)
            term, padded = c.entries_at(address), c.AT_ONCE * pieces(count, c.AT_ONCE)
            term.program, term.coordinates = words[0] & UNMARKED, words[1] & UNMARKED
            scaling, n, term.dimension = words[2] & UNMARKED, words[3], words[4]
            term.row_factors = scaling and scaling + 8 * n * side
            term.col_factors = scaling and scaling + 8 * n * (1 - side)
            term.rows = listed_indices(tape, rows, out.rows, out.rows)
            term.cols = listed_indices(tape, cols + 8 * first, count, padded)
            term.failure, some = tape.results, columns(out, side * width + first, count)
            submit(tape, c.EVALUATE, some, False, address, nothing(), nothing(), False)
            meter(tape, FLOPS_PER_FACTOR * some.rows * count, _bytes(some))


@inner
def _norms(tape: Any, a: View, group: int, out: View) -> None:
    address, reals = append(tape, _NORMS), _as_reals(a)
    term = c.norms_at(address)
    term.a, term.a_along, term.kind = a.start & UNMARKED, a.along, reals.kind
    term.rows, term.cols, term.group = reals.rows, a.cols, group
    submit(tape, c.NORMS, out, False, address, a, nothing(), False)
    meter(tape, 2 * reals.rows * a.cols, _bytes(a))


@inner
def column_norms(tape: Any, a: View, out: View) -> None:
    if a.rows and a.cols:
        make_room(tape)
        _norms(tape, a, 1, out)
    else:
        clear(tape, out)


@inner
def squares_of(tape: Any, a: View) -> float:
    if a.rows <= 0 or a.cols <= 0:
        return 0.0
    group = max(_SQUARES_PER_WARP // max(a.rows, c.TILE), pieces(a.cols, _MOST_NORMS))
    result, total = _result(tape, 1, pieces(a.cols, group), 0), 0.0
    _norms(tape, a, group, result)
    wait(tape)
    for j in range(result.cols):
        total += doubles_at(result.start)[j] ** 2
    return total


@inner
def sum_of_squares(tape: Any, a: View, out: int) -> None:
    doubles_at(out)[0] = squares_of(tape, a)
