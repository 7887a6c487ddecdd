"""Grids as GeoTIFF and NetCDF, through the libraries of the `maps` extra."""

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._cli.krige.tables.dates import as_dates
from h2dask._cli.krige.tables.fills import blank_fills
from h2dask._cli.krige.tables.grid import Grid
from h2dask._cli.krige.tables.packed import check_unpacked
from h2dask._cli.krige.tables.systems import coordinate_system, place_alike, require_maps
from h2dask._cli.krige.tables.table import Format, matches, shown

GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc",)
_COMPANIONS = (".msk", ".msk.ovr", ".ovr", ".aux.xml")
_MOST_BANDS, _MOST_NETCDF_CELLS = 2**16 - 1, 2**28 - 1  # SciPy counts a variable's bytes in 31 bits


class Raster(NamedTuple):
    """Images indexed [..., y, x], with y rising. `crs` is in well-known text."""

    grid: Grid
    axes: Sequence[str]
    images: Mapping[str, Array]
    crs: str | None
    dated: Sequence[int] = ()  # the axes that are days since 1970


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in GEOTIFF + NETCDF


def companions(path: Path) -> list[Path]:
    """The files from which GDAL would take a raster's mask, overviews or metadata."""
    endings = [ending for each in _COMPANIONS for ending in (each, each.upper())]
    beside = (Path(f"{name}{ending}") for name in (path, path.resolve()) for ending in endings)
    return [*{os.stat(each)[1:3]: each for each in reversed([*beside]) if each.exists()}.values()]


def _transform(grid: Grid) -> Any:
    from rasterio.transform import Affine

    dx, dy = grid.steps[:2]
    return Affine(dx, 0, grid.low[0], 0, -dy, grid.low[1] + grid.counts[1] * dy)


def _key_options(crs: str | None, grid: Grid) -> dict[str, str]:
    """What makes a GeoTIFF hold the system itself. GDAL would put one that its keys cannot say
    into a second file, but ESRI's keys can say more than the standard ones."""
    from rasterio.io import MemoryFile

    if crs is None:
        return {}
    for options in ({}, {"geotiff_keys_flavor": "ESRI_PE"}):
        with MemoryFile() as memory:
            memory.open("GTiff", 1, 1, 1, crs, _transform(grid), "uint8", **options).close()
            with MemoryFile(memory.read()) as alone, alone.open() as file:
                if file.crs and place_alike(file.crs.to_wkt(), crs, grid):
                    return options
    raise ValueError("a GeoTIFF cannot hold this coordinate system; write .nc, or use another")


def check_raster(path: Path, dimension: int) -> None:
    """Raise unless this kind of file can be written, before any work is done."""
    tiff = path.suffix.lower() in GEOTIFF
    require_maps(path, "rasterio" if tiff else "xarray")
    if tiff and dimension not in (2, 3):
        raise ValueError(f"a GeoTIFF has 2 or 3 coordinates, not {dimension}; write .nc or .csv")


def check_capacity(path: Path, grid: Grid, results: int, crs: str | None) -> None:
    """Raise unless this file can hold so many results on the grid, and its coordinate system."""
    if path.suffix.lower() in NETCDF:
        if (cells := math.prod(grid.counts)) > _MOST_NETCDF_CELLS:
            raise ValueError(
                f"a NetCDF file holds {_MOST_NETCDF_CELLS:,} cells, not {cells:,}; write .tif, or "
                "make the map in parts with --bounds"
            )
    elif (bands := results * math.prod(grid.counts[2:])) > _MOST_BANDS:
        raise ValueError(f"a GeoTIFF holds {_MOST_BANDS:,} bands, not {bands:,}; write .nc")
    else:
        _key_options(crs, grid)


