"""The kernels of kriging: covariances, and variograms that have no sill."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2dask.kernels._kernels import Kernel, store_positive
from h2dask.kernels._terms import Factor, Shape, Terms

MOST_MATERN_ORDER = 50  # which is within 0.5% of the Gaussian


def _store_axes(kernel: Any) -> None:
    """Check that the angles suit the lengths, and keep both as plain floats."""
    if kernel.length is not None:
        store_positive(kernel, "length", per_axis=True)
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
        store_positive(self, "length", per_axis=True)
        store_positive(self, "variance")
        _store_axes(self)

    def _as(self, shape: Shape, parameter: float = 0.0) -> Terms:
        return [[Factor(shape, self.variance, self.length, parameter, self.angles)]]

    __repr__ = _with_given_fields


@dataclass(frozen=True, repr=False)
class Exponential(_Covariance):
    """The covariance ``variance * exp(-r)``, where r is the distance in units of `length`.

    Parameters
    ----------
    length : float, or one for each axis
        Along an axis whose length is infinite, nothing changes.
    variance : float
        The value at r = 0, which geostatistics calls the partial sill.
    angles : float, or three, optional
        They turn the axes of the lengths, in degrees. In 2D there is one: that of the first
        length's axis, counterclockwise from the first coordinate's. In 3D there are three
        right-handed turns: about the third axis, then the new second, then the newest first.

    Examples
    --------
    >>> from h2dask.kernels import Exponential
    >>> Exponential((2, 1), angles=90)([[0, 0]], [[1, 0], [0, 2]]).round(3)
    array([[0.368, 0.368]])
    """

    length: Any
    variance: float = 1.0
    angles: Any = None

    def _terms(self) -> Terms:
        return self._as(Shape.EXPONENTIAL)


@dataclass(frozen=True, repr=False)
class Gaussian(_Covariance):
    """The covariance ``variance * exp(-r**2 / 2)``, where r is the distance in units of `length`.

    Parameters
    ----------
    length, variance, angles
        As in `Exponential`.

    Examples
    --------
    >>> from h2dask.kernels import Gaussian
    >>> Gaussian(2)([0], [0, 2]).round(3)
    array([[1.   , 0.607]])
    """

    length: Any
    variance: float = 1.0
    angles: Any = None

    def _terms(self) -> Terms:
        return self._as(Shape.GAUSSIAN)


@dataclass(frozen=True, repr=False)
class Spherical(_Covariance):
    """The covariance ``variance * (1 - 1.5 r + 0.5 r**3)`` for r < 1, and 0 beyond.

    It is a covariance in up to three dimensions.

    Parameters
    ----------
    length, variance, angles
        As in `Exponential`. r is the distance in units of `length`, which is thus the range.

    Examples
    --------
    >>> from h2dask.kernels import Spherical
    >>> Spherical(5)([0], [0, 1, 5]).round(3)
    array([[1.   , 0.704, 0.   ]])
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
    """The Matérn covariance, as in scikit-learn.

    Parameters
    ----------
    length, variance, angles
        As in `Exponential`.
    nu : float
        The smoothness, up to 50. It is `Exponential` at 0.5, and `Gaussian` at infinity.

    Examples
    --------
    >>> from h2dask.kernels import Matern
    >>> Matern(1, nu=1.5)([0], [0, 1]).round(3)
    array([[1.   , 0.483]])
    """

    length: Any
    nu: float
    variance: float = 1.0
    angles: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu != math.inf:
            store_positive(self, "nu")
            if self.nu > MOST_MATERN_ORDER:
                raise ValueError(f"nu is {self.nu}, above {MOST_MATERN_ORDER}; use nu=math.inf")

    def _terms(self) -> Terms:
        return self._as(_CLOSED_FORMS.get(self.nu, Shape.MATERN), self.nu)


@dataclass(frozen=True, repr=False)
class Power(Kernel):
    """Minus the power variogram: ``-scale * r**exponent``.

    It is definite only on vectors that sum to zero, so kriging with it needs a trend.

    Parameters
    ----------
    exponent : float
        Between 0 and 2. At 1, this is the linear variogram.
    scale : float
        The variogram's value at r = 1.
    length, angles : optional
        As in `Exponential`; r is then in units of those lengths. Scaling all lengths is the same
        as changing `scale`, so a fit keeps the first length as it is.

    Examples
    --------
    >>> from h2dask.kernels import Power
    >>> Power(1.5, scale=2)([0], [1, 4]).round(3)
    array([[ -2., -16.]])
    """

    exponent: float = 1.0
    scale: float = 1.0
    length: Any = None
    angles: Any = None

    def __post_init__(self) -> None:
        store_positive(self, "exponent")
        store_positive(self, "scale")
        if self.exponent >= 2:
            raise ValueError(f"exponent is {self.exponent}; keep it below 2, or use ThinPlate")
        _store_axes(self)

    def _terms(self) -> Terms:
        return [[Factor(Shape.POWER, -self.scale, self.length or 1.0, self.exponent, self.angles)]]

    __repr__ = _with_given_fields


@dataclass(frozen=True, repr=False)
class ThinPlate(Kernel):
    """The kernel of the thin-plate spline: ``scale * r**2 * log(r)``, and zero at r = 0.

    Kriging with it needs a linear trend.

    Parameters
    ----------
    scale : float
        A positive factor.
    length, angles : optional
        As in `Power`.

    Examples
    --------
    >>> from h2dask.kernels import ThinPlate
    >>> ThinPlate()([0], [2]).round(3)
    array([[2.773]])
    """

    scale: float = 1.0
    length: Any = None
    angles: Any = None

    def __post_init__(self) -> None:
        store_positive(self, "scale")
        _store_axes(self)

    def _terms(self) -> Terms:
        return [[Factor(Shape.THIN_PLATE, self.scale, self.length or 1.0, 0.0, self.angles)]]

    __repr__ = _with_given_fields
