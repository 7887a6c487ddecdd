"""One product of a chain, on the tensor cores: by a lone warp, or by four that share operands."""

from typing import Any, NamedTuple

from h2dask._batch.device import SINGLE
from h2dask._gpu.commands import TILE, parts_of
from h2dask._gpu.memory import from_raw, load, load_raw, shared_doubles_at
from h2dask._gpu.simt import LANES, Team, afresh, barrier, kernel, mma, registers, unrolled
from h2dask._native.intrinsics import Pointer, advance

_STEPS = 2  # of four terms each, that a lone warp loads at once
# A stage has so many terms of each operand. Its rows are padded and skewed, so that neither way of
# writing it, nor reading it, has two lanes in one bank.
_STAGE, _ROW = 16, 2 * TILE + 4
STAGED_BYTES = 2 * 2 * 8 * _STAGE * _ROW


class Tile(NamedTuple):
    """A warp's corner, and the shape of the target."""

    top: int
    left: int
    rows: int
    cols: int


@kernel
def part_of_product(term: Any, part: int, number: int) -> tuple[int, int, float]:
    """Where a and b start, and the factor, for one of the real products that make up one part."""
    size = 4 if term.kind & SINGLE else 8
    sign = -1.0 if number > part else 1.0
    return term.a + size * number, term.b + size * (number ^ part), sign * term.alpha


@kernel
def _multiply(number: int, sums: Pointer, values: Pointer, halves: int) -> None:
    """Each step has eight values: of a in four rows, and of b in four columns."""
    own, half, q = advance(values, 8 * (number >> 3)), number >> 2 & 1, number & 3
    if half < halves:
        mma(advance(sums, 16 * half + 4 * q), own[2 * half], own[2 * half + 1], own[4 + q])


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
def _direct(
    team: Team,
    sums: Pointer,
    term: Any,
    starts: tuple[int, ...],
    alpha: float,
    single: int,
    halves: int,
) -> None:
    values = registers(16)
    for k in range(0, term.depth, 4 * _STEPS):
        own = k + (team.lane & 3)
        unrolled(_STEPS, _load_step, (values, term, starts, own, alpha, single, halves))
        unrolled(16, _multiply, (sums, values, halves))


@kernel
def add_direct(team: Team, sums: Pointer, tile: Tile, term: Any, part: int) -> None:
    """A lone warp feeds the tensor cores straight from the cache, and needs no barrier. Past an
    edge it reads the last entry again, since a branch would keep the loads apart."""
    i, j = afresh(tile.top + (team.lane >> 2)), afresh(tile.left + (team.lane >> 2))
    last_row, last_col, down, along = tile.rows - 1, tile.cols - 1, term.a_down, term.b_along
    is_short, single = tile.top + 16 >= tile.rows, term.kind & SINGLE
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
            _direct(team, sums, term, starts, alpha, SINGLE, 1)
        elif single:
            _direct(team, sums, term, starts, alpha, SINGLE, 2)
        elif is_short:
            _direct(team, sums, term, starts, alpha, 0, 1)
        else:
            _direct(team, sums, term, starts, alpha, 0, 2)


class _Operand(NamedTuple):
    """A block's rows of a, or its columns of b. A thread takes eight entries of each stage, such
    that neighbors in memory go to neighboring lanes."""

    start: int
    length: int  # from the block's first on
    across: int  # bytes from one to the next
    deeper: int  # bytes from one term to the next


@kernel
def fetch_one(p: int, values: Pointer, start: int, step: int, count: int, single: int) -> None:
    values[p] = load_raw(start + p * step, single) if p < count else 0.0


@kernel
def _fetch(thread: int, values: Pointer, x: _Operand, first: int, depth: int, single: int) -> None:
    if x.deeper < x.across:
        place, k, step = thread >> 4, first + (thread & 15), 8 * x.across
        count = (x.length - place + 7) >> 3 if k < depth else 0
    else:
        place, k, step = thread & 63, first + (thread >> 6), 2 * x.deeper
        count = (depth - k + 1) >> 1 if place < x.length else 0
    start = x.start + place * x.across + k * x.deeper
    unrolled(8, fetch_one, (values, start, step, afresh(count), single))


