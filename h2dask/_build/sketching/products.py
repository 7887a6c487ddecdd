"""The user's product, applied to random blocks and checked against the entries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.sketching.samples import BLOCK
from h2dask._checks import numbers
from h2dask._errors import warn_inaccurate
from h2dask._matrix.data import ExactOperator
from h2dask._matrix.source import Source
from h2dask._policy.sampling import PRODUCT_ROWS
from h2dask._policy.thresholds import MOST_DISAGREEMENT, PRODUCT_NOISE_MARGIN, PRODUCT_ROUNDING
from h2dask._runtime.blas import one_blas_thread

Product = Callable[[Array], Any]


class Products(NamedTuple):
    """X -> A @ X, and for a nonsymmetric matrix, X -> Aᴴ @ X."""

    matvec: Product
    rmatvec: Product | None = None


def draw(products: Products, source: Source, number: int) -> Array:
    """Each side's product with the random block Ω of this number, and then Ω, in the caller's
    order. The products are those of the scaled matrix."""
    n, scaling = len(source.order), np.ones((2, len(source.order), 1))
    if source.scaling is not None:
        scaling[:, source.order, 0] = source.scaling
    omega = np.random.default_rng(number).standard_normal((n, BLOCK))
    blocks: list[Array] = []
    for side, name in enumerate(Products._fields[: source.sides]):
        y = getattr(products, name)(omega * scaling[1 - side])
        y = numbers(y, f"{name}(X)", allow_complex=source.is_complex)
        if y.shape != (n, BLOCK):
            raise ValueError(
                f"{name} returned shape {y.shape} for X of shape {(n, BLOCK)}; it must "
                "multiply every column of X"
            )
        blocks.append(scaling[side] * (y.conj() if side else y))
    return np.hstack([*blocks, omega], dtype=source.dtype)


def noise_floor(exact: ExactOperator, samples: Array, threshold: float) -> float:
    """The singular value below which samples show only the products' own error. It warns
    if that is above `threshold`."""
    return max(_side_floor(exact, samples, side, threshold) for side in range(exact.source.sides))


def _side_floor(operator: ExactOperator, samples: Array, side: int, threshold: float) -> float:
    source, n, name = operator.source, len(samples), Products._fields[side]
    rows = np.unique((np.arange(PRODUCT_ROWS) + 0.5) * n // PRODUCT_ROWS).astype(np.int64)
    omega = samples[source.order, -BLOCK:]
    found = samples[source.order[rows], side * BLOCK : (side + 1) * BLOCK]
    with one_blas_thread:
        exact = source.block(rows, np.arange(n), side) @ omega
    exact = exact + operator.nugget[rows, None] * omega[rows]
    noise, size = (float(np.sqrt(np.mean(abs(x) ** 2))) for x in (found - exact, exact))
    relative = noise / size if size else np.inf
    finding = f"`{name}` and `entries` differ by {relative:.1e} of the product"
    remedy = "check that both include the same diagonal, and use the order of `points`"
    if side:
        remedy = "check that it multiplies by the conjugate transpose, in the order of `points`"
    if noise > MOST_DISAGREEMENT * size:
        raise ValueError(f"{finding}, so they are not one matrix; {remedy}")
    if noise > max(threshold, PRODUCT_ROUNDING * size):
        warn_inaccurate(
            f"{finding}, which limits the matrix's accuracy; {remedy}. If `{name}` is "
            "approximate, pass a larger `tol`, or leave `matvec` out"
        )
    return PRODUCT_NOISE_MARGIN * noise
