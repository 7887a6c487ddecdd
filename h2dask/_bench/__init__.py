"""Benchmarks: what `h2dask bench` measures and prints."""
