"""Gamma, risk ratios, overdispersed Poisson, ordinal and multinomial logit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mixarray as mx
from mixarray.estimation.regression.fitting import cell_tiles, regression_estimator
from tests.estimation.small_survey import survey
from tests.estimation.test_designs import DESIGNS

ANSWERS = pd.read_csv(Path(__file__).with_name("family_answers.csv"))
MODELS = {
    "gamma": ("y ~ x + kind", {"family": "gamma"}),
    "quasipoisson": ("floor(y) ~ x + kind", {"family": "quasipoisson"}),
    "log": ("I(y > 8) ~ share_sampled + kind", {"family": "binomial", "link": "log"}),
    "ordinal": ("band ~ x + kind", {"family": "ordinal"}),
    "multinomial": ("band ~ x + kind", {"family": "multinomial"}),
}
LEVELS = ["ordinal", "multinomial"]


def banded():
    data = survey()
    return data.assign(band=1 + sum(data.y > cut for cut in (5, 6.5, 8)))


def design_of(name):
    return None if name == "none" else mx.Design("w", **DESIGNS[name])


def levels_data(size=900, m=3, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=(m, size)), rng.integers(3, size=size)
    y = np.digitize(x + rng.logistic(size=(m, size)), [-1, 0, 1.2])
    w = rng.uniform(1, 3, size)
    columns = {"x": x, "y": y, "g": g, "z": rng.normal(size=size), "w": w}
    data = xr.Dataset({k: (("implicate", "unit")[-v.ndim :], v) for k, v in columns.items()})
    data["rep"] = ("replicate", "unit"), w * rng.choice([0.5, 1.5], (6, size))
    return data.assign_attrs(rule="missing")


@pytest.mark.parametrize(("name", "model"), list(ANSWERS.groupby(["design", "family"]).groups))
def test_matches_r(name, model):
    formula, options = MODELS[model]
    found = mx.regress(banded(), formula, design=design_of(name), **options)
    expected = ANSWERS[(ANSWERS.design == name) & (ANSWERS.family == model)]
    # R's optimizers for levels stop early, and take the Hessian by differences.
    tolerance = 1e-3 if model in LEVELS else 1e-6
    assert_allclose(found.estimate, expected.estimate, rtol=tolerance)
    assert_allclose(found.variance, expected.variance, rtol=tolerance)
    assert_allclose(found.covariance[0], expected.with_first, rtol=tolerance, atol=tolerance / 1e2)
    assert not found.flag.any()


def test_heart_models_match_r(shared):
    data = mx.read(shared / "data/heart-mice-long.csv.gz", rule="missing")
    data["w"] = ("unit", 1 + data.unit.values % 5)
    data["band"] = 1 + (data.lvef > 0.3) + (data.lvef > 0.5)
    design, logit = mx.Design("w", cluster="centre"), "afib ~ age + gender + bmi"
    found = [
        mx.effects(data, logit, ["age", "gender"], family="binomial", design=design),
        mx.predict(data, logit, at={"gender": [0, 1]}, family="binomial", design=design),
        mx.regress(data, "sbp ~ age + gender", family="gamma", design=design),
        mx.regress(data, "afib ~ gender", family="binomial", link="log", design=design),
        *(mx.regress(data, "band ~ age + gender", family=family) for family in LEVELS),
    ]
    expected = pd.read_csv(shared / "reference/heart-models.csv")
    for name in ("estimate", "std_error"):
        ours = np.concatenate([mx.pool(each)[name].values.ravel() for each in found])
        assert_allclose(ours, expected[name], rtol=2e-4)


def test_multinomial_sandwich_matches_statsmodels():
    data = levels_data().isel(implicate=0)
    peer = sm.MNLogit(data.y.values, np.c_[np.ones(900), data.x, data.z]).fit(disp=0)
    influence = peer.model.score_obs(peer.params.ravel("F")) @ peer.cov_params()
    found = mx.regress(data, "y ~ x + z", family="multinomial", design=mx.Design("1"))
    assert found.estimand.values[:4].tolist() == ["1:Intercept", "1:x", "1:z", "2:Intercept"]
    assert_allclose(found.covariance, np.cov(influence.T) * 900, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("family", LEVELS)
@pytest.mark.parametrize(
    "design", [None, mx.Design("w"), mx.Design("w", replicates="rep", method="brr")]
)
def test_cells_and_chunks_are_as_separate_fits(family, design, monkeypatch):
    data, options = levels_data(), {"family": family, "design": design}
    found = mx.regress(data, "y ~ x + z", by="g", **options)
    alone = mx.regress(data.isel(implicate=2), "y ~ x + z", where="g == 1", **options)
    assert_allclose(found.covariance[2, 1], alone.covariance, rtol=1e-5, atol=1e-9)
    monkeypatch.setattr(regression_estimator, "_MOST_BYTES_LOADED", 0)
    monkeypatch.setattr(cell_tiles, "_BATCH_VALUES", 2**12)
    chunked = mx.regress(data.chunk(unit=500, implicate=2), "y ~ x + z", by="g", **options)
    xr.testing.assert_allclose(chunked.compute(), found)


@pytest.mark.parametrize("family", LEVELS)
def test_two_levels_are_the_logit(family):
    data = levels_data()
    logit = mx.regress(data, "I(y > 1) ~ x", family="logit", design=mx.Design("w"))
    found = mx.regress(data, "I(y > 1) ~ x", family=family, design=mx.Design("w"))
    slope = int(family == "multinomial")
    for name in ("estimate", "variance"):
        assert_allclose(found[name][:, slope], logit[name][:, 1], rtol=1e-5)


@pytest.mark.parametrize("family", LEVELS)
def test_a_distant_origin_costs_no_digits(family):
    data, design = levels_data(), mx.Design("w")
    near, far = (
        mx.regress(d, "y ~ x", family=family, design=design)
        for d in (data, data.assign(x=data.x + 1e6))
    )
    for name in ("estimate", "variance"):
        assert_allclose(far[name][:, far.term == "x"], near[name][:, near.term == "x"], rtol=1e-5)


@pytest.mark.parametrize("family", LEVELS)
@pytest.mark.parametrize("absent", [0, 1, 3])
def test_a_level_absent_from_a_cell(family, absent):
    data = levels_data().isel(implicate=0)
    data["y"] = data.y.where((data.g != 1) | (data.y != absent))
    found = mx.regress(data, "y ~ x", family=family, by="g")
    assert not found.flag.sel(g=[0, 2]).any()
    cell = found.sel(g=1)
    assert ((cell.flag == mx.Flag.COLLINEAR) == cell.estimate.isnull()).all()
    if (family, absent) == ("multinomial", 0):
        assert cell.estimate.isnull().all()
        return
    alone = mx.regress(data, "y ~ x", family=family, where="g == 1")
    assert_allclose(cell.estimate.dropna("estimand"), alone.estimate, rtol=1e-6)
    assert_allclose(cell.variance.dropna("estimand"), alone.variance, rtol=1e-5)


@pytest.mark.parametrize("family", LEVELS)
def test_separation_and_collinearity_are_flagged(family):
    data = levels_data().isel(implicate=0)
    data["y"] = data.y.where(data.g != 2, 0)
    found = mx.regress(data, "y ~ x + C(g) + z + I(2 * z)", family=family)
    runs_off = found.estimand.str.contains("T.2")
    assert (((found.flag & mx.Flag.SEPARATION) > 0) == runs_off).all()
    assert found.estimate[runs_off | (found.term == "I(2 * z)")].isnull().all()
    rest = mx.regress(data, "y ~ x + C(g) + z", family=family, where="g < 2")
    assert_allclose(found.estimate[found.term == "x"], rest.estimate[rest.term == "x"], rtol=1e-5)


def test_a_risk_of_1_is_flagged():
    data = levels_data().isel(implicate=0)
    found = mx.regress(data, "I((y > 1) | (g == 2)) ~ C(g)", family="binomial", link="log")
    assert (found.flag == mx.Flag.NOT_CONVERGED).all()


@pytest.mark.parametrize("method", ["pooled", "stacked"])
@pytest.mark.parametrize("family", [*LEVELS, "quasipoisson"])
def test_likelihood_ratio_of_identical_implicates(family, method):
    data = levels_data(300).isel(implicate=[0, 0]).drop_vars("rep")
    y, x = data.y.values[0], np.c_[np.ones(300), data.x[0], data.z]
    model = {
        "ordinal": lambda x: OrderedModel(y, x[:, 1:], distr="logit").fit(method="newton", disp=0),
        "multinomial": lambda x: sm.MNLogit(y, x).fit(disp=0),
        "quasipoisson": lambda x: sm.GLM(y, x, sm.families.Poisson()).fit(),
    }[family]
    full, null = model(x), model(x[:, :2])
    dispersion = full.pearson_chi2 / 297 if family == "quasipoisson" else 1
    found = mx.lr_test(data, "y ~ x + z", "y ~ x", family=family, method=method)
    assert found.df1 == (3 if family == "multinomial" else 1)
    assert_allclose(found.statistic * found.df1, 2 * (full.llf - null.llf) / dispersion, rtol=1e-4)
    assert mx.wald_test(mx.regress(data, "y ~ x + z", family=family), "z").df1 == found.df1


def test_order_and_reference_of_levels():
    data = levels_data()
    data["t"] = data.y.copy(data=np.array(["low", "mid", "high", "top"], object)[data.y])
    with pytest.warns(match="taken as high < low < mid < top"):
        mx.regress(data, "t ~ x", family="ordinal")
    stated = mx.regress(data, "C(t, levels=['low', 'mid', 'high', 'top']) ~ x", family="ordinal")
    assert stated.estimand.values.tolist() == ["x", "low|mid", "mid|high", "high|top"]
    assert_allclose(stated.estimate, mx.regress(data, "y ~ x", family="ordinal").estimate)
    other = mx.regress(data, "C(t, Treatment('low')) ~ x", family="multinomial")
    plain = mx.regress(data, "y ~ x", family="multinomial")
    assert_allclose(other.estimate.sel(estimand="top:x"), plain.estimate.sel(estimand="3:x"))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x", "gamma", "above 0"),
        ("y ~ 0 + x", "ordinal", "cut points"),
        ("x ~ z", "ordinal", "levels"),
        ("y ~ x + offset(z)", "multinomial", "offset"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.regress(levels_data(), formula, family=family)
