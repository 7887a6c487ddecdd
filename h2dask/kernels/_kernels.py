"""The base of the kernel classes, the Green's functions, sums and products, and their fields."""

import cmath
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask._batch.blocks import Array
from h2dask.kernels._terms import Factor, Shape, Terms, evaluate, is_complex


class Kernel(ABC):
    """The base class of the built-in kernels, which can be added, multiplied and scaled.

    A kernel of your own need not derive from it: any callable ``k(X, Y)`` will do.

    Examples
    --------
    >>> from h2dask.kernels import Exponential, Gaussian
    >>> (Exponential(1) + 2 * Gaussian(5))([0], [0]).round(3)
    array([[3.]])
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a kernel is a kernel

    @abstractmethod
    def _terms(self) -> Terms: ...

    @property
    def _is_complex(self) -> bool:
        return is_complex(self._terms())

    def __call__(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """Evaluate the kernel between each point of X and each point of Y.

        Parameters
        ----------
        X, Y : (n, d) and (m, d) arrays
            In one dimension, they may be ``(n,)`` and ``(m,)``.

        Returns
        -------
        (n, m) array

        Examples
        --------
        >>> from h2dask.kernels import Exponential
        >>> Exponential(5)([[0, 0]], [[0, 0], [3, 4]]).round(3)
        array([[1.   , 0.368]])
        """
        x, y = (np.asarray(points, np.float64) for points in (X, Y))
        x, y = (points[:, None] if points.ndim == 1 else points for points in (x, y))
        return evaluate(self._terms(), x, y)

    def __add__(self, other: "Kernel") -> "Kernel":
        return _Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, Kernel):
            return _Product(self, other)
        if not isinstance(other, Complex):
            return NotImplemented
        if not isinstance(other, Real):
            raise TypeError(
                f"a kernel can be scaled by a real number, but not by {other}; use the "
                "coefficients of `from_surface`, or a callable `lambda X, Y: c * k(X, Y)`"
            )
        if not math.isfinite(other):
            raise ValueError(f"a kernel cannot be scaled by {other}; use a finite number")
        return _Scaled(float(other), self)

    __rmul__ = __mul__


def store_positive(kernel: Kernel, name: str, *, per_axis: bool = False) -> None:
    """Check a field, and keep it as plain floats so that kernels compare and hash."""
    given: Any = getattr(kernel, name)
    value = np.asarray(given)
    is_real = value.dtype.kind in "iuf"
    plain = tuple(map(float, value.flat)) if is_real and value.ndim <= per_axis else ()
    if not (any(map(math.isfinite, plain)) and all(number > 0 for number in plain)):
        each = ", or one for each axis, of which all but one may be infinite" if per_axis else ""
        message = f"{name} is {given!r}; it must be a positive number{each}"
        raise (ValueError if is_real else TypeError)(message)
    object.__setattr__(kernel, name, plain if value.ndim else plain[0])


@dataclass(frozen=True)
class Laplace2D(Kernel):
    """Laplace's Green's function in the plane: ``-log(r) / (2 pi)``, and zero at r = 0.

    Examples
    --------
    >>> from h2dask.kernels import Laplace2D
    >>> Laplace2D()([[0, 0]], [[0.5, 0]]).round(3)
    array([[0.11]])
    """

    def _terms(self) -> Terms:
        return [[Factor(Shape.LOGARITHM, -1 / (2 * math.pi))]]


@dataclass(frozen=True)
class Laplace3D(Kernel):
    """Laplace's Green's function in space: ``1 / (4 pi r)``, and zero at r = 0.

    Examples
    --------
    >>> from h2dask.kernels import Laplace3D
    >>> Laplace3D()([[0, 0, 0]], [[0, 0, 0], [1, 0, 0]]).round(3)
    array([[0.  , 0.08]])
    """

    def _terms(self) -> Terms:
        return [[Factor(Shape.INVERSE, 1 / (4 * math.pi))]]


@dataclass(frozen=True)
class Helmholtz3D(Kernel):
    """The paper's real oscillating kernel: ``cos(wavenumber * r) / r``, and zero at r = 0.

    For an outgoing wave, use `Wave3D`.

    Parameters
    ----------
    wavenumber : float
        2 pi over the wavelength.

    Examples
    --------
    >>> from h2dask.kernels import Helmholtz3D
    >>> Helmholtz3D(3)([[0, 0, 0]], [[1, 0, 0]]).round(3)
    array([[-0.99]])
    """

    wavenumber: float

    def __post_init__(self) -> None:
        if self.wavenumber != 0:
            store_positive(self, "wavenumber")

    def _terms(self) -> Terms:
        return [[Factor(Shape.COSINE_OVER_R, 1.0, parameter=self.wavenumber)]]


@dataclass(frozen=True, repr=False)
class _Sum(Kernel):
    left: Kernel
    right: Kernel

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.add, (self.left, self.right)

    def _terms(self) -> Terms:
        return self.left._terms() + self.right._terms()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


@dataclass(frozen=True, repr=False)
class _Product(Kernel):
    left: Kernel
    right: Kernel

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (self.left, self.right)

    def _terms(self) -> Terms:
        return [a + b for a in self.left._terms() for b in self.right._terms()]

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"


@dataclass(frozen=True, repr=False)
class _Scaled(Kernel):
    factor: float
    kernel: Kernel

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (self.factor, self.kernel)

    def _terms(self) -> Terms:
        return [
            [first._replace(amplitude=self.factor * first.amplitude), *rest]
            for first, *rest in self.kernel._terms()
        ]

    def __repr__(self) -> str:
        return f"{self.factor!r} * {self.kernel!r}"


@dataclass(frozen=True)
class FromTerms(Kernel):
    """A kernel that the package derives from a user's."""

    products: tuple[tuple[Factor, ...], ...]

    @classmethod
    def of(cls, terms: Terms) -> "FromTerms":
        return cls(tuple(map(tuple, terms)))

    def _terms(self) -> Terms:
        return [*map(list, self.products)]


