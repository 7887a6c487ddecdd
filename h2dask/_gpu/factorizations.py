"""The small factorizations, as a tape records them: a panel at a time, with products between.

So only a panel's steps are in sequence, and a large cluster spreads over the whole card. All but
the triangular solve work on a copy in double precision.
"""

from typing import Any

from h2dask._batch.device import SINGLE
from h2dask._batch.workspace import Work, mark, release, take
from h2dask._gpu import commands as c
from h2dask._gpu.chains import also_writes, append, clear, make_room, nothing, submit
from h2dask._gpu.commands import TILE
from h2dask._gpu.memory import (
    UNMARKED,
    View,
    columns,
    diagonal,
    doubles_at,
    flipped,
    packed,
    part,
    words_at,
)
from h2dask._gpu.recording import copy, identity, multiply, pick, squares_of, temporary
from h2dask._gpu.tape import meter
from h2dask._native.intrinsics import address as address_of
from h2dask._native.jit import inner

_TRIANGLE, _PIVOTING, _REFLECTORS = (x.itemsize for x in (c.TRIANGLE, c.PIVOTING, c.REFLECTORS))
_PIVOTS_PER_WAIT = 4 * TILE  # the host cannot know where to stop without asking
_EPSILON = 2.0**-52
_TRUSTED = 1e-12  # of a Gram matrix's trace; smaller pivots may be its rounding


@inner
def _host(tape: Any) -> Work:
    return Work(words_at(tape.state), doubles_at(0))


@inner
def _in_double(tape: Any, a: View) -> View:
    out = temporary(tape, a.rows, a.cols, 0)
    copy(tape, a, out)
    return out


@inner
def divide_right(tape: Any, b: View, lower: View, transposes: int) -> None:
    n = b.cols
    for done in range(0, n if b.rows else 0, TILE):
        count = min(TILE, n - done)
        first, known = (done, 0) if transposes else (n - done - count, n - done)
        own, corner = columns(b, first, count), part(lower, first, first, count, count)
        beside = part(flipped(lower) if transposes else lower, known, first, done, count)
        multiply(tape, -1.0, columns(b, known, done), beside, True, own)
        make_room(tape)
        address = append(tape, _TRIANGLE)
        term = c.triangle_at(address)
        term.a, term.a_along, term.is_transposed = corner.start & UNMARKED, corner.along, transposes
        submit(tape, c.SUBSTITUTE, own, True, address, corner, nothing(), False)
        meter(tape, b.rows * count * count, 0)


@inner
def _pivot(tape: Any, g: View, least: float, is_pivoted: bool, order: int, lower: View) -> int:
    """Cholesky's steps on g, which is overwritten, until `lower` is full or no pivot is above
    `least`. Returns their number. The rows of `lower` are those of g, which `order` then sorts."""
    n, most, work, rank = g.rows, lower.cols, _host(tape), 0
    marked, left, pivots = mark(work), _in_double(tape, diagonal(g)), temporary(tape, most, 1, 0)
    found, is_taken = take(work, work.real, most), take(work, work.state, n)
    for first in range(0, most, TILE):
        panel, stop = columns(lower, first, min(TILE, most - first)), min(first + TILE, most)
        if first:
            last = columns(lower, first - TILE, TILE)
            multiply(tape, -1.0, last, flipped(last), True, g)
        make_room(tape)
        address, own = append(tape, _PIVOTING), part(pivots, first, 0, panel.cols, 1)
        term = c.pivoting_at(address)
        term.a, term.left, term.order = (
            g.start & UNMARKED,
            left.start & UNMARKED,
            own.start & UNMARKED,
        )
        term.least, term.fixed = least, -1 if is_pivoted else first
        submit(tape, c.CHOLESKY, panel, False, address, g, left, False)
        also_writes(tape, left)
        also_writes(tape, own)
        meter(tape, n * panel.cols**2, 0)
        if stop == most or (is_pivoted and not stop % _PIVOTS_PER_WAIT):
            copy(tape, part(pivots, 0, 0, stop, 1), packed(address_of(found), stop, 1, 0))
            while rank < stop and found[rank] >= 0:
                rank += 1
            if rank < stop:
                break
    places, end = words_at(order), rank
    for p in range(n):
        is_taken[p] = False
    for p in range(rank):
        places[p], is_taken[int(found[p])] = int(found[p]), True
    for p in range(n):
        if not is_taken[p]:
            places[end], end = p, end + 1
    release(work, marked)
    return rank


