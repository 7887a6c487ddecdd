"""Changes of basis: orthogonalization, compression and the low-rank update."""
