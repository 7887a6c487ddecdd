"""`h2dask krige` with no tuning, on files as surveys give them."""

import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

import h2dask
from h2dask._cli import main
from h2dask.gp import GaussianProcess
from h2dask.kernels import Exponential, Gaussian, Matern, Power, Spherical

rng = np.random.default_rng(0)
X = rng.random((60, 2)) * [900, 600] + [5e5, 6.7e6]
HEIGHT = rng.normal(size=60)
y = np.sin(X[:, 0] / 150) * np.cos(X[:, 1] / 150) + rng.normal(0, 0.1, 60)
DATA = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "rain": y, "height": HEIGHT})
JOB = "data.csv --coords east,north --value rain "
MODEL = " --length 300 --variance 4 --nugget 0.01 "
SPHERE = "data.csv --coords lon,lat --value rain --sphere --length 0.1 --variance 1 --nugget 0.1 "


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


@pytest.fixture
def krige(capsys):
    def krige(options, status=0):
        assert main(["krige", "--quiet", *options.split()]) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return krige


def draw(kernel, nugget, sites):
    root = np.linalg.cholesky(kernel(sites, sites) + nugget * np.eye(len(sites)))
    return root @ np.random.default_rng(0).normal(size=len(sites))


def write_heights(heights, name="dem.tif", crs="EPSG:32633", **more):
    place = Affine(300, 0, 5e5, 0, -300, 6700600)
    with rasterio.open(name, "w", "GTiff", 3, 2, 1, crs, place, heights.dtype, **more) as file:
        file.write(heights, 1)


def band(name="out.tif"):
    with rasterio.open(name) as file:
        return file.read(1, masked=True).filled(np.nan)


def write_holes():
    sites = np.array([*np.ndindex(4, 4, 8)]) * [150.0, 150, 2]
    every = np.vstack([sites, sites[:88] + [75, 75, 0]])
    table = pd.DataFrame(every, columns=[*"xyz"])
    table["grade"] = draw(Matern((330, 330, 10), 1.5), 0.01, every)
    table[:128].assign(hole=[f"DH-{k // 8}" for k in range(128)]).to_csv("data.csv")
    table[128:].to_csv("at.csv")
    return "data.csv --coords x,y,z --value grade --at at.csv --output out.csv "


@pytest.mark.parametrize(
    "options", ["", "--optimize", "--length 200 --optimize", "--kernel thinplate"]
)
def test_drill_holes_get_a_length_for_each_axis(krige, options):
    shown = krige(write_holes() + options)
    assert re.search(r"choice +a length for each axis", shown) and "reach" not in shown
    out = pd.read_csv("out.csv")
    assert np.std(out.grade_mean - out.grade) < 0.3


def test_groups_show_what_leaving_one_out_hides(krige):
    job = write_holes() + "--length 10 --variance 1 --nugget 0.01 "
    choices = "--leave-one-out", "--groups hole", "--groups x,y", "--blocks 100,100,inf"
    shown = [krige(job + choice) for choice in choices]
    alone, *grouped = (float(re.search(r"grade: RMSE (\S+),", text)[1]) for text in shown)
    assert grouped == [grouped[0]] * 3 and grouped[0] > 3 * alone and "16 groups" in shown[1]
    assert "note: at.csv: 100% of the targets are beyond the reach of all data" in shown[0]
    krige(job + "--groups hole --leave-one-out left.csv --save model")
    left = pd.read_csv("left.csv")
    assert_allclose(left.grade_mean, h2dask.load("model").leave_one_out(left.hole)[0][:, 0])
    assert "has no column 'hole'" in krige("model --groups hole", 1)


@pytest.mark.parametrize("kind", [int, float, str, bytes])
def test_labels_from_an_array_are_listed(krige, kind):
    holes = np.arange(60) % 7 - 1
    np.savez("data.npz", **DATA, hole=holes.astype(kind))
    krige(JOB.replace(".csv", ".npz") + MODEL + "--groups hole --leave-one-out left.csv")
    assert_array_equal(pd.read_csv("left.csv").hole, holes)


def test_one_length_is_kept_where_it_will_do(krige):
    DATA.assign(rain=draw(Matern(200, 1.5), 0.01, X)).to_csv("data.csv")
    assert re.search(r"length +[\d.]+ \+/-", shown := krige(JOB + "--optimize"))
    assert "axes" not in shown


