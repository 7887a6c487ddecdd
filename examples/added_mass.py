"""The added mass of a rigid body in unbounded water, for its six motions.

    python examples/added_mass.py [MESH]

Lengths are in meters, and rotations are about the origin. It needs pip install meshio.
"""

import sys
from pathlib import Path

import h2dask

mesh = h2dask.Mesh.read(
    sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/submarine.stl"
)
motions = "surge", "sway", "heave", "roll", "pitch", "yaw"
for name, row in zip(motions, h2dask.bem.added_mass(mesh), strict=True):
    print(f"{name:>5}", *(f"{value:11.5g}" for value in row))
