"""Grids as GeoTIFF and NetCDF, through the libraries of the `maps` extra."""

import importlib.util
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._tables.grid import Grid
from h2dask._tables.table import matches, shown

GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc",)


class Raster(NamedTuple):
    """Images indexed [..., y, x], with y rising. `crs` is in well-known text."""

    grid: Grid
    axes: Sequence[str]
    images: Mapping[str, Array]
    crs: str | None


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in GEOTIFF + NETCDF


def _require(purpose: object, *libraries: str) -> None:
    if absent := [name for name in libraries if not importlib.util.find_spec(name)]:
        raise ValueError(f"{purpose} needs {' and '.join(absent)}; install 'h2dask[maps]'")


def check_raster(path: Path, dimension: int) -> None:
    """That this file can be written, before any work is done."""
    tiff = path.suffix.lower() in GEOTIFF
    _require(path, "rasterio" if tiff else "xarray")
    if tiff and dimension not in (2, 3):
        raise ValueError(f"a GeoTIFF has 2 or 3 coordinates, not {dimension}; write .nc or .csv")


def coordinate_system(text: str) -> Any:
    _require("a coordinate system", "pyproj")
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(int(text) if text.strip().isdecimal() else text)
    except CRSError:
        raise ValueError(f"{shown(text)} is no coordinate system; write it as EPSG:32633") from None


def _write_geotiff(path: Path, raster: Raster) -> None:
    """A third axis becomes a run of bands."""
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    grid, bands = raster.grid, {}
    for name, image in raster.images.items():
        if image.ndim == 2:
            bands[name] = image
        else:
            levels = (f"{name}, {raster.axes[2]}={level:.12g}" for level in grid.centers(2))
            bands |= dict(zip(levels, image, strict=True))
    (width, height), (dx, dy) = grid.counts[:2], grid.steps[:2]
    profile = {
        "transform": Affine(dx, 0, grid.low[0], 0, -dy, grid.low[1] + height * dy),
        "dtype": "float64",
        "nodata": np.nan,
        "interleave": "band",
        "compress": "deflate",
        "predictor": 3,
        "bigtiff": "if_safer",
    }
    with MemoryFile() as memory:  # GDAL only logs a full disk
        with memory.open("GTiff", width, height, len(bands), raster.crs, **profile) as file:
            for number, (name, image) in enumerate(bands.items(), 1):
                file.write(image[::-1], number)
                file.set_band_description(number, name)
        path.write_bytes(memory.read())


def _variable_names(names: Sequence[str]) -> list[str]:
    """As the CF conventions allow them, and all different."""
    taken = ["crs"]
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")
        plain = plain if plain[:1].isalpha() else f"v_{plain}"
        while plain in taken:
            plain += "_"
        taken.append(plain)
    return taken[1:]


def _write_netcdf(path: Path, raster: Raster) -> None:
    import xarray

    d, names = len(raster.axes), _variable_names([*raster.axes, *raster.images])
    about: dict[str, dict[str, str]] = {
        letter: {"standard_name": f"projection_{letter.lower()}_coordinate"} for letter in "XY"
    }
    variables: dict[str, Any] = {}
    if raster.crs:
        crs = coordinate_system(raster.crs)
        about |= {each["axis"]: each for each in crs.cs_to_cf() if "axis" in each}
        variables["crs"] = (), np.int32(0), crs.to_cf()
    mapping = {"grid_mapping": "crs"} if raster.crs else {}
    for name, (title, image) in zip(names[d:], raster.images.items(), strict=True):
        variables[name] = names[:d][::-1], image, {"long_name": title} | mapping
    coordinates = {}
    for axis, (name, title) in enumerate(zip(names, raster.axes, strict=False)):
        known = about["XY"[axis]] | {"axis": "XY"[axis]} if axis < 2 <= d else {}
        coordinates[name] = name, raster.grid.centers(axis), known | {"long_name": title}
    dataset = xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.8"})
    encoding = {name: {"_FillValue": None} for name in coordinates}
    path.write_bytes(dataset.to_netcdf(engine="scipy", encoding=encoding))


def write_raster(path: Path, raster: Raster) -> None:
    (_write_geotiff if path.suffix.lower() in GEOTIFF else _write_netcdf)(path, raster)


def _bands(titles: Sequence[str | None], wanted: Sequence[str]) -> list[int]:
    """By their descriptions, or if none fits, in order."""
    found = [matches(name, [title or "" for title in titles]) for name in wanted]
    if all(len(each) == 1 for each in found):
        return [each[0] for each in found]
    if len(titles) == len(wanted) and not any(found) and (len(titles) == 1 or not any(titles)):
        return list(range(len(wanted)))
    raise ValueError(
        f"its bands are {', '.join(shown(title or '') for title in titles[:20])}, but the "
        f"covariates are {', '.join(map(repr, wanted))}; give it one band for each, in that "
        "order or with those descriptions"
    )


def read_geotiff(path: Path, axes: Sequence[str], covariates: Sequence[str]) -> Raster:
    """The covariates' bands, or without covariates the first, with NaN where there is no data."""
    if path.suffix.lower() in NETCDF:
        raise ValueError(f"{path}: targets are not read from NetCDF; convert it to GeoTIFF or CSV")
    _require(path, "rasterio")
    import rasterio

    if len(axes) != 2:
        raise ValueError(f"{path} has 2 coordinates, but the data has {len(axes)}")
    path.open("rb").close()  # for the usual words, if it cannot be read
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve(), driver="GTiff") as file:
                bands = _bands(file.descriptions, covariates) if covariates else [0]
                images = file.read([band + 1 for band in bands], masked=True).astype(np.float64)
                scales, offsets = np.array([file.scales, file.offsets])[:, bands, None, None]
                move, crs = file.transform, file.crs.to_wkt() if file.crs else None
        if move.is_identity or move.b or move.d:
            raise ValueError("its cells have no coordinates, or are turned; warp it to north up")
    except (ValueError, rasterio.errors.RasterioError) as error:
        raise ValueError(f"{path}: {error}") from None
    images = np.ma.masked_invalid(images * scales + offsets).filled(np.nan)
    steps, counts = np.array([move.a, move.e]), images.shape[:0:-1]
    grid = Grid(np.array([move.c, move.f]) + np.minimum(steps * counts, 0), np.abs(steps), counts)
    rising = images[:, :: int(np.sign(move.e)), :: int(np.sign(move.a))]
    return Raster(grid, axes, dict(zip(covariates or ["band 1"], rising, strict=True)), crs)