@pytest.mark.slow
def test_tracks_fit_alike_in_seconds_days_and_dates(krige):
    along, passes = np.linspace(-8, 8, 10), np.arange(10).repeat(10)
    lon, lat = 7 * passes % 16 + 0.3 * np.tile(along, 10), np.tile(along, 10)
    seconds = 1.7e9 + 6048 * passes + 15 * np.tile(np.arange(10), 10)
    sea = draw(Matern((4, 4, 3 * 86400), 1.5), 0.01, np.c_[lon, lat, seconds])
    dates = pd.to_datetime(seconds, unit="s").strftime("%Y-%m-%dT%H:%M:%SZ")
    lengths = []
    for time in (seconds / 86400, seconds, dates):
        pd.DataFrame({"lon": lon, "lat": lat, "t": time, "sea": sea}).to_csv("data.csv")
        krige("data.csv --coords lon,lat,t --value sea --sphere --optimize --save model")
        lengths.append(h2dask.load("model").kernel_.length)
        assert 0.04 < lengths[-1][0] < 0.12
    assert_allclose(np.divide(lengths, lengths[0]), [[1, 1], [1, 86400], [1, 1]], rtol=0.01)


def test_a_variogram_on_the_sphere_compares_time_with_space(krige):
    DATA.assign(lon=HEIGHT, lat=y).to_csv("data.csv")
    job = (
        "data.csv --coords lon,lat,east --value rain --sphere --nugget 1 --leave-one-out --scale 1"
    )
    assert re.search(r"length +1,", krige(job + " --kernel linear --fit length"))
    assert not re.search("radius|on Earth", krige(job + " --kernel linear --length 1,900"))


def test_copied_rows_and_columns_in_other_units(krige):
    table = DATA.assign(zinc=100 * y + 10 * HEIGHT)
    job = JOB.replace("rain", "rain,zinc") + "--length 300 --shape 3 --std --output out.csv"
    table.to_csv("data.csv")
    assert re.search(r"scales +rain \S+; zinc", krige(job))
    once = pd.read_csv("out.csv")
    assert_allclose(once.zinc_std / once.rain_std, 120, rtol=0.3)
    pd.concat([table, table[:6]]).to_csv("data.csv")
    assert "6 observation(s) repeat an earlier one exactly" in krige(job)
    assert_allclose(pd.read_csv("out.csv"), once, rtol=1e-3)
    assert re.search(r"scales +rain 1; zinc", krige(job + MODEL))


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        (
            "--kernel spherical+gaussian --length 90+4e+2 --variance 1+2",
            Spherical(90) + Gaussian(400, 2),
        ),
        (
            "--kernel linear+exponential --length 90,30 --variance 1e-3+2",
            Power(1, 1e-3) + Exponential((90, 30), 2),
        ),
        ("--kernel linear --length 3,1 --angles 20 --scale 0.01", Power(1, 0.01, (3, 1), 20)),
        ("--length inf,200 --variance 2", Matern((np.inf, 200), 1.5, 2)),
        (
            "--kernel gaussian*exponential --length 90,300 --variance 2",
            Gaussian((90, np.inf), 2) * Exponential((np.inf, 300)),
        ),
    ],
)
def test_sums_anisotropy_and_a_column_of_noise(krige, options, kernel):
    DATA.assign(error=HEIGHT**2).to_csv("data.csv")
    krige(
        f"{JOB}{options} --noise error --nugget 0 --shape 3 --std --output out.csv "
        "--variogram v.html"
    )
    out = pd.read_csv("out.csv")
    expected = GaussianProcess(kernel, HEIGHT**2).fit(X, y).predict(out.values[:, :2], True)
    assert_allclose((out.rain_mean, out.rain_std), expected)


def test_known_noise_adds_to_a_fitted_nugget(krige):
    DATA.assign(error=0.003).to_csv("data.csv")
    shown = [krige(f"{JOB} --kernel matern32 --optimize {more}") for more in ("", "--noise error")]
    plain, known = (re.search(r"nugget +(\S+).*likelihood +(\S+)", x, re.S).groups() for x in shown)
    assert_allclose(np.array(known, float) + [0.003, 0], np.array(plain, float), rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"cokrige": True}, {"transform": "normal-score"}], ids=str)
