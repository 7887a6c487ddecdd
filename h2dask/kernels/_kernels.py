"""The kernel classes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from h2dask._batch.blocks import Array
from h2dask._batch.requests import Request
from h2dask._batch.workspace import Workspace
from h2dask.kernels._filling import fill
from h2dask.kernels._terms import Factor, Shape, Terms, evaluate, is_complex

MOST_MATERN_ORDER = 50  # which is within 0.5% of the Gaussian


class Kernel(ABC):
    """The base of the built-in kernels. A kernel of your own is any callable ``k(X, Y)``."""

    __array_ufunc__ = None  # so that a NumPy scalar times a kernel is a kernel

    @abstractmethod
    def _terms(self) -> Terms: ...

    @property
    def _is_complex(self) -> bool:
        return is_complex(self._terms())

    def _fill(self, workspace: Workspace, points: Array, request: Request, out: Array) -> bool:
        """Write the blocks one after another, in compiled code. False if one may not be finite."""
        return fill(workspace, self._terms(), points, request, out)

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


def _store_positive(kernel: Kernel, name: str, *, per_axis: bool = False) -> None:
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


def _store_angles(kernel: Any) -> None:
    """Check that the angles suit the lengths, and keep them as plain floats."""
    if kernel.angles is None:
        return
    angles, axes = np.asarray(kernel.angles), np.size(kernel.length)
    if angles.dtype.kind not in "iuf":
        raise TypeError(f"angles is {kernel.angles!r}; pass degrees, as numbers")
    if angles.ndim > 1 or (axes, angles.size) not in ((2, 1), (3, 3)):
        raise ValueError(
            f"the kernel has {axes} length(s) and {angles.size} angle(s); give two lengths "
            "and one angle in 2D, or three of each in 3D"
        )
    if not np.isfinite(angles).all():
        raise ValueError(f"angles is {kernel.angles!r}; pass finite numbers of degrees")
    plain = tuple(map(float, angles.flat))
    object.__setattr__(kernel, "angles", plain if axes == 3 else plain[0])


def _with_given_fields(kernel: Kernel) -> str:
    given = (f"{name}={value!r}" for name, value in vars(kernel).items() if value is not None)
    return f"{type(kernel).__name__}({', '.join(given)})"


class _Covariance(Kernel):
    """What the kernels with a length share."""

    length: Any
    variance: float
    angles: Any

    def __post_init__(self) -> None:
        _store_positive(self, "length", per_axis=True)
        _store_positive(self, "variance")
        _store_angles(self)

    def _as(self, shape: Shape, parameter: float = 0.0) -> Terms:
        return [[Factor(shape, self.variance, self.length, parameter, self.angles)]]

    def __repr__(self) -> str:
        return _with_given_fields(self)


@dataclass(frozen=True, repr=False)
class Exponential(_Covariance):
    """``variance * exp(-r)``, where r is the distance in units of `length`.

    `length` is a number, or one for each axis. `angles`, in degrees, turn those axes. In 2D it is
    one number: the first length's axis, counterclockwise from the first coordinate's. In 3D it is
    three right-handed turns: about the third axis, then the new second, then the newest first.
    Along an axis whose length is infinite, nothing changes.
    """

    length: Any
    variance: float = 1.0
    angles: Any = None

    def _terms(self) -> Terms:
        return self._as(Shape.EXPONENTIAL)


@dataclass(frozen=True, repr=False)
class Gaussian(_Covariance):
    """``variance * exp(-r**2 / 2)``, with r and `angles` as in `Exponential`."""

    length: Any
    variance: float = 1.0
    angles: Any = None

    def _terms(self) -> Terms:
        return self._as(Shape.GAUSSIAN)


@dataclass(frozen=True, repr=False)
class Spherical(_Covariance):
    """``variance * (1 - 1.5 r + 0.5 r**3)`` for r < 1, else 0, in up to three dimensions.

    r and `angles` are as in `Exponential`, so `length` is the range.
    """

    length: Any
    variance: float = 1.0
    angles: Any = None

    def _terms(self) -> Terms:
        return self._as(Shape.SPHERICAL)


_CLOSED_FORMS = {
    0.5: Shape.EXPONENTIAL,
    1.5: Shape.MATERN_32,
    2.5: Shape.MATERN_52,
    math.inf: Shape.GAUSSIAN,
}


@dataclass(frozen=True, repr=False)
class Matern(_Covariance):
    """The Matérn covariance of order `nu`, as in scikit-learn. `angles` are as in `Exponential`."""

    length: Any
    nu: float
    variance: float = 1.0
    angles: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu != math.inf:
            _store_positive(self, "nu")
            if self.nu > MOST_MATERN_ORDER:
                raise ValueError(f"nu is {self.nu}, above {MOST_MATERN_ORDER}; use nu=math.inf")

    def _terms(self) -> Terms:
        return self._as(_CLOSED_FORMS.get(self.nu, Shape.MATERN), self.nu)


@dataclass(frozen=True, repr=False)
class Power(Kernel):
    """``-scale * r**exponent``: minus the power variogram, which for exponent 1 is the linear.

    It is definite only on vectors that sum to zero, so kriging with it needs a trend. With
    `length` and `angles`, as in `Exponential`, r is in units of those lengths. Only their ratios
    say something that `scale` does not, so a fit keeps the first as it is.
    """

    exponent: float = 1.0
    scale: float = 1.0
    length: Any = None
    angles: Any = None

    def __post_init__(self) -> None:
        _store_positive(self, "exponent")
        _store_positive(self, "scale")
        if self.exponent >= 2:
            raise ValueError(f"exponent is {self.exponent}; keep it below 2, or use ThinPlate")
        if self.length is not None:
            _store_positive(self, "length", per_axis=True)
        _store_angles(self)

    def _terms(self) -> Terms:
        return [[Factor(Shape.POWER, -self.scale, self.length or 1.0, self.exponent, self.angles)]]

    def __repr__(self) -> str:
        return _with_given_fields(self)


@dataclass(frozen=True)
class ThinPlate(Kernel):
    """``scale * r**2 * log(r)``, and zero at r = 0. Kriging with it needs a linear trend."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        _store_positive(self, "scale")

    def _terms(self) -> Terms:
        return [[Factor(Shape.THIN_PLATE, self.scale)]]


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


@dataclass(frozen=True)
class _Tied(Kernel):
    """Coordinate a takes the kernel's length number `axes[a]`, as a sphere's three share one."""

    axes: tuple[int, ...]
    kernel: Kernel

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", tuple(map(int, self.axes)))

    def _terms(self) -> Terms:
        def spread(f: Factor) -> Factor:
            lengths = np.broadcast_to(f.length, max(self.axes) + 1)
            return f._replace(length=tuple(float(lengths[axis]) for axis in self.axes))

        return [[*map(spread, product)] for product in self.kernel._terms()]


@dataclass(frozen=True)
class FromTerms(Kernel):
    """A kernel that the package derives from a user's."""

    products: tuple[tuple[Factor, ...], ...]

    @classmethod
    def of(cls, terms: Terms) -> "FromTerms":
        return cls(tuple(map(tuple, terms)))

    def _terms(self) -> Terms:
        return [*map(list, self.products)]
