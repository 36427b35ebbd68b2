"""netCDF, Zarr and Datasets as sources."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx


@pytest.fixture
def panel():
    values = np.random.default_rng(0).normal(size=(3, 10, 2))
    words = np.array(["a", None, "b", "a", "b"] * 2, object)
    return xr.Dataset(
        {
            "y": (("implicate", "unit", "year"), values),
            "g": xr.Variable("unit", words, fastpath=True),
        },
        {"implicate": [1, 2, 3], "unit": np.arange(10) * 3, "year": [2000, 2001]},
        {"rule": "partial"},
    )


def check_same(data, expected):
    data = data.compute()
    assert data.attrs["rule"] == "partial"
    for name in expected.data_vars:
        full = expected[name].broadcast_like(data[name])
        xr.testing.assert_equal(data[name].transpose(*full.dims), full)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_one_file(panel, tmp_path, suffix, computes, monkeypatch):
    mx.save(panel, path := tmp_path / f"data.{suffix}")
    data = mx.read(path)
    xr.testing.assert_identical(data, panel)
    assert data.y.chunks is None
    assert data.g.values[1] is None
    assert list(mx.read(path, columns=["g"]).data_vars) == ["g"]
    monkeypatch.setattr("mixarray.io.read.dataset_sources.MOST_EAGER_BYTES", 100)
    with computes(0):
        assert mx.read(path, chunks=4).y.chunks == ((3,), (4, 4, 2), (2,))
        assert mx.read(path).y.chunks == ((3,), (10,), (2,))
    assert mx.read(path, chunks=False).y.chunks is None


@pytest.mark.parametrize("chunks", [None, "auto", 4])
@pytest.mark.parametrize("dim", ["implicate", "year"])
@pytest.mark.parametrize("label", ["scalar", "dim", "name"])
def test_a_file_for_each(panel, tmp_path, dim, label, chunks):
    for value in panel[dim].values:
        piece = panel.sel({dim: [value] if label == "dim" else value}, drop=label == "name")
        mx.save(piece, tmp_path / f"part{value}.nc")
    data = mx.read(tmp_path / (f"part{{{dim}}}.nc" if label == "name" else "*.nc"), chunks=chunks)
    check_same(data, panel)
    assert (data.y.chunks is None) == (chunks is None)
    assert chunks or data.g.dims == ("unit",)


@pytest.mark.parametrize("chunks", [None, 3])
def test_files_with_different_units_are_joined_on_their_ids(panel, tmp_path, chunks, computes):
    mx.save(panel.isel(year=0, unit=[7, 0, 2]), tmp_path / "2000.nc")
    mx.save(panel.isel(year=1, unit=slice(1, None)), tmp_path / "2001.nc")
    with computes(0):
        data = mx.read(tmp_path / "*.nc", chunks=chunks)
    present = np.array([[n in (7, 0, 2), n > 0] for n in range(10)])
    np.testing.assert_equal(data._present.transpose("unit", "year").values, present)
    expected = np.where(present, panel.y.values, np.nan)
    np.testing.assert_equal(data.y.transpose(*panel.y.dims).values, expected)


def test_lists_of_datasets(panel):
    pieces = [panel.isel(implicate=n, drop=True) for n in range(3)]
    check_same(mx.read([pieces[0], pieces[1].isel(unit=slice(None, None, -1)), pieces[2]]), panel)
    assert mx.read([pieces, pieces[::-1]]).y.dims[:2] == ("nest", "implicate")
    uneven = mx.read([pieces[0].drop_vars("unit"), pieces[1].drop_vars("unit").isel(unit=[0])])
    assert uneven._present.sum("unit").values.tolist() == [10, 1]


def test_files_of_other_programs(panel, tmp_path):
    theirs = panel.drop_vars("g").rename(implicate="draw", unit="row", year="t")
    theirs = theirs.assign(firm=theirs.row).drop_vars("row")
    theirs.to_netcdf(path := tmp_path / "theirs.nc")
    data = mx.read(path, implicate="draw", unit="firm", year="t", chunks=5, columns=["y"])
    check_same(data, panel[["y"]].assign_coords(t=panel.year))
    assert data.chunks["unit"] == (5, 5)
    table = pd.DataFrame({"imp": [1, 1, 2, 2], "id": [1, 2, 2, 1], "y": [1.0, 2.0, 3.0, -8.0]})
    table.to_xarray().to_netcdf(path := tmp_path / "long.nc")
    data = mx.read(path, implicate="imp", unit="id", missing=-8)
    np.testing.assert_equal(data.y.values, [[1, 2], [np.nan, 3]])


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize(("first", "kept"), [([1, np.nan], [1, 2]), ([1, 4], [0, 1, 2])])
def test_implicate_zero_is_the_original_if_the_others_complete_it(tmp_path, first, kept, chunks):
    values = (("implicate", "unit"), [first, [1, 2], [1, 3]])
    mx.save(xr.Dataset({"y": values}, {"implicate": [0, 1, 2]}), tmp_path / "data.nc")
    assert mx.read(tmp_path / "data.nc", chunks=chunks).implicate.values.tolist() == kept


def test_wide_and_missing_codes_stay_lazy(tmp_path, computes):
    mx.save(xr.Dataset({"pv1": ("unit", [1, 9]), "pv2": ("unit", [3, 4])}), tmp_path / "wide.nc")
    with computes(0):
        data = mx.read(tmp_path / "wide.nc", wide={"y": "pv{implicate}"}, missing=9, chunks=1)
    np.testing.assert_equal(data.y.values, [[1, np.nan], [3, 4]])


def test_automatic_chunks_hold_whole_units():
    import dask.array as da

    values = da.zeros((5, 21_000_000, 26), dtype="f4", chunks=-1)
    data = mx.read(xr.Dataset({"y": (("implicate", "unit", "year"), values)}), chunks="auto")
    assert data.y.data.chunksize[::2] == (5, 26)
    assert 16e6 < 4 * np.prod(data.y.data.chunksize) < 64e6


def test_sources_that_do_not_fit_together(panel):
    one = panel.isel(implicate=0, drop=True)
    for sources, message in [
        ([one, one.assign_attrs(rule="full")], "rule"),
        ([one, one.drop_vars("g")], "'g'"),
        ([one, one.isel(unit=[0, 0])], "Duplicate"),
        ([panel, panel], "of its own"),
        ([panel.isel(implicate=[0, 1]), panel.isel(implicate=[1, 2])], "overlap"),
        ([one, pd.DataFrame({"y": [1]})], "one kind"),
    ]:
        with pytest.raises(mx.MixarrayError, match=message):
            mx.read(sources)


@pytest.mark.parametrize("chunks", [None, 2])
def test_long_integers_stay_exact_when_joining_gives_them_gaps(tmp_path, chunks):
    long = 2**60 + np.arange(4)
    for number, count in ((1, 4), (2, 3)):
        data = xr.Dataset({"firm": ("unit", long[:count])}, {"unit": np.arange(count) + 1})
        mx.save(data, tmp_path / f"imp{number}.nc")
    firm = mx.read(tmp_path / "imp{implicate}.nc", chunks=chunks).firm
    assert np.asarray(firm.data)[1].tolist() == [*map(str, long[:3]), None]
    given = [mx.load(tmp_path / f"imp{number}.nc", chunks=2) for number in (1, 2)]
    with pytest.raises(mx.MixarrayError, match="'firm' holds whole numbers too long"):
        mx.read(given).compute()


def test_missing_codes_spare_long_ids_and_reach_dates(tmp_path):
    days = np.array(["2020-01-01", "1900-01-01"], "datetime64[us]")
    data = xr.Dataset(
        {"long": ("unit", [2**60 + 1, 2**60 + 2]), "k": ("unit", [1, -8]), "day": ("unit", days)}
    )
    mx.save(data, path := tmp_path / "a.nc")
    for source, chunks in ((data, None), (data.to_dataframe(), None), (path, 1)):
        found = mx.read(source, missing=[-8, "1900-01-01"], chunks=chunks)
        assert list(map(int, found.long.values)) == [2**60 + 1, 2**60 + 2]
        assert found.k.isnull().values.tolist() == found.day.isnull().values.tolist() == [0, 1]


def test_columns_may_be_a_generator():
    data = xr.Dataset({"x": ("unit", [1, 2]), "y": ("unit", [3, 4])})
    assert list(mx.read(data, columns=iter(["y"]), chunks=1)) == ["y"]


def test_leave_out_needs_implicates():
    data = xr.Dataset({"x": ("unit", [1, 2])})
    for source in (data, data.to_dataframe()):
        with pytest.raises(mx.MixarrayError, match="has none"):
            mx.read(source, leave_out=0)
