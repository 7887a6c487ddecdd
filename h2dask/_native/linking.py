"""Compiling a function that only other compiled functions call.

Numba optimizes each function together with all its callees, and makes machine code of the lot. Ours
nest eight deep, so most of that work would be repeated and thrown away. Here such a function stays
as it was lowered until an entry point links it in, which halves the first run.
It relies on Numba's private classes, so importing it may fail.
"""

import inspect
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, registry, types
from numba.core.typing import templates

_METHODS = (
    "_optimize_final_module",
    "_finalize_final_module",
    "_ensure_finalized",
    "get_pointer_to_function",
)
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}  # no reference counts, and no entry from C


class _WithoutEnvironments:
    """A code generator for code that is not loaded, and so has nowhere to keep its environment."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def set_env(self, *_: Any) -> None:
        pass


class _ForLinking(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _AsWritten(_ForLinking):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


def _library(target: Any, kind: type) -> Any:
    """A library that is only linked. None lets Numba make its own."""
    try:
        library = kind(_WithoutEnvironments(target.codegen()), "h2dask")
    except (AttributeError, TypeError):
        return None
    return library if hasattr(library, "_finalized") else None


class _Pipeline(compiler.Compiler):
    _kind: type = _ForLinking

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _library(target, self._kind), *rest)


class _PlainPipeline(_Pipeline):
    _kind = _AsWritten


def linking_options(*, optimized: bool = True) -> dict[str, Any]:
    """The options for `numba.jit`, as far as this Numba has all that they rely on. Code for a GPU
    must not be `optimized` for the CPU on the way."""
    options: dict[str, Any] = {
        name: value for name, value in _LEAN.items() if hasattr(registry.cpu_target.options, name)
    }
    if (
        all(hasattr(codegen.JITCodeLibrary, name) for name in _METHODS)
        and hasattr(codegen.JITCPUCodegen, "set_env")
        and [*inspect.signature(compiler.Compiler).parameters][2:3] == ["library"]
    ):
        options["pipeline_class"] = _Pipeline if optimized else _PlainPipeline
    return options


class _ByTypes(dict[Any, Any]):
    """Numba's keys end with the caller's options. Ours all lead to the same code."""

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return super().__getitem__(key[:3])

    def __setitem__(self, key: tuple[Any, ...], value: Any) -> None:
        super().__setitem__(key[:3], value)


def register_once(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """As `register_jitable`, but compiled once for each signature, whoever calls it."""
    options = {"nopython": True, "no_cpython_wrapper": True, **options}
    template = templates.make_overload_template(
        function, lambda *args, **named: function, options, strict=False, inline="never"
    )
    template._impl_cache = _ByTypes(template._impl_cache)
    templates.infer_global(function, types.Function(templates.infer(template)))
