from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixarray as mx
from mixarray import Flag
from mixarray.estimation.regression.fitting import normal_equations as products
from mixarray.estimation.regression.fitting import step_control as scoring

PEERS = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


def table(size=300, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.uniform(1, 3, size)})
    rows["g"] = pd.Categorical(rng.choice(list("abc"), size), list("cab"))
    rows["h"] = rng.choice(["u", "v"], size).astype(object)
    rows["k"] = rng.integers(1, 5, size)
    rows["y"] = 1 + rows.x + rows.z * (rows.g == "a") + rng.normal(size=size)
    rows["event"] = rng.random(size) < 1 / (1 + np.exp(-rows.x))
    rows["count"] = rng.poisson(rows.z * np.exp(0.3 * rows.x))
    return rows.assign(**{"net worth": rows.z**2, "a.b": rows.z})


def implicates(size=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, 3, size))
    y = x + rng.normal(size=(2, 2, 3, size))
    y[rng.random(y.shape) < 0.05] = np.nan
    variables = {
        "x": (("nest", "implicate", "unit"), x),
        "y": (("run", "nest", "implicate", "unit"), y),
        "g": (("implicate", "unit"), rng.choice(list("ab"), (3, size))),
        "k": ("unit", rng.integers(3, size=size)),
    }
    return xr.Dataset(variables, attrs={"rule": "nested"})


def flags(found):
    return dict(zip(found.estimand.values, found.flag.values.tolist(), strict=True))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + g + h",
        "y ~ g * h * x",
        "y ~ 0 + g + x",
        "y ~ g:h + x:g",
        "y ~ h / x - 1",
        "y ~ 1",
        "np.log(z) ~ I(x**2) + {x * y} + event",
        "y ~ C(k) + C(g, contr.sum) + C(h, Treatment('v'))",
        "y ~ C(k, contr.poly) + C(x > 0) + I(h == 'u')",
        "y ~ C(k // 2):z + C(g, levels=['b', 'a', 'c'])",
        "y ~ poly(x, 3) + center(z):h + scale(k)",
        "y ~ bs(x, df=5) + poly(z, 2, raw=True)",
        "y ~ bs(x, df=5, include_intercept=True)",
        "y ~ 0 + cr(x, df=4)",
        "y ~ `net worth` + log(`net worth`) + a.b + Q('x')",
    ],
)
def test_columns_are_formulaics(formula):
    y, x = formulaic.model_matrix(formula, table())
    fit = sm.OLS(np.asarray(y, float), np.asarray(x, float)).fit()
    found = mx.regress(table(), formula)
    assert found.estimand.values.tolist() == list(x.columns)
    assert_allclose(found.estimate, fit.params, rtol=1e-8)
    assert_allclose(found.covariance, fit.cov_params(), rtol=1e-7, atol=1e-12)
    assert (found.df_complete == fit.df_resid).all() and not found.flag.any()


def test_labels():
    found = mx.regress(table()[["y", "x", "g"]], "y ~ .", r_squared=True)
    assert found.term.values.tolist() == ["Intercept", "x", "g", "g", "r_squared"]
    assert found.kind.values.tolist() == ["coefficient"] * 4 + ["r_squared"]
    assert found.estimand2.values.tolist() == found.estimand.values.tolist()


@pytest.mark.parametrize("family", PEERS)
def test_families_match_statsmodels(family):
    rows = table()
    formula = f"{'count' if family == 'poisson' else 'event'} ~ x * h + g + z + C(k)"
    y, x = formulaic.model_matrix(formula, rows)
    fit = sm.GLM(np.asarray(y, float), x, PEERS[family], offset=np.log(rows.z)).fit(tol=1e-13)
    for found in (
        mx.regress(rows, formula, family=family, offset="log(z)"),
        mx.regress(rows, formula + " + offset(log(z))", family=family),
    ):
        assert_allclose(found.estimate, fit.params, rtol=1e-6)
        assert_allclose(found.covariance, fit.cov_params(), rtol=1e-5, atol=1e-9)


