"""What the host writes and the kernels read.

A command is a target block and a chain of terms. A launch runs one kernel on the commands of one
wave, each cut into tiles. One warp does a tile's whole chain in order, so there are no atomics, and
every run gives the same bits. Addresses are the device's, and strides are in bytes. Links count
from the record that holds them, so that a tape can be copied elsewhere.
"""

from typing import Any

import numpy as np

from h2dask._batch.device import COMPLEX
from h2dask._batch.lowrank import SKETCH_COPIES
from h2dask._gpu.memory import layout, pieces, words_at
from h2dask._native.jit import inner

# The kernels. The last four take a thread block for a tile, and the others a warp.
SUM, FOLD, EVALUATE, NORMS, SUBSTITUTE, WIDE_SUM, THIN_SUM, CHOLESKY, HOUSEHOLDER = range(9)
KERNELS = HOUSEHOLDER + 1
TILE = 32  # rows and columns; also the columns that a factorization takes at a time
AT_ONCE = 4  # entries of a row that a thread evaluates, which spreads the cost of reading a program

command_at, COMMAND = layout(
    start="i8",
    first="i8",  # term, or 0
    last="i8",  # term, by its address on the host
    rows="i4",
    cols="i4",
    down="i4",
    along="i4",
    wave="i4",
    kernel="i1",
    kind="i1",
    keeps="i1",  # whether the terms are added to what is there
)

# Every term starts with a link to the next, or 0. SUM has two sorts, told apart by `depth`.
product_at, PRODUCT = layout(
    next="i8",
    depth="i4",
    kind="i4",
    alpha="f8",
    a="i8",
    b="i8",
    a_down="i4",
    a_along="i4",
    b_down="i4",
    b_along="i4",
)
addend_at, ADDEND = layout(
    next="i8",
    depth="i4",  # 0
    kind="i4",
    alpha="f8",
    a="i8",
    a_down="i4",
    a_along="i4",
    picks="i8",  # or 0
)
# Lists with an entry for each row or column of the target. Any may be 0.
picks_at, PICKS = layout(rows="i8", cols="i8", row_factors="i8", col_factors="i8")

folding_at, FOLDING = layout(
    next="i8", a="i8", weights="i8", seed="i8", first="i8", cols="i4", a_along="i4"
)
entries_at, ENTRIES = layout(
    next="i8",
    program="i8",
    coordinates="i8",
    dimension="i8",
    rows="i8",
    cols="i8",
    row_factors="i8",  # for each point, or 0
    col_factors="i8",
    failure="i8",  # a word that is set if an entry is not finite
)
# The target has a norm for each run of `group` columns of a real block.
norms_at, NORMS_OF = layout(
    next="i8", a="i8", rows="i4", cols="i4", a_along="i4", kind="i4", group="i8"
)
# The target is divided from the right by a lower triangle, or by its transpose.
triangle_at, TRIANGLE = layout(next="i8", a="i8", a_along="i8", is_transposed="i8")
# The target gets the next columns of Cholesky's factor of `a`, with their rows as they are in `a`.
pivoting_at, PIVOTING = layout(
    next="i8",
    a="i8",
    left="i8",  # what is left of the diagonal, and -inf for the pivots so far
    order="i8",  # gets each column's pivot, or -1 once none is above `least`
    least="f8",
    fixed="i8",  # the first pivot if they are taken in turn, and else -1
)
# The target A becomes R = (I - Z Vᵀ) A.
reflectors_at, REFLECTORS = layout(next="i8", v="i8", z="i8")


@inner
def first_term(command: int) -> int:
    return command_at(command).first and command + command_at(command).first


@inner
def next_term(term: int) -> int:
    return words_at(term)[0] and term + words_at(term)[0]


@inner
def parts_of(kind: int) -> int:
    return 2 if kind & COMPLEX else 1


@inner
def tile_count(command: Any) -> int:
    if command.kernel >= CHOLESKY:
        return 1
    if command.kernel == NORMS:
        return command.cols
    side = 2 * TILE if command.kernel == WIDE_SUM else TILE
    across = pieces(command.cols, side) * parts_of(command.kind)
    if command.kernel == FOLD:
        across = SKETCH_COPIES * pieces(command.cols // SKETCH_COPIES, TILE)
    return pieces(command.rows, side) * across


@inner
def place_of_tile(command: Any, tile: int, side: int) -> tuple[int, int, int]:
    """Its top, its left, and whether it is of the imaginary parts."""
    part, tile = (tile & 1, tile >> 1) if command.kind & COMPLEX else (0, tile)
    down = pieces(command.rows, side)
    left = np.int64(np.uint32(tile) // np.uint32(down))  # which a GPU divides far faster
    return side * (tile - left * down), side * left, part  # type: ignore[return-value]


@inner
def find_tile(launch: int, count: int, number: int) -> tuple[int, int]:
    """A tile's command, and its number there. A launch lists each command after its first tile."""
    words, low = words_at(launch), 0
    while count > 1:
        half = count >> 1
        low, count = (
            (low + half, count - half) if words[2 * (low + half)] <= number else (low, half)
        )
    return launch + 16 * low + words[2 * low + 1], number - words[2 * low]
