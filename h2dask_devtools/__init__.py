"""The benchmarks that simulate a cluster or patch the library, which never imports them.

`h2dask bench` runs them by name. Nothing here is public.
"""