def _write_geotiff(path: Path, raster: Raster) -> None:
    """A third axis becomes a run of bands."""
    from rasterio.io import MemoryFile

    grid, bands = raster.grid, {}
    for name, image in raster.images.items():
        if image.ndim == 2:
            bands[name] = image
        else:
            centers = grid.centers(2)
            levels = as_dates(centers) if 2 in raster.dated else [f"{x:.12g}" for x in centers]
            titles = (f"{name}, {raster.axes[2]}={level}" for level in levels)
            bands |= dict(zip(titles, image, strict=True))
    width, height = grid.counts[:2]
    profile = {
        "transform": _transform(grid),
        "dtype": "float64",
        "nodata": np.nan,
        "interleave": "band",
        "compress": "deflate",
        "predictor": 3,
        "bigtiff": "if_safer",
        **_key_options(raster.crs, grid),
    }
    with MemoryFile() as memory:  # GDAL only logs a full disk
        with memory.open("GTiff", width, height, len(bands), raster.crs, **profile) as file:
            for number, (name, image) in enumerate(bands.items(), 1):
                file.write(image[::-1], number)
                file.set_band_description(number, name)
        path.write_bytes(memory.read())


def _variable_names(names: Sequence[str]) -> list[str]:
    """The names, changed so that the CF conventions allow them and no two are equal."""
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
        if axis in raster.dated:
            known = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
        coordinates[name] = name, raster.grid.centers(axis), known | {"long_name": title}
    dataset = xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.8"})
    encoding = {name: {"_FillValue": None} for name in coordinates}
    path.write_bytes(dataset.to_netcdf(engine="scipy", encoding=encoding))


def write_raster(path: Path, raster: Raster) -> None:
    (_write_geotiff if path.suffix.lower() in GEOTIFF else _write_netcdf)(path, raster)


def _bands(titles: Sequence[str | None], wanted: Sequence[str]) -> list[int]:
    """Find the wanted bands by their descriptions, or if none fits, take them in order."""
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


def read_geotiff(
    path: Path, axes: Sequence[str], covariates: Sequence[str], form: Format
) -> tuple[Raster, list[str]]:
    """The covariates' bands, or without covariates the first, with NaN where there is no data or
    a stored number is a fill; and notes for the user."""
    if path.suffix.lower() in NETCDF:
        raise ValueError(f"{path}: targets are not read from NetCDF; convert it to GeoTIFF or CSV")
    require_maps(path, "rasterio")
    import rasterio

    if len(axes) != 2:
        raise ValueError(f"{path} has 2 coordinates, but the data has {len(axes)}")
    path.open("rb").close()  # for the usual words, if it cannot be read
    # GDAL looks for companions beside the name that it is given, which may be a link.
    beside = [each.name for each in companions(path) if each.parent == path.parent]
    name = path.absolute() if any(x.startswith(path.name) for x in beside) else path.resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(name, driver="GTiff") as file:
                bands = _bands(file.descriptions, covariates) if covariates else [0]
                check_unpacked(8 * len(bands) * file.width * file.height, name.stat().st_size)
                images = file.read([band + 1 for band in bands], masked=True).astype(np.float64)
                scales, offsets = np.array([file.scales, file.offsets])[:, bands, None, None]
                move, crs = file.transform, file.crs.to_wkt() if file.crs else None
        if move.is_identity or move.b or move.d:
            raise ValueError("its cells have no coordinates, or are turned; warp it to north up")
    except (ValueError, rasterio.errors.RasterioError) as error:
        raise ValueError(f"{path}: {error}") from None
    stored = np.ma.masked_invalid(images).filled(np.nan).reshape(len(images), -1)

    def first(chosen: Array) -> str:
        return "row {}, column {}".format(*divmod(chosen.argmax(), images.shape[2]))

    notes = blank_fills(stored, form, first)
    images = stored.reshape(images.shape) * scales + offsets
    steps, counts = np.array([move.a, move.e]), images.shape[:0:-1]
    grid = Grid(np.array([move.c, move.f]) + np.minimum(steps * counts, 0), np.abs(steps), counts)
    rising = images[:, :: int(np.sign(move.e)), :: int(np.sign(move.a))]
    return Raster(grid, axes, dict(zip(covariates or ["band 1"], rising, strict=True)), crs), notes
