"""Replicates fitted together and indicators stored by place, against plain fits."""

import pickle

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixarray as mx
from mixarray.estimation.regression import families
from mixarray.estimation.regression.fitting import (
    matrix_rows,
    regression_estimator,
    replicate_equations,
)
from tests.estimation.regression.test_regress import table

RESPONSES = {"gaussian": "y", "logit": "I(y > 0)", "probit": "I(y > 0)", "poisson": "floor(abs(y))"}
BOOTSTRAP = mx.Design("w", replicates="rep", method="bootstrap")


def survey(seed=0, size=600, imputed=("y",), replicates=11):
    rng = np.random.default_rng(seed)
    draws = {
        "x": lambda shape: np.where(rng.random(shape) < 0.03, np.nan, rng.normal(2000, 1, shape)),
        "y": lambda shape: rng.normal(0, 2, shape),
        "k": lambda shape: np.where(rng.random(shape) < 0.03, np.nan, rng.integers(5, size=shape)),
        "j": lambda shape: rng.integers(4, size=shape),
        "g": lambda shape: rng.integers(2, size=shape),
        "w": lambda shape: rng.uniform(1, 3, shape),
    }
    data = xr.Dataset(
        {
            name: (("implicate", "unit"), draw((2, size)))
            if name in imputed
            else ("unit", draw(size))
            for name, draw in draws.items()
        }
    )
    factors = xr.Variable(("replicate", "unit"), rng.choice([0, 1, 1, 2], (replicates, size)))
    return data.assign(rep=data.w * factors, psu=("unit", rng.integers(40, size=size)))


