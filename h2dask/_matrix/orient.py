"""From what a graph computes to what a caller means: any side, conjugated or not, unbalanced."""

from collections.abc import Callable

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._matrix.vectors import Operator, by_columns

TRANS = ("N", "T", "H")


def oriented(
    apply: Callable[[Array, int], Array],
    *,
    dtype: np.dtype,
    sides: int,
    balance: Array | None,
    trans: str,
) -> Operator:
    """`apply(x, side)` is a product or a solve with diag(balance) A diag(balance)⁻¹, or on side 1
    with its transpose. The result is the same with A, Aᵀ or Aᴴ, for any vectors."""
    side, conjugate = (trans != "N") * (sides - 1), trans == "H" and dtype.kind == "c"

    def operator(x: Array) -> Array:
        x = x.conj() if conjugate else x
        if balance is None:
            y = by_columns(lambda block: apply(block, side), x, dtype)
        else:
            d = (1 / balance if side else balance).reshape(-1, *[1] * (x.ndim - 1))
            y = by_columns(lambda block: apply(block, side), x * d, dtype) / d
            y = y.astype(np.result_type(dtype, x), copy=False)
        return y.conj() if conjugate else y

    return operator
