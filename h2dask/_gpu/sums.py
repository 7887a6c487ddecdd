"""The kernels that do nearly all flops: a chain of products and addends, on one tile.

A warp keeps its tile in registers, in double precision, which tensor cores do as fast as other
units do single. Operands may have any strides, so ragged blocks, transposes and the parts of
complex numbers all go one way.
"""

from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.device import SINGLE
from h2dask._gpu.commands import (
    TILE,
    addend_at,
    command_at,
    first_term,
    next_term,
    parts_of,
    picks_at,
    place_of_tile,
    product_at,
)
from h2dask._gpu.memory import (
    doubles_at,
    from_raw,
    indices_at,
    load,
    shared_doubles_at,
    store,
)
from h2dask._gpu.products import Tile, add_direct, add_staged, fetch_one, part_of_product
from h2dask._gpu.simt import LANES, Team, afresh, barrier, kernel, registers, shuffle, unrolled
from h2dask._native.intrinsics import Pointer, advance

_AT_ONCE = 16  # loads of a thread, in a product with one row


class _Share(NamedTuple):
    """A lane's 32 entries: in four rows and four pairs of columns, each eight apart."""

    row: int
    col: int
    rows: int  # of the target
    cols: int


@kernel
def _row(share: _Share, e: int) -> int:
    return share.row + 16 * (e >> 4) + 8 * (e >> 1 & 1)


@kernel
def _col(share: _Share, e: int) -> int:
    return share.col + 8 * (e >> 2 & 3) + (e & 1)


@kernel
def _zero(e: int, sums: Pointer) -> None:
    sums[e] = 0.0


@kernel
def _round(e: int, sums: Pointer) -> None:
    sums[e] = np.float32(sums[e])


@kernel
def _add(
    e: int, sums: Pointer, share: _Share, alpha: float, at: int, down: int, along: int, single: int
) -> None:
    # Past the edge, the last entry is read again. A branch would keep the loads apart.
    i, j = min(_row(share, e), share.rows - 1), min(_col(share, e), share.cols - 1)
    sums[e] += alpha * load(at + i * down + j * along, single)


@kernel
def _add_block(
    sums: Pointer, share: _Share, alpha: float, at: int, down: int, along: int, single: int
) -> None:
    share = _Share(afresh(share.row), afresh(share.col), share.rows, share.cols)
    if single:
        unrolled(32, _add, (sums, share, alpha, at, down, along, SINGLE))
    else:
        unrolled(32, _add, (sums, share, alpha, at, down, along, 0))


@kernel
def picked(term: Any, start: int, i: int, j: int) -> float:
    """Entry (i, j) of an addend that has `picks`."""
    picks, value = picks_at(term.picks), term.alpha
    if picks.row_factors:
        value *= doubles_at(picks.row_factors)[i]
    if picks.col_factors:
        value *= doubles_at(picks.col_factors)[j]
    start += term.a_down * (indices_at(picks.rows)[i] if picks.rows else i)
    start += term.a_along * (indices_at(picks.cols)[j] if picks.cols else j)
    return value * load(start, term.kind & SINGLE)


@kernel
def _pick(team: Team, command: Any, term: Any, top: int, left: int, offset: int) -> None:
    """Such an addend is alone in its chain, and needs no sums."""
    i, single = top + team.lane, command.kind & SINGLE
    for first in range(left, min(left + TILE, command.cols) if i < command.rows else 0, 8):
        values = registers(8)
        unrolled(8, _pick_one, (values, term, term.a + offset, i, first, command.cols - 1))
        for k in range(8):
            if first + k < command.cols:
                place = command.start + offset + i * command.down + (first + k) * command.along
                store(place, single, values[k])


@kernel
def _pick_one(k: int, values: Pointer, term: Any, start: int, i: int, j: int, last: int) -> None:
    values[k] = picked(term, start, i, min(j + k, last))


@kernel
def _write(
    e: int, sums: Pointer, share: _Share, at: int, down: int, along: int, single: int
) -> None:
    if _row(share, e) < share.rows and _col(share, e) < share.cols:
        store(at + _row(share, e) * down + _col(share, e) * along, single, sums[e])


