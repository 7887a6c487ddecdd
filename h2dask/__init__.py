"""A linear-time direct solver for large dense kernel matrices, on Dask."""

from h2dask import dashboard, gallery, kernels
from h2dask._build.api import from_entries, from_kernel
from h2dask._build.foreign.api import from_blocks
from h2dask._errors import AccuracyWarning
from h2dask._factor.factorization import Factorization, factorize
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._solve import solve
from h2dask._storage.api import load, save

__all__ = [
    "AccuracyWarning",
    "Factorization",
    "H2Matrix",
    "dashboard",
    "factorize",
    "from_blocks",
    "from_entries",
    "from_kernel",
    "gallery",
    "kernels",
    "load",
    "save",
    "solve",
]
