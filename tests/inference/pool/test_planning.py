import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from mixarray import Flag
from tests.inference.random_estimates import (
    RULES,
    coefficients,
    moments,
    quietly,
    random_estimates,
    scalar,
)

pytestmark = quietly


def fmi(r, df):
    return (r + 2 / (df + 3)) / (1 + r)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("rule", "sign"), [("nested", 1), ("missing_partial", 0)])
def test_rates_by_stage_follow_the_thesis(rule, sign, joint):
    estimates = random_estimates(rule).isel(g=0)
    m, n, _, u, between, within = moments(estimates)
    b, w = (
        np.trace(each @ np.linalg.inv(u)) / 3 if joint else np.diag(each) / np.diag(u)
        for each in (between, within)
    )
    rb, rw, first = (1 + 1 / m) * b, (sign - 1 / n) * w, b - w / n
    total = fmi(rb + rw, (1 + rb + rw) ** 2 / (rb**2 / (m - 1) + rw**2 / (m * (n - 1))))
    r = (1 + 1 / m) * first
    expected = {
        "riv": rb + rw,
        "fmi": total,
        "fmi_first": fmi(r, (m - 1) * (1 + 1 / r) ** 2),
        "fmi_second": total - fmi(r, (m - 1) * (1 + 1 / r) ** 2),
        "fmi_limit": (first + sign * w) / (1 + first + sign * w),
        "fmi_first_limit": first / (1 + first),
        "fmi_second_limit": sign * w / (1 + w),
        "flag": 0,
    }
    rates = mx.information(estimates, joint=joint)
    for name, values in expected.items():
        assert_allclose(rates[name], values, err_msg=name)


@pytest.mark.parametrize("rule", RULES)
def test_rates_agree_with_pool_and_with_one_component(rule):
    estimates = random_estimates(rule).assign(df_complete=30)
    rates = mx.information(estimates)
    assert_allclose(rates.fmi, mx.pool(estimates).fmi)
    one, joint = rates.sel(estimand="b", drop=True), mx.information(estimates, joint="b")
    xr.testing.assert_allclose(one.drop_vars("flag"), joint.drop_vars("flag"))


def test_rates_at_the_edges():
    assert mx.information(scalar([1, 2, 3]), rule="partial").fmi_limit == 0
    assert (
        mx.information(scalar([[1, 1], [1, 1]], 0), rule="nested").to_dataarray().sum(skipna=False)
        == 0
    )
    clipped = mx.information(scalar([[1, 3], [3, 1]]), rule="nested")
    assert (clipped.fmi_first, clipped.flag) == (0, Flag.CLIPPED)
    with pytest.warns(mx.MixarrayWarning, match="NaN under the rule 'population_missing'"):
        assert np.isnan(mx.information(scalar([1, 2]), rule="population_missing").fmi_limit)


def imputed_again(m, rule="missing", between=1.0, runs=4000):
    q = 3 + np.sqrt(between) * np.random.default_rng(0).normal(size=(runs, m))
    return xr.Dataset(
        {"estimate": (("run", "implicate"), q), "variance": 1.0}, attrs={"rule": rule}
    )


def test_monte_carlo_errors_match_the_spread_over_repeated_imputation():
    estimates = imputed_again(30)
    errors, pooled = mx.monte_carlo_error(estimates), mx.pool(estimates)
    for name in ("estimate", "std_error", "lower", "upper", "statistic", "fmi"):
        assert_allclose(np.sqrt((errors[f"{name}_mce"] ** 2).mean()), pooled[name].std(), rtol=0.07)


def test_the_jackknife_leaves_out_whole_nests():
    estimates = random_estimates("nested")
    pooled = [mx.pool(estimates.drop_isel(nest=at), level=0.8) for at in range(5)]
    expected = xr.concat(pooled, "left_out").std("left_out", skipna=False) * 2
    errors = mx.monte_carlo_error(estimates, level=0.8)
    for name in ("estimate", "std_error", "lower", "p_value"):
        assert_allclose(errors[f"{name}_mce"], expected[name])
    two = mx.monte_carlo_error(scalar([1, 3]), rule="missing")
    assert (two.estimate_mce, two.flag, np.isnan(two.std_error_mce)) == (1, Flag.TOO_FEW, True)


@pytest.mark.parametrize(("rule", "between"), [("missing", 1), ("partial", 25), ("full", 4)])
def test_the_implicates_needed_give_the_stated_precision(rule, between):
    pilot = scalar(np.sqrt(between) * np.array([-1, 0, 1]))
    plan = mx.implicates_needed(pilot, std_error_cv=0.04, rule=rule)
    errors = mx.pool(imputed_again(int(plan.needed), rule, between)).std_error
    assert errors.std() / errors.mean() == pytest.approx(0.04, rel=0.06)
    assert plan.needed_upper > plan.needed


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "simple"])
def test_no_smaller_number_would_do(rule):
    estimates = random_estimates(rule, spread=4).isel(g=0)
    _, n, _, *matrices = moments(estimates)
    u, b, w = (matrix[0, 0] for matrix in matrices)

    def cv(m):
        tu, tb, tw = np.multiply(coefficients(rule, m, n), (u, b, w))
        return np.sqrt((tb**2 / (m - 1) + tw**2 / (m * max(n - 1, 1))) / 2) / (tu + tb + tw)

    needed = int(mx.implicates_needed(estimates).needed[0])
    assert cv(needed) <= 0.05 + 1e-12 < cv(needed - 1)


def test_plans_at_the_edges():
    pilot = scalar([9, 10, 11], 3)
    assert mx.implicates_needed(pilot, estimate_mce=0.1, rule="missing").needed == 100
    assert mx.implicates_needed(scalar([2, 2], 0), rule="missing").needed == 2
    hopeless = mx.implicates_needed(pilot, rule="full")
    assert (hopeless.needed, hopeless.flag) == (np.inf, Flag.NEGATIVE_VARIANCE)
    assert np.isnan(mx.implicates_needed(scalar([2, np.nan]), rule="missing").needed)
    with pytest.raises(mx.MixarrayError, match="between 0 and 1"):
        mx.implicates_needed(pilot, std_error_cv=5, rule="missing")
    with pytest.raises(mx.MixarrayError, match="no option 'levl'"):
        mx.monte_carlo_error(pilot, rule="missing", levl=0.9)


@pytest.mark.parametrize("df_complete", [20, 400])
@pytest.mark.parametrize("rule", ["missing", "partial"])
def test_the_joint_rates_of_one_estimand_are_its_own(rule, df_complete):
    values = {"estimate": (("implicate", "estimand"), [[9.0], [10.0], [12.0]]), "variance": 3.0}
    estimates = xr.Dataset(values, attrs={"rule": rule}).assign(df_complete=df_complete)
    joint, own = mx.information(estimates, joint=True), mx.information(estimates)
    xr.testing.assert_allclose(joint, own.squeeze("estimand"), rtol=1e-12)