@settings(max_examples=20)
@given(
    st.sampled_from(list(RESPONSES)),
    st.sampled_from(["x", "0 + x + offset(j / 9)", "x + C(k) + C(j)", "I(x - 2000) * C(k)"]),
    st.sets(st.sampled_from("xykgw"), min_size=1),
    st.booleans(),
)
def test_replicates_together_are_each_fitted_alone(family, terms, imputed, small_parts):
    data, formula = survey(imputed=imputed), f"{RESPONSES[family]} ~ {terms}"
    options = {"family": family, "by": "g", "r_squared": family == "gaussian"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(replicate_equations, "_PART_VALUES", 70 if small_parts else 2**19)
        found = mx.regress(data, formula, design=BOOTSTRAP, **options)
    alone = mx.regress(data.rename(replicate="run"), formula, design=mx.Design("rep"), **options)
    variance = ((alone.estimate - found.estimate) ** 2).sum("run") / 10
    assert_allclose(found.variance, variance.transpose(*found.variance.dims), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "design", [None, mx.Design("w"), mx.Design("w", strata="j", cluster="psu"), BOOTSTRAP]
)
@pytest.mark.parametrize(
    "terms", ["C(k) * I(x - 1990) + C(j)", "0 + C(k):C(j) + poly(w - 2, 8, raw=True)"]
)
def test_indicators_stored_by_place_give_what_dense_columns_do(family, design, terms, monkeypatch):
    data, formula = survey(size=1500, imputed="xyk"), f"{RESPONSES[family]} ~ {terms}"
    options = {
        "family": family,
        "design": design,
        "where": "w < 2.9",
        "r_squared": family == "gaussian",
    }
    found = mx.regress(data.chunk(unit=800), formula, by="g", **options).compute()
    monkeypatch.setattr(matrix_rows, "_LEAST_INDICATORS", 10**6)
    xr.testing.assert_allclose(found, mx.regress(data, formula, by="g", **options))


@pytest.mark.parametrize("clustered", [False, True])
def test_many_levels_match_the_plain_sandwich(clustered):
    rows = table(900).assign(k=np.arange(900) % 60, psu=np.arange(900) // 9)
    formula = "y ~ x + C(k) + C(k % 7 + 7 * (z > 2)):z + C(g, contr.sum)"
    y, x = (np.asarray(a, float) for a in formulaic.model_matrix(formula, rows))
    bread = np.linalg.inv(x.T * rows.z.values @ x)
    beta = bread @ (x.T * rows.z.values @ y)
    scores = (
        (x * rows[["z"]].values * (y - x @ beta))
        .reshape(-1, 9 if clustered else 1, len(beta))
        .sum(1)
    )
    found = mx.regress(rows, formula, design=mx.Design("z", cluster="psu" if clustered else None))
    assert_allclose(found.estimate, beta[:, 0], rtol=1e-7)
    expected = bread @ scores.T @ scores @ bread * len(scores) / (len(scores) - 1)
    assert_allclose(found.covariance, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("whole_level", [False, True])
def test_negative_replicate_weights(family, whole_level):
    data = survey(imputed=()).dropna("unit").transpose("replicate", "unit")
    data["y"], data["x"] = np.floor(abs(data.y)), data.x - 2000
    data.rep[0] *= np.where(data.j == 2 if whole_level else data.psu < 3, -0.3, 1)
    x = np.c_[np.ones(data.x.size), data.j.values[:, None] == [1, 2, 3], data.x]

    def plain(w):
        beta = np.zeros(5)
        for _ in range(12):
            mean = x @ beta if family == "gaussian" else np.exp(x @ beta)
            information = w if family == "gaussian" else w * mean
            beta += np.linalg.solve(x.T * information @ x, x.T * w @ (data.y.values - mean))
        return beta

    found = mx.regress(data, "y ~ C(j) + x", family=family, design=BOOTSTRAP)
    squares = np.array([(plain(w) - plain(data.w.values)) ** 2 for w in data.rep.values])
    assert not found.flag.any()
    assert_allclose(found.variance, squares.sum(0) / 10, rtol=1e-6)


def test_separation_in_the_sample_or_in_one_replicate_spares_the_other_terms():
    data = survey(imputed=()).dropna("unit").transpose("replicate", "unit")
    data["y"] = (data.y > 0) & (data.j != 3)
    data.rep[0] *= ~((data.j == 2) & data.y)
    found = mx.regress(data, "y ~ C(j) + x", family="logit", design=BOOTSTRAP)
    assert found.flag.values.tolist() == [0, 0, mx.Flag.UNDEFINED_REPLICATE, mx.Flag.SEPARATION, 0]
    data.rep[0] *= data.j != 2
    rest = mx.regress(data, "y ~ C(j) + x", family="logit", design=BOOTSTRAP, where="j < 3")
    assert_allclose(found.variance[[0, 1, 2, 4]], rest.variance, rtol=1e-6)


def test_refits_converge_in_a_level_with_small_weights():
    rng, rare = np.random.default_rng(1), np.arange(20_000) < 8
    y = np.where(rare, np.arange(len(rare)) % 4 == 0, rng.random(len(rare)) < 0.5)
    w = np.where(rare, 1e-4, 1.0)
    weights = np.vstack([w, w * rng.choice([0.3, 1.7], (16, len(rare)))])
    columns = {"y": (("implicate", "unit"), [1.0 * y]), "z": ("unit", 1.0 * rare), "w": ("unit", w)}
    data = xr.Dataset(columns | {"rep": (("replicate", "unit"), weights[1:])})
    found = mx.regress(data, "y ~ z", family="logit", design=BOOTSTRAP).sel(estimand="z")
    inside, outside = (weights @ (y & at) / (weights @ (~y & at)) for at in (rare, ~rare))
    slopes = np.log(inside / outside)
    assert_allclose(found.variance, ((slopes[1:] - slopes[0]) ** 2).sum() / 15, 2e-4)


def test_multipliers_are_noticed():
    data = survey()
    with pytest.warns(mx.MixarrayWarning, match="multipliers"):
        mx.regress(data.assign(w=100 * data.w), "y ~ x", design=BOOTSTRAP)


def test_a_new_family_is_one_function_and_one_row(monkeypatch):
    def gamma(y, eta, weights, out):
        ratio = y * np.exp(-eta)
        out[:] = weights, weights * (ratio - 1), -weights * (ratio + eta)

    row = families.Family("poisson", "gamma", gamma, np.log, canonical=False, has_dispersion=True)
    monkeypatch.setattr(families, "_FAMILIES", (row,))
    data = survey(imputed=()).dropna("unit").transpose("replicate", "unit")
    data["y"] = np.exp(data.y / 3)
    x = np.c_[np.ones(data.x.size), data.j, data.g]

    def peer(weights=None):
        family = sm.families.Gamma(sm.families.links.Log())
        return sm.GLM(data.y.values, x, family, var_weights=weights).fit(tol=1e-14)

    def ours(design):
        return mx.regress(data, "y ~ j + g", family="poisson", design=design)

    assert_allclose(ours(None).covariance, peer().cov_params(), rtol=1e-6)
    again = np.array([peer(weights).params for weights in data.rep.values])
    squares = (again - peer(data.w.values).params) ** 2
    assert_allclose(ours(BOOTSTRAP).variance, squares.sum(0) / 10, rtol=1e-6)
    robust = peer(data.w.values)
    influence = robust.model.score_obs(robust.params, scale=1) @ robust.normalized_cov_params
    assert_allclose(ours(mx.Design("w")).covariance, np.cov(influence.T) * len(x), rtol=1e-6)


@pytest.mark.parametrize("design", [mx.Design("w", cluster="psu"), BOOTSTRAP])
def test_scoring_of_large_data_goes_chunk_by_chunk(design, monkeypatch):
    def fit(data):
        return mx.regress(data, "I(y > 0) ~ x + C(k) + C(j)", family="logit", by="g", design=design)

    monkeypatch.setattr(regression_estimator, "_MOST_BYTES_LOADED", 0)
    chunked = survey().chunk(unit=250, implicate=1, replicate=4)
    xr.testing.assert_allclose(fit(chunked).compute(), fit(survey()))


@pytest.mark.parametrize("contrast", ["contr.treatment", "contr.sum"])
@pytest.mark.parametrize("size", [1, 5, 50])
def test_many_levels_under_strata(contrast, size):
    rows = table(2000).assign(k=np.arange(2000) % 41, psu=np.arange(2000) // size)
    rows["s"], formula = rows.psu // (200 // size), f"y ~ x + C(k, {contrast})"
    design = mx.Design("z", strata="s", cluster="psu" if size > 1 else None)
    found = mx.regress(rows, formula, by="h", design=design).sel(h="v")
    y, x = (np.asarray(a, float) for a in formulaic.model_matrix(formula, rows))
    w = (rows.z * (rows.h == "v")).values
    bread = np.linalg.inv(x.T * w @ x)
    influence = x * w[:, None] * (y - x @ bread @ (x.T * w @ y)) @ bread
    totals = influence.reshape(10, -1, size, x.shape[1]).sum(2)
    expected = sum(np.cov(stratum.T) * len(stratum) for stratum in totals)
    assert_allclose(found.covariance, expected, rtol=1e-7, atol=1e-12)


def test_a_family_travels_to_workers_by_name():
    probit = families.resolve_family("probit")
    assert pickle.loads(pickle.dumps(probit)) is probit


@pytest.mark.parametrize("family", ["logit", "ordinal"])
@pytest.mark.parametrize("is_panel", [False, True])
def test_a_cell_that_takes_more_passes_is_as_if_fitted_alone(family, is_panel, monkeypatch):
    data = survey(imputed="xy", replicates=4).assign(g=("unit", np.arange(600) % 5))
    data = data.assign(y=(data.y > 0) & ((data.g != 3) | (data.j != 1)))
    if is_panel:
        data["y"] = xr.concat([data.y, data.y & (data.psu > 9)], "year")
        monkeypatch.setattr(regression_estimator, "_MOST_BYTES_LOADED", 0)
    options = {"formula": "y ~ x + I(j == 1)", "family": family, "design": BOOTSTRAP}
    found = mx.regress(data.chunk() if is_panel else data, by="g", **options).sel(g=3)
    alone = mx.regress(data, where="g == 3", **options)
    assert (found.flag == mx.Flag.SEPARATION).any()
    xr.testing.assert_allclose(found.drop_vars("g"), alone, rtol=1e-6)
