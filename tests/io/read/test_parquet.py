"""Parquet read by row group, held to what the same rows give as a DataFrame."""

import os
import pickle
import shutil
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mixarray as mx
from mixarray.io.read import ordered_ids, parquet_reader
from mixarray.io.read.formats import parquet, parquet_pages
from mixarray.io.store.dask_chunks import in_memory

pytestmark = pytest.mark.filterwarnings("error::mixarray.MixarrayWarning")


@pytest.fixture(autouse=True, scope="module")
def small_spans():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "_LEAST_SPAN_ROWS", 20)
        patch.setattr(parquet, "_MOST_LAZY_SPAN_ROWS", 70)
        patch.setattr(parquet, "_ROWS_DECODED_AT_ONCE", 16)
        patch.setattr(parquet_reader, "_LEAST_ROWS_PER_COLUMN", 0)
        patch.setattr(ordered_ids, "_LEAST_ROWS_COMPARED_PACKED", 0)
        patch.setattr(parquet, "_MOSTLY_DICTIONARY_BYTES", 0)
        yield


def stacked(units=40, m=3, seed=0):
    random = np.random.default_rng(seed)
    fixed = pd.DataFrame(
        {
            "id": np.arange(units) + 5,
            "g": random.choice(["north", "south", "east"], units),
            "w": random.uniform(1, 3, units),
            "late": random.normal(size=units),
        }
    )
    parts = [fixed.assign(implicate=k, y=random.normal(size=units)) for k in range(1, m + 1)]
    frame = pd.concat(parts, ignore_index=True)
    frame.loc[len(frame) - 1, "late"] = 99.0
    return frame


def write(frame, path, rows=25):
    frame.to_parquet(path, index=False, row_group_size=rows)
    return path


def assert_same_lazily(source, expected, chunks=17, **arguments):
    lazy = mx.read(source, chunks=chunks, **arguments)
    assert all(each.chunks for each in lazy.data_vars.values())
    assert all(str(e.data.dask.layers.keys()).count("parquet") for e in lazy.data_vars.values())
    found = in_memory(lazy, "synchronous").sortby("unit")
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        spread = variable.to_base_variable().set_dims(found.variables[name].sizes)
        assert found[name].dtype == variable.dtype, name
        assert found.variables[name].equals(spread), name
        assert found[name].attrs == variable.attrs, name


def assert_read_as_frame(frame, path, **arguments):
    expected = mx.read(frame, **arguments)
    xr.testing.assert_identical(mx.read(path, **arguments), expected)
    assert_same_lazily(path, expected, **arguments)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    units=st.integers(2, 60),
    m=st.integers(2, 4),
    rows=st.integers(5, 200),
    order=st.sampled_from(["implicate", "id", "blocks", "backwards"]),
    ids=st.sampled_from(["counted", "spaced", "text", "none"]),
)
def test_rows_in_order_are_read_where_they_lie(tmp_path_factory, units, m, rows, order, ids):
    frame = stacked(units, m)
    keys = {"id": frame.id, "blocks": frame.id // 7, "implicate": frame.implicate}
    frame = frame.iloc[np.argsort(keys[order], kind="stable")] if order in keys else frame[::-1]
    labels = {"spaced": frame.id**2, "text": frame.id.map("p{}".format), "counted": frame.id}
    frame = frame.assign(id=labels[ids]) if ids in labels else frame.drop(columns="id")
    assert_read_as_frame(frame, write(frame, tmp_path_factory.mktemp("f") / "a.parquet", rows))


def test_a_type_is_settled_over_all_row_groups(tmp_path):
    frame = stacked()
    last = frame.index == len(frame) - 1
    frame = frame.assign(
        count=pd.Series(frame.index, dtype="Int32").mask(last),
        long=(pd.Series(frame.index, dtype="Int64") + 2**60).mask(last),
        yes=pd.Series(frame.y > 0, dtype="boolean").mask(last),
        kind=pd.Categorical(frame.g, ["south", "north", "east", "west"], ordered=True),
        word=frame.g.where(frame.index > 60),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.id, "D"),
        code=np.where(last, -8, 1),
    )
    assert_read_as_frame(
        frame, write(frame, tmp_path / "a.parquet"), missing={"code": -8}, leave_out="none"
    )
    money = pa.array([Decimal(number) / 4 for number in range(len(frame))])
    table = pa.Table.from_pandas(frame).append_column("money", money)
    pq.write_table(table, path := tmp_path / "b.parquet", 25, write_statistics=False)
    assert_same_lazily(path, mx.read(path, leave_out="none"), leave_out="none")


