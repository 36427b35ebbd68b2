"""Models whose `params` are not what they report."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import mixarray as mx
from tests.estimation.regression.test_regress import table


def grouped(groups=20, size=6, unit=10):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    y = x * rng.normal(1, 1, groups)[g] + rng.normal(0, 1.5, groups)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": unit * y})


def test_a_variance_component_has_the_error_of_the_balanced_analysis_of_variance():
    rows = grouped()
    fit = smf.mixedlm("y ~ 1", rows, groups="g").fit(gtol=1e-9)
    with pytest.warns(mx.MixarrayWarning, match="observed information"):
        found = mx.from_fits([fit]).sel(estimand="g Var")
    between, within = 6 * rows.groupby("g").y.mean().var(), rows.groupby("g").y.var().mean()
    assert_allclose(found.estimate, (between - within) / 6, rtol=1e-4)
    assert_allclose(found.variance, 2 * (between**2 / 19 + within**2 / 100) / 36, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::mixarray.MixarrayWarning")
def test_random_slopes_follow_the_unit_of_the_response():
    fits = [smf.mixedlm("y ~ x", grouped(unit=u), groups="g", re_formula="x").fit() for u in (1, 9)]
    found = mx.from_fits(fits)
    assert_allclose(found.estimate[1, 2:], fits[1].cov_re.values[np.tril_indices(2)])
    assert_allclose(found.variance[1, :2], fits[1].bse_fe ** 2)
    assert_allclose(found.variance[1] / found.variance[0], [81] * 2 + [81**2] * 3, rtol=1e-3)


def test_cut_points_of_an_ordered_model():
    rows = table()
    model = OrderedModel(rows.k, rows[["x"]], distr="logit")
    fit = model.fit(method="newton", disp=0)
    found = mx.from_fits([fit]).squeeze("implicate")
    assert_allclose(found.estimate[1:], model.transform_threshold_params(fit.params)[1:-1])
    hessian = approx_hess(
        found.estimate.values, lambda b: model.loglike(np.r_[b[:2], np.log(np.diff(b[1:]))])
    )
    assert_allclose(found.covariance, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("method", ["fit_map", "fit_vb"])
def test_a_bayesian_mixed_model_gives_standard_deviations(method):
    rows = grouped(10).assign(y=lambda rows: 1 * (rows.y > 0))
    model = sm.BinomialBayesMixedGLM.from_formula("y ~ x", {"g": "0 + C(g)"}, rows)
    fit = getattr(model, method)()
    found = mx.from_fits([fit]).squeeze("implicate")
    assert found.estimand.values.tolist() == ["Intercept", "x", "g SD"]
    assert_allclose(found.estimate, [*fit.fe_mean, *np.exp(fit.vcp_mean)])
    assert_allclose(found.variance**0.5, [*fit.fe_sd, *fit.vcp_sd * np.exp(fit.vcp_mean)])


def test_equations_are_matched_with_their_covariance():
    fit = sm.tsa.VAR(table()[["x", "y"]]).fit(1)
    found = mx.from_fits([fit]).sel(estimand="L1.x:y")
    assert_allclose(found.estimate, fit.params.y["L1.x"])
    assert_allclose(found.variance, fit.bse.y["L1.x"] ** 2)


def test_only_a_models_own_covariance_is_marked_as_model_based():
    model = smf.ols("y ~ x", table())
    assert mx.from_fits([model.fit()]).attrs["model_based"] == 1
    assert "model_based" not in mx.from_fits([model.fit(cov_type="HC1")]).attrs


def test_a_misspelt_rule_is_refused():
    with pytest.raises(mx.MixarrayError, match="mising"):
        mx.from_fits([(1.0, 1.0)], rule="mising")
