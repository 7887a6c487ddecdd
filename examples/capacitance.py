"""The capacitance matrix of some conductors, each a physical group in a Gmsh file.

    python examples/capacitance.py [MESH]

Lengths are in meters. The charge density s holds each conductor at its voltage: S s = ε₀ V, where
S is the single layer. It needs pip install "h2dask[mesh,plot]".
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.constants import epsilon_0

import h2dask

path = sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/electrodes.msh"
mesh, G = h2dask.Mesh.read(path), h2dask.kernels.Laplace3D()
groups = mesh.groups or {"all": range(len(mesh))}
volts = np.column_stack([np.isin(range(len(mesh)), faces) for faces in groups.values()])
charges = h2dask.factorize(h2dask.from_mesh(mesh, G, single=1)).solve(epsilon_0 * volts)
capacitance = volts.T @ (mesh.areas[:, None] * charges)
for name, row in zip(groups, capacitance, strict=True):
    print(f"{name:>12}", *(f"{1e12 * farads:10.5g}" for farads in row), "pF")

middle, half = mesh.vertices.mean(axis=0), 0.7 * np.ptp(mesh.vertices, axis=0).max()
x, z = np.meshgrid(*np.linspace(middle - half, middle + half, 150).T[::2])
targets = np.column_stack([x.ravel(), np.full(x.size, middle[1]), z.ravel()])
field = mesh.potential(G, charges[:, -1] / epsilon_0, targets, single=1)
figure = Figure((6, 5), layout="constrained")
axes = figure.subplots()
figure.colorbar(axes.contourf(x, z, field.reshape(x.shape), 20), label="volts")
axes.set(title=f"{list(groups)[-1]} at 1 V, and all else at 0", xlabel="x", ylabel="z", aspect=1)
figure.savefig("capacitance.png")
print("wrote capacitance.png")
