"""The complex kernels: outgoing Green's functions of Helmholtz's equation."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from h2dask.kernels._kernels import Kernel
from h2dask.kernels._terms import Factor, Shape, Terms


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
