"""A built-in kernel and its nugget as a vector: radians for angles, and else logarithms."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels import Kernel, Power
from h2dask.kernels._kernels import _Product, _Scaled, _Sum, _Tied, fields_of, with_fields

USUAL = ("length", "variance", "nugget")  # what `optimize=True` fits
PARAMETERS = (*USUAL, "angles", "nu", "exponent", "scale")


class Model(NamedTuple):
    kernel: Kernel
    nugget: float  # the mean, if each site has its own

    def times(self, factor: float) -> "Model":
        return Model(_scaled(self.kernel, factor), factor * self.nugget)


class Entry(NamedTuple):
    """One field's place in the vector. A variogram's `scale` is of the kind "variance"."""

    path: str
    kind: str
    owner: Any  # the kernel that has the field
    value: Array
    free: Array  # which of its numbers are in the vector
    axes: tuple[int, ...] | None = None  # as in `_Tied`, if it is within one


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


def _free(kernel: Any, kind: str, value: Array) -> Array:
    """Which of a field's numbers may be fitted. An infinite length is held, and so is a
    variogram's first length, which its scale makes redundant."""
    free = np.isfinite(value.ravel()) | (kind != "length")
    if kind == "length" and isinstance(kernel, Power):
        free[free.argmax()] = False
    return free


def _entries(kernel: Any, path: str, *, held: bool) -> Iterator[Entry]:
    """The fields that can be fitted. `held` leaves out the first variance, as in a product's second
    factor, where it would be redundant."""
    if isinstance(kernel, _Scaled | _Tied):
        for entry in _entries(kernel.kernel, f"{path}kernel__", held=held):
            yield entry._replace(axes=kernel.axes) if isinstance(kernel, _Tied) else entry
    elif isinstance(kernel, _Sum | _Product):
        yield from _entries(kernel.left, f"{path}left__", held=held)
        yield from _entries(kernel.right, f"{path}right__", held=isinstance(kernel, _Product))
    else:
        for name, value in fields_of(kernel).items():
            kind = "variance" if name == "scale" else name
            if value is None:  # angles, which mean something only between unequal lengths
                value = {2: 0.0, 3: np.zeros(3)}.get(np.size(kernel.length))
            if value is not None and not (held and kind == "variance"):
                value = np.asarray(value, float)
                if (free := _free(kernel, kind, value)).any():
                    yield Entry(path + name, kind, kernel, value, free)


def subkernels(kernel: Kernel) -> dict[str, Kernel]:
    """The kernel and those within it, by the start of their fields' paths."""
    fields = fields_of(kernel).items()
    return {"": kernel} | {f"{path}__": part for path, part in fields if isinstance(part, Kernel)}


def with_a_length_per_axis(kernel: Kernel, dimension: int) -> Kernel | None:
    """The same function with each single length repeated, or None if there is none to repeat."""
    if dimension < 2 or any(isinstance(part, _Tied) for part in subkernels(kernel).values()):
        return None
    lengths = {path: value for path, value in fields_of(kernel).items() if path.endswith("length")}
    if not lengths or any(np.size(value) > 1 for value in lengths.values()):
        return None
    repeated = {path: np.resize(value or 1.0, dimension) for path, value in lengths.items()}
    return with_fields(kernel, repeated)


def has_parameter(kernel: Kernel, name: str) -> bool:
    kinds = {entry.kind for entry in _entries(kernel, "", held=False)}
    return name in kinds | {"nugget", "scale"}


def check_named(kernel: Kernel, names: Collection[str]) -> None:
    """Raise if the kernel lacks a parameter that `optimize` names."""
    for name in sorted(name for name in names if not has_parameter(kernel, name)):
        remedy = {
            "angles": "give it a length for each of two or three axes",
            "length": "use a kernel with a sill, or give Power a length for each axis",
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
        scalable = "nugget" in self.free or not self.given.nugget
        return self.may_profile and "variance" in self.free and scalable

    @cached_property
    def entries(self) -> list[Entry]:
        every = [*_entries(self.given.kernel, "", held=self.profiled)]
        nugget = np.asarray(self.given.nugget)
        every.append(Entry("nugget", "nugget", None, nugget, np.ones(1, bool)))
        return [entry for entry in every if entry.kind in self.free]

    @cached_property
    def kinds(self) -> Array:
        return np.array([e.kind for e in self.entries for _ in range(e.free.sum())], str)

    def vector(self, values: Array | None = None) -> Array:
        """The search's coordinates for these values, or by default for the given model."""
        if values is None:
            values = np.concatenate([[], *(e.value.ravel()[e.free] for e in self.entries)])
        logs = np.log(np.maximum(values, np.finfo(float).tiny))
        return np.where(self.kinds == "angles", np.radians(values), logs)

    @cached_property
    def places(self) -> list[slice]:
        """Where each entry lies in the vector."""
        ends = np.cumsum([0, *(entry.free.sum() for entry in self.entries)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def by_path(self, numbers: Array, held: float | None = None) -> dict[str, Any]:
        """One number for each place of the vector, in the shapes of the fields. What is not free
        keeps its value, or gets `held`."""
        fields = {}
        for entry, place in zip(self.entries, self.places, strict=True):
            value = entry.value.flatten() if held is None else np.full(entry.value.size, held)
            value[entry.free] = numbers[place]
            fields[entry.path] = value if entry.value.ndim else float(value[0])
        return fields

    @cached_property
    def _kernels(self) -> dict[bytes, Kernel]:
        """A cache of kernels. Making one is slow, and many vectors differ only in the nugget."""
        return {}

    def at(self, x: Array) -> Model:
        fits_nugget = "nugget" in self.free  # which then comes last
        if (key := x[: len(x) - fits_nugget].tobytes()) not in self._kernels:
            self._kernels[key] = self._kernel_at(x)
        return Model(self._kernels[key], math.exp(x[-1]) if fits_nugget else self.given.nugget)

    def _kernel_at(self, x: Array) -> Kernel:
        turning = self.kinds == "angles"  # half a turn about any axis changes nothing in 2D
        period = 180 if turning.sum() == 1 else 360
        degrees = (np.degrees(x) + period / 2) % period - period / 2
        fields = self.by_path(np.where(turning, degrees, np.exp(np.where(turning, 0, x))))
        fields.pop("nugget", None)
        return with_fields(self.given.kernel, fields)
