"""The capacitance matrix of some conductors, each a physical group in a Gmsh file.

    python examples/capacitance.py [MESH]

Lengths are in meters. It needs pip install meshio.
"""

import sys
from pathlib import Path

import h2dask

mesh = h2dask.Mesh.read(
    sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/electrodes.msh"
)
for name, row in zip(mesh.groups or ["all"], h2dask.bem.capacitance(mesh), strict=True):
    print(f"{name:>12}", *(f"{1e12 * farads:10.4g}" for farads in row), "pF")