def test_gaussian_offset_and_text_response():
    rows = table()
    assert_allclose(
        mx.regress(rows, "y ~ x + offset(z)", offset="k").estimate,
        mx.regress(rows, "I(y - z - k) ~ x").estimate,
    )
    assert_allclose(
        mx.regress(rows, "h ~ x", family="binomial").estimate,
        mx.regress(rows, "I(h == 'v') ~ x", family="binomial", link="logit").estimate,
    )


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_each_cell_of_each_layer_is_its_own_fit(family):
    data = implicates()
    formula = "y ~ x + g" if family == "gaussian" else "I(y > 0) ~ x + g"
    found = mx.regress(data.transpose("unit", ...), formula, family=family, by="k", margins=True)
    assert found.estimate.dims == ("run", "nest", "implicate", "k", "estimand")
    for at in ({"run": 0, "nest": 1, "implicate": 2}, {"run": 1, "nest": 0, "implicate": 1}):
        rows = data.isel(at).to_dataframe().dropna()
        for level, own in ((2, rows[rows.k == 2]), ("All", rows)):
            y, x = formulaic.model_matrix(formula, own)
            fit = sm.GLM(np.asarray(y, float), x, PEERS.get(family)).fit(tol=1e-12)
            assert_allclose(found.estimate.isel(at).sel(k=level), fit.params, rtol=1e-6)
            assert_allclose(found.variance.isel(at).sel(k=level), fit.bse**2, rtol=1e-6)
            assert (found.n.isel(at).sel(k=level) == len(own)).all()


@settings(max_examples=8)
@given(
    st.fixed_dictionaries(
        {"unit": st.integers(25, 60)},
        optional={"run": st.just(1), "nest": st.just(1), "implicate": st.integers(1, 2)},
    ),
    st.sampled_from([None, mx.Design("k + 1", strata="k")]),
    st.sampled_from(["dense", "observed"]),
)
def test_chunks_do_not_matter(chunks, design, cells):
    data = implicates(60)
    options = {"by": "k", "where": "x > -2", "design": design, "cells": cells, "r_squared": True}
    found = mx.regress(data.chunk(chunks), "y ~ I(x - 1) + g", **options)
    assert found.estimate.chunks
    xr.testing.assert_allclose(found.compute(), mx.regress(data, "y ~ I(x - 1) + g", **options))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_many_cells_and_small_blocks(family, monkeypatch):
    rng = np.random.default_rng(2)
    cell = np.repeat(np.arange(150), 8)
    data = xr.Dataset(
        {
            "x": ("unit", rng.normal(size=1200)),
            "y": ("unit", rng.poisson(9, 1200)),
            "c": ("unit", cell),
        }
    ).isel(unit=np.argsort(cell + rng.normal(size=1200) * 3))
    whole = mx.regress(data, "y ~ x", family=family, by="c")
    monkeypatch.setattr("mixarray.estimation.sample.cells._CHUNK_BYTES", 20_000)
    sparse = mx.regress(data.chunk(unit=80), "y ~ x", family=family, by="c")
    xr.testing.assert_allclose(sparse.compute(), whole)
    monkeypatch.setattr(products, "BLOCK_VALUES", 200)
    xr.testing.assert_allclose(mx.regress(data, "y ~ x", family=family, by="c"), whole)


def exact_least_squares(x, y):
    x, y = (np.vectorize(Fraction, [object])(np.asarray(a, float)) for a in (x, y))
    system = np.column_stack([x.T @ x, x.T @ y])
    for k in range(len(system)):
        system[k] /= system[k, k]
        others = np.arange(len(system)) != k
        system[others] -= np.outer(system[others, k], system[k])
    return system[:, -1].astype(float)


@pytest.mark.parametrize("span", [4, 25])
@pytest.mark.parametrize("rest", ["x", "0 + h", "h:t"])
def test_calendar_year_and_its_square(rest, span):
    rows = table(500)
    rows["t"] = (2000 + np.arange(500) % span).astype(np.int16)
    rows["y"] += 1e6 + 0.05 * (rows.t - 2002.0) ** 2
    formula = f"y ~ t + I(t**2) + {rest}"
    y, x = formulaic.model_matrix(formula, rows.astype({"t": float}))
    found = mx.regress(mx.read(rows).chunk(unit=170), formula).compute()
    assert_allclose(found.estimate, exact_least_squares(x, y), rtol=1e-6)
    assert not found.flag.any()


