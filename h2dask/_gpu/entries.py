"""The kernel that evaluates a built-in real kernel, by the same program and formulas as a CPU."""

import math

from h2dask._batch.device import SINGLE
from h2dask._batch.lanes import REGISTER, Loop, elementwise
from h2dask._batch.native import Pointer, advance
from h2dask._gpu.commands import TILE, command_at, entries_at
from h2dask._gpu.memory import doubles_at, indices_at, store, words_at
from h2dask._gpu.simt import Team, kernel, registers
from h2dask._gpu.sums import place_of_tile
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

# A thread takes so many entries of a row at once, which spreads the cost of reading the program.
_radial = elementwise([Loop(loop.prepare, REGISTER) for loop in LOOPS])


@kernel
def _squared_distances(
    factor: Pointer, dimension: int, x: Pointer, points: Pointer, cols: Pointer, out: Pointer
) -> None:
    side, weight, is_rotated = registers(REGISTER), METRIC, factor[ROTATED] != 0
    for k in range(REGISTER):
        out[k] = 0.0
    for a in range(dimension):
        for k in range(REGISTER):
            side[k] = 0.0
        for b in range(a, dimension if is_rotated else a + 1):
            for k in range(REGISTER):
                side[k] += factor[weight] * (x[b] - points[cols[k] * dimension + b])
            weight += 1
        for k in range(REGISTER):
            out[k] += side[k] * side[k]


@kernel
def _evaluate(
    program: Pointer, dimension: int, x: Pointer, points: Pointer, cols: Pointer, out: Pointer
) -> None:
    values, product = registers(REGISTER), registers(REGISTER)
    for k in range(REGISTER):
        out[k], product[k] = 0.0, 1.0
    for number in range(int(program[FACTORS])):
        factor = advance(program, ROWS + number * int(program[ROW_LENGTH]))
        _squared_distances(factor, dimension, x, points, cols, values)
        given = advance(program, int(factor[GIVEN_START]))
        _radial(int(factor[FORMULA]), given, values, values, REGISTER)
        for k in range(REGISTER):
            product[k] *= values[k]
        if factor[ENDS_PRODUCT]:
            for k in range(REGISTER):
                out[k], product[k] = out[k] + product[k], 1.0


@kernel
def evaluate_tile(team: Team, address: int, tile: int) -> None:
    """The list of columns is padded to a multiple of REGISTER."""
    command, values = command_at(address), registers(REGISTER)
    term, (top, left, _) = entries_at(command.first), place_of_tile(command, tile)
    points, total = doubles_at(term.coordinates), 0.0
    rows, cols, along, single = command.rows, command.cols, command.along, command.kind & SINGLE
    program, dimension, col_factors = doubles_at(term.program), term.dimension, term.col_factors
    for i in range(top + team.lane, min(top + TILE, rows), team.lanes):
        row, target = indices_at(term.rows)[i], command.start + i * command.down
        for first in range(left, min(left + TILE, cols), REGISTER):
            some = advance(indices_at(term.cols), first)
            _evaluate(program, dimension, advance(points, row * dimension), points, some, values)
            if col_factors:
                for k in range(REGISTER):
                    values[k] *= (
                        doubles_at(term.row_factors)[row] * doubles_at(col_factors)[some[k]]
                    )
            for k in range(REGISTER):
                total += 0.0 * values[k]
            for k in range(REGISTER):
                if first + k < cols:
                    store(target + (first + k) * along, single, values[k])
    if math.isnan(total):
        words_at(term.failure)[0] = 1
