"""Kriging and Gaussian process regression, in linear time."""

from h2dask.gp._process import GaussianProcess

__all__ = ["GaussianProcess"]
