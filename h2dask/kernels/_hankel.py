"""What `_green` needs to know of a wavenumber. In 2D that includes a table of polynomials."""

from functools import lru_cache

import numpy as np
from scipy.special import hankel1e

from h2dask._batch.blocks import Array
from h2dask.kernels._green import HIGHEST, LOWEST, PIECE_BITS, TABLE
from h2dask.kernels._matern import aligned, fitted, nodes


@lru_cache(maxsize=4)
def _table(direction: complex) -> Array:
    """i H₀(z) and -i z H₁(z) along a ray. Without their factor exp(i z) neither oscillates, so
    pieces may grow with |z|, and one table serves every wavenumber on the ray."""
    z = direction * np.sqrt(nodes(np.arange(LOWEST, HIGHEST), PIECE_BITS))
    value, slope = 1j * hankel1e(0, z), -1j * z * hankel1e(1, z)
    parts = value.real, value.imag, slope.real, slope.imag
    return np.stack([*map(fitted, parts)], axis=-1).ravel()


@lru_cache(maxsize=8)
def wave_parameters(wavenumber: complex, *, tabulated: bool) -> Array:
    """The numbers that compiled code needs of a wave. Callers share them, so do not change them."""
    head = np.zeros(TABLE)
    head[:3] = wavenumber.real, wavenumber.imag, abs(wavenumber) ** 2
    return aligned([head, _table(wavenumber / abs(wavenumber))]) if tabulated else head