@dataclass(frozen=True)
class _Wave(Kernel):
    wavenumber: complex

    def __post_init__(self) -> None:
        given = np.asarray(self.wavenumber)
        message = f"wavenumber is {self.wavenumber!r}; it must be one finite real or complex number"
        if given.dtype.kind not in "iufc":
            raise TypeError(message)
        if given.ndim or not cmath.isfinite(value := complex(given)):
            raise ValueError(message)
        object.__setattr__(self, "wavenumber", value if value.imag else value.real)

    def _as(self, shape: Shape, amplitude: float) -> Terms:
        real, imag = self.wavenumber.real, self.wavenumber.imag
        return [[Factor(shape, amplitude, parameter=real, damping=imag)]]


@dataclass(frozen=True)
class Wave2D(_Wave):
    """An outgoing wave in the plane: ``1j / 4 * hankel1(0, wavenumber * r)``, and zero at r = 0.

    Parameters
    ----------
    wavenumber : float or complex
        2 pi over the wavelength. A positive imaginary part damps the wave.

    Examples
    --------
    >>> from h2dask.kernels import Wave2D
    >>> Wave2D(1)([[0, 0]], [[1, 0]]).round(3)
    array([[-0.022+0.191j]])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.wavenumber == 0:
            raise ValueError("wavenumber is 0, where Hankel's function is infinite; use Laplace2D")
        if self.wavenumber.real < 0 and self.wavenumber.imag < 0:
            raise ValueError(
                f"wavenumber is {self.wavenumber}, across the cut of Hankel's function from the "
                "damped waves; make its real or its imaginary part positive"
            )

    def _terms(self) -> Terms:
        return self._as(Shape.HANKEL, 1 / 4)


@dataclass(frozen=True)
class Wave3D(_Wave):
    """An outgoing wave in space: ``exp(1j * wavenumber * r) / (4 pi r)``, and zero at r = 0.

    Parameters
    ----------
    wavenumber : float or complex
        2 pi over the wavelength. A positive imaginary part damps the wave.

    Examples
    --------
    >>> from h2dask.kernels import Wave3D
    >>> Wave3D(1)([[0, 0, 0]], [[1, 0, 0]]).round(3)
    array([[0.043+0.067j]])
    """

    def _terms(self) -> Terms:
        return self._as(Shape.WAVE_OVER_R, 1 / (4 * math.pi))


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