def test_the_original_data_is_left_out_even_if_its_gaps_come_late(tmp_path, monkeypatch):
    monkeypatch.setattr("mixarray.io.read.row_index._MOST_EXAMINED", 10)
    frame = stacked(m=4).drop(columns="late").assign(implicate=lambda f: f.implicate - 1)
    frame["y"] = frame.y.where(frame.id > 35, 1.5).mask((frame.id > 35) & (frame.implicate == 0))
    path = write(frame, tmp_path / "a.parquet")
    assert mx.read(path, chunks=9).implicate.values.tolist() == [1, 2, 3]
    assert_read_as_frame(frame, path)


def test_nests_expressions_and_several_ids(tmp_path):
    frame = stacked(m=4).sort_values("id", kind="stable")
    frame = frame.assign(
        Y1=frame.id * 10 + (frame.implicate - 1) % 2 + 1,
        stage=(frame.implicate + 1) // 2,
        house=frame.id // 3,
        person=frame.id % 3,
    ).drop(columns=["implicate", "id"])
    path = write(frame, tmp_path / "a.parquet", 50)
    assert_read_as_frame(frame, path, implicate="Y1 % 10", nest="stage", unit="Y1 // 10")
    assert_read_as_frame(frame, path, implicate="Y1 % 10", nest="stage", unit="house,person")


def test_a_balanced_panel(tmp_path):
    frame = pd.concat([stacked(seed=year).assign(t=year) for year in (2001, 2002)])
    frame = frame.sort_values(["implicate", "id", "t"])
    assert_read_as_frame(frame, write(frame, tmp_path / "a.parquet", 90), unit="id", year="t")


def test_wide_hive_and_a_file_for_each_implicate(tmp_path):
    frame = stacked().drop(columns="late")
    expected = mx.read(frame)
    wide = frame.pivot(index=["id", "g", "w"], columns="implicate", values="y")
    wide = wide.add_prefix("y").reset_index()
    path = write(wide, tmp_path / "wide.parquet")
    assert_read_as_frame(wide, path, wide={"y": "y{implicate}"}, unit="id")
    frame.to_parquet(tmp_path / "hive", partition_cols=["implicate"], index=False)
    frame.to_parquet(tmp_path / "both", partition_cols=["g", "implicate"], index=False)
    for number, part in frame.groupby("implicate"):
        write(part.drop(columns="implicate"), tmp_path / f"imp{number}.parquet")
    for name in ("hive", "both", "imp*.parquet", "imp{implicate}.parquet"):
        xr.testing.assert_equal(mx.read(tmp_path / name), expected)
        assert_same_lazily(tmp_path / name, expected)


def test_columns_with_the_same_bytes_are_decoded_once(tmp_path, monkeypatch):
    frame, decoded, parts = stacked(), [], parquet._RowGroups.parts

    def noting(span, name):
        decoded.append(name)
        return parts(span, name)

    monkeypatch.setattr(parquet._RowGroups, "parts", noting)
    xr.testing.assert_identical(mx.read(write(frame, tmp_path / "a.parquet", 20)), mx.read(frame))
    assert [decoded.count(name) for name in ("w", "late", "y")] == [2, 3, 6]


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("step, kind, nullable", [(1, "int64", True), (3, "int32", False)])
def test_packed_ids_are_compared_in_every_row(tmp_path, monkeypatch, version, step, kind, nullable):
    frame = stacked(3000)[["implicate", "id", "y"]].assign(id=lambda f: (f.id * step).astype(kind))
    schema = pa.schema([("implicate", "int64"), pa.field("id", kind, nullable), ("y", "float64")])
    pages = {"data_page_size": 2000, "dictionary_pagesize_limit": 1000, "write_batch_size": 100}
    confirmed, check = [], parquet_pages.rows_left_to_check

    def noting(data, expected, nullable):
        confirmed.append(len(expected) - (left := check(data, expected, nullable)))
        return left

    monkeypatch.setattr(parquet_pages, "rows_left_to_check", noting)
    for row in (None, 4410, 7900, 8998):
        changed = frame.copy()
        if row:
            changed.loc[[row, row + 1], "id"] = frame.id[[row + 1, row]].to_numpy()
        table = pa.Table.from_pandas(changed, schema, preserve_index=False)
        pq.write_table(table, tmp_path / "a.parquet", 2200, data_page_version=version, **pages)
        xr.testing.assert_identical(mx.read(tmp_path / "a.parquet"), mx.read(changed))
        assert sum(confirmed) > 3500


@pytest.mark.parametrize("ids", [lambda f: f.id.map("p{}".format), lambda f: f.id**2])
def test_ids_that_differ_only_late_are_matched(tmp_path, ids):
    frame = stacked().assign(id=ids).iloc[[*range(118), 119, 118]]
    xr.testing.assert_identical(mx.read(write(frame, tmp_path / "a.parquet")), mx.read(frame))


