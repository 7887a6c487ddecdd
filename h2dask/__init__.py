"""A linear-time direct solver for large dense kernel matrices, on Dask."""

from h2dask._errors import AccuracyWarning

__all__ = ["AccuracyWarning"]
