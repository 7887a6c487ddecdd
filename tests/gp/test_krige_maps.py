"""`h2dask krige`: models, grids, rasters, checks and saved fits."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import h2dask
from h2dask._cli import main
from h2dask.gp import GaussianProcess
from h2dask.gp.predict.diagnostics import variogram
from h2dask.kernels import Exponential, Matern, Power, Spherical, ThinPlate

rng = np.random.default_rng(0)
X = rng.random((120, 2)) * [900, 600] + [5e5, 4e6]
HEIGHT = rng.normal(size=120)
y = np.sin(X[:, 0] / 150) + (X[:, 1] - 4e6) / 200 + 2 * HEIGHT + rng.normal(0, 0.1, 120)
DATA = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "rain": y, "height": HEIGHT})
JOB, MODEL = (
    "data.csv --coords east,north --value rain ",
    "--length 300 --variance 4 --nugget 0.01 ",
)
GRID = "--cell-size 100,200 --crs EPSG:32633 "
# Its cells' centers, from the north-west on, as a GeoTIFF has them.
CENTERS = np.stack(np.meshgrid(500050 + 100 * np.arange(9), 4000500 - 200 * np.arange(3)), -1)
T, TRANSFORM = CENTERS.reshape(-1, 2), Affine(100, 0, 5e5, 0, -200, 4000600)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


def krige(options):
    assert main(["krige", *options.split()]) == 0


def fitted(covariates=None):
    return GaussianProcess(Matern(300, 1.5, 4), 0.01).fit(X, y, covariates)


def write_heights(heights, transform=TRANSFORM, crs="EPSG:32633"):
    with rasterio.open("dem.tif", "w", "GTiff", 9, 3, 1, crs, transform, "int16", -1) as file:
        file.write(heights, 1)
        file.scales = [0.1]


@pytest.mark.parametrize(
    ("options", "kernel", "trend"),
    [
        (
            "--kernel spherical --length 900,300 --angles -30",
            Spherical((900, 300), 2, -30),
            "constant",
        ),
        ("--nu 0.8 --length 300", Matern(300, 0.8, 2), "constant"),
        ("--exponent 0.5", Power(0.5, 2), "constant"),
        ("--kernel linear --trend linear", Power(1, 2), "linear"),
        ("--kernel thinplate", ThinPlate(2), "linear"),
    ],
)
def test_models(options, kernel, trend):
    krige(f"{JOB}{GRID}{options} --variance 2 --nugget 0.5 --std --output out.csv")
    out = pd.read_csv("out.csv")
    expected = GaussianProcess(kernel, 0.5, trend).fit(X, y).predict(out.values[:, :2], True)
    assert_allclose((out.rain_mean, out.rain_std), expected)


def test_a_geotiff_and_a_netcdf_file_hold_the_map():
    mean, std = fitted().predict(T, True)
    krige(f"{JOB}{MODEL}{GRID} --std --slopes --output out.tif")
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (TRANSFORM, 32633)
        assert file.descriptions == ("rain_mean", "rain_std", "rain_slope_east", "rain_slope_north")
        assert_allclose(file.read().reshape(4, -1), [mean, std, *fitted().predict_slopes(T).T])
    krige(f"{JOB}{MODEL} --shape 9,3 --bounds 5e5 4e6 500900 4000600 --output out.nc")
    with xarray.open_dataset("out.nc") as maps:
        found = [maps.rain_mean.sel(east=east, north=north) for east, north in T]
        assert_allclose(found, mean)


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's tools")
@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_gdal_finds_each_value_where_it_belongs(name):
    krige(f"{JOB}{MODEL}{GRID} --output {name}")
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", name]))
    assert info["geoTransform"] == list(TRANSFORM.to_gdal())
    assert "UTM zone 33N" in info["coordinateSystem"]["wkt"]
    corners = np.vstack([T + [49, 99], T - [49, 99]])
    command, places = ["gdallocationinfo", "-valonly", "-geoloc", name], "{} {}\n" * len(corners)
    found = subprocess.check_output(command, input=places.format(*corners.flat), text=True)
    assert_allclose(np.array(found.split(), float), np.tile(fitted().predict(T), 2))


@pytest.mark.parametrize("source", ["north up", "south up", "table"])
def test_covariates_on_a_grid(source):
    heights = rng.integers(20, size=(3, 9))
    heights[0, 2] = -1
    if source == "table":  # with that cell absent, and coordinates that were rounded
        table = pd.DataFrame({"east": T[:, 0] + 1e-7 * rng.random(27), "north": T[:, 1]})
        table.assign(height=heights.ravel() / 10).drop(2).sample(frac=1).to_csv("at.csv")
    elif source == "south up":
        write_heights(heights[::-1], Affine(100, 0, 5e5, 0, 200, 4e6))
    else:
        write_heights(heights)
    at = "at.csv --crs 32633" if source == "table" else "dem.tif"
    krige(f"{JOB}{MODEL} --covariates height --at {at} --output out.tif")
    expected = fitted(HEIGHT).predict(T, covariates=heights.ravel() / 10)
    expected[2] = np.nan
    with rasterio.open("out.tif") as file:
        assert file.transform.almost_equals(TRANSFORM) and file.crs.to_epsg() == 32633
        assert_allclose(file.read(1).ravel(), expected, atol=1e-6)


def test_what_would_mislead_gets_a_note(capsys):
    DATA.rename(columns={"east": "north", "north": "east"}).to_csv("swapped.csv")
    krige(f"{JOB}{MODEL} --at swapped.csv --output out.csv")
    assert "swapped.csv: all targets are far from the data" in capsys.readouterr().err
    Path("out.tif.ovr").touch()
    krige(f"{JOB}{MODEL}{GRID} --output out.tif --quiet")
    (line,) = capsys.readouterr().err.splitlines()
    assert "out.tif.ovr: it describes an earlier map" in line


def test_a_forecast_counts_the_trials_and_writes_nothing(capsys):
    Path("out.tif").write_text("an earlier map")
    for options in ("", "--optimize"):
        krige(f"{JOB}{MODEL}{GRID} --output out.tif --save model --forecast {options}")
    plain, optimized = map(float, re.findall(r"forecast +about (\S+) s", capsys.readouterr().out))
    assert 0 < 2 * plain < optimized
    assert Path("out.tif").read_text() == "an earlier map" and not Path("model").exists()


def test_space_and_time_on_the_sphere(capsys):
    def points(lon, lat, day):
        lon, lat = np.radians([lon, lat])
        return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), day]

    sites = rng.uniform([150, -60, 0], [260, 60, 100], (150, 3))
    K = Matern((0.5, 0.5, 0.5, 40), 1.5)(points(*sites.T), points(*sites.T)) + 0.01 * np.eye(150)
    temp = np.linalg.cholesky(K) @ rng.normal(size=150)
    pd.DataFrame(sites, columns=["lon", "lat", "day"]).assign(temp=temp).to_csv("data.csv")
    grid = "--shape 4,3,1 --bounds -170 -30 50 -130 30 50 --slopes --output out.tif"
    krige(f"data.csv --coords lon,lat,day --value temp --sphere --optimize --save model {grid}")
    assert re.search(r"length +\S+,\S+ \+/- \S+,\S+ in radii and time", capsys.readouterr().out)
    gp = h2dask.load("model")
    space, time = gp.kernel_.length
    assert 0.3 < space < 0.8 and 25 < time < 65
    same = GaussianProcess(
        Matern((space,) * 3 + (time,), gp.kernel_.nu, gp.kernel_.variance), gp.nugget_
    )
    same.fit(points(*sites.T), temp)
    corner = np.array([-165, 20, 50.0]) + np.vstack([np.zeros(3), 1e-5 * np.eye(3)])
    mean, *moved = same.predict(points(*corner.T))
    with rasterio.open("out.tif") as file:
        assert file.crs.to_epsg() == 4326 and file.descriptions[0] == "temp_mean, day=50"
        assert_allclose(file.read()[:, 0, 0], [mean, *(np.array(moved) - mean) / 1e-5], atol=1e-6)


def test_fit_once_check_and_predict_later(capsys, client):
    checks = "--leave-one-out left.csv --variogram v.png"
    krige(f"{JOB} --covariates height --optimize --restricted --save model {checks}")
    shown = capsys.readouterr().out
    gp = GaussianProcess(optimize=True, restricted=True).fit(X, y, HEIGHT)
    (mean, std), left = gp.leave_one_out(), pd.read_csv("left.csv")
    assert_allclose((left.rain, left.rain_mean, left.rain_std), (y, mean, std), atol=1e-3)
    assert f"{np.mean(abs(mean - y) < 1.96 * std):.1%} inside" in shown
    assert f"height {gp.covariate_coef_[0]:.6g}"[:-2] in shown
    assert Path("v.png").read_bytes().startswith(b"\x89PNG")

    Path("data.csv").unlink()
    DATA[:5].to_csv("at.csv")
    krige(f"model --at at.csv --output out.csv --std --scheduler {client.scheduler.address}")
    out = pd.read_csv("out.csv")
    assert_allclose(
        out[["rain_mean", "rain_std"]].T, gp.predict(X[:5], True, covariates=HEIGHT[:5]), atol=1e-3
    )
    h2dask.save(gp, "from-python")
    krige("from-python --coords east,north --covariates height --at at.csv --output out.csv")
    assert_allclose(pd.read_csv("out.csv").value_mean, out.rain_mean, atol=1e-3)
    for options in ("--length 3", "--sphere"):
        assert main(f"krige model --variogram v.html {options}".split()) == 1


def test_the_variogram_of_white_noise_and_of_its_model():
    sites = rng.random((1500, 2))
    gp = GaussianProcess(Exponential((0.1, 0.03), 2, 30), 0.5).fit(sites, rng.normal(0, 3, 1500))
    curve = variogram(gp._outputs[0].posterior)
    assert len(curve.lags) == 20 and curve.lags[-1] < 0.5
    assert_allclose(curve.observed, 9, rtol=0.2)
    assert_allclose(curve.modeled, 2.5 - 2 * np.exp(-curve.lags / 0.1), atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--output out.csv", "needs targets"),
        ("--shape 3", "needs --output"),
        ("--cell-size 1e-6 --output out.tif", "coarser --cell-size"),
        ("--shape 2.5 --output out.tif", "whole numbers"),
        ("--shape 3 --bounds 0 1 5 --output out.tif", "takes 4 numbers"),
        ("--shape 3 --bounds 5 9 0 1 --output out.tif", "ends before it starts"),
        ("--shape 3 --crs UTM33 --output out.tif", "no coordinate system"),
        ("--shape 3 --covariates height --output out.tif", "a grid has no values of height"),
        ("--at data.csv --output out.tif", "do not lie on a regular grid"),
        ("--at dem.tif --crs EPSG:32634 --output out.tif", "not in the system"),
        ("--at broken.tif --output out.tif", "broken.tif"),
        ("--at bare.csv --covariates height --output out.csv", "no column is named 'height'"),
        ("--kernel linear --save model", "has no length"),
        ("--kernel exponential --shape 3 --slopes --output out.csv", "has no slopes"),
        ("--fit sill", "--fit names 'sill'"),
        ("--save dem.tif", "never overwritten"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(capsys, options, message):
    write_heights(np.ones((3, 9)))
    Path("broken.tif").write_bytes(Path("dem.tif").read_bytes()[:20])
    DATA[["east", "north"]].to_csv("bare.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(f"krige {JOB}{MODEL} --quiet {options}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and {path: path.read_bytes() for path in Path().iterdir()} == before
