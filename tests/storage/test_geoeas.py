"""GeoEAS files, whose column names stand one to a line."""

from pathlib import Path

import numpy as np
import pytest

from h2dask._cli.krige.tables.read import read_table
from h2dask._cli.krige.tables.table import Format


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


GEOEAS = (
    "Soil samples, 1988\n3\nEasting   feet\nNorthing  feet\nCadmium   ppm\n1.5 2 3\n4 5.5 1e31\n"
)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GEOEAS, "utf-8"),
        (GEOEAS.replace("\n", " \r\n") + "\x1a", "utf-16"),
        (GEOEAS.replace("Soil samples, 1988", ""), "utf-8-sig"),
        (GEOEAS.replace("Soil samples, 1988", "2"), "utf-8"),
        (GEOEAS.replace("\n3\n", "\n  3 2 1 1\n\n").replace("Soil", "Böden"), "cp1252"),
        (GEOEAS.replace("   ppm", " (mg/kg)").replace("1.5 2 3", "0.15D+01,2,3"), "utf-8"),
        (GEOEAS.replace("1.5 2 3", "1,5\t2\t3").replace("5.5 1e31", "5,5 NA"), "utf-8"),
        (GEOEAS.replace("1.5 2 3", "1.5, 2, 3").replace("1e31", "-1.0E+21"), "utf-8"),
    ],
)
def test_geoeas_files_as_people_save_them(text, encoding):
    Path("soil.dat").write_bytes(text.encode(encoding))
    for names in (["cadmium", "easting", "northing"], ["2", "0", "1"]):
        table = read_table(Path("soil.dat"), names, Format())
        np.testing.assert_equal(table.numbers, [[3, 1.5, 2], [np.nan, 4, 5.5]])
        assert text.splitlines()[table.places[1] - 1].startswith("4 ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GEOEAS + "6 7\n8\n", "line 8 has 2 cell"),
        (GEOEAS + "1,5 200,5\n", "line 8 has 2 cell"),
        (GEOEAS.replace("Cadmium", "Lead"), "no column is named 'cadmium'.*'Lead ppm'"),
        (GEOEAS.replace("Northing", "Cadmium"), "2 columns named"),
    ],
)
def test_bad_geoeas_files(text, message):
    Path("soil.dat").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(Path("soil.dat"), ["easting", "cadmium"], Format())


def test_a_table_under_a_title_with_a_number_is_not_geoeas():
    Path("wells.txt").write_text("2 wells\nx y\nm m\n1 2\n3 4\n")
    assert read_table(Path("wells.txt"), ["y", "x"], Format()).numbers.tolist() == [[2, 1], [4, 3]]
    for text in ("3 wells\n" + "A 6 7\n" * 5, "3 6 7\n" + "4 6 7\n" * 4):
        Path("wells.txt").write_text(text)
        assert read_table(Path("wells.txt"), ["1", "2"], Format()).numbers.tolist() == [[6, 7]] * 5
