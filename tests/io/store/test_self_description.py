"""Result files name their sources, design and version, and load as they were saved."""

import hashlib
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx
from mixarray.io import source_files

LAYOUT = {"implicate": "imp", "unit": "id", "rule": "missing"}


@pytest.fixture
def survey(tmp_path):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"imp": np.repeat([1, 2, 3], 40), "id": np.tile(np.arange(40), 3)})
    frame = frame.assign(g=frame.id % 2, w=1 + frame.id % 3, y=random.normal(size=120))
    (tmp_path / "private folder").mkdir()
    frame.to_csv(path := tmp_path / "private folder" / "survey.csv", index=False)
    return path


def line_for(path):
    data = path.read_bytes()
    return f"{path.name}: {len(data)} bytes, sha256 {hashlib.sha256(data).hexdigest()}"


def saved(result, folder):
    mx.save(result, folder / "result.nc")
    return xr.load_dataset(folder / "result.nc")


def test_a_result_file_explains_itself_and_loads_unchanged(survey, tmp_path):
    result = mx.tabulate(mx.read(survey, **LAYOUT), "mean(y)", by="g", design=mx.Design("w"))
    plain = saved(result, tmp_path)
    assert plain.attrs["source_files"] == line_for(survey)
    assert plain.attrs["design"] == "Design(weight='w')"
    assert plain.attrs["mixarray_version"] == mx.__version__
    assert plain.attrs["Conventions"].startswith("CF-")
    assert all(each.attrs["long_name"] for each in plain.variables.values())
    assert plain.p_value.attrs["units"] == "1" and "units" not in plain.estimate.attrs
    assert "private" not in str(plain.attrs)
    xr.testing.assert_identical(mx.load(tmp_path / "result.nc"), result)


def test_sources_pass_through_saved_estimates(survey, tmp_path, run):
    options = [f"--{name}={value}" for name, value in LAYOUT.items()]
    estimates, pooled = tmp_path / "estimates.nc", tmp_path / "pooled.nc"
    run("tabulate", survey, *options, "-e", "mean(y)", "--save-estimates", estimates)
    assert run("pool", estimates, "-o", pooled).code == 0
    assert xr.load_dataset(pooled).attrs["source_files"] == line_for(survey)
    assert line_for(survey) in run("show", pooled).out


def test_an_archive_is_named_and_not_its_unpacked_copy(survey, tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "survey.zip", "w") as file:
        file.write(survey, "inner.csv")
    result = mx.tabulate(mx.read(archive, **LAYOUT), "mean(y)")
    assert saved(result, tmp_path).attrs["source_files"] == line_for(archive)


def test_a_folder_lists_its_files_and_a_url_gives_only_its_name(survey, tmp_path):
    memory = pytest.importorskip("fsspec").filesystem("memory")
    memory.pipe("/private/survey.csv", survey.read_bytes())
    remote = mx.tabulate(mx.read("memory://private/survey.csv", **LAYOUT), "mean(y)")
    assert saved(remote, tmp_path).attrs["source_files"] == "survey.csv: at a URL"
    local = mx.tabulate(mx.read(survey.parent, **LAYOUT), "mean(y)")
    assert saved(local, tmp_path).attrs["source_files"] == line_for(survey)


def test_a_file_that_changed_after_reading_gets_no_checksum(survey, tmp_path):
    result = mx.tabulate(mx.read(survey, **LAYOUT), "mean(y)")
    survey.write_text("another")
    assert "changed or removed" in saved(result, tmp_path).attrs["source_files"]


def test_a_huge_file_gets_a_fingerprint(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(source_files, "_MOST_HASHED_BYTES", 100)
    lines = []
    for text in (survey.read_text(), survey.read_text().replace("0.", "1.")):
        survey.write_text(text)
        result = mx.tabulate(mx.read(survey, **LAYOUT), "mean(y)")
        lines.append(saved(result, tmp_path).attrs["source_files"].split(" fingerprint "))
    assert lines[0][0] == lines[1][0] and lines[0][1] != lines[1][1]


def test_no_seed_or_folder_of_a_design_is_stored(survey, tmp_path):
    design = mx.Design("w", method="bootstrap", replicates=9, seed=8675309)
    attrs = saved(mx.tabulate(mx.read(survey, **LAYOUT), "mean(y)", design=design), tmp_path).attrs
    assert "bootstrap" in attrs["design"] and "8675309" not in str(attrs)
    assert repr(mx.Design.scf(survey)) == "Design.scf('survey.csv')"


def test_a_release_and_its_tables_say_nothing_of_the_confidential_file(survey, tmp_path):
    pd.read_csv(survey).query("imp == 1")[["g", "y"]].to_csv(survey, index=False)
    release = mx.synthesize(mx.read(survey), ["y"], m=2, seed=1)
    for made in (release, mx.tabulate(release, "mean(y)")):
        assert "source_files" not in saved(made, tmp_path).attrs
    mx.save(release, published := tmp_path / "release.nc")
    table = mx.tabulate(mx.read(published), "mean(y)")
    assert saved(table, tmp_path).attrs["source_files"] == line_for(published)


def test_estimates_have_the_units_of_their_variable(survey, tmp_path):
    data = mx.read(survey, **LAYOUT)
    data.y.attrs["units"] = "kg"
    estimates = mx.estimate(data, {"a": "mean(y)", "b": "quantile(y, [0.2, 0.8])"}, by="g")
    mx.save(estimates, tmp_path / "estimates.nc")
    plain = saved(mx.pool(mx.load(tmp_path / "estimates.nc")), tmp_path)
    assert plain.estimate.units == plain.upper.units == "kg"
    assert plain.total_variance.units == "(kg)^2"
    assert saved(mx.tabulate(data, "share(y > 0)"), tmp_path).std_error.units == "1"
    mixed = mx.tabulate(data, ["mean(y)", "mean(y * 2)"])
    assert saved(mixed, tmp_path).attrs["estimand_units"] == '{"mean(y)": "kg"}'
    assert saved(mixed.sel(estimand=["mean(y)"]), tmp_path).estimate.units == "kg"
    other = mx.estimate(data.assign(y=data.y.assign_attrs(units="g")), "mean(y)")
    joined = mx.combine({1: mx.estimate(data, "mean(y)"), 2: other}, "wave")
    for result in (mixed, mx.pool(estimates, transform="exp"), joined):
        assert "units" not in saved(result, tmp_path).estimate.attrs


def test_evaluations_and_selections_name_their_sources(survey, tmp_path):
    data = mx.read(survey, **LAYOUT)
    original = data.isel(implicate=0, drop=True)
    for result in (
        mx.risk(original, data, keys="g", target="y"),
        mx.bayes_factors(original.drop_attrs(deep=False), "y ~ g + w"),
    ):
        mx.save(result, path := tmp_path / "result.nc")
        tree = xr.load_datatree(path)
        assert tree.attrs["source_files"] == line_for(survey)
        assert all(v.long_name for node in tree.subtree for v in node.data_vars.values())
        assert mx.load(path).identical(result)


def test_the_layout_names_no_folder(survey):
    frame = pd.read_csv(survey)
    for number, part in frame.groupby("imp"):
        part.drop(columns="imp").to_csv(survey.with_name(f"imp{number}.csv"), index=False)
    layout = mx.read(survey.with_name("imp*.csv"), leave_out=1).attrs["layout"]
    assert layout.endswith(", imp1.csv left out")
