"""A plane wave of sound, along x, scatters from a sound-soft body.

    python examples/scattering.py [MESH [WAVENUMBER]]

It needs pip install meshio matplotlib.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import h2dask

path = sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "meshes/submarine.stl"
mesh, k = h2dask.Mesh.read(path).oriented(), float(sys.argv[2]) if sys.argv[2:] else 3.0
sound = h2dask.bem.scatter(mesh, k, direction=[1, 0, 0], boundary="soft")
print(f"target strength {20 * np.log10(abs(sound.far_field([-1, 0, 0])[0])):.3f} dB")

size = np.ptp(mesh.vertices, axis=0).max()
middle = mesh.vertices.mean(axis=0)
x, z = np.meshgrid(middle[0] + size * np.r_[-1:1.5:250j], middle[2] + size * np.r_[-0.7:0.7:140j])
targets = np.column_stack([x.ravel(), np.full(x.size, middle[1]), z.ravel()])
wave = sound.field(targets).reshape(x.shape)
is_inside = mesh.potential(h2dask.kernels.Laplace3D(), np.ones(len(mesh)), targets, double=1) < -0.5
wave[is_inside.reshape(x.shape)] = np.nan
figure = Figure((12, 3.2), 80, layout="constrained")
views = {"The wave, real part": (wave.real, "RdBu_r", -2), "Its modulus": (abs(wave), "viridis", 0)}
for axes, (title, (image, colors, low)) in zip(figure.subplots(1, 2), views.items(), strict=True):
    figure.colorbar(axes.pcolormesh(x, z, image, cmap=colors, vmin=low, vmax=2))
    axes.set(title=title, xlabel="x", ylabel="z", facecolor="0.6", aspect=1)
figure.savefig("scattering.png")
print("wrote scattering.png")
