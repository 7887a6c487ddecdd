"""A plane wave of sound, along x, scatters from a sound-soft body.

    python examples/scattering.py [MESH [WAVENUMBER]]

The scattered wave is sought as u = (D - i k S) s, with double and single layers D and S of one
density s. Unlike either alone, this combined field has no resonances. It must cancel the incoming
wave on the surface: (1/2 + D - i k S) s = -exp(i k x). It needs pip install "h2dask[mesh,plot]".
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import h2dask

path = sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/submarine.stl"
mesh, k = h2dask.Mesh.read(path).oriented(), float(sys.argv[2]) if sys.argv[2:] else 3.0
G, layers = h2dask.kernels.Wave3D(k), {"double": 1, "single": -1j * k}
A = h2dask.from_mesh(mesh, G, **layers, correction=0.5)
density = h2dask.factorize(A).solve(-np.exp(1j * k * mesh.centers[:, 0]))
size = np.ptp(mesh.vertices, axis=0).max()
echo = 1e4 * size * mesh.potential(G, density, [[-1e4 * size, 0, 0]], **layers)[0]
print(f"target strength {20 * np.log10(abs(echo)):.3f} dB")

middle = mesh.vertices.mean(axis=0)
x, z = np.meshgrid(middle[0] + size * np.r_[-1:1.5:250j], middle[2] + size * np.r_[-0.7:0.7:140j])
targets = np.column_stack([x.ravel(), np.full(x.size, middle[1]), z.ravel()])
wave = mesh.potential(G, density, targets, **layers).reshape(x.shape) + np.exp(1j * k * x)
is_inside = mesh.potential(h2dask.kernels.Laplace3D(), np.ones(len(mesh)), targets, double=1) < -0.5
wave[is_inside.reshape(x.shape)] = np.nan
figure = Figure((12, 3.2), 80, layout="constrained")
views = {"The wave, real part": (wave.real, "RdBu_r", -2), "Its modulus": (abs(wave), "viridis", 0)}
for axes, (title, (image, colors, low)) in zip(figure.subplots(1, 2), views.items(), strict=True):
    figure.colorbar(axes.pcolormesh(x, z, image, cmap=colors, vmin=low, vmax=2))
    axes.set(title=title, xlabel="x", ylabel="z", facecolor="0.6", aspect=1)
figure.savefig("scattering.png")
print("wrote scattering.png")
