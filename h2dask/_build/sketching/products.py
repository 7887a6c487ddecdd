"""The user's product, applied to random blocks and checked against the entries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.sketching.samples import BLOCK
from h2dask._checks import numbers
from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import Truth
from h2dask._matrix.exact import exact_rows
from h2dask._runtime.engine import Engine

Product = Callable[[Array], Any]

_CHECKED_ROWS = 16
_MOST_DISAGREEMENT = 1e-2
_NOISE_MARGIN = 4  # white noise has singular values of up to about three times its entries
_ROUNDING = 1e-12  # relative noise that a correct product may have


def draw(matvec: Product, n: int, number: int) -> Array:
    """[A Ω, Ω] for the random block of this number, in the caller's order."""
    out = np.empty((n, 2 * BLOCK))
    out[:, BLOCK:] = omega = np.random.default_rng(number).standard_normal((n, BLOCK))
    product = numbers(matvec(omega), "matvec(X)")
    if product.shape != (n, BLOCK):
        raise ValueError(
            f"matvec returned shape {product.shape} for X of shape {(n, BLOCK)}; it must "
            "multiply every column of X"
        )
    out[:, :BLOCK] = product
    return out


def noise_floor(truth: Truth, samples: Array, threshold: float, engine: Engine) -> float:
    """The singular value below which samples show only the product's own error. It warns
    if that is above `threshold`."""
    rows, exact = exact_rows(truth, _CHECKED_ROWS, samples[:, BLOCK:], engine)
    noise, size = (float(np.sqrt(np.mean(x**2))) for x in (samples[rows, :BLOCK] - exact, exact))
    finding = (
        f"`matvec` and `entries` differ by {noise / size if size else np.inf:.1e} of the product"
    )
    remedy = "check that both include the same diagonal, and use the order of `points`"
    if noise > _MOST_DISAGREEMENT * size:
        raise ValueError(f"{finding}, so they are not one matrix; {remedy}")
    if noise > max(threshold, _ROUNDING * size):
        warn_inaccurate(
            f"{finding}, which limits the matrix's accuracy; {remedy}. If `matvec` is "
            "approximate, pass a larger `tol`, or leave `matvec` out"
        )
    return _NOISE_MARGIN * noise
