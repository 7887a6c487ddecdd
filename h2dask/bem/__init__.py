"""Boundary elements: meshes, their files, and the integrals over their faces."""
