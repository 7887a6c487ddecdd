"""The kernel classes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask._batch.blocks import Array
from h2dask.kernels._terms import Factor, Shape, Terms, evaluate

_MOST_MATERN_ORDER = 50  # past this, the Bessel function overflows where it is needed


class Kernel(ABC):
    """The base of the built-in kernels. A kernel of your own is any callable ``k(X, Y)``."""

    __array_ufunc__ = None  # so that a NumPy scalar times a kernel is a kernel

    @abstractmethod
    def _terms(self) -> Terms: ...

    def __call__(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """The ``(len(X), len(Y))`` block for points of shape ``(n, d)``, or ``(n,)`` in 1D."""
        x, y = (np.asarray(points, np.float64) for points in (X, Y))
        x, y = (points[:, None] if points.ndim == 1 else points for points in (x, y))
        return evaluate(self._terms(), x, y)

    def __add__(self, other: "Kernel") -> "Kernel":
        return _Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, Kernel):
            return _Product(self, other)
        if not isinstance(other, Real):
            return NotImplemented
        if not math.isfinite(other):
            raise ValueError(f"a kernel cannot be scaled by {other}; use a finite number")
        return _Scaled(float(other), self)

    __rmul__ = __mul__


def _store_positive(kernel: Kernel, name: str, *, per_axis: bool = False) -> None:
    """Check a field, and keep it as plain floats so that kernels compare and hash."""
    given: Any = getattr(kernel, name)
    value = np.asarray(given)
    expected = "a positive number, or one for each axis" if per_axis else "a positive number"
    message = f"{name} is {given!r}; it must be {expected}"
    if value.dtype.kind not in "iuf":
        raise TypeError(message)
    if value.ndim > per_axis or not value.size or not (np.isfinite(value) & (value > 0)).all():
        raise ValueError(message)
    object.__setattr__(kernel, name, tuple(map(float, value)) if value.ndim else float(value))


@dataclass(frozen=True)
class Exponential(Kernel):
    """``variance * exp(-r)``, where r is the distance in units of `length`.

    `length` is a number, or one for each axis.
    """

    length: Any
    variance: float = 1.0

    def __post_init__(self) -> None:
        _store_positive(self, "length", per_axis=True)
        _store_positive(self, "variance")

    def _terms(self) -> Terms:
        return [[Factor(Shape.EXPONENTIAL, self.variance, self.length)]]


@dataclass(frozen=True)
class Gaussian(Kernel):
    """``variance * exp(-r**2 / 2)``, where r is the distance in units of `length`."""

    length: Any
    variance: float = 1.0

    def __post_init__(self) -> None:
        _store_positive(self, "length", per_axis=True)
        _store_positive(self, "variance")

    def _terms(self) -> Terms:
        return [[Factor(Shape.GAUSSIAN, self.variance, self.length)]]


_CLOSED_FORMS = {
    0.5: Shape.EXPONENTIAL,
    1.5: Shape.MATERN_32,
    2.5: Shape.MATERN_52,
    math.inf: Shape.GAUSSIAN,
}


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn covariance of order `nu`, as in scikit-learn.

    Orders 0.5, 1.5, 2.5 and infinity are compiled. Others call SciPy's Bessel function, and
    build far more slowly.
    """

    length: Any
    nu: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        _store_positive(self, "length", per_axis=True)
        _store_positive(self, "variance")
        if self.nu != math.inf:
            _store_positive(self, "nu")
            if self.nu > _MOST_MATERN_ORDER:
                raise ValueError(f"nu is {self.nu}, above {_MOST_MATERN_ORDER}; use nu=math.inf")

    def _terms(self) -> Terms:
        shape = _CLOSED_FORMS.get(self.nu, Shape.MATERN)
        return [[Factor(shape, self.variance, self.length, self.nu)]]


@dataclass(frozen=True)
class Laplace2D(Kernel):
    """``-log(r) / (2 pi)``, and zero at r = 0."""

    def _terms(self) -> Terms:
        return [[Factor(Shape.LOGARITHM, -1 / (2 * math.pi))]]


@dataclass(frozen=True)
class Laplace3D(Kernel):
    """``1 / (4 pi r)``, and zero at r = 0."""

    def _terms(self) -> Terms:
        return [[Factor(Shape.INVERSE, 1 / (4 * math.pi))]]


@dataclass(frozen=True)
class Helmholtz3D(Kernel):
    """``cos(wavenumber * r) / r``, and zero at r = 0."""

    wavenumber: float

    def __post_init__(self) -> None:
        if self.wavenumber != 0:
            _store_positive(self, "wavenumber")

    def _terms(self) -> Terms:
        return [[Factor(Shape.COSINE_OVER_R, 1.0, parameter=self.wavenumber)]]


@dataclass(frozen=True, repr=False)
class _Sum(Kernel):
    left: Kernel
    right: Kernel

    def _terms(self) -> Terms:
        return self.left._terms() + self.right._terms()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


@dataclass(frozen=True, repr=False)
class _Product(Kernel):
    left: Kernel
    right: Kernel

    def _terms(self) -> Terms:
        return [a + b for a in self.left._terms() for b in self.right._terms()]

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"


@dataclass(frozen=True, repr=False)
class _Scaled(Kernel):
    factor: float
    kernel: Kernel

    def _terms(self) -> Terms:
        return [
            [first._replace(amplitude=self.factor * first.amplitude), *rest]
            for first, *rest in self.kernel._terms()
        ]

    def __repr__(self) -> str:
        return f"{self.factor!r} * {self.kernel!r}"
