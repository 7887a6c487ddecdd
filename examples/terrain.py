"""Cut holes in a real terrain, and fill them by kriging.

    python examples/terrain.py [--stride 1] [--output terrain.png]

The elevations are the Jacksboro fault sample that ships with matplotlib, which this needs.
A larger stride is quicker.
"""

import argparse

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure

from h2dask.gp import GaussianProcess
from h2dask.kernels import Matern

KM_PER_DEGREE = 111.2

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--stride", type=int, default=2, help="1 uses all 138,632 cells")
parser.add_argument("--output", default="terrain.png")
arguments = parser.parse_args()

dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
height = dem["elevation"][:: -arguments.stride, :: arguments.stride].astype(float)
step = arguments.stride * KM_PER_DEGREE * dem["dx"]
east, north = np.meshgrid(
    np.arange(height.shape[1]) * step * np.cos(np.radians(dem["ymin"])),
    np.arange(height.shape[0]) * step,
)
points = np.stack([east, north], axis=-1)

rng = np.random.default_rng(0)
hole = np.zeros(height.shape, bool)
for center in rng.random((60, 2)) * points[-1, -1]:
    hole |= np.linalg.norm(points - center, axis=-1) < rng.uniform(0.3, 1.2)

gp = GaussianProcess(Matern(length=1.0, nu=1.5), optimize=True).fit(points[~hole], height[~hole])
mean, std = gp.predict(points[hole], return_std=True)

errors = mean - height[hole]
covered = np.abs(errors) <= 1.96 * np.sqrt(std**2 + gp.nugget_)
print(f"{(~hole).sum():,} cells known, {hole.sum():,} filled")
print(f"length {gp.kernel_.length:.2f} km, variance {gp.kernel_.variance:.0f} m^2")
print(f"RMSE {np.sqrt(np.mean(errors**2)):.1f} m, against a spread of {height[hole].std():.1f} m")
print(f"95% intervals cover {covered.mean():.1%}")

filled, deviation = height.copy(), np.zeros(height.shape)
filled[hole], deviation[hole] = mean, std
panels = {
    "Observed height (m)": (np.where(hole, np.nan, height), "gist_earth"),
    "Filled by kriging (m)": (filled, "gist_earth"),
    "Standard deviation (m)": (deviation, "magma"),
}
figure = Figure((13, 3.9), 90, layout="constrained")
for axes, (title, (image, colors)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    extent = 0, east.max(), 0, north.max()
    figure.colorbar(axes.imshow(image, colors, origin="lower", extent=extent))
    axes.set(title=title, xlabel="km")
figure.savefig(arguments.output)
print(f"wrote {arguments.output}")
