"""Arithmetic on (n, k) arrays of columns. `Partitioned` registers its own forms of it."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array, like_kind, real_dtype

Operator = Callable[[Array], Array]

_MOST_ENTRIES = 1 << 26  # of the columns in one graph; its vectors take a few times that
TRANS = ("N", "T", "H")


@singledispatch
def by_rows(x: Any, function: Callable[..., Array], *others: Any) -> Any:
    """`function(x, *others)`, for a function that treats each row by itself."""
    return function(x, *others)


@singledispatch
def in_order_of(x: Any, array: Array) -> Any:
    """An array in the caller's order, as an operand for arithmetic with x."""
    return array


@singledispatch
def dots(a: Any, b: Any) -> Array:
    """The inner product of each pair of columns. BLAS's threads would change the last bits."""
    return np.einsum("ij,ij->j", a.conj(), b)


@singledispatch
def norms(a: Any) -> Array:
    """The norm of each column, even if its squares would overflow."""
    if a.dtype == np.float64:
        squares = np.einsum("ij,ij->j", a, a)
        if ((squares > 1e-250) & (squares < np.inf)).all():
            return np.sqrt(squares)
    largest = np.abs(a).max(axis=0).astype(np.float64)
    scaled = ratios(np.abs(a) if np.iscomplexobj(a) else a, largest)
    return largest * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))


@singledispatch
def magnitudes(x: Any) -> Array:
    """For each column, its largest magnitude or a modest multiple of that."""
    return np.abs(x).max(axis=0)


@singledispatch
def is_finite(x: Any) -> bool:
    return bool(np.isfinite(x).all())


def _as_matrix(x: Array) -> Array:
    return x if x.ndim == 2 else x.reshape(len(x), x.size // len(x))


def _split_parts(x: Array) -> Array:
    return _as_matrix(np.stack([x.real, x.imag], axis=-1))


def _joined_parts(columns: Array) -> Array:
    return columns[:, ::2] + 1j * columns[:, 1::2]


def as_real(x: Array) -> Array:
    """An (n,) or (n, k) array as real columns; a complex column becomes two."""
    return by_rows(x, _split_parts) if np.iscomplexobj(x) else _as_matrix(x)


def as_columns(x: Array, dtype: np.dtype) -> Array:
    """An (n,) or (n, k) array as the columns that a matrix of this type can take."""
    return _as_matrix(x) if dtype.kind == "c" else as_real(x)


def in_double(x: Array, dtype: np.dtype) -> Array:
    return as_columns(x, dtype).astype(like_kind(np.float64, dtype), copy=False)


def from_columns(columns: Array, like: Array) -> Array:
    """The inverse of `as_columns(like)`."""
    if np.iscomplexobj(like) and not np.iscomplexobj(columns):
        columns = by_rows(columns, _joined_parts)
    return columns if columns.shape == like.shape else columns.reshape(like.shape)


def _ratios(a: Array, b: Array) -> Array:
    if np.all(b):
        return np.divide(a, b, dtype=np.result_type(a, b, np.float64))
    return np.divide(
        a, b, out=np.zeros(np.shape(a), np.result_type(a, b, np.float64)), where=b != 0
    )


def ratios(a: Array, b: Array) -> Array:
    """a / b, and 0 where b is."""
    return by_rows(a, _ratios, b)


def worst_ratio(errors: Array, b: Array) -> float:
    """The largest relative error of any column of b, from the errors of `as_columns(b)`."""
    sizes = norms(_as_matrix(b))
    if len(errors) > len(sizes):
        errors = np.hypot(errors[::2], errors[1::2])
    return float(ratios(errors, sizes).max(initial=0))


def _scaled(x: Array, factors: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.multiply(x, factors, out=np.empty(x.shape, dtype), casting="same_kind")


def _in_range(apply: Callable[[Array], Array], x: Array, dtype: np.dtype) -> Array:
    """Single precision has little range, so its columns are scaled, exactly, to about 1."""
    if real_dtype(dtype) == np.float64:
        return apply(x.astype(dtype, copy=False))
    sizes = np.ldexp(1.0, np.frexp(magnitudes(x))[1].clip(-1000, 1000))
    result = apply(by_rows(x, _scaled, 1 / sizes, dtype))
    return by_rows(result, _scaled, sizes, np.result_type(dtype, x.dtype))


def by_columns(apply: Callable[[Array], Array], x: Array, dtype: np.dtype) -> Array:
    """Extend `apply`, a linear map of (n, k) arrays of `dtype`, to vectors, complex values and
    any number of columns. The result's type follows NumPy's rules."""
    columns, step = as_columns(x, dtype), max(_MOST_ENTRIES // len(x), 1)
    chunks = [
        _in_range(apply, columns[:, first : first + step], dtype)
        for first in range(0, columns.shape[1], step)
    ]
    if not chunks:
        chunks = [columns.astype(np.result_type(dtype, columns.dtype))]
    result = np.hstack(chunks) if len(chunks) > 1 else chunks[0]
    if not is_finite(result):
        raise ValueError(
            f"the result overflows {result.dtype}; change units so that the matrix and the "
            "vectors are nearer to 1"
        )
    return from_columns(result, x)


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