@pytest.mark.parametrize("design", [None, mx.Design("z")])
@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_square_of_the_year_does_not_depend_on_its_origin(family, design):
    rows = table(2000).assign(t=lambda rows: rows.index % 10)
    near, far = (
        mx.regress(
            rows.assign(t=rows.t + origin), "event ~ t + I(t**2)", family=family, design=design
        )
        for origin in (0, 2010)
    )
    for name in ("estimate", "variance", "flag"):
        assert_allclose(far[name][2], near[name][2], rtol=1e-6)


def test_identical_implicates_have_no_between_variance():
    data = mx.read(table()).expand_dims(implicate=4).copy(deep=True)
    for family in ("gaussian", "probit"):
        pooled = mx.pool(mx.regress(data, "event ~ x + g", family=family), rule="missing")
        assert (pooled.between_variance == 0).all()


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_absent_level_flags_its_term_alone(family):
    rows = table()
    rows["g"] = rows.g.where((rows.h == "u") | (rows.g != "b"), "a")
    found = mx.regress(rows, "event ~ x + g", family=family, by="h")
    assert not found.flag.sel(h="u").any()
    lacking = found.sel(h="v")
    assert lacking.flag.values.tolist() == [0, 0, 0, Flag.COLLINEAR]
    alone = mx.regress(rows, "event ~ x + g", family=family, where="h == 'v' and g != 'b'")
    assert_allclose(lacking.estimate, [*alone.estimate, np.nan])
    assert_allclose(lacking.covariance[:3, :3], alone.covariance)
    assert (lacking.df_complete == alone.df_complete[0]).all()


def test_absent_reference_level_does_not_rename_the_contrasts():
    rows = table()
    found = mx.regress(rows[(rows.g != "c") | (rows.h == "u")], "y ~ x + g", by="h").sel(h="v")
    assert np.isnan(found.estimate).values.tolist() == [True, False, True, True]
    assert found.flag.values.tolist() == [Flag.COLLINEAR * k for k in (1, 0, 1, 1)]


@pytest.mark.parametrize("kind", ["category", object])
def test_a_level_with_no_complete_row_anywhere_is_not_the_reference(kind):
    rows = table().astype({"g": kind})
    outside = rows.g == ("c" if kind == "category" else "a")
    found = mx.regress(rows.assign(y=rows.y.mask(outside)), "y ~ x * g")
    expected = mx.regress(rows[~outside].astype({"g": object}), "y ~ x * g")
    xr.testing.assert_allclose(found, expected)
    assert not found.flag.any()


@pytest.mark.parametrize("design", [None, mx.Design("z")])
def test_collinear_columns(design):
    rows = table().assign(twice=lambda rows: 2 * rows.x, flat=0.1)
    found = mx.regress(rows, "y ~ x + twice + z", design=design)
    assert flags(found) == {"Intercept": 0, "x": Flag.COLLINEAR, "twice": Flag.COLLINEAR, "z": 0}
    expected = mx.regress(rows, "y ~ x + z", design=design)
    assert_allclose(found.variance.drop_sel(estimand="twice"), expected.variance)
    assert np.isnan(found.estimate.sel(estimand="twice"))
    assert flags(mx.regress(rows, "y ~ flat + x"))["flat"] == Flag.COLLINEAR


def test_bad_cells_leave_the_others_alone():
    rows = table().assign(
        c=lambda rows: np.select([rows.index < n for n in (2, 5, 9, 30)], range(4), 4)
    )
    rows.loc[5:8, "y"], rows.loc[10, "z"] = np.nan, 0
    found = mx.regress(rows, "y ~ x + log(z)", by="c")
    assert found.flag[:, 1].values.tolist() == [Flag.TOO_FEW, Flag.TOO_FEW, 0, Flag.NOT_FINITE, 0]
    assert np.isnan(found.estimate[:, 1]).values.tolist() == [True, False, True, True, False]
    assert np.isnan(found.variance[:4]).all() and (found.df_complete >= 0).all()
    assert_allclose(found.estimate[4], mx.regress(rows[30:], "y ~ x + log(z)").estimate)


