"""A linear-time direct solver for large dense kernel matrices, on Dask."""

from importlib import import_module as _import_module

from h2dask import bem, dashboard, gallery, kernels
from h2dask._build.api import from_entries, from_kernel
from h2dask._build.combine import block
from h2dask._build.foreign.api import from_blocks
from h2dask._errors import AccuracyWarning
from h2dask._matrix.h2matrix import H2Matrix
from h2dask._profile.profile import profile
from h2dask._solve.factorization import Factorization
from h2dask._solve.factorize import factorize
from h2dask._solve.forecast import Forecast, forecast
from h2dask._solve.solve import solve
from h2dask._storage.api import load, save
from h2dask.bem._matrix import from_mesh
from h2dask.bem._mesh import Mesh
from h2dask.bem._surface import from_surface, potential

__all__ = [
    "AccuracyWarning",
    "Factorization",
    "Forecast",
    "H2Matrix",
    "Mesh",
    "bem",
    "block",
    "dashboard",
    "factorize",
    "forecast",
    "from_blocks",
    "from_entries",
    "from_kernel",
    "from_mesh",
    "from_surface",
    "gallery",
    "kernels",
    "load",
    "potential",
    "profile",
    "save",
    "solve",
]


def __getattr__(name: str) -> object:
    if name == "gp":  # on first use, because it imports scikit-learn
        return _import_module("h2dask.gp")
    raise AttributeError(f"module 'h2dask' has no attribute {name!r}")
