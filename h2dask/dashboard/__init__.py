"""A page on Dask's dashboard: time by level and phase, and what limits each."""

from h2dask.dashboard._install import install

__all__ = ["install"]