@pytest.mark.parametrize("design", [None, mx.Design("z")])
@pytest.mark.parametrize("level", ["b", "c"])
@pytest.mark.parametrize("family", PEERS)
def test_separated_level(family, level, design):
    rows = table()
    rows["event"] &= rows.g != level
    found = mx.regress(rows, "event ~ x + g", family=family, design=design)
    separated = [True, False, True, True] if level == "c" else [False, False, False, True]
    assert found.flag.values.tolist() == [Flag.SEPARATION * each for each in separated]
    assert np.isnan(found.estimate).values.tolist() == separated
    rest = mx.regress(rows, "event ~ x + g", family=family, where=f"g != '{level}'", design=design)
    assert_allclose(found.estimate[1], rest.estimate[1], rtol=1e-6)
    assert_allclose(found.variance[1], rest.variance[1], rtol=1e-5)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_separation_is_flagged_exactly_when_there_is_no_overlap(family):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(1500, 12)) * rng.choice([1e-3, 1, 1e4], (1500, 1))
    y = x / x.std(1, keepdims=True) * 3 + rng.logistic(size=x.shape) > 1
    data = xr.Dataset({"x": (("run", "unit"), x), "y": (("run", "unit"), y)})
    found = mx.regress(data, "y ~ x", family=family).sel(estimand="x")
    ones, zeros = np.where(y, x, np.inf).min(1), np.where(y, -np.inf, x).max(1)
    assert 300 < (ones > zeros).sum() < 1200
    assert (found.flag == Flag.SEPARATION * (ones > zeros)).all()


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_a_far_outlier_is_not_separation(family):
    rows = table()
    rows.loc[0, ["x", "event"]] = 1e6, True
    found = mx.regress(rows, "event ~ x", family=family)
    assert not found.flag.any()
    assert_allclose(found.estimate, mx.regress(rows[1:], "event ~ x", family=family).estimate, 1e-6)


def test_large_counts_converge():
    rows = table().assign(count=lambda rows: np.round(np.exp(18 + 2 * rows.x + rows.z % 0.3)))
    fit = sm.GLM(rows["count"], sm.add_constant(rows.x), PEERS["poisson"]).fit()
    assert_allclose(mx.regress(rows, "count ~ x", family="poisson").estimate, fit.params)


def test_running_out_of_passes(monkeypatch):
    monkeypatch.setattr(scoring, "MOST_PASSES", 2)
    found = mx.regress(table(), "event ~ x", family="logit")
    assert (found.flag == Flag.NOT_CONVERGED).all() and np.isnan(found.estimate).all()


def test_a_missing_value_stays_missing_inside_an_expression():
    rows = table()
    rows.loc[:9, "x"], rows.loc[10:14, "h"] = np.nan, None
    for term in ("I(x > 0) + h", "C(x > 0) + I(h == 'u')", "np.where(x > 0, 'a', 'b') + C(h)"):
        assert (mx.regress(rows, f"y ~ {term}").n == 285).all()
    assert (mx.regress(rows, "y ~ C(k, levels=[2, 1])").n == (rows.k <= 2).sum()).all()
    assert_allclose(mx.regress(rows, "exp10(z) ~ 1").estimate, (10**rows.z).mean())


def test_unit_variables_of_a_panel_count_once():
    data = mx.read(table()).assign(pay=(("unit", "year"), np.ones((300, 3))))
    assert (mx.regress(data, "y ~ x").n == 300).all()
    assert (mx.regress(data, "pay ~ x").n == 900).all()


