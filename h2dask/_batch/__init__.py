"""Ragged batches of blocks and compiled operations on them. Knows nothing of H² or Dask."""
