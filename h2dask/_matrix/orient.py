"""From what a graph computes to what a caller means: any side, conjugated or not, unscaled."""

from collections.abc import Callable

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._vectors.columns import Operator, by_columns, in_order_of

TRANS = ("N", "T", "H")


def oriented(
    apply: Callable[[Array, int], Array],
    *,
    dtype: np.dtype,
    sides: int,
    scaling: Array | None,
    is_solve: bool,
    trans: str,
) -> Operator:
    """`apply(x, side)` is a product or a solve with diag(l) A diag(r), for the `scaling` (l, r), or
    on side 1 with its transpose. The result is the same with A, Aᵀ or Aᴴ, for any vectors."""
    side, conjugate = (trans != "N") * (sides - 1), trans == "H" and dtype.kind == "c"

    def operator(x: Array) -> Array:
        x = x.conj() if conjugate else x
        if scaling is None:
            y = by_columns(lambda block: apply(block, side), x, dtype)
        else:
            left, right = scaling[[side, 1 - side]].reshape(2, -1, *[1] * (x.ndim - 1))
            before, after = (left, right) if is_solve else (1 / right, 1 / left)
            before, after = in_order_of(x, before), in_order_of(x, after)
            y = after * by_columns(lambda block: apply(block, side), before * x, dtype)
            y = y.astype(np.result_type(dtype, x.dtype), copy=False)
        return y.conj() if conjugate else y

    return operator
