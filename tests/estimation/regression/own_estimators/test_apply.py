import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mixarray as mx
from tests.estimation.regression.test_regress import implicates, table


def ols(rows):
    return smf.ols("y ~ x + g", rows).fit()


@pytest.mark.parametrize("chunks", [None, {"unit": 40, "implicate": 2}])
def test_statsmodels_gives_what_regress_does(chunks):
    data = implicates(90).isel(run=[0])
    options = {"by": "k", "where": "x > -2 and k > 0", "cells": "observed"}
    found = mx.apply(data.chunk(chunks) if chunks else data, ols, **options)
    expected = mx.regress(data, "y ~ x + g", **options).drop_vars(["kind", "term"])
    found = found.sel(estimand=expected.estimand, estimand2=expected.estimand2)
    xr.testing.assert_allclose(found, expected)
    assert found.attrs["rule"] == "nested"
    assert (mx.wald_test(found, "g").df1 == 1).all()


def test_terms_are_matched_by_name():
    covariance = pd.DataFrame([[4.0, 1], [1, 9]], ["a", "b"], ["a", "b"])
    found = mx.from_fits(
        [
            ({"a": 1, "b": 2}, covariance),
            (pd.Series({"b": 20, "a": 10}), covariance),
            ({"b": 200, "a": 100}, [[9, 1], [1, 4]]),
            ({"b": 2000}, 9, 12),
        ]
    )
    assert_allclose(found.estimate, [[1, 2], [10, 20], [100, 200], [np.nan, 2000]])
    assert_allclose(found.covariance[:3], [covariance] * 3)
    assert_allclose(found.df_complete[:, 1], [np.inf] * 3 + [12])


def test_variances_alone_allow_no_joint_test():
    fits = [({"a": k, "b": 2}, {"b": 3, "a": 1}) for k in range(3)]
    found = mx.from_fits(fits, rule="partial")
    assert_allclose(found.variance[0], [1, 3])
    with pytest.raises(mx.MixarrayError, match="covariance"):
        mx.wald_test(found)


def test_nested_lists_of_fits():
    data = implicates(60).isel(run=0)
    fits = [
        [ols(data.isel(nest=i, implicate=j).to_dataframe()) for j in range(3)] for i in range(2)
    ]
    found = mx.pool(mx.from_fits(fits, rule="nested"))
    assert_allclose(found.std_error, mx.pool(mx.apply(data, ols)).std_error)


def test_other_statsmodels_fits():
    rows = table()
    on_arrays = sm.OLS(rows.y.values, sm.add_constant(rows.x.values)).fit()
    assert mx.from_fits([on_arrays]).estimand.values.tolist() == ["const", "x1"]
    fit = smf.mnlogit("k ~ x", rows).fit(disp=0)
    found = mx.from_fits([fit]).sel(estimand="3:x")
    assert_allclose([found.estimate, found.variance], [[fit.params[1].x], [fit.bse[1].x ** 2]])
    with pytest.warns(Warning):
        unfinished = smf.poisson("count ~ x", rows).fit(disp=0, maxiter=1)
    assert (mx.from_fits([unfinished]).flag == mx.Flag.NOT_CONVERGED).all()


@pytest.mark.filterwarnings("ignore:.*rank")
def test_singular_fit_is_flagged():
    found = mx.apply(table(), lambda rows: smf.ols("y ~ x + I(2 * x)", rows).fit())
    assert (found.flag == mx.Flag.COLLINEAR).all()
    fit = smf.glm("count ~ x + I(2 * x)", table(), family=sm.families.Poisson()).fit()
    assert (mx.from_fits([fit]).flag == mx.Flag.COLLINEAR).all()


def test_a_list_of_clustered_fits_is_pooled_on_the_clusters_df():
    rows = table()
    fit = smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds={"groups": rows.k})
    assert_allclose(mx.pool([fit, fit], rule="missing").df, 3 * 4 / 6)


def test_fits_with_another_reference_level_are_flagged():
    rows = table()
    fits = [smf.ols("y ~ C(k) * x + z", each).fit() for each in (rows, rows[rows.k > 1])]
    flag = mx.from_fits(fits).flag
    assert not flag[0].any()
    assert flag.estimand[flag[1] == 0].values.tolist() == ["z"]


@pytest.mark.parametrize(("absent", "flagged"), [("c", [1, 1, 1, 0]), ("a", [0, 0, 0, 0])])
def test_a_level_that_one_implicate_lacks(absent, flagged):
    rows = table()
    data = mx.read([rows, rows[rows.g != absent]], rule="missing", pieces=False)
    found = (
        mx.apply(data, ols).isel(implicate=1).sel(estimand=["Intercept", "g[T.a]", "g[T.b]", "x"])
    )
    assert np.isnan(found.estimate).values.tolist() == [False, True, False, False]
    assert found.flag.values.tolist() == [mx.Flag.COLLINEAR * each for each in flagged]
    assert (found.n == (rows.g != absent).sum()).all()


def test_a_failure_flags_its_cell():
    def mean(rows):
        return rows.x.mean() + 0 / (int(rows.k[0]) - 1), rows.x.var() / len(rows)

    data = implicates()
    with pytest.warns(mx.MixarrayWarning, match="12 calls.*ZeroDivisionError"):
        found = mx.apply(data, mean, by="k").squeeze("estimand")
    assert (found.flag == mx.Flag.ESTIMATOR_FAILED * (found.k == 1)).all()
    expected = mx.estimate(data, "mean(x)", by="k").squeeze("estimand")
    assert_allclose(found.variance[0].sel(k=[0, 2]), expected.variance.sel(k=[0, 2]))
    with pytest.raises(mx.MixarrayError, match=r"every call.*KeyError"):
        mx.apply(data, lambda rows: rows["nothing"])


def test_panel_rows_and_a_census():
    pay = np.arange(12.0).reshape(2, 3, 2)
    data = xr.Dataset({"pay": (("implicate", "year", "unit"), pay)}, {"year": [2001, 2002, 2003]})
    found = mx.apply(data, lambda rows: {"top": rows.pay[rows.unit == 1].item()}, by="year")
    assert_allclose(found.estimate.squeeze(), pay[..., 1])
    assert_allclose(mx.pool(found, rule="population_partial").std_error, 3)


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        ([], "must be a list"),
        ([[(1, 1)], [(1, 1), (2, 1)]], "as many fits"),
        ([[1.0, 2.0], [1.5, 2.0]], "as a tuple"),
        ([(np.ones(2), np.eye(2)), (np.ones(3), np.eye(3))], "no names"),
        ([({"a": 1, "b": 2}, np.eye(3))], "shape"),
        ([({"a": 1}, {"b": 1})], "lacks 'a'"),
        ([None], "NoneType"),
        ([stats.pearsonr([1, 2, 3], [1, 3, 2])], "p-value is no variance"),
        (["text"], "Cannot read"),
    ],
)
def test_bad_fits(fits, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.from_fits(fits)