@kernel
def _put(p: int, stage: Pointer, values: Pointer, alpha: float, is_deep: bool, single: int) -> None:
    stage[8 * p if is_deep else 2 * _ROW * p + (p >> 1)] = alpha * from_raw(values[p], single)


@kernel
def _stage(
    thread: int, stage: Pointer, values: Pointer, x: _Operand, alpha: float, single: int
) -> None:
    """Entry (place, k) goes to `_ROW * k + k // 4 + place`."""
    if x.deeper < x.across:
        own = advance(stage, _ROW * (thread & 15) + (thread >> 2 & 3) + (thread >> 4))
        unrolled(8, _put, (own, values, alpha, True, single))
    else:
        own = advance(stage, _ROW * (thread >> 6) + (thread & 63))
        unrolled(8, _put, (own, values, alpha, False, single))


@kernel
def _read_stage(p: int, values: Pointer, of_a: Pointer, of_b: Pointer) -> None:
    values[p], values[4 + p] = of_a[8 * p], of_b[8 * p]


@kernel
def _staged(
    team: Team,
    sums: Pointer,
    tile: Tile,
    a: _Operand,
    b: _Operand,
    alpha: float,
    depth: int,
    single: int,
    turn: int,
) -> int:
    next_a, next_b, values = registers(8), registers(8), registers(8)
    is_inside = tile.top < tile.rows and tile.left < tile.cols
    thread, own = LANES * team.warp + team.lane, _ROW * (team.lane & 3) + (team.lane >> 2)
    _fetch(afresh(thread), next_a, a, 0, depth, single)
    _fetch(afresh(thread), next_b, b, 0, depth, single)
    for first in range(0, depth, _STAGE):
        turn ^= 1
        stage_a = advance(shared_doubles_at(team.shared), 2 * _STAGE * _ROW * turn)
        stage_b = advance(stage_a, _STAGE * _ROW)
        _stage(thread, stage_a, next_a, a, alpha, single)
        _stage(thread, stage_b, next_b, b, 1.0, single)
        barrier(team)
        if first + _STAGE < depth:
            _fetch(afresh(thread), next_a, a, first + _STAGE, depth, single)
            _fetch(afresh(thread), next_b, b, first + _STAGE, depth, single)
        for step in range((min(depth - first, _STAGE) + 3) >> 2 if is_inside else 0):
            of_a = advance(stage_a, (4 * _ROW + 1) * step + own + TILE * (team.warp & 1))
            of_b = advance(stage_b, (4 * _ROW + 1) * step + own + TILE * (team.warp >> 1))
            unrolled(4, _read_stage, (values, of_a, of_b))
            unrolled(8, _multiply, (sums, values, 2))
    return turn


@kernel
def add_staged(team: Team, sums: Pointer, tile: Tile, term: Any, part: int, turn: int) -> int:
    """Four warps share their operands, and load the next stage while they multiply. Stages take
    turns in two buffers, so one barrier is enough; the last turn is returned."""
    top, left = tile.top - TILE * (team.warp & 1), tile.left - TILE * (team.warp >> 1)
    for number in range(parts_of(term.kind)):
        start_a, start_b, alpha = part_of_product(term, part, number)
        a = _Operand(start_a + top * term.a_down, tile.rows - top, term.a_down, term.a_along)
        b = _Operand(start_b + left * term.b_along, tile.cols - left, term.b_along, term.b_down)
        if term.kind & SINGLE:
            turn = _staged(team, sums, tile, a, b, alpha, term.depth, SINGLE, turn)
        else:
            turn = _staged(team, sums, tile, a, b, alpha, term.depth, 0, turn)
    return turn
