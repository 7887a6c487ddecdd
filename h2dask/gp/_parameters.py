"""A built-in kernel and its nugget as a vector of logarithms."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from h2dask._batch.blocks import Array
from h2dask.kernels import Kernel
from h2dask.kernels._kernels import _Product, _Scaled, _Sum

PARAMETERS = ("length", "variance", "nugget")
_Change = Callable[[str, float], float]


def _changed(kernel: Any, change: _Change, *, held: bool = False) -> Kernel:
    """The kernel with `change(name, value)` for each parameter, in a fixed order. `held` passes
    over the first variance, as in a product's second factor, where it would be redundant."""
    if isinstance(kernel, _Scaled):
        return replace(kernel, kernel=_changed(kernel.kernel, change, held=held))
    if isinstance(kernel, _Sum):
        return _Sum(_changed(kernel.left, change, held=held), _changed(kernel.right, change))
    if isinstance(kernel, _Product):
        left = _changed(kernel.left, change, held=held)
        return _Product(left, _changed(kernel.right, change, held=True))
    lengths = [change("length", length) for length in np.atleast_1d(kernel.length)]
    variance = kernel.variance if held else change("variance", kernel.variance)
    return replace(kernel, length=np.reshape(lengths, np.shape(kernel.length)), variance=variance)


def scaled(kernel: Any, factor: float) -> Kernel:
    """`factor` times the kernel, in the same form."""
    if isinstance(kernel, _Scaled):
        return replace(kernel, kernel=scaled(kernel.kernel, factor))
    if isinstance(kernel, _Sum):
        return _Sum(scaled(kernel.left, factor), scaled(kernel.right, factor))
    if isinstance(kernel, _Product):
        return _Product(scaled(kernel.left, factor), kernel.right)
    return replace(kernel, variance=factor * kernel.variance)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The `free` parameters of a model; the others stay as `kernel` and `nugget` have them."""

    kernel: Kernel
    nugget: Array  # a number, or one for each site
    free: Collection[str]

    @property
    def profiled(self) -> bool:
        """Whether the overall scale is free. It then has a closed form, and is not searched."""
        return "variance" in self.free and "nugget" in self.free

    def listed(self) -> tuple[Array, Array]:
        """The name and the value of each entry of the vector."""
        found: list[tuple[str, float]] = []

        def note(name: str, value: float) -> float:
            found.append((name, value))
            return value

        self._visit(note)
        return np.array([name for name, _ in found]), np.array([value for _, value in found])

    def at(self, logs: Array) -> tuple[Kernel, Array]:
        values = iter(np.exp(logs))
        return self._visit(lambda *_: next(values))

    def _visit(self, change: _Change) -> tuple[Kernel, Array]:
        def if_free(name: str, value: float) -> float:
            return change(name, value) if name in self.free else value

        kernel = _changed(self.kernel, if_free, held=self.profiled)
        if "nugget" not in self.free:
            return kernel, self.nugget
        mean = float(self.nugget.mean())
        return kernel, change("nugget", mean) * (self.nugget / mean if mean else self.nugget + 1)
