"""Numba and its cache, BLAS by symbol, and vector instructions. Nothing here knows of matrices."""
