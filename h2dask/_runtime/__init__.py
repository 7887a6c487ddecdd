"""Stages of pure tasks on Dask, and their meters."""