@kernel
def _sum_chain(team: Team, address: int, top: int, left: int, part: int, is_wide: bool) -> None:
    command, sums, turn = command_at(address), registers(32), 0
    share = _Share(top + (team.lane >> 2), left + 2 * (team.lane & 3), command.rows, command.cols)
    single, link = command.kind & SINGLE, first_term(address)
    offset, tile = part * (4 if single else 8), Tile(top, left, command.rows, command.cols)
    if link and not addend_at(link).depth and addend_at(link).picks:
        _pick(team, command, addend_at(link), top, left, offset)
        return
    unrolled(32, _zero, (sums,))
    if command.keeps:
        _add_block(sums, share, 1.0, command.start + offset, command.down, command.along, single)
    while link:
        term = addend_at(link)
        if term.depth and is_wide:
            turn = add_staged(team, sums, tile, product_at(link), part, turn)
        elif term.depth:
            add_direct(team, sums, tile, product_at(link), part)
        elif part < parts_of(term.kind):
            own = term.kind & SINGLE
            start = term.a + part * (4 if own else 8)
            _add_block(sums, share, term.alpha, start, term.a_down, term.a_along, own)
        if single:  # as if it were stored, so that no bit depends on where a chain is cut
            unrolled(32, _round, (sums,))
        link = next_term(link)
    share = _Share(afresh(share.row), afresh(share.col), share.rows, share.cols)
    target = command.start + offset, command.down, command.along
    if single:
        unrolled(32, _write, (sums, share) + target + (SINGLE,))
    else:
        unrolled(32, _write, (sums, share) + target + (0,))


@kernel
def sum_tile(team: Team, address: int, tile: int) -> None:
    top, left, part = place_of_tile(command_at(address), tile, TILE)
    _sum_chain(team, address, top, left, part, False)


@kernel
def wide_sum_tile(team: Team, address: int, tile: int) -> None:
    """Four warps, two by two. One that lies outside the target only helps to load."""
    top, left, part = place_of_tile(command_at(address), tile, 2 * TILE)
    _sum_chain(
        team, address, top + TILE * (team.warp & 1), left + TILE * (team.warp >> 1), part, True
    )


@kernel
def _add_row(k: int, total: Pointer, values: Pointer, factor: float, single: int) -> None:
    total[0] += shuffle(factor, k) * from_raw(values[k], single)


@kernel
def _warps_share(team: Team, term: Any, part: int, j: int, single: int) -> float:
    """Of one entry of a product with one row. The warps take `_AT_ONCE` terms each, in turn."""
    total, values = registers(1), registers(16)
    total[0] = 0.0
    for number in range(parts_of(term.kind)):
        a, b, alpha = part_of_product(term, part, number)
        for first in range(_AT_ONCE * team.warp, term.depth, _AT_ONCE * team.warps):
            start, last = b + j * term.b_along + first * term.b_down, term.depth - 1 - first
            unrolled(16, fetch_one, (values, start, term.b_down, afresh(last + 1), single))
            factor = alpha * load(a + (first + min(team.lane, last)) * term.a_along, single)
            unrolled(16, _add_row, (total, values, factor if team.lane <= last else 0.0, single))
    return total[0]


@kernel
def thin_sum_tile(team: Team, address: int, tile: int) -> None:
    """A target of one row, as in a sweep. It waits for memory, so all warps load at once."""
    command, link, turn = command_at(address), first_term(address), 0
    (_, left, part), single = place_of_tile(command, tile, TILE), command.kind & SINGLE
    j = min(left + team.lane, command.cols - 1)
    place = command.start + part * (4 if single else 8) + j * command.along
    total = load(place, single) if command.keeps else 0.0
    while link:
        term, product = addend_at(link), product_at(link)
        own = term.kind & SINGLE
        if term.depth:
            turn ^= 1  # between two buffers, so that one barrier is enough
            shares = advance(shared_doubles_at(team.shared), LANES * team.warps * turn + team.lane)
            if own:
                shares[LANES * team.warp] = _warps_share(team, product, part, j, SINGLE)
            else:
                shares[LANES * team.warp] = _warps_share(team, product, part, j, 0)
            barrier(team)
            for warp in range(team.warps):
                total += shares[LANES * warp]
        elif part < parts_of(term.kind):
            total += term.alpha * load(term.a + part * (4 if own else 8) + j * term.a_along, own)
        if single:  # as in `sum_tile`
            total = np.float32(total)  # type: ignore[assignment]
        link = next_term(link)
    if not team.warp and left + team.lane < command.cols:
        store(place, single, total)