def test_every_kind_of_result_for_values_with_gaps(krige, options):
    both = np.c_[y, np.where(np.arange(60) % 3, 9 * y + HEIGHT, np.nan)]
    DATA.assign(zinc=np.nan_to_num(both[:, 1], nan=-999)).to_csv("data.csv")
    flags = " ".join(
        f"--{name} {'' if value is True else value}" for name, value in options.items()
    )
    assert "'zinc' is missing in 20 row" in krige(
        f"{JOB.replace('rain', 'rain,zinc')}{flags} --save model"
    )
    krige(
        "model --shape 3 --output out.csv --std --with-noise --quantiles 0.1 --draws 2 "
        "--leave-one-out left.csv"
    )
    out, gp = pd.read_csv("out.csv"), GaussianProcess(**options).fit(X, both)
    T = out[["east", "north"]].to_numpy()
    found = out[[f"zinc_{kind}" for kind in ("mean", "std", "q0.1", "draw_1", "draw_2")]].T
    expected = *gp.predict(T, True, noise=True), gp.predict_quantiles(T, 0.1, noise=True)[..., 0]
    assert_allclose(
        found, np.array([*expected, *gp.sample_y(T, 2).transpose(2, 0, 1)])[..., 1], 1e-3, 1e-3
    )
    assert_allclose(pd.read_csv("left.csv")[["rain", "zinc"]], both, atol=1e-9)
    krige("model --shape 3 --output out.csv --block 50 --variogram v.html")
    assert_allclose(pd.read_csv("out.csv").zinc_mean, gp.predict(T, block=50)[:, 1], 1e-3, 1e-3)


def test_a_geographic_system_is_a_sphere(krige):
    DATA.assign(lon=-100 + 9 * HEIGHT, lat=9 * y).to_csv("data.csv")
    pd.DataFrame({"lon": [262.0, -98], "lat": 1.0}).to_csv("at.csv")
    krige(SPHERE + "--at at.csv --output sphere.csv")
    krige(SPHERE.replace("--sphere", "--crs EPSG:4326") + "--at at.csv --output out.csv")
    assert_allclose(pd.read_csv("out.csv").rain_mean, pd.read_csv("sphere.csv").rain_mean[1])


@pytest.mark.parametrize("form", ["%Y%m%d", "%d/%m/%Y"])
def test_the_targets_dates_are_read_as_those_of_the_data(krige, form):
    days = pd.Timestamp("2024-02-20") + pd.to_timedelta(np.arange(60) % 20, "D")
    DATA.assign(day=days.strftime(form)).to_csv("data.csv")
    DATA[:1].assign(day=days[10].strftime(form)).to_csv("at.csv")
    krige(
        JOB.replace("north", "north,day")
        + MODEL.replace("300", "300,300,5")
        + "--at at.csv --output out.csv"
    )
    gp = GaussianProcess(Matern((300, 300, 5), 1.5, 4), 0.01).fit(np.c_[X, np.arange(60) % 20], y)
    assert_allclose(pd.read_csv("out.csv").rain_mean, gp.predict([[*X[0], 10]]))


def test_covariates_of_text_and_redundant_ones(krige):
    table = DATA.assign(
        rock=np.array(["shale", "7", "chalk"])[np.arange(60) % 3], feet=HEIGHT / 0.3
    )
    table.to_csv("data.csv")
    table[1::3].to_csv("at.csv")
    job = f"{JOB}{MODEL} --covariates rock,height,feet --at at.csv --output out.csv"
    assert re.search(r"rock=chalk \S+ \+/- .*feet 0, as it adds nothing", krige(job))
    own = table[["rock", "height"]]
    expected = (
        GaussianProcess(Matern(300, 1.5, 4), 0.01)
        .fit(X, y, own)
        .predict(X[1::3], covariates=own[1::3])
    )
    assert_allclose(pd.read_csv("out.csv")[["rock", "rain_mean"]].T, [[7] * 20, expected])
    table.assign(rock="slate").to_csv("at.csv")
    assert "'slate'" in krige(job, 1)
    table.assign(height=["x", *HEIGHT[1:]]).to_csv("data.csv")
    assert "line 2 has 'x' in column 'height'" in krige(job, 1)


