"""The kernel that does nearly all flops: a chain of products and addends, on one tile.

A warp keeps its tile in registers, and feeds the tensor cores straight from the cache. That needs
no barrier and takes any strides, so ragged blocks, transposes and the parts of complex numbers all
go one way. Sums are in double precision, which tensor cores do as fast as other units do single.
"""

from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.device import COMPLEX, SINGLE
from h2dask._batch.native import Pointer, advance
from h2dask._gpu.commands import TILE, addend_at, command_at, parts_of, picks_at, product_at
from h2dask._gpu.memory import doubles_at, indices_at, load, pieces, store
from h2dask._gpu.simt import Team, kernel, mma, registers, unrolled

_DEPTH = 2  # steps of four that are loaded at once, so that their latencies overlap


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
def _load_step(
    step: int,
    values: Pointer,
    term: Any,
    starts: tuple[int, ...],
    k: int,
    alpha: float,
    single: int,
    halves: int,
) -> None:
    own, inside = advance(values, 8 * step), min(k + 4 * step, term.depth - 1)
    factor = alpha if k + 4 * step < term.depth else 0.0
    a, b = inside * term.a_along, inside * term.b_down
    own[0], own[1] = factor * load(starts[0] + a, single), factor * load(starts[1] + a, single)
    if halves > 1:
        own[2], own[3] = factor * load(starts[2] + a, single), factor * load(starts[3] + a, single)
    own[4], own[5] = load(starts[4] + b, single), load(starts[5] + b, single)
    own[6], own[7] = load(starts[6] + b, single), load(starts[7] + b, single)


@kernel
def _multiply_step(number: int, sums: Pointer, values: Pointer, halves: int) -> None:
    own, half, q = advance(values, 8 * (number >> 3)), number >> 2 & 1, number & 3
    if half < halves:
        mma(advance(sums, 16 * half + 4 * q), own[2 * half], own[2 * half + 1], own[4 + q])


@kernel
def _multiply(
    team: Team,
    sums: Pointer,
    term: Any,
    starts: tuple[int, ...],
    alpha: float,
    single: int,
    halves: int,
) -> None:
    values = registers(16)
    for k in range(0, term.depth, 4 * _DEPTH):
        own = k + (team.lane & 3)
        unrolled(_DEPTH, _load_step, (values, term, starts, own, alpha, single, halves))
        unrolled(16, _multiply_step, (sums, values, halves))


@kernel
def part_of_product(term: Any, part: int, number: int) -> tuple[int, int, float]:
    """Where a and b start, and the factor, for one of the real products that make up one part."""
    size = 4 if term.kind & SINGLE else 8
    sign = -1.0 if number > part else 1.0
    return term.a + size * number, term.b + size * (number ^ part), sign * term.alpha


@kernel
def _add_product(team: Team, sums: Pointer, share: _Share, term: Any, part: int) -> None:
    i, j = share.row, share.col - 2 * (team.lane & 3) + (team.lane >> 2)
    last_row, last_col, down, along = share.rows - 1, share.cols - 1, term.a_down, term.b_along
    is_short, single = i - (team.lane >> 2) + 16 >= share.rows, term.kind & SINGLE
    for number in range(parts_of(term.kind)):
        a, b, alpha = part_of_product(term, part, number)
        starts = (
            a + min(i, last_row) * down,
            a + min(i + 8, last_row) * down,
            a + min(i + 16, last_row) * down,
            a + min(i + 24, last_row) * down,
            b + min(j, last_col) * along,
            b + min(j + 8, last_col) * along,
            b + min(j + 16, last_col) * along,
            b + min(j + 24, last_col) * along,
        )
        # Constant arguments give each case a loop of its own.
        if single and is_short:
            _multiply(team, sums, term, starts, alpha, SINGLE, 1)
        elif single:
            _multiply(team, sums, term, starts, alpha, SINGLE, 2)
        elif is_short:
            _multiply(team, sums, term, starts, alpha, 0, 1)
        else:
            _multiply(team, sums, term, starts, alpha, 0, 2)


@kernel
def place_of_tile(command: Any, tile: int) -> tuple[int, int, int]:
    """Its top, its left, and whether it is of the imaginary parts."""
    part, tile = (tile & 1, tile >> 1) if command.kind & COMPLEX else (0, tile)
    down = pieces(command.rows, TILE)
    left = np.uint32(tile) // np.uint32(down)
    return TILE * (tile - np.int64(left) * down), TILE * np.int64(left), part


@kernel
def sum_tile(team: Team, address: int, tile: int) -> None:
    command, sums = command_at(address), registers(32)
    (top, left, part), single = place_of_tile(command, tile), command.kind & SINGLE
    share = _Share(top + (team.lane >> 2), left + 2 * (team.lane & 3), command.rows, command.cols)
    offset, link = part * (4 if single else 8), command.first
    if link and not addend_at(link).depth and addend_at(link).picks:
        _pick(team, command, addend_at(link), top, left, offset)
        return
    unrolled(32, _zero, (sums,))
    if command.keeps:
        _add_block(sums, share, 1.0, command.start + offset, command.down, command.along, single)
    while link:
        term = addend_at(link)
        if term.depth:
            _add_product(team, sums, share, product_at(link), part)
        elif part < parts_of(term.kind):
            own = term.kind & SINGLE
            start = term.a + part * (4 if own else 8)
            _add_block(sums, share, term.alpha, start, term.a_down, term.a_along, own)
        if single:  # as if it were stored, so that no bit depends on where a chain is cut
            unrolled(32, _round, (sums,))
        link = term.next
    target = command.start + offset, command.down, command.along
    if single:
        unrolled(32, _write, (sums, share) + target + (SINGLE,))
    else:
        unrolled(32, _write, (sums, share) + target + (0,))
