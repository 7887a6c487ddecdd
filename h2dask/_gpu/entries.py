"""The kernel that evaluates a built-in real kernel, by the same program and formulas as a CPU."""

import math

from h2dask._batch.device import SINGLE
from h2dask._batch.lanes import Loop, elementwise
from h2dask._batch.native import Pointer, advance
from h2dask._gpu.commands import AT_ONCE, TILE, command_at, entries_at, first_term, place_of_tile
from h2dask._gpu.memory import doubles_at, indices_at, store, words_at
from h2dask._gpu.simt import Team, kernel, registers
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