def test_a_name_that_the_consoles_code_page_lacks(monkeypatch):
    DATA.rename(columns={"rain": "δ18O"}).to_csv("data.csv")
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(f"krige {JOB.replace('rain', 'δ18O')}{MODEL} --leave-one-out".split()) == 0
    assert console.seek(0) == 0 and "18O: RMSE" in console.read()


def test_dates_come_back_as_dates(krige):
    days = np.arange(60) % 20
    DATA.assign(day=np.datetime64("2024-02-20") + days).to_csv("data.csv")
    job = JOB.replace("north", "north,day") + MODEL.replace("300", "300,300,5")
    Path("at.csv").write_text("east,north,day\n500400,6700300,2024-03-01T14:00+02:00\n")
    krige(job + "--at at.csv --output out.csv")
    gp = GaussianProcess(Matern((300, 300, 5), 1.5, 4), 0.01).fit(np.c_[X, days], y)
    (row,) = pd.read_csv("out.csv").itertuples()
    assert row.day == "2024-03-01T12:00:00"
    assert row.rain_mean == pytest.approx(gp.predict([[500400, 6700300, 10.5]])[0])
    edges = "500350 6700250 2024-03-01 500450 6700350 2024-03-02"
    krige(f"{job} --shape 1 --bounds {edges} --output out.nc")
    with xarray.open_dataset("out.nc") as maps:
        assert maps.rain_mean.sel(day="2024-03-01T12:00").item() == pytest.approx(row.rain_mean)
    Path("at.csv").write_text("east,north,day\n500400,6700300,10\n")
    assert "holds numbers, but the data's holds dates" in krige(
        job + "--at at.csv --output o.csv", 1
    )


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_parquet_and_excel(krige, suffix):
    table, excel = DATA.assign(name="=A1"), suffix == "xlsx"
    write_table = table.assign(name="x").to_excel if excel else table.to_parquet
    write_table(f"data.{suffix}")
    table.to_csv("at.csv", index=False)
    krige(f"{JOB.replace('csv', suffix)}{MODEL} --at at.csv --output out.{suffix}")
    out = (pd.read_excel if excel else pd.read_parquet)(f"out.{suffix}")
    assert_allclose(
        out.rain_mean, GaussianProcess(Matern(300, 1.5, 4), 0.01).fit(X, y).predict(X), 1e-6
    )
    assert (out.name == "=A1").all()
    if excel:
        table.assign(code="007").to_csv("at.csv", index=False)
        krige(f"{JOB}{MODEL} --at at.csv --output out.xlsx")
        cells = {c[0].value: c[1].value for c in openpyxl.load_workbook("out.xlsx").active.columns}
        assert cells["code"] == "007" and cells["height"] == pytest.approx(HEIGHT[0])


@pytest.mark.parametrize("fill", [np.int16(-32768), np.float32(-9999.9), np.float32(-3.4028235e38)])
def test_fill_values_in_a_geotiff(krige, fill):
    heights = np.ones((2, 3), fill.dtype)
    heights[1, 2] = fill
    write_heights(heights)
    with rasterio.open("dem.tif", "r+") as file:
        file.scales = [0.1]
    job = f"{JOB}{MODEL} --covariates height --at dem.tif --output out.tif "
    assert re.search("dem.tif: row 1, column 2 has .*read as missing", krige(job))
    for option in ("", f"--missing={fill!s} --keep-fills"):
        krige(job + option)
        assert_array_equal(np.isnan(band()), heights == fill)


@pytest.mark.parametrize("beside", ["dem.tif", "store/real.tif"])
def test_metadata_beside_a_link_or_its_target(krige, beside):
    Path("store").mkdir()
    write_heights(np.array([[1, 1, 1], [1, 7, 1]], np.int16), "store/real.tif")
    Path("dem.tif").symlink_to("store/real.tif")
    band_one = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    Path(f"{beside}.aux.xml").write_text(f"<PAMDataset>{band_one}</PAMDataset>")
    krige(f"{JOB}{MODEL} --covariates height --at dem.tif --output out.tif")
    assert np.flatnonzero(np.isnan(band())).tolist() == [4]


