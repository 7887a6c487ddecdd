"""The kernels that evaluate a built-in kernel, fold blocks into a sketch, and take norms."""

import math
from typing import Any

import numpy as np

from h2dask._batch.device import SINGLE
from h2dask._batch.lowrank import SKETCH_COPIES, landing, landing_sign, random_bits
from h2dask._gpu.commands import (
    AT_ONCE,
    TILE,
    command_at,
    entries_at,
    first_term,
    folding_at,
    next_term,
    norms_at,
    place_of_tile,
)
from h2dask._gpu.memory import (
    doubles_at,
    indices_at,
    load,
    pieces,
    shared_doubles_at,
    store,
    words_at,
)
from h2dask._gpu.simt import LANES, Team, kernel, registers, shuffle, unrolled, warp_sum
from h2dask._native.intrinsics import Pointer, advance
from h2dask._native.lanes import Loop, elementwise
from h2dask.kernels._compiled import (
    ENDS_PRODUCT,
    FACTORS,
    FORMULA,
    GIVEN_START,
    METRIC,
    ROTATED,
    ROW_LENGTH,
    ROWS,
)
from h2dask.kernels._radial import LOOPS

_radial = elementwise([Loop(loop.prepare, AT_ONCE) for loop in LOOPS])


@kernel
def _squared_distances(
    factor: Pointer, dimension: int, x: Pointer, points: Pointer, cols: Pointer, out: Pointer
) -> None:
    side, weight, is_rotated = registers(AT_ONCE), METRIC, factor[ROTATED] != 0
    for k in range(AT_ONCE):
        out[k] = side[k] = 0.0
    a = b = 0
    while a < dimension:  # one loop for both axes, or LLVM would unroll the inner at length
        for k in range(AT_ONCE):
            side[k] += factor[weight] * (x[b] - points[cols[k] * dimension + b])
        weight, b = weight + 1, b + 1
        if b == dimension or not is_rotated:
            a = b = a + 1
            for k in range(AT_ONCE):
                out[k], side[k] = out[k] + side[k] * side[k], 0.0


@kernel
def _evaluate(
    program: Pointer, dimension: int, x: Pointer, points: Pointer, cols: Pointer, out: Pointer
) -> None:
    values, product = registers(AT_ONCE), registers(AT_ONCE)
    for k in range(AT_ONCE):
        out[k], product[k] = 0.0, 1.0
    for number in range(int(program[FACTORS])):
        factor = advance(program, ROWS + number * int(program[ROW_LENGTH]))
        _squared_distances(factor, dimension, x, points, cols, values)
        given = advance(program, int(factor[GIVEN_START]))
        _radial(int(factor[FORMULA]), given, values, values, AT_ONCE)
        for k in range(AT_ONCE):
            product[k] *= values[k]
        if factor[ENDS_PRODUCT]:
            for k in range(AT_ONCE):
                out[k], product[k] = out[k] + product[k], 1.0


@kernel
def evaluate_tile(team: Team, address: int, tile: int) -> None:
    """The list of columns is padded to a multiple of AT_ONCE."""
    command, values = command_at(address), registers(AT_ONCE)
    term, (top, left, _) = entries_at(first_term(address)), place_of_tile(command, tile, TILE)
    points, total = doubles_at(term.coordinates), 0.0
    rows, cols, along, single = command.rows, command.cols, command.along, command.kind & SINGLE
    program, dimension, col_factors = doubles_at(term.program), term.dimension, term.col_factors
    for i in range(top + team.lane, min(top + TILE, rows), team.lanes):
        row, target = indices_at(term.rows)[i], command.start + i * command.down
        for first in range(left, min(left + TILE, cols), AT_ONCE):
            some = advance(indices_at(term.cols), first)
            _evaluate(program, dimension, advance(points, row * dimension), points, some, values)
            if col_factors:
                for k in range(AT_ONCE):
                    values[k] *= (
                        doubles_at(term.row_factors)[row] * doubles_at(col_factors)[some[k]]
                    )
            for k in range(AT_ONCE):
                total += 0.0 * values[k]
            for k in range(AT_ONCE):
                if first + k < cols:
                    store(target + (first + k) * along, single, values[k])
    if math.isnan(total):
        words_at(term.failure)[0] = 1


@kernel
def fold_of(term: Any, j: int, part: int, quarter: int) -> tuple[int, float]:
    """Where column j of a term lands in one quarter of the sketch, and its factor there."""
    bits = random_bits(term.seed, term.first + j)
    weight = doubles_at(term.weights)[j] if term.weights else 1.0
    return landing(bits, part, quarter), 0.5 * weight * landing_sign(bits, part)


@kernel
def _read(k: int, values: Pointer, start: int, along: int, last: int, single: int) -> None:
    values[k] = load(start + min(k, last) * along, single)


@kernel
def _land(k: int, sums: Pointer, values: Pointer, place: int, factor: float) -> None:
    where, value = shuffle(place, k), shuffle(factor, k) * values[k]
    if where >= 0:
        sums[LANES * where] += value


@kernel
def fold_tile(team: Team, address: int, tile: int) -> None:
    """A lane has one row of some columns of a quarter, in shared memory. The lanes draw the
    places of 32 columns at a time, and tell each other."""
    command, values = command_at(address), registers(32)
    quarter, single = command.cols // SKETCH_COPIES, command.kind & SINGLE
    part, windows = tile % SKETCH_COPIES, pieces(quarter, TILE)
    top, left = TILE * (tile // SKETCH_COPIES // windows), TILE * (tile // SKETCH_COPIES % windows)
    row, width = min(top + team.lane, command.rows - 1), min(TILE, quarter - left)
    sums = advance(shared_doubles_at(team.shared), TILE * LANES * team.warp + team.lane)
    target = command.start + row * command.down + (part * quarter + left) * command.along
    for j in range(width):
        sums[LANES * j] = load(target + j * command.along, single) if command.keeps else 0.0
    link = first_term(address)
    while link:
        term = folding_at(link)
        for first in range(0, term.cols, LANES):
            start, last = term.a + row * command.down + first * term.a_along, term.cols - 1 - first
            if single:
                unrolled(32, _read, (values, start, term.a_along, last, SINGLE))
            else:
                unrolled(32, _read, (values, start, term.a_along, last, 0))
            place, factor = fold_of(term, first + min(team.lane, last), part, quarter)
            is_own = team.lane <= last and left <= place < left + width
            unrolled(32, _land, (sums, values, place - left if is_own else -1, factor))
        for j in range(width if single else 0):  # as in `sum_tile`
            sums[LANES * j] = np.float32(sums[LANES * j])
        link = next_term(link)
    for j in range(width if top + team.lane < command.rows else 0):
        store(target + j * command.along, single, sums[LANES * j])


@kernel
def norm_tile(team: Team, address: int, tile: int) -> None:
    command = command_at(address)
    term, total = norms_at(first_term(address)), 0.0
    single, first = term.kind & SINGLE, tile * term.group
    for j in range(first, min(first + term.group, term.cols)):
        start = term.a + j * term.a_along
        for i in range(team.lane, term.rows, team.lanes):
            total += load(start + i * (4 if single else 8), single) ** 2
    total = warp_sum(team, total)
    if not team.lane:
        store(command.start + tile * command.along, command.kind & SINGLE, math.sqrt(total))
