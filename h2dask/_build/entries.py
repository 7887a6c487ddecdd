"""Moved to `_matrix.entries`."""

from h2dask._matrix.entries import couplings, near_blocks

__all__ = ["couplings", "near_blocks"]