@inner
def cholesky(tape: Any, a: View, least: float, order: int) -> int:
    """With an `order` to write, it pivots. L takes the place of a, and its rank is returned."""
    work, lower = _host(tape), temporary(tape, a.rows, a.rows, 0)
    marked, rows = mark(work), order or address_of(take(work, work.state, a.rows))
    rank = _pivot(tape, _in_double(tape, a), least, order != 0, rows, lower)
    pick(tape, lower, rows, 0, 0, 0, columns(a, 0, rank))
    release(work, marked)
    return rank


@inner
def _triangulate(tape: Any, a: View, count: int) -> None:
    """a = Qᵀ a, with the Q of its first `count` columns."""
    for first in range(0, count, TILE):
        m, width = a.rows - first, min(TILE, count - first)
        panel, both = part(a, first, first, m, width), temporary(tape, m, 2 * width, 0)
        v, z = columns(both, 0, width), columns(both, width, width)
        make_room(tape)
        address = append(tape, _REFLECTORS)
        c.reflectors_at(address).v, c.reflectors_at(address).z = (
            v.start & UNMARKED,
            z.start & UNMARKED,
        )
        submit(tape, c.HOUSEHOLDER, panel, True, address, nothing(), nothing(), False)
        also_writes(tape, both)
        meter(tape, 4 * m * width**2, 0)
        rest = part(a, first, first + width, m, a.cols - first - width)
        along = temporary(tape, width, rest.cols, 0)
        multiply(tape, 1.0, flipped(v), rest, False, along)
        multiply(tape, -1.0, z, along, True, rest)


@inner
def qr(tape: Any, a: View, q: View, r: View) -> None:
    """An identity beside a becomes Qᵀ in the same waves."""
    m, k = a.rows, a.cols
    both = temporary(tape, m, k + m, 0)
    copy(tape, a, both)
    identity(tape, columns(both, k, m))
    _triangulate(tape, both, k)
    copy(tape, flipped(part(both, 0, k, q.cols, m)), q)
    copy(tape, part(both, 0, 0, r.rows, r.cols), r)


@inner
def gram_schmidt(
    tape: Any, a: View, leftover: float, margin: float, order: int, lower: View
) -> int:
    """`pivoted_gram_schmidt` in a few rounds. Each takes as many pivots from the Gram matrix as
    that can tell, and reflects them away, until the rest is small enough for its Gram matrix."""
    work, n, rank, places = _host(tape), a.cols, 0, words_at(order)
    marked, inner_order = mark(work), take(work, work.state, 2 * n)
    rest, chosen = _in_double(tape, a) if a.kind & SINGLE else a, address_of(inner_order)
    for p in range(n):
        places[p] = p
    clear(tape, lower)
    while rank < lower.cols:
        total, count, limit = squares_of(tape, rest), n - rank, leftover / (margin * _EPSILON)
        if not total > leftover:
            break
        g, root = temporary(tape, count, count, 0), temporary(tape, count, lower.cols - rank, 0)
        multiply(tape, 1.0, flipped(rest), rest, False, g)
        least = leftover / 4 if total < limit else max(limit / (2 * count), _TRUSTED * total)
        found = _pivot(tape, g, least, True, chosen, root)
        before, new = part(lower, rank, 0, count, rank), part(lower, rank, rank, count, found)
        pick(tape, _in_double(tape, before), chosen, 0, 0, 0, before)
        for p in range(count):
            inner_order[n + p] = places[rank + inner_order[p]]
        for p in range(count):
            places[rank + p] = inner_order[n + p]
        rank += found
        if total < limit or not found:
            pick(tape, root, chosen, 0, 0, 0, new)
            break
        pivoted = temporary(tape, rest.rows, count, 0)
        pick(tape, rest, 0, chosen, 0, 0, pivoted)
        _triangulate(tape, pivoted, found)
        copy(tape, flipped(part(pivoted, 0, 0, found, count)), new)
        rest = part(pivoted, found, found, rest.rows - found, count - found)
    release(work, marked)
    return rank
