"""A model's free parameters as a vector, in which the likelihood is smooth and has no units.

Lengths, variances and orders are logarithms, and lone angles are radians. Lengths and angles that
are both free describe any ellipsoid. But a circle has no angle, and with one column in seconds, all
angles that matter lie within a hair of 0 or 90 degrees. So the vector holds the ellipsoid's metric
as a triangle: a length for each column, and shears. Correlations between variables are such a
triangle too, which keeps their matrix definite.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.gp._model import Model
from h2dask.kernels import Kernel, Power, ThinPlate
from h2dask.kernels._kernels import _Product, _Scaled, _Sum, fields_of, with_fields
from h2dask.kernels._terms import rotation

USUAL = ("length", "variance", "nugget")  # what `optimize=True` fits
PARAMETERS = (*USUAL, "angles", "nu", "exponent", "scale")
WITHOUT_RANGE = Power | ThinPlate  # whose lengths only compare the axes
_TRIANGLES = ["shear", "correlation"]


class Entry(NamedTuple):
    """One field's place in the vector. A variogram's `scale` is of the kind "variance"."""

    path: str
    kind: str
    owner: Any  # the kernel that has the field, if one does
    value: Array
    free: Array  # which of its numbers are in the vector


def _triangle(entries: Array, size: int) -> Array:
    """The upper triangular matrix with these entries, and ones on its diagonal."""
    triangle = np.eye(size)
    triangle[np.triu_indices(size, 1)] = entries
    return triangle


def _off_diagonal(triangle: Array) -> Array:
    """The inverse of `_triangle`, once each column is divided by its diagonal entry."""
    return (triangle / np.abs(triangle.diagonal()))[np.triu_indices(len(triangle), 1)]


def _angles_of(axes: Array) -> Array:
    """The inverse of `rotation`."""
    first = math.atan2(axes[1, 0], axes[0, 0])
    if len(axes) == 2:
        return np.degrees([first])
    rest = rotation((math.degrees(first), 0, 0)).T @ axes
    return np.degrees(
        [first, math.atan2(-rest[2, 0], rest[0, 0]), math.atan2(-rest[1, 2], rest[1, 1])]
    )


def _ellipsoid(lengths: Array, shears: Array) -> tuple[Array, Array]:
    """The lengths and angles of a triangular metric, with the longest axis first."""
    _, inverses, rows = np.linalg.svd(_triangle(shears, len(lengths)) / lengths)
    axes = rows[::-1].T * np.copysign(1, rows[::-1].diagonal())
    axes[:, 1] *= np.sign(np.linalg.det(axes))
    return 1 / inverses[::-1], _angles_of(axes)


def _entries(kernel: Any, path: str, free: Collection[str], *, held: bool) -> Iterator[Entry]:
    """The fields that can be fitted. `held` leaves out the first variance, as in a product's second
    factor, where it would be redundant. An infinite length is held, and so is a variogram's first
    length, which its scale makes redundant."""
    if isinstance(kernel, _Scaled):
        yield from _entries(kernel.kernel, f"{path}kernel__", free, held=held)
    elif isinstance(kernel, _Sum | _Product):
        yield from _entries(kernel.left, f"{path}left__", free, held=held)
        yield from _entries(kernel.right, f"{path}right__", free, held=isinstance(kernel, _Product))
    elif isinstance(kernel, Kernel):
        fields, has_range = fields_of(kernel), not isinstance(kernel, WITHOUT_RANGE)
        lengths, kinds = np.array(fields["length"] or (), float), {"scale": "variance"}
        if lengths.size in (2, 3) and fields["angles"] is None:
            fields["angles"] = 0.0 if lengths.size == 2 else np.zeros(3)
        is_any_ellipsoid = {"length", "angles"} <= {*free} and (has_range or "variance" in free)
        if is_any_ellipsoid and lengths.size in (2, 3) and np.isfinite(lengths).all():
            root = np.linalg.qr(kernel._terms()[0][0].metric(lengths.size)).R
            root *= np.sign(root.diagonal())[:, None]
            fields |= {"length": 1 / root.diagonal(), "angles": _off_diagonal(root)}
            kinds["angles"] = "shear"
        for name, value in fields.items():
            if value is not None and not (held and name in ("variance", "scale")):
                movable = np.isfinite(np.ravel(value)) | (name != "length")
                movable[movable.argmax()] = has_range or name != "length"
                if movable.any():
                    numbers = np.array(value, float)
                    yield Entry(path + name, kinds.get(name, name), kernel, numbers, movable)


def has_parameter(kernel: Kernel, name: str) -> bool:
    return name in {"nugget", "scale", *(e.kind for e in _entries(kernel, "", (), held=False))}


def check_named(kernel: Kernel, names: Collection[str]) -> None:
    """Raise if the kernel lacks a parameter that `optimize` names."""
    for name in sorted(name for name in names if not has_parameter(kernel, name)):
        remedy = {
            "angles": "give it a length for each of two or three axes",
            "length": "use a kernel with a sill, or give it a length for each axis",
            "nu": "use Matern",
            "exponent": "use Power",
        }
        raise ValueError(
            f"{kernel} has no {name} to fit; {remedy.get(name, 'name only what it has')}"
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    """The `free` parameters of a model; the others stay as `given` has them. If the overall scale
    is `profiled`, it has a closed form, and is not in the vector."""

    given: Model
    free: Collection[str]
    profiled: bool

    @cached_property
    def entries(self) -> list[Entry]:
        kernel, nuggets, sills, _ = self.given
        every = [*_entries(kernel, "", self.free, held=self.profiled)]
        if sills is not None:  # they stand for the kernel's variances
            every = [entry for entry in every if entry.kind != "variance"]
            for term, matrix in enumerate(sills):
                movable = np.arange(len(matrix)) >= (self.profiled and not term)
                shears = _off_diagonal(np.linalg.cholesky(matrix).T)
                every.append(Entry(f"sills {term}", "variance", None, matrix.diagonal(), movable))
                every.append(Entry(f"ties {term}", "correlation", None, shears, shears == shears))
        every.append(Entry("nugget", "nugget", None, nuggets, np.ones(len(nuggets), bool)))
        return [entry for entry in every if entry.kind in (*self.free, *_TRIANGLES)]

    @cached_property
    def kinds(self) -> Array:
        return np.array([e.kind for e in self.entries for _ in range(e.free.sum())], str)

    @cached_property
    def places(self) -> list[slice]:
        """Where each entry lies in the vector."""
        ends = np.cumsum([0, *(entry.free.sum() for entry in self.entries)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def vector(self, values: Array | None = None) -> Array:
        """The search's coordinates for these values, or by default for the given model."""
        if values is None:
            values = np.concatenate([[], *(e.value.ravel()[e.free] for e in self.entries)])
        x = np.log(np.maximum(values, np.finfo(float).tiny))
        x = np.where(np.isin(self.kinds, _TRIANGLES), np.arcsinh(values), x)
        return np.where(self.kinds == "angles", np.radians(values), x)

    def at(self, x: Array) -> Model:
        fields: dict[str, Any] = {}
        for entry, place in zip(self.entries, self.places, strict=True):
            value = entry.value.flatten()
            if entry.kind == "angles":  # half a turn changes nothing in 2D
                period = 180 if value.size == 1 else 360
                value[:] = (np.degrees(x[place]) + period / 2) % period - period / 2
            else:
                value[entry.free] = (np.sinh if entry.kind in _TRIANGLES else np.exp)(x[place])
            fields[entry.path] = value if entry.value.ndim else float(value[0])
        for path, _, owner, *_ in (entry for entry in self.entries if entry.kind == "shear"):
            start = path.removesuffix("angles")
            lengths, fields[path] = _ellipsoid(fields[f"{start}length"], fields[path])
            if isinstance(owner, WITHOUT_RANGE):  # whose first length stays as it is
                ratio = owner.length[0] / lengths[0]
                exponent = fields.get(f"{start}exponent", getattr(owner, "exponent", 2))
                scale = fields.get(f"{start}scale", owner.scale) * ratio**exponent
                lengths, fields[f"{start}scale"] = lengths * ratio, scale
            fields[f"{start}length"] = lengths
        nuggets, sills = fields.pop("nugget", self.given.nuggets), self.given.sills
        if sills is not None:
            sills = sills.copy()
            for term, matrix in enumerate(sills):
                root = _triangle(fields.pop(f"ties {term}"), len(matrix))
                variances = fields.pop(f"sills {term}", matrix.diagonal())
                root *= np.sqrt(variances / (root**2).sum(axis=0))
                sills[term] = root.T @ root
        return Model(with_fields(self.given.kernel, fields), nuggets, sills, self.given.sphere)

    def standard_errors(self, information: Array) -> dict[str, Any]:
        """Each fitted field's standard error, from Fisher's information in the vector."""
        sizes = np.sqrt(np.maximum(information.diagonal(), 1e-100))
        curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
        root = axes / np.sqrt(np.maximum(curvatures, 1e-14)) / sizes[:, None]
        x, errors, step = self.vector(), {}, 1e-6
        models = [*map(self.at, (x, *(x + step * np.eye(len(x)))))]
        fields = [fields_of(model.kernel) | {"nugget": model.nuggets} for model in models]
        for path in (entry.path for entry in self.entries if entry.path in fields[0]):
            here, *moved = np.nan_to_num([each[path] for each in fields])
            changes = np.array(moved) - here
            changes = (changes + 90) % 180 - 90 if path.endswith("angles") else changes
            errors[path] = np.linalg.norm(root.T @ changes / step, axis=0)
        return errors
