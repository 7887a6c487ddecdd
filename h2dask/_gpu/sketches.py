"""The kernels that fold blocks into a sparse sketch, and that take norms."""

import math
from typing import Any

import numpy as np

from h2dask._batch.device import SINGLE
from h2dask._batch.lowrank import SKETCH_COPIES, landing, landing_sign, random_bits
from h2dask._batch.native import Pointer, advance
from h2dask._gpu.commands import TILE, command_at, first_term, folding_at, next_term, norms_at
from h2dask._gpu.memory import doubles_at, load, pieces, shared_doubles_at, store
from h2dask._gpu.simt import LANES, Team, kernel, registers, shuffle, unrolled, warp_sum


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
