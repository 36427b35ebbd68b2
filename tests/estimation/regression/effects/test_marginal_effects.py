"""Average slopes, changes and predictions, against differences of predictions in plain NumPy."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import mixarray as mx
from mixarray.estimation.regression.effects import scenarios
from mixarray.estimation.regression.fitting import regression_estimator
from tests.estimation.regression.fitting.test_absorbed_estimator import MADE, firms
from tests.estimation.regression.test_families import levels_data

TERMS = "x + I(x**2) + C(g) + x:z"
RESPONSES = {"logit": "I(y > 1)", "probit": "I(y > 1)", "gamma": "I(y + 1)"}
BRR = mx.Design("w", replicates="rep", method="brr")


def expected_response(family, beta, x, z, g):
    columns = np.stack(np.broadcast_arrays(1, x, x**2, g == 1, g == 2, x * z), 1)
    if family == "ordinal":
        below = special.expit(beta[5:] - (columns[:, 1:] @ beta[:5])[:, None])
        return np.diff(below, prepend=0, append=1)
    if family == "multinomial":
        return special.softmax(np.c_[0 * z, columns @ beta.reshape(3, -1).T], 1)
    inverse = {"gaussian": np.array, "logit": special.expit, "probit": special.ndtr}
    return inverse.get(family, np.exp)(columns @ beta)[:, None]


def averages(family, beta, data, w):
    """The slopes of x and z, and the changes to g = 1 and g = 2."""
    x, z, g, h = data.x.values, data.z.values, data.g.values, 1e-4

    def mean(x=x, z=z, g=g):
        return w @ expected_response(family, beta, x, z, g) / w.sum()

    slopes = [(mean(x=x + h) - mean(x=x - h)) / (2 * h), (mean(z=z + h) - mean(z=z - h)) / (2 * h)]
    return np.concatenate([*slopes, mean(g=1) - mean(g=0), mean(g=2) - mean(g=0)])


@pytest.mark.parametrize(
    "family", ["gaussian", "logit", "probit", "gamma", "ordinal", "multinomial"]
)
@pytest.mark.parametrize("design", [None, mx.Design("w"), BRR])
def test_effects_match_numpy(family, design):
    data, formula = levels_data().isel(implicate=0), f"{RESPONSES.get(family, 'y')} ~ {TERMS}"
    fit = mx.regress(data, formula, family=family, design=design)
    found = mx.effects(data, formula, ["x", "z", "g"], family=family, design=design)
    beta, w = fit.estimate.values, data.w.values if design else np.ones(900)
    value = averages(family, beta, data, w)
    assert_allclose(found.estimate, value, rtol=1e-5, atol=1e-9)
    if design is BRR:
        refits = (
            mx.regress(data.assign(w=r), formula, family=family, design=mx.Design("w"))
            for r in data.rep
        )
        again = [
            averages(family, f.estimate.values, data, r)
            for f, r in zip(refits, data.rep.values, strict=True)
        ]
        covariance = (again - value).T @ (again - value) / 6
    else:
        steps = 1e-4 * np.eye(len(beta))
        gradient = (
            np.array(
                [
                    averages(family, beta + s, data, w) - averages(family, beta - s, data, w)
                    for s in steps
                ]
            )
            / 2e-4
        )
        covariance = gradient.T @ fit.covariance.values @ gradient
    assert_allclose(found.covariance, covariance, rtol=1e-4, atol=1e-8)
    assert_allclose(found.df_complete, fit.df_complete[0])


@pytest.mark.parametrize("family", ["gaussian", "logit", "ordinal", "multinomial"])
@pytest.mark.parametrize("term", ["x", "I((x + 9)**1.5 / 10)", "np.log(w * 2 - 1)", "I(x**2):C(g)"])
def test_exact_slopes_are_those_from_differences(family, term, monkeypatch):
    data = levels_data()
    formula, options = f"{RESPONSES.get(family, 'y')} ~ z + {term}", {"family": family}
    found = mx.effects(data, formula, **options)
    monkeypatch.setattr(scenarios, "_exact_slope", lambda *_: None)
    xr.testing.assert_allclose(found, mx.effects(data, formula, **options), atol=1e-10)


@pytest.mark.parametrize("design", [None, mx.Design("w"), BRR])
def test_effects_of_plain_linear_terms_are_the_coefficients(design):
    data = levels_data().assign(d=lambda d: d.z > 0)
    fit = mx.regress(data, "y ~ x + d + C(g)", design=design)
    found = mx.effects(data, "y ~ x + d + C(g)", design=design)
    assert found.estimand.values.tolist() == ["x", "d", "g[T.1]", "g[T.2]"]
    assert_allclose(found.estimate, fit.estimate[:, 1:], rtol=1e-9)
    assert_allclose(found.covariance, fit.covariance[:, 1:, 1:], rtol=1e-7)


@pytest.mark.parametrize("design", [None, mx.Design("w"), BRR])
def test_predictions_contrast_to_the_effects(design):
    data, options = levels_data(), {"family": "ordinal", "design": design}
    predicted = mx.predict(data, f"y ~ {TERMS}", at={"x": [-1, 1], "g": None}, **options)
    assert predicted.estimate.dims == ("implicate", "x", "g", "estimand")
    assert_allclose(predicted.estimate.sum("estimand"), 1)
    change = mx.pool(mx.compare(predicted, across="x", to=-1))
    direct = mx.pool(mx.effects(data, f"y ~ {TERMS}", {"x": [-1, 1]}, at={"g": None}, **options))
    for name in ("estimate", "std_error"):
        assert_allclose(change[name].squeeze(), direct[name], rtol=1e-6)
    first = predicted.sel(estimand=["P(y = 0)"], estimand2=["P(y = 0)"])
    squares = (direct.estimate / direct.std_error)[:, 0] ** 2
    assert_allclose(mx.wald_test(first, equal_across="x").statistic, squares, rtol=1e-6)


@pytest.mark.parametrize("design", MADE)
@pytest.mark.parametrize("family", ["logit", "ordinal", "multinomial"])
def test_a_prediction_without_terms_is_the_mean(family, design):
    data = firms().assign(y=levels_data().y)
    response = "I(y == 3)" if family == "logit" else "y"
    found = mx.predict(data, f"{response} ~ 1", family=family, design=design)
    mean = mx.estimate(data, "mean(y == 3)", design=design)
    for name in ("estimate", "variance", "df_complete"):
        assert_allclose(found[name][:, -1], mean[name][:, 0], rtol=1e-5)


def test_over_shares_a_fit_and_by_does_not(monkeypatch):
    data, options = levels_data(), {"family": "logit", "design": BRR}
    formula = "I(y > 1) ~ x * C(g)"
    over = mx.effects(data, formula, "x", over="g", **options)
    by = mx.effects(data, "I(y > 1) ~ x", by="g", margins=True, **options)
    for name in ("estimate", "variance", "n"):
        assert_allclose(over[name], by[name][:, :3], rtol=1e-5)
    monkeypatch.setattr(regression_estimator, "_MOST_BYTES_LOADED", 0)
    chunked = mx.effects(data.chunk(unit=500), formula, "x", over="g", **options)
    xr.testing.assert_allclose(chunked.compute(), over)
    both = mx.predict(data, formula, by={"side": "z > 0"}, over="g", cells="observed", **options)
    assert both.estimate.dims == ("implicate", "cell", "g", "estimand")


def test_slopes_through_splines_logs_offsets_and_jumps():
    data = levels_data().isel(implicate=0)
    data = data.assign(v=np.round(data.x), cubic=data.x**3, root=np.log(data.w))
    spline = mx.effects(data, "cubic ~ bs(x, df=5)")
    assert_allclose(spline.estimate, 3 * (data.x**2).mean(), rtol=1e-6)
    assert_allclose(mx.effects(data, "root ~ log(w)").estimate, (1 / data.w).mean(), rtol=1e-7)
    rate = mx.effects(data, "y ~ 1", "w", family="poisson", offset="log(w)")
    assert_allclose(rate.estimate, data.y.sum() / data.w.sum(), rtol=1e-7)
    with pytest.warns(match="leaves out any jump"):
        jump = mx.effects(data, "y ~ v + I(v > 0)")
    assert_allclose(jump.estimate, mx.regress(data, "y ~ v + I(v > 0)").estimate[1])


@pytest.mark.parametrize("design", [None, BRR])
@pytest.mark.parametrize("absent", [0, 2])
def test_only_what_the_cell_determines_is_given(absent, design):
    data = levels_data().isel(implicate=0)
    data["side"] = (data.z > 0) & (data.g != absent)
    options = {"family": "logit", "design": design}
    found = mx.effects(data, "I(y > 1) ~ x + C(g)", by="side", **options).sel(side=True)
    lost = [False, absent == 0, True]
    assert found.estimate.isnull().values.tolist() == lost
    assert (found.flag == mx.Flag.COLLINEAR).values.tolist() == lost
    alone = mx.effects(data, "I(y > 1) ~ x + C(g)", where="side", **options)
    assert_allclose(found.variance[0], alone.variance[0], rtol=1e-5)


def test_separation_is_flagged():
    found = mx.predict(levels_data(), "I(x > 0) ~ x", family="logit", at={"x": 1})
    assert (found.flag == mx.Flag.SEPARATION).all()
    assert found.estimate.isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "w"}, "predictors"),
        ({"at": {"g": 7}}, "no level 7"),
        ({"at": {"x": "old"}}, "finite number"),
        ({"at": {"x": None}}, "needs values"),
        ({"at": {"g": 1}, "by": "g"}, "Name it once"),
        ({"variables": {"x": [1]}}, "two values"),
        ({"variables": "z"}, "no slope"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.effects(levels_data(), "y ~ x + C(g) + C(z > 0)", **({"variables": "x"} | options))


def test_plot_has_a_line_for_each_level():
    found = mx.predict(levels_data(), "y ~ x", family="ordinal", at={"x": [1, -1, 0]})
    lines = [each for each in mx.plot.predictions(found).lines if len(each.get_xdata()) == 3]
    assert_allclose([each.get_ydata() for each in lines], mx.pool(found).estimate.sortby("x").T)


@pytest.mark.parametrize(("term", "level"), [("C(g)", "2.0"), ("C(g, levels=[0, 2, 1])", "2")])
@pytest.mark.parametrize("variables", ["g", {"g": [0, 2]}])
def test_levels_are_written_as_the_coefficients_write_them(term, level, variables):
    data = levels_data().assign(g=lambda d: d.g * 1.0)
    assert f"{term}[T.{level}]" in mx.regress(data, f"y ~ {term}").estimand
    assert f"g[T.{level}]" in mx.effects(data, f"y ~ {term}", variables).estimand


def test_conditions_dates_and_ntiles():
    data = levels_data()
    data = data.assign(a=data.z > 0, day=np.datetime64("2020-01-01", "ns") + data.g.astype("m8[D]"))
    change = mx.effects(data, "y ~ I(~a) * x", "a")
    assert_allclose(change.estimate, mx.effects(data, "y ~ a * x", "a").estimate)
    by_code = mx.predict(data, "y ~ C(g) + x", at={"g": None}).estimate
    assert_allclose(mx.predict(data, "y ~ C(day) + x", at={"day": None}).estimate, by_code)
    one = mx.predict(data, "y ~ C(day) + x", at={"day": "2020-01-02"})
    assert_allclose(one.estimate[:, 0], by_code[:, 1])
    with warnings.catch_warnings(action="ignore"):
        halves = mx.predict(data, "y ~ x", over={"half": "ntile(z, 2)"})
    assert (halves.n == 450).all()


def test_a_replicate_that_drops_an_entangled_column_is_left_out():
    data = levels_data().isel(implicate=0).transpose("replicate", ...)
    data = data.assign(a=data.z * (data.g == 1), b=2 * data.z * (data.g == 1), rep=data.rep.copy())
    data.rep[0] *= data.g != 1
    found = mx.predict(data, "y ~ a + b", design=BRR)
    assert_allclose(found.variance, mx.predict(data, "y ~ a", design=BRR).variance)
