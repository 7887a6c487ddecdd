"""The Matérn covariance of any order as a table of polynomials, for compiled code."""

import math
from functools import lru_cache

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.lanes import REGISTER
from h2dask.kernels._radial import MOST_HALVINGS, PIECE_BITS, TABLE_HEAD
from h2dask.kernels._terms import matern

_NODES = 0.5 * np.cos(np.pi * (np.arange(REGISTER) + 0.5) / REGISTER)


def nodes(doublings: Array, piece_bits: int) -> Array:
    """A row of Chebyshev nodes for each of the 2**piece_bits pieces of each of these doublings."""
    places = 1 + (np.arange(1 << piece_bits)[:, None] + 0.5 + _NODES) / (1 << piece_bits)
    return np.ldexp(places, doublings[:, None, None]).reshape(-1, REGISTER)


def fitted(values: Array) -> Array:
    """For each row of values at the `nodes`, the coefficients of the polynomial through them."""
    middle = values[:, REGISTER // 2].copy()  # taken off first, so that it is rounded only once
    rows = np.linalg.solve(np.vander(_NODES, increasing=True), (values - middle[:, None]).T).T
    rows[:, 0] += middle
    return rows


def aligned(parts: list[Array]) -> Array:
    """The parts joined, so that each polynomial of a table is one cache line."""
    size = sum(map(len, parts))
    room = np.empty(size + REGISTER)
    return np.concatenate(parts, out=room[-room.ctypes.data // 8 % REGISTER :][:size])


@lru_cache(maxsize=8)
def _polynomials(nu: float) -> tuple[float, float, Array]:
    """The pieces shrink toward distance 0, so its singularity costs no accuracy."""
    lowest = max(math.floor(-60 / min(nu, 1)), -1022)  # where 1 - c sᵛ is 1
    doublings = np.arange(lowest, 64)
    doublings = doublings[matern(2.0 ** (doublings / 2), nu) > 2**-MOST_HALVINGS]
    rows = fitted(matern(np.sqrt(nodes(doublings, PIECE_BITS)), nu))
    rows[0] = np.eye(REGISTER)[0]
    return 2.0**lowest, 2.0 ** (doublings[-1] + 1), np.vstack([rows, np.zeros(REGISTER)])


def matern_table(nu: float, amplitude: float) -> Array:
    low, high, rows = _polynomials(nu)
    return np.concatenate([np.resize([low, high], TABLE_HEAD), amplitude * rows.ravel()])
