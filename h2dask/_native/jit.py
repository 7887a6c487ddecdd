"""How functions are compiled and cached.

`cache` and `linking` improve on Numba through its private classes. Where those have changed, each
gives way to what Numba does by itself, which takes longer and may round differently.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from h2dask._native.intrinsics import BLAS_BITS, HAS_AVX512, PREFERS_TILES

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

# Hold every view, look-up and write to its bounds. It is for tests: slower, and compiled apart.
CHECKED = os.environ.get("H2DASK_CHECK_BOUNDS", "0") != "0"
_OPTIONS["boundscheck"] = CHECKED

_logger = logging.getLogger("h2dask")


@cache
def _inner_options() -> dict[str, Any]:
    try:
        from h2dask._native.linking import linking_options

        return linking_options() | _OPTIONS
    except (ImportError, AttributeError, TypeError) as error:
        _logger.info("h2dask: Numba has changed, so compiling takes longer: %s", error)
        return _OPTIONS


@cache
def _package_hash() -> str:
    """A hash of all the package's sources, and of what they assume of this machine."""
    digest = hashlib.sha256(bytes([BLAS_BITS, CHECKED, PREFERS_TILES, HAS_AVX512]))
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _with_checked_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    from h2dask._native.cache import CheckedCache

    dispatcher: Any = numba.njit(**options)(function)
    del dispatcher._cache  # fails if Numba has renamed it, and would pass over ours
    dispatcher._cache = CheckedCache(function, (options, _inner_options()))
    return dispatcher


def _with_numbas_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    # It misses a change to a callee or a constant, but it is filed by name.
    function.__qualname__ += "_" + _package_hash()
    return numba.njit(cache=True, **options)(function)


def _entry_point(function: Function, *, nogil: bool) -> Function:
    options = {"nogil": nogil, **_OPTIONS}
    with suppress(RuntimeError, OSError):  # no folder is writable, so every process compiles
        try:
            return cast(Function, _with_checked_cache(function, options))
        except (ImportError, AttributeError, TypeError):
            return cast(Function, _with_numbas_cache(function, options))
    return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """An entry point from Python: releases the GIL, and is cached on disk."""
    return _entry_point(function, nogil=True)


def brief(function: Function) -> Function:
    """As `compiled`, for microseconds of work. It keeps the GIL, which takes longer to get back."""
    return _entry_point(function, nogil=False)


def inner(function: Function) -> Function:
    """A function for compiled callers only. It cannot allocate arrays, and compiles faster."""
    try:
        from h2dask._native.linking import register_once

        register_once(function, _inner_options())
    except (ImportError, AttributeError, TypeError):
        register_jitable(**_inner_options())(function)
    return function
