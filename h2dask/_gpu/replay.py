"""A GPU's commands on the CPU, in shuffled order within each wave. It is for tests.

Kernels that need no whole warp run as they are, with a team of one thread. Sums and folds have
plain twins here.
"""

import ctypes
from typing import Any

import numpy as np
import psutil

from h2dask._batch.closures import entry_of
from h2dask._batch.device import SINGLE
from h2dask._batch.lowrank import SKETCH_COPIES
from h2dask._gpu import commands as c
from h2dask._gpu.device import Device
from h2dask._gpu.memory import load, store
from h2dask._gpu.panels import cholesky_panel, householder_panel, substitute_tile
from h2dask._gpu.products import part_of_product
from h2dask._gpu.simt import Team, registers
from h2dask._gpu.sums import picked
from h2dask._gpu.tape import BUFFER_BYTES, RESULT_BYTES
from h2dask._gpu.tiles import evaluate_tile, fold_of, norm_tile
from h2dask._native.intrinsics import address
from h2dask._native.jit import brief, inner

_PRIME = 2**31 - 1  # its multiples visit all tiles


@inner
def _term_entry(link: int, part: int, i: int, j: int) -> float:
    addend, term, total = c.addend_at(link), c.product_at(link), 0.0
    single = term.kind & SINGLE
    if not term.depth:
        start = addend.a + part * (4 if single else 8)
        if addend.picks:
            return picked(addend, start, i, j)
        value = (
            load(start + i * addend.a_down + j * addend.a_along, single)
            if part < c.parts_of(term.kind)
            else 0.0
        )
        return addend.alpha * value
    for number in range(c.parts_of(term.kind)):
        a, b, alpha = part_of_product(term, part, number)
        a, b, along, down = a + i * term.a_down, b + j * term.b_along, term.a_along, term.b_down
        for k in range(term.depth):
            total += alpha * load(a + k * along, single) * load(b + k * down, single)
    return total


@inner
def _sum_tile(address: int, tile: int) -> None:
    command = c.command_at(address)
    side = 2 * c.TILE if command.kernel == c.WIDE_SUM else c.TILE
    (top, left, part), single = c.place_of_tile(command, tile, side), command.kind & SINGLE
    for j in range(left, min(left + side, command.cols)):
        for i in range(top, min(top + side, command.rows)):
            place = (
                command.start + part * (4 if single else 8) + i * command.down + j * command.along
            )
            total: Any = load(place, single) if command.keeps else 0.0
            link = c.first_term(address)
            while link:
                total, link = total + _term_entry(link, part, i, j), c.next_term(link)
                total = np.float32(total) if single else total
            store(place, single, total)


@inner
def _fold(address: int) -> None:
    command = c.command_at(address)
    quarter, single, link = (
        command.cols // SKETCH_COPIES,
        command.kind & SINGLE,
        c.first_term(address),
    )
    for j in range(0 if command.keeps else command.cols):
        for i in range(command.rows):
            store(command.start + i * command.down + j * command.along, single, 0.0)
    while link:
        term = c.folding_at(link)
        for j in range(term.cols):
            for part in range(SKETCH_COPIES):
                place, factor = fold_of(term, j, part, quarter)
                target = command.start + (part * quarter + place) * command.along
                for at in range(0, command.rows * command.down, command.down):
                    value = factor * load(term.a + j * term.a_along + at, single)
                    store(target + at, single, load(target + at, single) + value)
        link = c.next_term(link)


@inner
def _launch(kernel: int, listed: int, count: int, tiles: int, seed: int) -> None:
    team = Team(0, 1, 0, 1, address(registers(1024)))
    for turn in range(tiles):
        command, tile = c.find_tile(listed, count, (turn + seed) * _PRIME % tiles)
        if kernel in (c.SUM, c.WIDE_SUM, c.THIN_SUM):
            _sum_tile(command, tile)
        elif kernel == c.FOLD and not tile:
            _fold(command)
        elif kernel == c.EVALUATE:
            evaluate_tile(team, command, tile)
        elif kernel == c.NORMS:
            norm_tile(team, command, tile)
        elif kernel == c.SUBSTITUTE:
            substitute_tile(team, command, tile)
        elif kernel == c.CHOLESKY:
            cholesky_panel(team, command, tile)
        elif kernel == c.HOUSEHOLDER:
            householder_panel(team, command, tile)


@brief
def _launcher() -> int:
    return entry_of(_launch, 5)


class Replay(Device):
    chunk_bytes = 1 << 20

    def allocate(self, nbytes: int) -> tuple[Any, int]:
        memory = np.full(nbytes, 255, np.uint8)  # NaN, so that reading before writing shows
        return memory, memory.ctypes.data

    def transfer(self, target: int, source: int, nbytes: int) -> None:
        ctypes.memmove(target, source, nbytes)

    def release(self, start: int) -> None:
        ctypes.CDLL(None).free(ctypes.c_void_p(start))

    def equipment(self) -> tuple[dict[str, int], Any]:
        buffer, results = np.empty(BUFFER_BYTES, np.uint8), np.zeros(RESULT_BYTES, np.uint8)
        words = {"buffer": buffer.ctypes.data, "results": results.ctypes.data}
        return words | {"kernels": _launcher()}, (buffer, results)

    def free_bytes(self) -> float:
        return psutil.virtual_memory().available
