"""The kernels for the steps in sequence of Cholesky's method, QR and triangular solves. Each takes
a panel of at most TILE columns, and products do the rest; see `factorizations`."""

import math

from h2dask._batch.device import SINGLE
from h2dask._gpu.commands import (
    TILE,
    command_at,
    first_term,
    pivoting_at,
    reflectors_at,
    triangle_at,
)
from h2dask._gpu.memory import doubles_at, load, pieces, shared_doubles_at, store
from h2dask._gpu.simt import LANES, Team, barrier, kernel, registers, shuffle, warp_sum
from h2dask._native.intrinsics import Pointer, advance

_BATCH = 4  # loads that are asked for before the first is used
_LEAST_NORM = 1e-145  # whose square is still a normal number


@kernel
def substitute_tile(team: Team, address: int, tile: int) -> None:
    """A lane has one row, in shared memory."""
    command = command_at(address)
    term, single, n = triangle_at(first_term(address)), command.kind & SINGLE, command.cols
    x = advance(shared_doubles_at(team.shared), TILE * LANES * team.warp + team.lane)
    lower, size, step, along = term.a, command.down, term.a_along, command.along
    for i in range(TILE * tile + team.lane, min(TILE * tile + TILE, command.rows), team.lanes):
        row = command.start + i * size
        for j in range(n):
            x[LANES * j] = load(row + j * along, single)
        for turn in range(n):
            j = turn if term.is_transposed else n - 1 - turn
            first, stride = (0, step) if term.is_transposed else (j + 1, size)
            start = lower + j * (size if term.is_transposed else step)
            value = x[LANES * j]
            for p in range(first, first + turn):
                value -= x[LANES * p] * load(start + p * stride, single)
            x[LANES * j] = value / load(start + j * stride, single)
        for j in range(n):
            store(row + j * along, single, x[LANES * j])


@kernel
def _best_in_warp(team: Team, value: float, place: int) -> tuple[float, int]:
    step = team.lanes >> 1
    while step:
        other, where = shuffle(value, team.lane ^ step), shuffle(place, team.lane ^ step)
        if other > value or (other == value and where < place):
            value, place = other, where
        step >>= 1
    return value, place


@kernel
def _best(team: Team, warps: int, turn: int, value: float, place: int) -> tuple[float, int]:
    """The largest of the threads' values, with its place. Turns use two buffers alternately, which
    spares a second barrier."""
    slots = advance(shared_doubles_at(team.shared), 2 * LANES * (turn & 1))
    value, place = _best_in_warp(team, value, place)
    if not team.lane:
        slots[team.warp], slots[LANES + team.warp] = value, place
    barrier(team)
    warp = min(team.lane, warps - 1)
    return _best_in_warp(team, slots[warp], int(slots[LANES + warp]))


@kernel
def _row_product(lower: Pointer, n: int, i: int, j: int, count: int) -> float:
    total = 0.0
    for first in range(0, count, 2 * _BATCH):
        for k in range(2 * _BATCH):
            column = advance(lower, n * min(first + k, count - 1))
            total += column[i] * column[j] * (first + k < count)
    return total


@kernel
def cholesky_panel(team: Team, address: int, _: int) -> None:
    """A thread has some rows. No row is moved: that of an earlier pivot gets zeros."""
    command = command_at(address)
    term, n, lower = pivoting_at(first_term(address)), command.rows, doubles_at(command.start)
    a, left, order = doubles_at(term.a), doubles_at(term.left), doubles_at(term.order)
    thread, threads = team.warp * team.lanes + team.lane, team.warps * team.lanes
    warps, least, fixed = min(team.warps, pieces(n, team.lanes)), term.least, term.fixed
    for turn in range(command.cols if team.warp < warps else 0):
        best, pivot = -math.inf, n
        for i in range(thread, n, threads):
            if left[i] > best and (fixed < 0 or i == fixed + turn):
                best, pivot = left[i], i
        best, pivot = _best(team, warps, turn, best, pivot)
        if not thread:
            order[turn] = pivot if best > least else -1
        for i in range(thread, n, threads):
            value = 0.0
            if best > least and i == pivot:
                value, left[i] = math.sqrt(best), -math.inf
            elif best > least and left[i] > -math.inf:
                value = a[i + n * pivot] - _row_product(lower, n, i, pivot, turn)
                value /= math.sqrt(best)
                left[i] -= value * value
            lower[i + n * turn] = value


@kernel
def _dot(team: Team, x: Pointer, y: Pointer, first: int, m: int) -> float:
    """Over the rows from `first` on. A lane always has the same rows."""
    total = 0.0
    for top in range(team.lane, m, _BATCH * team.lanes):
        for k in range(_BATCH):
            i = top + k * team.lanes
            total += x[min(i, m - 1)] * y[min(i, m - 1)] if first <= i < m else 0.0
    return warp_sum(team, total)


@kernel
def _subtract(team: Team, factor: float, x: Pointer, y: Pointer, m: int) -> None:
    values = registers(_BATCH)
    for top in range(team.lane, m, _BATCH * team.lanes):
        for k in range(_BATCH):
            i = min(top + k * team.lanes, m - 1)
            values[k] = y[i] - factor * x[i]
        for k in range(_BATCH):
            if top + k * team.lanes < m:
                y[top + k * team.lanes] = values[k]


@kernel
def _reflector(team: Team, j: int, m: int, x: Pointer, v: Pointer, r: Pointer) -> None:
    """Write the v for which I - v vᵀ clears x below row j, and what that leaves as r. v then takes
    the place of x."""
    norm = math.sqrt(_dot(team, x, x, j, m))
    head = warp_sum(team, x[j] if j % team.lanes == team.lane else 0.0)
    factor = 1 / math.sqrt(norm * (norm + abs(head))) if norm > _LEAST_NORM else 0.0
    shift, values = math.copysign(norm, head), registers(_BATCH)
    for top in range(team.lane, m, _BATCH * team.lanes):
        for k in range(_BATCH):
            values[k] = x[min(top + k * team.lanes, m - 1)]
        for k in range(_BATCH):
            i = top + k * team.lanes
            if i < m:
                r[i] = values[k] if i < j else -shift if i == j else 0.0
                x[i] = v[i] = factor * (values[k] + shift * (i == j)) if i >= j else 0.0


@kernel
def householder_panel(team: Team, address: int, _: int) -> None:
    """A warp has some columns of Z, which starts as the panel. A column that has had its turn holds
    its v, and goes on being reflected, which is just what makes it a column of Z."""
    command = command_at(address)
    term, m, n = reflectors_at(first_term(address)), command.rows, command.cols
    v, z, start, along = doubles_at(term.v), doubles_at(term.z), command.start, command.along
    for j in range(team.warp, n, team.warps):
        for i in range(team.lane, m, team.lanes):
            z[i + m * j] = doubles_at(start + j * along)[i]
    for turn in range(n if team.warp < n else 0):
        own = advance(v, m * turn)
        if turn % team.warps == team.warp:
            _reflector(team, turn, m, advance(z, m * turn), own, doubles_at(start + turn * along))
        barrier(team)
        for j in range(team.warp, n, team.warps):
            if j != turn:
                column = advance(z, m * j)
                _subtract(team, _dot(team, own, column, turn, m), own, column, m)
