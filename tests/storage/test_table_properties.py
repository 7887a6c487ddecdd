"""Whatever the spelling, a table gives the numbers that were written, or is refused."""

import io
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from h2dask._cli.krige.tables.delimited import read_delimited
from h2dask._cli.krige.tables.geoeas import read_geoeas
from h2dask._cli.krige.tables.read import read_table
from h2dask._cli.krige.tables.table import Format

examples = settings(max_examples=50, deadline=None, derandomize=True)
decimals = st.builds(
    lambda n, p: Decimal(n).scaleb(-p), st.integers(-(10**8), 10**8), st.integers(0, 4)
)


def tables(cells, width=3):
    return st.lists(st.lists(cells, min_size=width, max_size=width), min_size=1, max_size=4)


@examples
@given(
    tables(decimals),
    st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ", ", ",\u202f"]),
    st.sampled_from(",;\t|"),
    st.sampled_from("-\u2212"),
)
def test_numbers_in_any_convention(rows, marks, separator, minus):
    def spelled(number):
        text = f"{number:,f}".translate({46: marks[0], 44: marks[1:], 45: minus})
        return f'"{text}"' if separator in text else text

    text = "\n".join(separator.join(row) for row in ["xyz", *(map(spelled, row) for row in rows)])

    def read(decimal):
        return read_delimited(text, "xyz", Format(decimal=decimal), others=False).numbers

    assert_array_equal(read(marks[0]), np.array(rows, float))
    try:
        found = read(None)
    except ValueError as error:
        assert "--decimal" in str(error)
    else:
        # With no semicolon or decimal comma in the file, 1.234 is what programs write.
        has_fractions = any(number.as_tuple().exponent for row in rows for number in row)
        if marks != ",." or separator == ";" or has_fractions:
            assert_array_equal(found, np.array(rows, float))


@examples
@given(tables(st.floats(allow_infinity=False)), st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]))
def test_floats_keep_every_bit(rows, form):
    text = "\n".join(["x,y,z", *(",".join(map(form.format, row)) for row in rows)])
    assert_array_equal(read_delimited(text, "xyz", Format(), others=False).numbers, rows)


ALPHABETS = {
    "cp1252": "aéöñß",
    **dict.fromkeys(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"], "aéж高😀"),
}
NAMED = {"cp1250": "ačřłő", "cp1251": "aжяюд", "cp932": "a高さ雨表"}


@examples
@given(st.data(), st.sampled_from([*ALPHABETS, *NAMED]), st.sampled_from(["\n", "\r\n", "\r"]))
def test_text_in_any_encoding(tmp_path_factory, data, encoding, end):
    words = st.text((ALPHABETS | NAMED)[encoding], min_size=1, max_size=6)
    name, site, path = "v" + data.draw(words), data.draw(words), tmp_path_factory.mktemp("t") / "t"
    path.write_bytes(end.join([f"site,east,{name}", f"{site},1000.25,2000.5", ""]).encode(encoding))
    table = read_table(
        path, [name, "east"], Format(encoding if encoding in NAMED else None), targets_of=2
    )
    assert table.numbers.tolist() == [[2000.5, 1000.25]]
    assert table.others.to_dict("list") == {"site": [site]}


LABELS = ["Easting", "Cd  ppm", "1988 yield", "# of fish", "", "1988", "2 m depth", "a, b"]


@examples
@given(
    st.data(),
    st.lists(st.sampled_from(LABELS), min_size=2, max_size=4, unique=True),
    st.sampled_from(["Soil", "", "1988 survey", "3 wells", "# title"]),
    st.sampled_from([[" ", "\t", "   ", " \t"], [",", ", ", " ,", " , "], [" ", " ,", ", ", "\t"]]),
    st.sampled_from(["", " ", "\t"]),
)
def test_geoeas_with_any_labels_and_gaps(data, labels, title, gaps, padding):
    rows = data.draw(tables(decimals | st.integers(100, 999) | st.just("1e31"), len(labels)))
    lines = [title, str(len(labels)), *labels]
    for first, *rest in rows:
        lines.append(f"{first}" + "".join(f"{data.draw(st.sampled_from(gaps))}{x}" for x in rest))
    content = f"{padding}\n".join([*lines, ""])
    expected = np.where(np.array(rows, float) == 1e31, np.nan, np.array(rows, float))
    table = read_geoeas(content, [*map(str, range(len(labels)))], Format(), others=False)
    assert_array_equal(table.numbers, expected)
    for column, label in enumerate(labels):
        if label:
            table = read_geoeas(content, [" ".join(label.split())], Format(), others=False)
            assert_array_equal(table.numbers[:, 0], expected[:, column])


@examples
@given(
    st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)),
    st.integers(-48, 48),
    st.sampled_from("T "),
)
def test_dates_in_any_zone(moment, quarters, gap):
    local = moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(minutes=15 * quarters)))
    text = f"t,x\n{local.isoformat(gap)},1\n{moment.isoformat(gap)},1\nNA,1\n"
    days = (moment - datetime(1970, 1, 1)) / timedelta(1)
    table = read_delimited(text, ["x", "t"], Format(), others=False)
    assert_allclose(table.numbers[:, 1], [days, days, np.nan], rtol=1e-14)


