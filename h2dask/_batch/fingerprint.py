"""A hash of everything that goes into a function's machine code.

Numba freezes each global that a function names, and inlines its callees, but its cache notices
changes to neither. So the names are followed here, through functions, closures and classes, to the
values that they have in this process. That covers constants from any file, and those that depend on
the machine, and leaves out comments and all code that only Python runs.
"""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}  # known by name
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def _is_followed(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> list[str]:
    """The globals and attributes that this code names, with those of the functions inside it."""
    inside = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inside for name in _names(each))]


def _named_in(namespace: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _contents(definition: Any) -> tuple[Any, ...]:
    """What a function or a class is made of."""
    if isinstance(definition, type):
        members = vars(definition).items()
        own = {name: x for name, x in members if not name.startswith("__") or callable(x)}
        return definition.__bases__, own
    names = _names(definition.__code__)
    used = _named_in(definition.__globals__, names)
    modules = [x for x in used.values() if isinstance(x, ModuleType) and _is_followed(x.__name__)]
    return (
        definition.__code__,
        (definition.__defaults__, definition.__kwdefaults__),
        [cell.cell_contents for cell in definition.__closure__ or ()],
        used,
        [_named_in(vars(module), names) for module in modules],
    )


def _parts(value: Any) -> Any:
    """The values that a compound one consists of, or None for a simple one."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, repr((value.co_names, value.co_varnames))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, types.Type):  # of a record, the order of the fields matters too
        return str(value), getattr(value, "instance_class", None), getattr(value, "types", ())
    if hasattr(value, "__wrapped__"):  # an intrinsic, an entry point or a class method
        return (value.__wrapped__,)
    return vars(value).items() if _is_followed(type(value).__module__) else None


def _spelled(value: Any, definitions: list[Any]) -> Iterator[str]:
    """The value as text. Functions and classes stand by name, and are added to `definitions`."""
    if isinstance(value, FunctionType | type):
        if _is_followed(value.__module__):
            definitions.append(value)
        yield f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, int | float | complex | str | bytes | None):
        yield repr(value)
    elif (parts := _parts(value)) is None:
        yield _ADDRESS.sub("", repr(value))
    else:
        yield "("
        for part in (type(value), *parts):
            yield from _spelled(part, definitions)
        yield ")"


def _hashed(value: Any) -> tuple[bytes, list[Any]]:
    """The hash of a value's own text, and the functions and classes that it refers to."""
    definitions: list[Any] = []
    return hashlib.sha256(" ".join(_spelled(value, definitions)).encode()).digest(), definitions


@cache  # Numba, too, reads a function's globals only once
def _hashed_definition(definition: Any) -> tuple[bytes, list[Any]]:
    return _hashed(_contents(definition))


def fingerprint(value: Any) -> str:
    """A hash of a value, and of all functions, classes and constants that it leads to."""
    first, pending = _hashed(value)
    digest, places = hashlib.sha256(first), dict[Any, int]()
    while pending:
        if (definition := pending.pop()) not in places:
            places[definition] = len(places)
            own, others = _hashed_definition(definition)
            digest.update(own)
            pending += others
        digest.update(b"%d," % places[definition])  # closures of one name are told apart
    return digest.hexdigest()[:16]
