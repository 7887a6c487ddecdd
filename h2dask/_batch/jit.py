"""How functions are compiled and cached."""

import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from h2dask._batch.cache import CheckedCache
from h2dask._batch.linking import linking_options
from h2dask._batch.native import BLAS_BITS, BLAS_COPIES_SMALL_BLOCKS, HAS_AVX512

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

# Hold every view, look-up and write to its bounds. It is for tests: slower, and compiled apart.
CHECKED = os.environ.get("H2DASK_CHECK_BOUNDS", "0") != "0"
_OPTIONS["boundscheck"] = CHECKED


@cache
def _fingerprint(folder: Path) -> str:
    """A hash of the compiled sources that a function in `folder` may call, and of their BLAS."""
    digest = hashlib.sha256(bytes([BLAS_BITS, CHECKED, BLAS_COPIES_SMALL_BLOCKS, HAS_AVX512]))
    for path in sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        text = path.read_bytes()
        if b"_batch.jit import" in text or b"numba" in text:
            digest.update(text)
    return digest.hexdigest()[:8]


def _entry_point(function: Function, *, nogil: bool) -> Function:
    # Numba's cache misses an edit to a callee in another file, but it is filed by name.
    function.__qualname__ += "_" + _fingerprint(Path(inspect.getfile(function)).parent)
    dispatcher: Any = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable, so every process compiles
        dispatcher._cache = CheckedCache(function)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """An entry point from Python: releases the GIL, and is cached on disk."""
    return _entry_point(function, nogil=True)


def brief(function: Function) -> Function:
    """As `compiled`, for microseconds of work. It keeps the GIL, which takes longer to get back."""
    return _entry_point(function, nogil=False)


def inner(function: Function) -> Function:
    """A function for compiled callers only. It cannot allocate arrays, and compiles faster."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, **linking_options(), **_OPTIONS}
    return cast(Function, register_jitable(**options)(function))
