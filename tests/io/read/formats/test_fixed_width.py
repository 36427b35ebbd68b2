"""Fixed-width text, held to the values that were written and to pandas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mixarray as mx
from mixarray.cli import main
from mixarray.io.read.formats import fixed_width

TEXT = "00101Köln 0012345-0251\r\n00248Bonn   12.5   302\r\n\r\n00306     0000100\r\n\x1a"
LAYOUT = {
    "id": (1, 3),
    "state": "4-5 (A)",
    "town": (6, 10),
    "w": (11, 17, 2),
    "z": "18-21 .1",
    "k": 22,
}
FILES = {
    "a.txt": "# the fields\nid 1-3\nstate $ 4-5\ntown 6-10\nw 11-17 (2)\nz 18 - 21 (1)\nk 22\n",
    "a.csv": "Record layout\nVariable;Start;Width;Decimals;Type\n"
    "id;1;3\nstate;4;2;;char\ntown;6;5\nw;11;7;2.0\n"
    "z;18;4;1;\nk;22;1\n",
    "a.fr2": "id         1 30\nstate      4 20\ntown       6 5 \nw         11 72\nz         18 41\n"
    "k         22 10\n",
}


@pytest.mark.parametrize("name", [None, *FILES])
def test_layouts(tmp_path, name):
    (tmp_path / "a.dat").write_bytes(TEXT.encode())
    if name:
        (tmp_path / name).write_text(FILES[name])
    text = "state" if name == "a.fr2" else ()
    data = mx.read(tmp_path / "a.dat", fixed_width=tmp_path / name if name else LAYOUT, text=text)
    assert data.id.values.tolist() == [1, 2, 3]
    assert data.state.values.tolist() == ["01", "48", "06"]
    assert data.town.values.tolist() == ["Köln", "Bonn", None]
    assert data.w.values.tolist() == [123.45, 12.5, 1.0]
    np.testing.assert_array_equal(data.z, [-2.5, 3.0, np.nan])
    np.testing.assert_array_equal(data.k, [1, 2, np.nan])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(rows=st.lists(st.tuples(st.integers(-9999, 99999), st.integers(0, 10**17)), min_size=1))
def test_numbers_are_those_of_pandas(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("f") / "a.dat"
    path.write_text("".join(f"{a:5d}{b:018d}\n" for a, b in rows))
    data = mx.read(path, fixed_width={"a": (1, 5, 3), "b": (6, 23)})
    expected = pd.read_fwf(path, widths=[5, 18], names=["a", "b"])
    assert data.a.values.tolist() == (expected.a / 1000).tolist()
    assert data.b.values.tolist() == expected.b.tolist()


def test_convert_streams_plausible_values(tmp_path, monkeypatch):
    monkeypatch.setattr(fixed_width, "_BATCH_BYTES", 60)
    lines = [f"{k:03d}{k * 7:05d}{k * 9:05d}{'07' if k < 30 else 'AB'}\n" for k in range(40)]
    (tmp_path / "a.dat").write_text("".join(lines))
    (tmp_path / "a.csv").write_text(
        "name,start,end,decimals,label\nid,1,3\npv1,4,8,2\npv2,9,13,2\ncode,14,15,,The code\n"
    )
    words = ["convert", f"{tmp_path}/a.dat", "--fixed-width", f"{tmp_path}/a.csv"]
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--wide", "pv=pv{implicate}", "-o", f"{tmp_path}/a.nc"])
    data = mx.read(tmp_path / "a.dat", fixed_width=tmp_path / "a.csv", wide={"pv": "pv{implicate}"})
    xr.testing.assert_equal(mx.load(tmp_path / "a.nc"), data)
    assert data.pv.values[:, 39].tolist() == [2.73, 3.51]
    assert data.code.values[[0, 39]].tolist() == ["07", "AB"] and data.code.long_name == "The code"


def test_refusals(tmp_path):
    path = tmp_path / "a.dat"
    path.write_text("1100\n2200\n3300\n4X  \n")
    with pytest.raises(mx.MixarrayError, match=r"line 4 .* 'x' holds 'X'"):
        mx.read(path, fixed_width={"x": (2, 4, 1)})
    assert mx.read(path, fixed_width={"x": (2, 4, 1)}, missing="X").x.sum() == 60
    for positions in ((0, 3), (3, 2), "2:4", (1.5, 2)):
        with pytest.raises(mx.MixarrayError, match="not clear where 'x' lies"):
            mx.read(path, fixed_width={"x": positions})
    with pytest.warns(mx.MixarrayWarning, match=r"no line .* is longer than 4"):
        mx.read(path, fixed_width={"k": 1, "x": (7, 9)})
    path.write_text("1100\n2200\n3300\n44")
    with pytest.raises(mx.MixarrayError, match="cut short"):
        mx.read(path, fixed_width={"x": (2, 4)})


@pytest.mark.parametrize("pad", [lambda w: w.encode().ljust(9), lambda w: w.ljust(9).encode()])
def test_columns_may_count_bytes_or_characters(tmp_path, pad):
    towns = ["Zürich", "Bern", "Genève"]
    lines = [pad(town) + b"%d2345\n" % number for number, town in enumerate(towns, 1)]
    (tmp_path / "a.txt").write_bytes(b"".join(lines))
    data = mx.read(tmp_path / "a.txt", fixed_width={"town": (1, 9), "x": (10, 14)})
    assert data.town.values.tolist() == towns and data.x.values.tolist() == [12345, 22345, 32345]
