"""`h2dask krige`, from files to files."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import h2dask
from h2dask._cli import main
from h2dask._cli.krige import pictures as maps
from h2dask.gp import GaussianProcess
from h2dask.kernels import Matern

JOB = "krige data.csv --coords lon,lat --value temp --at at.csv --output out.csv"
MODEL = " --length 30 --variance 4 --nugget 0.01"
rng = np.random.default_rng(0)
X, T = rng.uniform(-60, 60, (150, 2)), rng.uniform(-60, 60, (20, 2))
y = 10 + np.sin(X[:, 0] / 20) + np.cos(X[:, 1] / 15) + rng.normal(0, 0.1, 150)
DATA = pd.DataFrame({"lon": X[:, 0], "lat": X[:, 1], "temp": y})
TARGETS = pd.DataFrame({"name": "=A1", "lon": T[:, 0], "lat": T[:, 1]})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    TARGETS.to_csv("at.csv", index=False)


def krige(options=MODEL):
    assert main((JOB + options).split()) == 0
    return pd.read_csv("out.csv")


def printed(text, name):
    return float(re.search(rf"^{name} +(\S+)", text, re.MULTILINE)[1])


def test_gives_what_the_library_does(capsys):
    out = krige(MODEL + " --std")
    expected = GaussianProcess(Matern(30, 1.5, 4), 0.01).fit(X, y).predict(T, True)
    assert list(out) == ["lon", "lat", "name", "temp_mean", "temp_std"]
    assert_allclose((out.temp_mean, out.temp_std), expected)
    assert (out.name == "'=A1").all()
    shown = capsys.readouterr()
    assert printed(shown.out, "residual") < 1e-5 and "factoring" in shown.err


def test_optimize_and_parameters_left_out(capsys):
    gp = GaussianProcess(optimize=True).fit(X, y)
    krige(" --optimize --length 0.001")
    assert printed(capsys.readouterr().out, "length") == pytest.approx(gp.kernel_.length, 1e-3)
    krige(" --nugget 0.02")
    shown = capsys.readouterr().out
    assert printed(shown, "nugget") == 0.02 and shown.count("quick estimate") == 2


def test_sphere_is_chordal_in_any_range_of_longitude():
    def haversine_chords(a, b):
        (lon, lat), (other_lon, other_lat) = np.radians(a).T[..., None], np.radians(b).T
        across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
        return 2 * np.sqrt(np.sin((lat - other_lat) / 2) ** 2 + across)

    DATA.assign(lon=DATA.lon + 360 * rng.integers(-2, 3, 150)).to_csv("data.csv")
    out = krige(
        " --sphere --kernel exponential --length 0.5 --variance 1 --nugget 0.1 --trend none"
    )
    weights = np.linalg.solve(np.exp(-haversine_chords(X, X) / 0.5) + 0.1 * np.eye(150), y)
    assert_allclose(out.temp_mean, np.exp(-haversine_chords(T, X) / 0.5) @ weights, atol=1e-5)


def test_rows_with_missing_values_are_counted(capsys):
    clean = krige()
    pd.concat([DATA, DATA[:2].assign(temp=np.nan)]).to_csv("data.csv", index=False)
    pd.concat([TARGETS[:1].assign(lat=np.nan), TARGETS]).to_csv("at.csv", index=False)
    assert_allclose(krige().temp_mean, [np.nan, *clean.temp_mean])
    shown = capsys.readouterr().out
    assert "150 observations; 2 row(s) with missing values left out, first line 152" in shown
    assert "20 targets; 1 row(s) with missing values left empty, first line 2" in shown


def test_numpy_files_and_several_values():
    clean = krige()
    np.savez("data.npz", xy=X, temp=y, twice=2 * y)
    np.save("at.npy", T)
    job = "krige data.npz --coords xy --value temp,twice --at at.npy --output out."
    assert main((job + "npz" + MODEL).split()) == main((job + "npy" + MODEL).split()) == 0
    assert_allclose(np.load("out.npz")["twice_mean"], 2 * clean.temp_mean)
    assert_allclose(np.load("out.npy")[:, :3], clean[["lon", "lat", "temp_mean"]])


@pytest.mark.parametrize("coords", ["lon,lat", "lon"])
def test_maps(coords):
    krige(f"{MODEL} --coords {coords} --simulations 10 --plot map.html")
    krige(f"{MODEL} --coords {coords} --plot map.png")
    assert "temp_std" in Path("map.html").read_text("utf-8")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_a_map_puts_values_where_they_belong():
    grid = np.stack(np.meshgrid(np.arange(40.0), np.arange(20.0)), -1).reshape(-1, 2) + 0.5
    layer = maps.Layer("", grid, grid[:, 1])
    image = maps._image(layer, np.zeros(2), np.array([40, 40]), dots=False)
    assert (image[0] == 0.5).all() and (image[249] == 19.5).all() and np.isnan(image[300:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--at absent.csv", "absent.csv: No such file"),
        ("--value salt", "no column is named 'salt'"),
        ("--output nowhere/out.csv", "nowhere/out.csv: No such file"),
        ("--output data.csv", "would be overwritten"),
        ("--plot map.doc", ".html"),
        ("--length -1", "length is -1"),
        ("--length 1,2,3", "3 lengths"),
        ("--nugget -1", "--nugget"),
        ("--kernel gaussian --length 1000 --nugget 0", "nugget"),
        ("--sphere --at far.csv", "far.csv: line 2 has the latitude 120"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(capsys, options, message):
    Path("far.csv").write_text("lon,lat\n10,120\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(f"{JOB}{MODEL} --quiet --plot map.html {options}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("h2dask: error: ") and message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interrupted_map_leaves_no_table(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(maps, "draw", interrupt)
    assert main(f"{JOB}{MODEL} --plot map.html".split()) == 130
    assert sorted(path.name for path in Path().iterdir()) == ["at.csv", "data.csv"]


@pytest.mark.slow
def test_the_process_exits_with_the_status(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(h2dask.__file__).parents[1]))
    command = [sys.executable, "-m", "h2dask", *JOB.split(), "--value", "salt"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and len(result.stderr.splitlines()) == 1
