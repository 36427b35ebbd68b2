import json

import numpy as np
import pandas as pd
import pytest

import mixarray as mx
from benchmarks.studies.survey_imputation import AMOUNTS, read_scf, weighted_errors

pytestmark = pytest.mark.filterwarnings("error::mixarray.MixarrayWarning")


@pytest.fixture(scope="module")
def sample():
    """The rich are sampled far more often, in a way that no other variable shows."""
    rng = np.random.default_rng(1)
    x, rich = rng.normal(size=100_000), rng.normal(size=100_000)
    people = pd.DataFrame({"x": x, "y": np.exp(x / 2 + rich), "old": rich + x > 1})
    chances = np.minimum(np.exp(1.2 * rich + rng.normal(0, 0.2, 100_000)) / 130, 1)
    return people.assign(wgt=1 / chances)[rng.random(100_000) < chances].reset_index(drop=True)


def mean_of(frame, name):
    return np.average(frame[name], weights=frame.wgt)


@pytest.mark.parametrize("names", [["y"], ["y", "x", "wgt"]])
def test_weighted_and_unweighted_means_survive_synthesis(sample, names):
    release = mx.synthesize(sample, names, 3, weight="wgt", seed=1)
    weighted = (release.y * release.wgt).sum("unit") / release.wgt.sum("unit")
    assert weighted.mean() == pytest.approx(mean_of(sample, "y"), rel=0.06)
    assert release.y.mean() == pytest.approx(sample.y.mean(), rel=0.06)
    model = json.loads(release.attrs["models"])["y"]
    assert model["weight"] == "wgt" and model["weight_classes"] > 1


@pytest.mark.parametrize("methods", ["normal", "bootstrap"])
def test_a_full_release_without_the_weight_is_a_sample_of_the_population(sample, methods):
    logs = sample.assign(y=np.log(sample.y))
    release = mx.synthesize(logs, ["x", "y"], 10, size=1000, methods=methods, weight="wgt", seed=1)
    assert "wgt" not in release and "wgt" not in json.loads(release.attrs["models"])
    assert release.y.mean() == pytest.approx(mean_of(logs, "y"), abs=0.08) != logs.y.mean()


def test_new_units_from_a_frame_get_the_populations_mean_in_each_cell(sample):
    logs = sample.assign(y=np.log(sample.y))[["old", "y", "wgt"]]
    frame = pd.DataFrame({"old": [True, False]})
    release = mx.synthesize(logs, ["y"], 10, frame=frame, weight="wgt", seed=1)
    for old, cell in logs.groupby("old"):
        assert release.y.where(release.old == old).mean() == pytest.approx(
            mean_of(cell, "y"), abs=0.1
        )


@pytest.mark.parametrize("name", ["WGT", "pw", "weight", "W_FSTUWT", "sampling_weight", "perwt"])
def test_an_unnamed_weight_is_warned_of(sample, name):
    data = sample[:100].rename(columns={"wgt": name})
    with pytest.warns(mx.MixarrayWarning, match=f"Pass weight='{name}'"):
        mx.impute(data, 1)
    mx.impute(data, 1, ignore=name)


def test_what_people_weigh_is_no_survey_weight(sample):
    mx.impute(pd.DataFrame({"weight": np.linspace(50, 100, 50), "birthwt": np.arange(50)}), 1)
    mx.impute(sample.rename(columns={"wgt": "weight", "x": "height"}), 1)


@pytest.mark.parametrize("bad", [np.nan, -1, np.inf, "a"])
def test_a_bad_weight_is_refused(sample, bad):
    data = sample[:50].assign(wgt=[bad] * 50 if bad == "a" else [bad, *range(49)])
    with pytest.raises(mx.MixarrayError, match="weight"):
        mx.synthesize(data, ["y"], weight="wgt")


@pytest.mark.parametrize("file", ["SCFP2019.csv.gz", "scfp2022excel.zip"])
def test_scf_keeps_its_weighted_means(shared, file):
    real = read_scf(shared / "data" / file)
    release = mx.synthesize(real, AMOUNTS, 2, weight="WGT", seed=1)
    assert abs(weighted_errors(release, real)).max() < 0.05


def test_whoever_gets_a_weighted_release_is_told_of_its_weight(sample, tmp_path, run):
    release, path = mx.synthesize(sample, ["y"], m=2, weight="wgt", seed=1), tmp_path / "release.nc"
    mx.save(release, path)
    with pytest.warns(mx.MixarrayWarning, match="weight 'wgt'"):
        mx.estimate(mx.read(path, columns=["y"]), "mean(y)")
    mx.estimate(release, "mean(y)", design=mx.Design("1"))
    assert "--weight wgt" in run("inspect", path).out
    # New units without the weight are a sample of the population.
    mx.estimate(mx.synthesize(sample, ["y"], m=2, size=200, weight="wgt", seed=1), "mean(y)")
