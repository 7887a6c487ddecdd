"""A built-in kernel and its nugget as a vector: radians for angles, and else logarithms."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels import Kernel
from h2dask.kernels._fields import fields_of, with_fields
from h2dask.kernels._kernels import _Product, _Scaled, _Sum, _Tied

USUAL = ("length", "variance", "nugget")  # what `optimize=True` fits
PARAMETERS = (*USUAL, "angles", "nu", "exponent", "scale")


class Model(NamedTuple):
    kernel: Kernel
    nugget: Array  # a number, or one for each site

    def times(self, factor: float) -> "Model":
        return Model(_scaled(self.kernel, factor), factor * self.nugget)


class Entry(NamedTuple):
    """One field's place in the vector. A variogram's `scale` is of the kind "variance"."""

    path: str
    kind: str
    owner: Any  # the kernel that has the field
    value: Array


def _amplitude(kernel: Any) -> str:
    return "variance" if hasattr(kernel, "variance") else "scale"


def _scaled(kernel: Any, factor: float) -> Kernel:
    """`factor` times the kernel, in the same form."""
    if isinstance(kernel, _Scaled | _Tied):
        return replace(kernel, kernel=_scaled(kernel.kernel, factor))
    if isinstance(kernel, _Sum):
        return _Sum(_scaled(kernel.left, factor), _scaled(kernel.right, factor))
    if isinstance(kernel, _Product):
        return _Product(_scaled(kernel.left, factor), kernel.right)
    return with_fields(kernel, {_amplitude(kernel): factor * getattr(kernel, _amplitude(kernel))})


def _entries(kernel: Any, path: str, *, held: bool) -> Iterator[Entry]:
    """`held` passes over the first variance, as in a product's second factor, where it would be
    redundant."""
    if isinstance(kernel, _Scaled | _Tied):
        yield from _entries(kernel.kernel, f"{path}kernel__", held=held)
    elif isinstance(kernel, _Sum | _Product):
        yield from _entries(kernel.left, f"{path}left__", held=held)
        yield from _entries(kernel.right, f"{path}right__", held=isinstance(kernel, _Product))
    else:
        for name, value in fields_of(kernel).items():
            kind = "variance" if name == "scale" else name
            if value is None:  # angles, which mean something only between unequal lengths
                value = {2: 0.0, 3: np.zeros(3)}.get(np.size(kernel.length))
            if value is not None and not (held and kind == "variance"):
                yield Entry(path + name, kind, kernel, np.asarray(value, float))


def check_named(kernel: Kernel, names: Collection[str]) -> None:
    """That the kernel has what `optimize` names."""
    kinds = {entry.kind for entry in _entries(kernel, "", held=False)} | {"nugget", "scale"}
    for name in sorted(set(names) - kinds):
        remedy = {
            "angles": "give it a length for each of two or three axes",
            "nu": "use Matern",
            "exponent": "use Power",
        }
        raise ValueError(
            f"{kernel} has no {name} to fit; {remedy.get(name, 'name only what it has')}"
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    """The `free` parameters of a model; the others stay as `given` has them."""

    given: Model
    free: Collection[str]
    may_profile: bool = True

    @property
    def profiled(self) -> bool:
        """Whether the overall scale is free. It then has a closed form, and is not searched."""
        scalable = "nugget" in self.free or not self.given.nugget.any()
        return self.may_profile and "variance" in self.free and scalable

    @cached_property
    def entries(self) -> list[Entry]:
        every = [*_entries(self.given.kernel, "", held=self.profiled)]
        every.append(Entry("nugget", "nugget", None, np.asarray(self.given.nugget.mean())))
        return [entry for entry in every if entry.kind in self.free]

    @cached_property
    def kinds(self) -> Array:
        return np.array([e.kind for e in self.entries for _ in range(e.value.size)], str)

    def vector(self, values: Array | None = None) -> Array:
        """For these values, or the given ones."""
        if values is None:
            values = np.concatenate([[], *(entry.value.ravel() for entry in self.entries)])
        logs = np.log(np.maximum(values, np.finfo(float).tiny))
        return np.where(self.kinds == "angles", np.radians(values), logs)

    def by_path(self, numbers: Array) -> dict[str, Any]:
        """One number for each place of the vector, in the shapes of the fields."""
        parts = np.split(
            numbers, np.cumsum([entry.value.size for entry in self.entries], dtype=int)
        )
        return {
            entry.path: part if entry.value.ndim else float(part[0])
            for entry, part in zip(self.entries, parts, strict=False)
        }

    def at(self, x: Array) -> Model:
        turning = self.kinds == "angles"  # half a turn about any axis changes nothing in 2D
        period = 180 if turning.sum() == 1 else 360
        degrees = (np.degrees(x) + period / 2) % period - period / 2
        fields = self.by_path(np.where(turning, degrees, np.exp(np.where(turning, 0, x))))
        nugget = self.given.nugget
        if "nugget" in fields:
            nugget = fields.pop("nugget") * (nugget / nugget.mean() if nugget.any() else nugget + 1)
        return Model(with_fields(self.given.kernel, fields), np.asarray(nugget))
