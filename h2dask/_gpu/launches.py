"""The kernels by number, and how their threads find their work."""

from collections.abc import Callable
from typing import NamedTuple

from h2dask._gpu.commands import TILE, WIDE_SUM, find_tile
from h2dask._gpu.entries import evaluate_tile
from h2dask._gpu.panels import cholesky_panel, householder_panel, substitute_tile
from h2dask._gpu.products import STAGED_BYTES
from h2dask._gpu.simt import LANES, Team, take_turn
from h2dask._gpu.sketches import fold_tile, norm_tile
from h2dask._gpu.sums import sum_tile, thin_sum_tile, wide_sum_tile

_TILE_BYTES = 8 * TILE * LANES


class Kernel(NamedTuple):
    function: Callable[[Team, int, int], None]
    warps: int  # of a block
    shared: int  # bytes
    blocks: int  # that should fit on a multiprocessor, which bounds the registers


KERNELS = (
    Kernel(sum_tile, 4, 0, 3),
    Kernel(fold_tile, 4, 4 * _TILE_BYTES, 4),
    Kernel(evaluate_tile, 4, 0, 4),
    Kernel(norm_tile, 4, 0, 8),
    Kernel(substitute_tile, 4, 4 * _TILE_BYTES, 4),
    Kernel(wide_sum_tile, 4, STAGED_BYTES, 3),
    Kernel(thin_sum_tile, 4, 2 * 4 * 8 * LANES, 6),
    Kernel(cholesky_panel, 16, 4 * 8 * LANES, 2),
    Kernel(householder_panel, 32, 0, 1),
)


def thread_of(number: int) -> Callable[[int, int, int, int, int, int], None]:
    """What one thread of this kernel runs, to be compiled."""
    function, warps = KERNELS[number][:2]
    tiles_per_block = 1 if number >= WIDE_SUM else warps

    def run(launch: int, count: int, tiles: int, block: int, thread: int, shared: int) -> None:
        team = Team(thread % LANES, LANES, thread // LANES, warps, shared)
        own = tiles_per_block * block + team.warp % tiles_per_block
        if own < tiles:
            command, tile = find_tile(launch, count, own)
            take_turn()
            function(team, command, tile)

    return run
