"""Arguments from users, checked and brought to one form. Nothing is modified."""

import math
import sys
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array, issparse

from h2dask._batch.blocks import Array


def is_dask_array(x: object) -> bool:
    """Whether x is one, found without importing `dask.array`, which slows every start."""
    return isinstance(x, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_cupy_array(x: object) -> bool:
    return isinstance(x, getattr(sys.modules.get("cupy"), "ndarray", ()))


def require_library(library: str, purpose: object, remedy: str) -> None:
    """Raise before any work is done, if an optional library is not installed."""
    if not find_spec(library):
        raise ValueError(f"{purpose} needs {library}; {remedy}")


def numbers(
    value: Any,
    name: str,
    *,
    allow_complex: bool = False,
    allow_missing: bool = False,
    origin: ArrayLike = 0,
) -> Array:
    """Any array-like as a NumPy array of finite floats, or of NaN where missing ones are allowed. A
    chunk of a larger array has an `origin` in it, from which errors count."""
    if value is None or issparse(value):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a dense array of numbers")
    if is_dask_array(value):
        value = value.compute()  # NumPy would drop its mask
    if is_cupy_array(value):
        value = value.get()
    if isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value)):
        value = np.ma.stack(value)  # NumPy would drop the rows' masks
    if np.ma.is_masked(value) and allow_missing:
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if np.ma.is_masked(value):
        where = (np.argwhere(np.ma.getmaskarray(value))[0] + origin).tolist()
        raise ValueError(f"{name}{where} is masked; drop those rows, or fill them in")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fc":
            if array.dtype.kind not in "biuO":
                raise TypeError(f"its type is {array.dtype}")
            if array.dtype.kind == "O" and hasattr(value, "isna"):  # pandas' NA is no float
                array = np.where(value.isna(), np.nan, array)
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers, but {error}") from None
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} is complex; pass real numbers")
    if (wrong := np.isinf(array) if allow_missing else ~np.isfinite(array)).any():
        first = np.argwhere(wrong)[0]
        raise ValueError(
            f"{name}{(first + origin).tolist() or ''} is {array[tuple(first)]}; drop or replace "
            "the values that are not finite"
        )
    return array


def check_points(points: Any, name: str = "points") -> Array:
    """An (n, d) array of doubles."""
    array = numbers(points, name).astype(np.float64, copy=False)
    check_shape_of_points(array.shape, name)
    check_extent(max(array.max(), -array.min()), name)
    return array.reshape(len(array), -1)


def check_shape_of_points(shape: tuple[int, ...], name: str = "points") -> None:
    if len(shape) not in (1, 2):
        raise ValueError(f"{name} has shape {shape}; it must be (n, d), or (n,) in 1D")
    if not all(shape):
        raise ValueError(f"{name} is empty, with shape {shape}; pass at least one point")
    if len(shape) == 2 and shape[1] > (3 if shape[0] <= 3 else 100 * shape[0]):
        raise ValueError(
            f"{name} has shape {shape}, which looks transposed; pass one point per row, "
            f"as `{name}.T`"
        )


def check_extent(largest: float, name: str = "points") -> None:
    if largest and not 1e-140 < largest < 1e140:
        raise ValueError(
            f"{name} has coordinates of up to {largest:.0e}, whose squares a double cannot hold; "
            "change their unit, and that of the kernel's length"
        )


def check_kernel(kernel: Any) -> Any:
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel is {kernel!r}; pass `kernels.Exponential(0.1)`, say, or a k(X, Y)")
    return kernel


def check_vectors(x: Any, n: int, name: str) -> Array:
    """An (n,) or (n, k) array, real or complex."""
    array = numbers(x, name, allow_complex=True)
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(f"{name} has shape {array.shape}; it must be ({n},) or ({n}, k)")
    return array


def check_nugget(
    nugget: Any, n: int, *, allow_complex: bool = False, name: str = "nugget"
) -> Array:
    """One number in double precision for each point."""
    array = numbers(nugget, name, allow_complex=allow_complex)
    array = array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {array.shape}; it must be a number, or of shape ({n},)")
    return np.broadcast_to(array, n)


def check_correction(
    correction: Any, n: int, name: str = "correction"
) -> tuple[Array, csr_array | None]:
    """The correction's diagonal, and its other entries if it has any."""
    if not issparse(correction):
        if np.ndim(correction) == 2:
            raise TypeError(f"{name} is a dense matrix; pass it as a `scipy.sparse.csr_array`")
        return check_nugget(correction, n, allow_complex=True, name=name), None
    if correction.shape != (n, n):
        raise ValueError(f"{name} has shape {correction.shape}; it must be ({n}, {n})")
    entries = coo_array(correction)
    values = numbers(entries.data, f"{name}.data", allow_complex=True)
    values = values.astype(np.result_type(values, np.float64))
    (i, j), diagonal = entries.coords, np.zeros(n, values.dtype)
    np.add.at(diagonal, i[i == j], values[i == j])
    rest = csr_array((values[i != j], (i[i != j], j[i != j])), (n, n))
    rest.eliminate_zeros()  # only now, since repeated entries may have cancelled
    return diagonal, rest if rest.nnz else None


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False")
    return bool(value)


def check_tolerance(value: Any, name: str = "tol") -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}; pass a number such as 1e-6")
    if not 0 <= float(value) < 1:
        raise ValueError(f"{name} is {value}; it must be at least 0 and below 1, such as 1e-6")
    return float(value)


def check_positive(value: Any, name: str) -> float:
    number = numbers(value, name)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} is {value!r}; pass one positive number")
    return float(number)


def check_count(value: Any, name: str, *, such_as: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; pass a whole number such as {such_as}")
    if int(value) < 1:
        raise ValueError(f"{name} is {value}; it must be at least 1, such as {such_as}")
    return int(value)


def check_structure(leaf_size: Any, eta: Any) -> tuple[int, float | None]:
    leaf_size = check_count(leaf_size, "leaf_size", such_as=64)
    if eta is None:
        return leaf_size, None
    if isinstance(eta, bool) or not isinstance(eta, Real):
        raise TypeError(f"eta is {eta!r}; pass a number such as 0.9")
    if not 0 < float(eta) < math.inf:
        raise ValueError(f"eta is {eta}; it must be positive and finite, such as 0.9")
    return leaf_size, float(eta)


def check_size(size: Any) -> tuple[int, ...]:
    """A number of draws, as NumPy's generators take it."""
    shape = () if size is None else tuple(size) if np.iterable(size) else (size,)
    message = f"size is {size!r}; pass a number of draws, or a tuple of them"
    if not all(isinstance(count, Integral) for count in shape):
        raise TypeError(message)
    if min(shape, default=0) < 0:
        raise ValueError(message)
    return shape


def check_dtype(dtype: Any) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64, np.complex64, np.complex128):
        raise ValueError(
            f"dtype is {np.dtype(dtype)}; use float64 or float32, or their complex types"
        )
    return np.dtype(dtype)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}")
    return value
