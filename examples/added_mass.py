"""The added mass of a rigid body in unbounded water, for its six motions.

    python examples/added_mass.py [MESH]

Lengths are in meters, and rotations are about the origin. A motion with the normal velocity q has
the potential u, with (1/2 - D) u = -S q for the double and single layers D and S. It needs
pip install "h2dask[mesh,plot]".
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import h2dask

path = sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/submarine.stl"
mesh, G, water = h2dask.Mesh.read(path).oriented(), h2dask.kernels.Laplace3D(), 1000.0
motions = np.hstack([mesh.normals, np.cross(mesh.centers, mesh.normals)])
A = h2dask.from_mesh(mesh, G, double=-1, correction=0.5)
flows = h2dask.factorize(A).solve(-mesh.potential(G, motions, mesh.centers, single=1))
added = -water * motions.T @ (mesh.areas[:, None] * flows)
for name, row in zip(("surge", "sway", "heave", "roll", "pitch", "yaw"), added, strict=True):
    print(f"{name:>5}", *(f"{value:11.5g}" for value in row))

figure = Figure((7, 4), layout="constrained")
axes, most = figure.add_subplot(projection="3d"), abs(flows[:, 1]).max()
faces = Poly3DCollection(mesh.vertices[mesh.faces], array=flows[:, 1], cmap="RdBu_r")
faces.set_clim(-most, most)
axes.add_collection3d(faces)
axes.auto_scale_xyz(*mesh.vertices.T)
axes.set(title="The potential of a sway at 1 m/s", aspect="equal")
axes.set_axis_off()
figure.colorbar(faces, ax=axes, label="m²/s", shrink=0.7)
figure.savefig("added_mass.png")
print("wrote added_mass.png")