def test_text_that_the_file_holds_as_codes_is_no_category(tmp_path):
    frame = stacked(300).assign(g=lambda f: f.g.where(f.id % 7 > 0))
    path = write(frame, tmp_path / "a.parquet", 200)
    assert "g" in parquet.ParquetSource(path, "").coded
    assert_read_as_frame(frame, path)


def test_a_short_and_wide_file_is_not_opened_for_each_column(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_reader, "_LEAST_ROWS_PER_COLUMN", 500)
    monkeypatch.setattr(parquet_reader, "OrderedRows", None)
    frame = stacked()
    xr.testing.assert_identical(mx.read(write(frame, tmp_path / "a.parquet")), mx.read(frame))


def test_a_lazy_table_reads_only_its_columns(tmp_path, monkeypatch):
    frame = stacked()
    lazy = mx.read(write(frame, tmp_path / "a.parquet"), chunks=16, rule="missing")
    asked, table = set(), parquet._RowGroups.table

    def noting(span, names, rows=None):
        asked.update(names)
        return table(span, names, rows)

    monkeypatch.setattr(parquet._RowGroups, "table", noting)
    found = mx.tabulate(lazy, "mean(y)", design=mx.Design("w")).compute()
    expected = mx.tabulate(mx.read(frame, rule="missing"), "mean(y)", design=mx.Design("w"))
    xr.testing.assert_allclose(found, expected)
    assert asked == {"y", "w"}
    assert isinstance(lazy.indexes["unit"], pd.RangeIndex)
    assert lazy.y[1, 37].compute() == frame.y[77]
    assert lazy.y[2, 30:3:-4].values.tolist() == frame.y[110:83:-4].tolist()


def test_large_files_stay_on_disk_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_reader, "MOST_EAGER_BYTES", 100)
    path = write(stacked(), tmp_path / "a.parquet")
    assert mx.read(path).y.chunks
    assert not mx.read(path, chunks=False).y.chunks


@pytest.mark.parametrize("most_bytes, told", [(2**30, "into memory"), (100, "scratch files")])
@pytest.mark.parametrize("rows", [np.random.default_rng(0).permutation(120), np.arange(119)])
def test_rows_out_of_order_are_sorted_and_chunks_says_so(
    tmp_path, monkeypatch, most_bytes, told, rows
):
    monkeypatch.setattr(parquet_reader, "MOST_EAGER_BYTES", most_bytes)
    frame = stacked().iloc[rows]
    path = write(frame, tmp_path / "a.parquet")
    xr.testing.assert_identical(mx.read(path), mx.read(frame))
    with pytest.warns(mx.MixarrayWarning, match=told):
        xr.testing.assert_identical(in_memory(mx.read(path, chunks=16)), mx.read(frame))


def test_a_row_without_its_implicate_is_named(tmp_path):
    frame = stacked()
    path = write(
        frame.assign(implicate=frame.implicate.mask(frame.index == 90)), tmp_path / "a.parquet"
    )
    with pytest.raises(mx.MixarrayError, match="first in data row 91"):
        mx.read(path, chunks=16)


def test_no_column_but_the_keys(tmp_path):
    frame = stacked().drop(columns="id")
    for each in (frame, frame.drop(columns="implicate")):
        assert_read_as_frame(each, write(each, tmp_path / "a.parquet"), columns=[])


def test_repeated_ids_are_refused_lazily_too(tmp_path):
    path = write(stacked().replace({"id": {6: 5}}), tmp_path / "a.parquet")
    for chunks in (None, 16):
        with pytest.raises(mx.MixarrayError, match="Duplicate id"):
            mx.read(path, unit="id", chunks=chunks)


def test_chunks_says_so_where_a_format_cannot_be_lazy(tmp_path):
    stacked().to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(mx.MixarrayWarning, match="read whole into memory.*convert"):
        assert mx.read(tmp_path / "a.csv", chunks=10).y.chunks
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mx.read(stacked(), chunks=10).y.chunks


def test_a_worker_takes_a_copy_of_the_file_but_not_a_changed_one(tmp_path):
    frame = stacked()
    path = write(frame, tmp_path / "a.parquet")
    sent = pickle.dumps(mx.read(path, chunks=16).y)
    os.replace(shutil.copyfile(path, tmp_path / "copy"), path)
    assert pickle.loads(sent).values.ravel().tolist() == frame.y.tolist()
    write(frame.assign(y=-frame.y), path)
    with pytest.raises(mx.MixarrayError, match="replaced or changed"):
        pickle.loads(sent).compute()
    path.unlink()
    with pytest.raises(mx.MixarrayError, match="worker cannot see it"):
        pickle.loads(sent).compute()