@pytest.fixture
def read(tmp_path):
    def read(content, names, **more):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", names, Format(), **more)

    return read


@pytest.mark.parametrize(
    ("row", "numbers"),
    [
        ("100 ,200 ,300", [100, 200, 300]),
        ("100 200\t3\t", [100, 200, 3]),
        ("100\t\t3", [100, np.nan, 3]),
        ("1,5\t,5\t3", [1.5, 0.5, 3]),
    ],
)
def test_geoeas_rows(read, row, numbers):
    assert_array_equal(read(f"Soil\n3\nx\ny\nz\n{row}\n", [*"xyz"]).numbers, [numbers])


@pytest.mark.parametrize("gap", ["\n\n", "# next\n# block\n"])
def test_a_row_before_a_gap_is_no_geoeas_head(read, gap):
    table = read(f"7 10\n2 11\n{gap}3 12\n", ["0", "1"])
    assert table.numbers.tolist() == [[7, 10], [2, 11], [3, 12]]


@pytest.mark.parametrize(("header", "gap"), [("a, b", " "), ("a,b", "\t"), ("a b", ",")])
def test_numpys_header_over_rows_with_another_separator(read, header, gap):
    np.savetxt(file := io.BytesIO(), [[1, 200], [3, 400]], "%d", gap, header=header)
    assert read(file.getvalue(), ["b", "a"]).numbers.tolist() == [[200, 1], [400, 3]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("2024-02-30", "line 2 has '2024-02-30'.*no date"),
        ("2024-02-03\n7", "line 3 has '7'"),
        ("01/02/2024", "--dates day-first"),
        ("13/02/2024\n02/14/2024", "no date like the others"),
        ("11 Mar 2024\n31 Feb 2024", "line 3 has '31 Feb 2024'"),
    ],
)
def test_what_is_no_date(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(f"t\n{cells}\n".replace("\n", ";1\n"), ["t"])


@pytest.mark.parametrize(
    "form",
    ["%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%Y", "%d %B %Y", '"%b %d, %Y"', "%Y/%m/%d"]
    + ["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%d %H:%M:%S UTC"],
)
def test_dates_whose_order_the_column_shows(read, form):
    days = pd.to_datetime(["2021-03-02", "2021-03-16", "2021-11-01"])
    table = read("\n".join(["t,x", *(f"{day},1" for day in days.strftime(form))]), ["t", "x"])
    assert table.numbers[:, 0].tolist() == [18688, 18702, 18932] and table.dated == [0]


FRAME = pd.DataFrame(
    {
        "hole": ["A", "NA", "A"],
        "day": pd.to_datetime(["1970-01-03 12:00", None, "1970-01-05 00:00"]),
        "zinc": pd.array([1, 2, None], "Int64"),
        "typed": ["1.5", "", "n/a"],
    }
)


@pytest.mark.parametrize("kind", ["parquet", "workbook"])
def test_typed_tables(read, kind):
    file = io.BytesIO()
    if kind == "parquet":
        FRAME.set_index("day").to_parquet(file)
    else:
        with pd.ExcelWriter(file) as book:
            pd.DataFrame({"About": ["the survey"]}).to_excel(book, sheet_name="notes")
            FRAME.to_excel(book, sheet_name="assays", startrow=2, index=False)
    table = read(file.getvalue(), ["Zinc", "day", "typed"], labels=["hole"])
    assert_array_equal(table.numbers, [[1, 2.5, 1.5], [2, np.nan, np.nan], [np.nan, 4, np.nan]])
    assert table.others.hole.tolist() == ["A", "NA", "A"] and table.dated == [1]
    assert table.place(0) == {"parquet": "row 0", "workbook": "line 4"}[kind]
    with pytest.raises(ValueError, match="that can be read"):
        read(file.getvalue()[:200], ["zinc"])
