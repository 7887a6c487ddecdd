"""Files as people save them read as the clean one does, or are refused by line and cause."""

import errno
import gzip
import os
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from h2dask._cli.krige.tables.delimited import read_delimited
from h2dask._cli.krige.tables.read import read_table
from h2dask._cli.krige.tables.table import Format
from h2dask._cli.krige.tables.write import write_table
from h2dask._disk import staged

NAMES = ["lon", "lat", "höhe"]
CLEAN = "site,lon,lat,höhe\nKöln,-6.95,50.9375,1053.5\nBonn,7.1,50.7,60\n"
NUMBERS = [[-6.95, 50.9375, 1053.5], [7.1, 50.7, 60]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1053", "1.053"),
    "thousands spaces": EUROPEAN.replace("1053", "1\u202f053"),
    "thousands commas": CLEAN.replace("1053.5", '"1,053.5"'),
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   "),
    "title": "Survey of lon lat höhe, 2024\n\n" + CLEAN,
    "commented header": "# " + CLEAN + "# the end\n",
    "quotes in comments": CLEAN.replace("\nK", '\n# A, "north\nK') + '# end of "A\n',
    "commas in a comment": CLEAN.replace("\nB", "\n# a, b, c, d, e, f, g, h, i, j\nB"),
    "numbers in a comment": CLEAN.replace("\nB", "\n# on days 1, 2, 3, 4, 5, 6, 7, 8, 9\nB"),
    "a comment saved by a spreadsheet": CLEAN + '"# the end, at last",,,\n',
    "blank rows": CLEAN.replace("\n", "\n\n   \n,,,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("lon,lat,höhe", "LON,Lat,HÖHE"),
    "units": CLEAN.replace("\nK", "\n,deg,deg,m\nK"),
    "dashes for units": CLEAN.replace("\nK", "\n,-,-,\nK"),
    "totals": CLEAN + "Total,0.15,101.6,1113.5\n",
    "trailing separators": CLEAN.replace("5\n", "5,,\n"),
    "repeated header": CLEAN.replace("\nB", "\nsite,lon,lat,höhe\nB"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}
REFUSED = {
    "line 3 has '60 m' in column 'höhe'": CLEAN.replace("60", "60 m"),
    "line 3 has '6_0'": CLEAN.replace("60", "6_0"),
    "line 3 has 'inf'": CLEAN.replace("60", "inf"),
    "line 6 has 'x'": "Title\n\n" + CLEAN.replace("Köln", '"two\nlines"').replace("60", "x"),
    "line 2 has more cells": CLEAN.replace("1053.5", "1053,5"),
    "line 3 has more cells": CLEAN.replace("60", "6,0,0,0,0,0,0"),
    "line 3 opens a quote": CLEAN.replace("Bonn", '"Bonn'),
    "line 2 opens a quote that runs on to line 3": 'lon,lat,höhe,n\n1,2,3,"a\n4,5,6,b"\n',
    "line 2 opens a quote that runs on to line 4": 'n,lon,lat,höhe\n"a\nb,1,2,3\nc",4,5,6\n',
    "line 3 has '\"' in column 'höhe'": CLEAN.replace("60", '"') + 'Ulm,1,2,"\n',
    "line 3 lacks a cell": CLEAN.replace(",", " ").replace("7.1", ""),
    "line 2 has '1,053'.*--decimal": "lon\tlat\thöhe\n1\t2\t1,053\n",
    "line 2 has '1.053'.*--decimal": "lon;lat;höhe\n1;2;1.053\n",
    "line 2 has '-6,95'.*line 3 has '7.1'": EUROPEAN.replace("7,1", "7.1"),
    "2 columns named 'lat'": CLEAN.replace("site", "lat"),
    "no column is named 'lat'; line 1 has 'site', 'lon', 'y'": CLEAN.replace("lat", "y"),
    "no rows": "lon,lat,höhe",
    "empty": "\n",
    "workbook": b"PK\x03\x04...",
}


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, targets_of=None, **form):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, Format(**form), targets_of=targets_of)

    return read


@pytest.mark.parametrize("variant", SAME)
def test_reads_as_the_clean_file(read, variant):
    table = read(SAME[variant], targets_of=3)
    assert_array_equal(table.numbers, NUMBERS)
    assert table.others.to_dict("list") == {"site": ["Köln", "Bonn"]}


