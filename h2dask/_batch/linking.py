"""Compiling a function that only other compiled functions call.

Numba optimizes each function together with all its callees, and makes machine code of the lot. Ours
nest eight deep, so most of that work would be repeated and thrown away. Here such a function stays
as it was lowered until an entry point links it in, which halves the first run.
"""

from typing import Any

from numba.core import codegen, compiler

_HOOKS = ("_optimize_final_module", "_finalize_final_module")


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


class _Pipeline(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = library or _ForLinking(_WithoutEnvironments(target.codegen()), "h2dask")
        super().__init__(typing, target, library, *rest)


def linking_options() -> dict[str, Any]:
    """For `numba.jit`. A Numba that is arranged otherwise compiles as it always does."""
    known = all(hasattr(codegen.JITCodeLibrary, name) for name in _HOOKS)
    return {"pipeline_class": _Pipeline} if known else {}
