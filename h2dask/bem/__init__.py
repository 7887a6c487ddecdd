"""Boundary elements: whole problems on a `Mesh`, each in one call that checks the geometry."""

from h2dask.bem._capacitance import capacitance
from h2dask.bem._fluids import Scattering, added_mass, scatter

__all__ = ["Scattering", "added_mass", "capacitance", "scatter"]