def test_r_squared_pools_as_mice_does():
    data = implicates().isel(run=0, nest=0).dropna("unit")
    found = mx.regress(data, "y ~ x + g", r_squared=True)
    fits = [
        sm.OLS.from_formula("y ~ x + g", data.isel(implicate=k).to_dataframe()).fit()
        for k in range(3)
    ]
    z = np.arctanh(np.sqrt([fit.rsquared for fit in fits]))
    pooled = mx.pool(found, rule="missing").sel(estimand="r_squared")
    error = np.sqrt(1 / (fits[0].nobs - 3) + z.var(ddof=1) * 4 / 3)
    assert_allclose(pooled.estimate, np.tanh(z.mean()) ** 2)
    assert_allclose(pooled.statistic, z.mean() / error)


def test_r_squared_covariance_matches_its_sampling_distribution():
    rng = np.random.default_rng(5)
    x = rng.normal(2, 1, (6000, 200))
    y = x + rng.normal(size=x.shape)
    data = xr.Dataset({"x": (("run", "unit"), x), "y": (("run", "unit"), y)})
    for design in (None, mx.Design("1")):
        found = mx.regress(data, "y ~ x", r_squared=True, design=design)
        assert_allclose(found.covariance.mean("run"), np.cov(found.estimate.T), rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx", {}, "no variable 'xx'.*Did you mean"),
        ("y ~ log(xx)", {}, "no variable 'xx'"),
        ("y ~ lgo(x)", {}, "no function 'lgo'"),
        ("y ~ lag(x)", {}, "no function 'lag'"),
        ("y ~ I(x - x.mean())", {}, "depends on the other rows"),
        ("y ~ I(x > np.median(x))", {}, "depends on the other rows"),
        ("y ~ I(k^2)", {}, "not a power"),
        ("y ~ log(h)", {}, "Cannot evaluate"),
        ("y ~ C(h, Treatment('w'))", {}, "Cannot code"),
        ("x + z", {}, "one response"),
        ("y + z ~ x", {}, "one response"),
        ("y ~ x | z", {}, "one response"),
        ("y ~ (x", {}, "Cannot read"),
        ("y ~ y + x", {}, "both sides"),
        ("y ~ 0", {}, "no coefficients"),
        ("y ~ 2:x", {}, "constant"),
        ("y ~ x:offset(z)", {}, "cannot interact"),
        ("h ~ x", {}, "does not hold numbers"),
        (["y", "x"], {}, "is text"),
        ("y ~ h", {"where": "h == 'u'"}, "only one level"),
        ("y ~ C(x):C(z)", {}, "over 2,000 coefficients"),
        ("y ~ x", {"family": "weibull"}, "family cannot be"),
        ("y ~ x", {"link": "probit"}, "no link 'probit'"),
        ("k ~ x", {"family": "binomial"}, "must be 0 or 1"),
        ("g ~ x", {"family": "binomial"}, "needs two levels"),
        ("x ~ z", {"family": "poisson"}, "at least 0"),
        ("k ~ x", {"family": "poisson", "r_squared": True}, "gaussian family"),
    ],
)
def test_bad_calls(formula, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.regress(table(), formula, **options)


def test_numbers_held_as_objects_are_numbers():
    rows = table()[["x", "y", "event"]].rename_axis("unit")
    boxed = rows.astype(object).assign(event=rows.event.where(rows.x < 1)).to_xarray()
    assert boxed.x.dtype == boxed.event.dtype == object
    expected = mx.regress(rows[rows.x < 1], "y ~ x + event")
    xr.testing.assert_allclose(mx.regress(boxed, "y ~ x + event"), expected)


@pytest.mark.parametrize(
    "options", [{}, {"family": "poisson"}, {"family": "ordinal"}, {"absorb": "h"}]
)
def test_rows_without_weight_are_not_counted(options):
    rows = table().assign(w=lambda rows: 1.0 * (rows.k > 1))
    found = mx.regress(rows, "count ~ x", design=mx.Design("w"), **options)
    assert (found.n == rows.w.sum()).all()


def test_rows_without_weight_do_not_hide_an_exact_fit():
    rows = table().assign(w=1.0 * (np.arange(300) < 2))
    found = mx.regress(rows, "y ~ x", design=mx.Design("w"))
    assert found.variance.isnull().all()
    assert (found.flag == Flag.TOO_FEW).all()
