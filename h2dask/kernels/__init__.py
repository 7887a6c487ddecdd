"""Built-in kernels. They are compiled, so they build several times faster than a callable.

``k1 + k2``, ``k1 * k2`` and ``2.0 * k`` are kernels too.
"""

from h2dask.kernels._covariances import Exponential, Gaussian, Matern, Power, Spherical, ThinPlate
from h2dask.kernels._kernels import Helmholtz3D, Kernel, Laplace2D, Laplace3D, Wave2D, Wave3D

__all__ = [
    "Exponential",
    "Gaussian",
    "Helmholtz3D",
    "Kernel",
    "Laplace2D",
    "Laplace3D",
    "Matern",
    "Power",
    "Spherical",
    "ThinPlate",
    "Wave2D",
    "Wave3D",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # pickles name the public home