def test_an_earlier_maps_mask_hides_nothing(krige):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_heights(np.ones((2, 3)), "out.tif")
        with rasterio.open("out.tif", "r+") as file:
            file.write_mask(np.eye(2, 3, dtype=bool))
    mask = Path("out.tif.msk").read_bytes()
    assert "now out.tif.msk.old" in krige(f"{JOB}{MODEL} --shape 3,2 --output out.tif")
    assert np.isfinite(band()).all() and Path("out.tif.msk.old").read_bytes() == mask


def test_a_system_beyond_the_standard_keys_is_kept(capsys):
    system = "+proj=eqearth +lon_0=150"
    assert main([*f"krige {JOB}{MODEL} --shape 2 --output out.tif --crs".split(), system]) == 0
    with rasterio.open("out.tif") as file:
        assert pyproj.CRS(file.crs.to_wkt()).equals(system)
    turned = "+proj=ob_tran +o_proj=longlat +o_lat_p=40"
    DATA.assign(east=HEIGHT, north=y).to_csv("data.csv")
    assert main([*f"krige {JOB}{MODEL} --shape 2 --output out.tif --crs".split(), turned]) == 1
    assert "cannot hold this coordinate system" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("written", "named"),
    [("3067", "3067"), ("EPSG:32633+5773", "32633"), ("32633", "EPSG:32633+5773")],
)
def test_systems_that_put_a_raster_in_the_same_place(krige, written, named):
    krige(f"{JOB}{MODEL} --shape 3,2 --crs {written} --output first.tif")
    krige(f"{JOB}{MODEL} --at first.tif --crs {named} --output out.tif")
    assert_allclose(band(), band("first.tif"))


@pytest.mark.parametrize(
    ("lon", "lat", "size", "bounds"),
    [
        ([175.5, 179, -175.5], [0.5, 1, 1.5], 1, (175, 0, 185, 2)),
        ([355.5, 1, 4.5], [0.5, 1, 1.5], 1, (-5, 0, 5, 2)),
        ([-170, -90, 0, 80, 170], [1, 2, 3, 4, 5], 10, (-170, 0, 170, 10)),
        ([1, 2, 3], [70, 80, 89.9], 8, (0, 58, 8, 90)),
        ([1, 2, 3], [-89.9, 0, 89.9], 8, (0, -90, 8, 86)),
    ],
)
def test_the_default_grid_on_the_sphere(krige, lon, lat, size, bounds):
    pd.DataFrame({"lon": lon, "lat": lat, "rain": y[: len(lon)]}).to_csv("data.csv")
    krige(f"{SPHERE} --cell-size {size} --output out.tif")
    with rasterio.open("out.tif") as file:
        assert tuple(file.bounds) == bounds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[
            (f"--shape 2 --output o.{x}", f"cannot be .{x}")
            for x in ["shp", "gpkg", "asc", "geojson", "png"]
        ],
        ("--leave-one-out left.shp", "cannot be .shp"),
        ("--coords lat,lon --crs 4326 --shape 2 --output o.tif", "latitude -99.9"),
        ("--coords lat,lng --crs 4326 --shape 2 --output o.nc", "write --coords lng,lat"),
        ("--coords lat,lng --sphere --save model", "write --coords lng,lat"),
        ("--coords east,north,height --shape 1,1,40000 --std --output o.tif", "65,535 bands"),
        ("--shape 16384 --output o.nc", "268,435,455 cells"),
        ("--shape 1024 --output o.xlsx", "1,048,575 rows"),
        ("--kernel gaussian+gaussian --save model", "--variance has 1 term"),
        ("--groups nothing", "no single column is named 'nothing'"),
        ("--blocks 1e9", "one group"),
        ("--shape 2 --output o.csv --block 9 --draws 2", "means and deviations only"),
        ("--shape 2 --output o.csv --quantiles 5,95", "between 0 and 1"),
    ],
)
def test_refusals_come_before_the_work(krige, monkeypatch, options, message):
    DATA.assign(lat=40 + y, lon=-99.9 + (X[:, 0] - X[0, 0]) / 1e5, lng=HEIGHT).to_csv("data.csv")
    monkeypatch.setattr("h2dask._cli.krige.model.fit", None)
    assert message in krige(JOB + MODEL + options, 1)
    assert [path.name for path in Path().iterdir()] == ["data.csv"]