@pytest.mark.parametrize("message", REFUSED)
def test_names_the_line_and_the_cause(read, message):
    with pytest.raises(ValueError, match="table.csv: .*" + message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("text", "others"),
    [
        ('x,y,n\n1,1,a\n2,2,"\n3,3,"\n', [["a"], ['"'], ['"']]),
        ('x,y,n\n1,1,a\n2,2,b\n3,3,"\n', [["a"], ["b"], ['"']]),
        ('n,x,y\n"a, b",1,1\n",2,2\n",3,3\n', [["a, b"], ['"'], ['"']]),
        ('n,m,x,y\na,b,1,1\n",",2,2\n"c, d",",3,3\n', [["a", "b"], ['"', '"'], ["c, d", '"']]),
        ('x y n\n1 1 a\n2 2 "\n3 3 "\n', [["a"], ['"'], ['"']]),
        ('x,y,n\n1,1,"\nb"\n2,2,"c\n\n# 12"\n3,3,","\n', [["b"], ["c\n\n# 12"], [","]]),
        ('n,x,y\n"a\nb",1,1\n#2,2,2\n5" pipe,3,3\n', [["a\nb"], ["#2"], ['5" pipe']]),
    ],
)
def test_a_quote_swallows_no_row(read, text, others):
    table = read(text, ["x", "y"], 2)
    assert table.numbers.tolist() == [[1, 1], [2, 2], [3, 3]]
    assert table.others.to_numpy().tolist() == others


def test_the_notes_say_why_each_line_was_skipped(read):
    text = 'Survey\n7,8\nx,y\nm,m\n# A, "north\n1,2\n\nx,y\n3,4\n# end of "A\n5,6\nTotal,12\n'
    table = read(text, ["x", "y"])
    assert table.numbers.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert table.notes == [
        "lines skipped: 1 above the table (line 1); 1 with numbers, but above the header (line 2); "
        "2 of comment (lines 5, 10); 1 blank (line 7); 1 repeating the header (line 8); "
        "1 of units (line 4); 1 of totals (line 12)"
    ]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["a", '"', '"b"', '"c', 'd"', '""', None, "#", '# "', "# ,,,,"])))
def test_every_line_is_read_or_accounted_for(kinds):
    lines = [
        "" if kind is None else kind if "#" in kind else f"{number},1,{kind}"
        for number, kind in enumerate(["a", *kinds])
    ]
    text = "\n".join(["x,y,n", *lines, ""])
    try:
        table = read_delimited(text, ["x", "y"], Format(), others=True)
    except ValueError as error:
        assert '"c' in kinds and re.match(r"line \d+ opens a quote", str(error))
        return
    assert table.numbers[:, 0].tolist() == [n for n, line in enumerate(lines) if line[:1].isdigit()]


@pytest.mark.parametrize("odd", ["", "1,2"])
def test_a_long_file_has_no_seams(read, odd):
    table = read("x,y,n\n" + "1,2,a\n" * 131071 + odd + "\n" + "1,2,a\n" * 5, ["x", "y"])
    assert len(table.numbers) == 131076 + bool(odd)


def test_a_cell_may_be_long(read):
    polygon = "1 2, " * 50_000 + "1 2"
    assert read(f'x,shape\n1,"{polygon}"\n', ["x"], 1).others["shape"].item() == polygon


@pytest.mark.parametrize(("mark", "value"), [(",", 1053), (".", 1.053)])
def test_the_user_settles_the_decimal_mark(read, mark, value):
    assert read("lon;lat;höhe\n1;2;1.053\n", decimal=mark).numbers[0, 2] == value


@pytest.mark.parametrize("word", ["", "NA", "n/a", "#DIV/0!", "lost", "-9999.0"])
def test_missing_values(read, word):
    table = read(CLEAN.replace("60", word), missing=("Lost", "-9999"))
    assert_array_equal(table.numbers[:, 2], [1053.5, np.nan])
    assert table.place(1) == "line 3"


@pytest.mark.parametrize(
    ("others", "fill", "is_missing"),
    [
        ([113, 1839], -999, True),
        ([-3.5, 4], -9999, True),
        ([0, 40], 99999, True),
        ([0, 4], 1e30, True),
        ([*range(10)], 99, True),
        ([-3000, 200], -999, False),
        ([-900, 200], -999, False),
        ([0, 4], 99, False),
        ([*range(0, 9000, 500)], 9999, False),
    ],
)
def test_a_fill_value_is_missing_if_it_stands_apart(read, others, fill, is_missing):
    text = "\n".join(map(str, ["z", *others, fill, fill]))
    assert_array_equal(read(text, ["z"]).numbers[-2:, 0], np.nan if is_missing else fill)
    assert "--keep-fills" in "".join(read(text, ["z"]).notes) or not is_missing
    assert read(text, ["z"], guesses_fills=False).numbers[-1, 0] == fill


