"""Layer potentials on a surface: their matrices, and their values elsewhere."""
