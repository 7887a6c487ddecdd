"""A built-in kernel's fields by path, as scikit-learn names them: "length", "left__variance"."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from h2dask.kernels._kernels import Kernel


def fields_of(kernel: Any) -> dict[str, Any]:
    """Every field, at any depth. A user's own callable has none."""
    found: dict[str, Any] = {}
    if isinstance(kernel, Kernel) and is_dataclass(kernel):
        for name in (field.name for field in fields(kernel)):
            found[name] = getattr(kernel, name)
            found |= {f"{name}__{path}": v for path, v in fields_of(found[name]).items()}
    return found


def with_fields(kernel: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with these fields changed. All of one kernel's are checked together."""
    own = {path: value for path, value in changes.items() if "__" not in path}
    below: dict[str, dict[str, Any]] = {}
    for path in changes.keys() - own.keys():
        name, rest = path.split("__", 1)
        below.setdefault(name, {})[rest] = changes[path]
    if unknown := {*own, *below} - fields_of(kernel).keys():
        known = ", ".join(fields_of(kernel)) or "none, since it is not from `h2dask.kernels`"
        raise ValueError(f"{kernel} has no parameter {min(unknown)!r}; it has {known}")
    for name, deeper in below.items():
        own[name] = with_fields(own.get(name, getattr(kernel, name)), deeper)
    return replace(kernel, **own) if own else kernel