def test_another_code_page_must_be_named(read):
    content = "город,x\nМосква,1\n".encode("cp1251")
    assert read(content, ["x"]).numbers == 1 and "--encoding" in read(content, ["x"], 1).notes[0]
    with pytest.raises(ValueError, match="no column is named 'город'.*--encoding"):
        read(content, ["город"])
    assert read(content, ["x"], 1, encoding="cp1251").others["город"].item() == "Москва"


def test_columns_by_number(read):
    assert_array_equal(read("# a b c\n1 2.5 3\n4 5 6\n", ["2", "1"]).numbers, [[3, 2.5], [6, 5]])
    assert_array_equal(read("1,2.5,3\n4,5,6", ["0", "2"]).numbers, [[1, 3], [4, 6]])


@pytest.mark.parametrize(
    "text", ["A 1 2\nB 3 4\n", "0,1,2\n0,3,4\n", "2,1,NA\n5,3,4\n", "A 1 2\n7 3 4\nC 5 6\n"]
)
def test_a_line_that_may_be_the_header_or_a_row_is_refused(read, text):
    with pytest.raises(ValueError, match="line 1 holds 1, 2, so it may be the header or a row"):
        read(text, ["1", "2"])


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("A 3 4\nB 1 2\nC 5 6\nD 1 2\n", [[3, 4], [1, 2], [5, 6], [1, 2]]),
        ("1,1,2\n2,3,4\n", [[1, 2], [3, 4]]),
        ("Surveys 1 and 2\nA,3,4\n", [[3, 4]]),
        ("Wells\n3\nid\nx\ny\n0 1 2\n0 3 4\n", [[1, 2], [3, 4]]),
    ],
)
def test_a_row_that_holds_the_columns_numbers_is_data(read, text, numbers):
    assert read(text, ["1", "2"]).numbers.tolist() == numbers


@pytest.mark.parametrize(
    "text", ["1,2,3_mean\n3,4,5\n", ",0,1,2\n0,9,3,4\n", "# 2 1 0\n4 3 9\n", "id,1,2\n7,3,4\n"]
)
def test_a_header_of_numbers_is_pointed_out(read, text):
    table = read(text, ["1", "2"])
    assert table.numbers.tolist() == [[3, 4]]
    assert table.notes == ["line 1 holds 1, 2, and was read as a header"]


def test_numbers_past_the_last_column_are_names(read):
    table = read("site,2020,2021\nA,3,4\n", ["2021", "2020"])
    assert table.numbers.tolist() == [[4, 3]] and not table.notes


def test_numpy_files(tmp_path):
    array = np.arange(12.0).reshape(4, 3)
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", xy=array[:, :2], Temp=array[:, 2], short=[1])
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    assert_array_equal(read_table(tmp_path / "a.npy", ["2", "0"], Format()).numbers, array[:, ::-2])
    assert read_table(tmp_path / "a.npy", NAMES, Format(), targets_of=3).names == NAMES
    table = read_table(tmp_path / "a.npz", ["xy", "temp"], Format())
    assert_array_equal(table.numbers, array)
    assert table.names == ["xy_0", "xy_1", "temp"]
    with pytest.raises(ValueError, match="'short' has 1 rows"):
        read_table(tmp_path / "a.npz", ["xy", "short"], Format())
    with pytest.raises(ValueError, match="NumPy file of numbers"):
        read_table(tmp_path / "pickled.npy", ["0"], Format())


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "@home", "-dry", "-1.5", "007", "Köln"]
    write_table(tmp_path / "out.csv", pd.DataFrame({"=name": texts, "x": -1.0}))
    written = (tmp_path / "out.csv").read_text("utf-8").replace(",-1.0", "").split()
    assert written == ["\ufeff'=name,x", "'=1+1", "'@home", "'-dry", "-1.5", "007", "Köln"]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), staged(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_write_that_does_not_reach_the_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*out.csv"), staged(path) as scratch:
        scratch.write_text("new")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
