"""From a CSV of rain gauges, with height as a covariate, to a GeoTIFF and a leave-one-out report.

    python examples/rainfall.py [--gauges 3000] [--folder rainfall]

The terrain is matplotlib's Jacksboro fault sample, and the rain on it is made up: 0.8 mm more for
each meter of height, plus weather. It needs the `plot` and `maps` extras.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from matplotlib import cbook
from rasterio.transform import from_origin, xy

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--gauges", type=int, default=3000)
parser.add_argument("--stride", type=int, default=1, help="1 maps all 138,632 cells")
parser.add_argument("--folder", type=Path, default=Path("rainfall"))
arguments = parser.parse_args()
arguments.folder.mkdir(exist_ok=True)

# The two files that a user would have: a height model, and the gauges.
dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
height, step = (
    dem["elevation"][:: arguments.stride, :: arguments.stride],
    arguments.stride * dem["dx"],
)
transform = from_origin(dem["xmin"], max(dem["ymin"], dem["ymax"]), step, step)
profile = {"crs": "EPSG:4326", "transform": transform, "dtype": height.dtype, "count": 1}
with rasterio.open(arguments.folder / "dem.tif", "w", "GTiff", *height.T.shape, **profile) as file:
    file.write(height, 1)

rng = np.random.default_rng(0)
lon, lat = np.array(xy(transform, *np.indices(height.shape).reshape(2, -1)))
waves = zip(rng.standard_t(3, (60, 2)) * 15, rng.uniform(0, 2 * np.pi, 60), strict=True)
weather = 20 * sum(np.cos(east * lon + north * lat + phase) for (east, north), phase in waves)
cells = pd.DataFrame({"lon": lon, "lat": lat, "height": height.ravel()})
cells["rain"] = 900 + 0.8 * cells.height + weather
gauges = cells.sample(arguments.gauges, random_state=0)
gauges["rain"] += rng.normal(0, 20, len(gauges))
gauges.to_csv(arguments.folder / "gauges.csv", index=False)

command = (
    "h2dask krige gauges.csv --coords lon,lat --value rain --covariates height --sphere --optimize "
    "--at dem.tif --output rain.tif --std --leave-one-out left-out.csv --variogram variogram.png"
)
print(command, flush=True)
subprocess.run([sys.executable, "-m", *command.split()], cwd=arguments.folder, check=True)

with rasterio.open(arguments.folder / "rain.tif") as file:
    errors = file.read(1).ravel() - cells.rain
print(
    f"the map's true error {np.sqrt(np.mean(errors**2)):.1f} mm, spread {cells.rain.std():.0f} mm"
)
