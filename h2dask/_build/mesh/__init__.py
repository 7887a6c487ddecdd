"""Meshes of flat faces, and the layer potentials of constant densities on them."""
