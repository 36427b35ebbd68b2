"""Text as people save it gives what the clean file gives, or a message that names the cause."""

import csv
import datetime as dt
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mixarray as mx

pytestmark = pytest.mark.filterwarnings("error::mixarray.MixarrayWarning")

CLEAN = """\
.imp,.id,region,county,income,born,name
1,1,NA,01001,1234.5,2020-01-02,Zoë
1,2,EU,48201,22.25,2020-03-24,Al B
2,1,NA,01001,12345.75,2020-01-02,Zoë
2,2,EU,48201,,2020-03-24,Al B
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25").replace(".75", ",75")


def born(first, second):
    return CLEAN.replace("2020-01-02", first).replace("2020-03-24", second)


SPELLINGS = {
    "mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed": CLEAN.replace("ë", "e\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,", "1.234,").replace("12345,", "12.345,"),
    "thousands spaces": EUROPEAN.replace("1234,", "1\u00a0234,"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Survey, 2020\n\n" + CLEAN,
    "title with crlf": ("Survey\n\nRows,4\n" + CLEAN).replace("\n", "\r\n"),
    "padded title": "Survey,,,,,,\n,,,,,,\nKeys,,,,Values,,\n" + CLEAN,
    "delimiter hint": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n2,1", "\n\n   \n2,1") + ",,,,,,\n",
    "rows of delimiters": CLEAN + ",,,,,,\n,,,,,,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",Al B", ', "Al B"'),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "special missing": CLEAN.replace(",,", ",.a,"),
    "day first": born("02/01/2020", "24/03/2020"),
    "month first": born("1/2/2020", "3/24/2020 12:00 AM"),
    "dots": born("2.1.2020", "24.03.2020"),
    "month names": born("02jan2020", '"March 24, 2020"'),
}


@pytest.fixture
def read(tmp_path):
    def read_text(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mx.read(path, **options)

    return read_text


def test_the_clean_file(read):
    data = read(CLEAN)
    assert data.region.values.tolist() == ["NA", "EU"]
    assert data.county.values.tolist() == ["01001", "48201"]
    assert data.born.values[1] == np.datetime64("2020-03-24")
    np.testing.assert_equal(data.income.values, [[1234.5, 22.25], [12345.75, np.nan]])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(read, spelling, tmp_path):
    expected = read(CLEAN)
    xr.testing.assert_identical(read(SPELLINGS[spelling]), expected)
    mx.convert(tmp_path / "data.csv", tmp_path / "data.nc")
    xr.testing.assert_identical(mx.load(tmp_path / "data.nc"), expected)


def test_code_pages(read):
    with pytest.warns(mx.MixarrayWarning, match="cp1252.*line 2 has 'Zoë'"):
        assert read(CLEAN.encode("cp1252")).name.values[0] == "Zoë"
    russian = CLEAN.replace("Zoë", "Зоя").encode("cp1251")
    with pytest.raises(mx.MixarrayError, match=r"Line 2 .*encoding="):
        read(russian)
    assert read(russian, encoding="cp1251").name.values[0] == "Зоя"


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("a;b\n1.234;x\n", "decimal", ",", 1234),
        ("a;b\n1.234;x\n", "decimal", ".", 1.234),
        ("a\tb\n1.234\tx\n950\tx\n", "decimal", ",", 1234),
        ("a\tb\n1,234\tx\n", "decimal", ",", 1.234),
        ("a,b\n01/02/2024,1\n", "dates", "dmy", np.datetime64("2024-02-01")),
        ("a,b\n01/02/2024,1\n", "dates", "mdy", np.datetime64("2024-01-02")),
        ("a,b\n1.5,1\n2.5,1\nabout 3,1\n", "text", "a", "1.5"),
        ("a,b\n1.5,1\n2.5,1\nrefused,1\n", "missing", "refused", 1.5),
        ("1 2.5\n3 *\n", "names", "a b", 1),
        ("x,y\na,b\n1,2\n3,4\n", "skip", 1, 1),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(read, content, option, value, expected):
    with pytest.raises(mx.MixarrayError, match=f"{option}="):
        read(content)
    assert read(content, **{option: value}).a.values[0] == expected


def test_na_in_text(read):
    as_r_writes = '"g","y"\n"NA",1\nNA,NA\n"other",3\n'
    for content in (as_r_writes, as_r_writes + "   \n"):
        assert read(content).g.values.tolist() == ["NA", None, "other"]
    assert read("region,y\nNA,NA\nAsia,1\n").region.values[0] == "NA"
    with pytest.warns(mx.MixarrayWarning, match="read as a missing value"):
        assert read("smokes,y\nNA,NA\nyes,1\n").smokes.values[0] is None
    with pytest.warns(mx.MixarrayWarning, match="kept as a category"):
        assert read("smokes,y\nNA,2\nyes,1\n").smokes.values[0] == "NA"
    assert read("smokes,y\nNA,2\nyes,1\n", missing="NA").smokes.values[0] is None


def test_what_comes_late_in_a_large_file(read):
    start = "code,y,z\n" + "48201,1,1.5\n" * 400_000
    data = read(start + "01001,2.5,.\n")
    assert data.code.values[[0, -1]].tolist() == ["48201", "01001"]
    assert (data.y.values[-1], int(data.z.count())) == (2.5, 400_000)
    with pytest.raises(mx.MixarrayError, match=r"'z'.*'oops' in data row 400001"):
        read(start + "1,1,oops\n")


def test_other_kinds_of_column(read):
    data = read("long,flag,none,y\n123456789012345678901,TRUE,,9007199254740993\n1,FALSE,,1\n")
    assert data.long.values[0] == "123456789012345678901"
    assert data.flag.values.tolist() == [True, False]
    assert (int(data.none.count()), data.y.values[0]) == (0, 9007199254740993)
    with pytest.warns(mx.MixarrayWarning, match="read as text"):
        assert read("kids,y\n" + "1,1\n2,1\n3+,1\n" * 2).kids.values[2] == "3+"
    with pytest.warns(mx.MixarrayWarning, match="'Male' and 'male'"):
        read("sex,y\nMale,1\nmale,2\n")


def test_a_gap_in_the_only_column_read_is_not_an_empty_row(read):
    assert read("a,b\n1,\n2,5\n,\n", columns=["b"]).sizes["unit"] == 2


def test_a_row_of_totals(read):
    with pytest.warns(mx.MixarrayWarning, match="left out"):
        assert read("g,h,y\na,b,1\nc,d,2\nTotal,,3\n").y.values.tolist() == [1, 2]
    with pytest.warns(mx.MixarrayWarning, match="kept"):
        assert read("g,y\na,1\nc,2\nTotal,3\n").sizes["unit"] == 3


def test_other_shapes_of_header(read):
    assert list(read("firm,2019,2020\n1,5,6\n2,7,8\n")) == ["firm", "2019", "2020"]
    assert read('"a" "b"\n"1" 5 "x y"\n"2" 6 "z"\n').b.values.tolist() == ["x y", "z"]
    assert read("y\n1,5\n2,25\n").y.values.tolist() == [1.5, 2.25]
    assert read("city\nNew York\nSan Jose\n").city.values[0] == "New York"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5", "Line 3 .*cut short"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "Line 4 .*3 field"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 .*not closed"),
        ("a,a\n1,2\n", "more than one column"),
        ("a,b\n2023-02-30,1\n", "row 1, which is no date"),
        ("a;b\n1,5;1\n2.5;1\n", "mixes decimal marks"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(mx.MixarrayError, match=message):
        read(content)


WORDS = st.text('abcé日 ,;|\t"\n', max_size=6).map(lambda middle: f"x{middle}y")
ROWS = st.tuples(
    st.integers(-(10**12), 10**12),
    st.none() | st.floats(-1e9, 1e9),
    WORDS,
    st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)),
)


@settings(max_examples=100)
@given(
    rows=st.lists(ROWS, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    mark=st.sampled_from(".,"),
    gap=st.sampled_from(["", "NA", "."]),
    title=st.booleans(),
)
def test_any_table_comes_back(rows, delimiter, end, encoding, quoting, mark, gap, title):
    rows = [(1, 0.5, "first", dt.date(2000, 1, 1)), *rows]
    lines = [[["Results"], []] * title, [["whole", "real", "word", "day"]]]
    lines.append(
        [[a, gap if b is None else repr(b).replace(".", mark), c, d] for a, b, c, d in rows]
    )
    text = ""
    for line in (line for some in lines for line in some):
        csv.writer(buffer := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(line)
        text += buffer.getvalue().removesuffix("\r\n") + end
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.txt")).write_bytes(text.encode(encoding))
        data = mx.read(path)
    whole, real, word, day = zip(*rows, strict=True)
    assert (data.whole.values.tolist(), data.word.values.tolist()) == (list(whole), list(word))
    np.testing.assert_equal(data["real"].values, np.array(real, float))
    np.testing.assert_equal(data.day.values, np.array(day, "datetime64[us]"))


@settings(max_examples=300)
@given(st.binary(max_size=30) | st.text('01.,;\t "\n\rNAe-/é\0', max_size=40).map(str.encode))
def test_any_bytes_are_read_or_refused(content):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", mx.MixarrayWarning)
        (path := Path(folder, "data.csv")).write_bytes(content)
        try:
            assert mx.read(path).sizes["unit"] > 0
        except mx.MixarrayError as error:
            assert "data.csv" in str(error)


def test_a_time_that_no_clock_shows_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("id,t\n1,2024-01-01 10:00\n2,2024-01-01 25:61\n")
    with pytest.raises(mx.MixarrayError, match="25:61' in data row 2"):
        mx.read(tmp_path / "a.csv")
