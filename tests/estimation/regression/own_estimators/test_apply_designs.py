from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from tests.estimation.small_survey import survey
from tests.estimation.staged_survey import TOTALS, imputed, staged
from tests.test_docs import blocks

STAGES = {"strata": "stratum", "cluster": ["district", "school"], "fpc": ["districts", "schools"]}
JKN = mx.Design("w", strata="stratum", cluster="district", method="jkn")


def means(rows, weights):
    return {f"mean({name})": np.average(rows[name], weights=weights) for name in "xy"}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "jkn", "calibrate": TOTALS, "calibration": "raking"},
        {"method": "bootstrap", "replicates": 12, "center": "mean", "variance_from": "first"},
    ],
)
@pytest.mark.parametrize("chunked", [False, True])
def test_agrees_with_estimate(options, chunked):
    data, design = imputed(), mx.Design("w", **STAGES, **options)
    shared = {"by": "g", "where": "y > 6", "margins": True, "covariance": "g", "design": design}
    found = mx.apply(data.chunk(unit=70) if chunked else data, means, **shared)
    expected = mx.estimate(data, ["mean(x)", "mean(y)"], **shared)
    xr.testing.assert_allclose(found, expected.drop_vars("kind"), rtol=1e-8)


def test_a_fit_gives_its_estimates_and_the_design_their_covariance():
    smf = pytest.importorskip("statsmodels.formula.api")
    design = mx.Design("w", replicates="r*", method="fay", rho=0.3)
    found = mx.apply(
        survey(), lambda rows, w: smf.wls("y ~ kind", rows, weights=w).fit(), design=design
    )
    expected = mx.regress(survey(), "y ~ kind", design=design)
    assert_allclose(found.covariance, expected.covariance)
    assert_allclose(found.df_complete, 19)
    assert "model_based" not in found.attrs


@pytest.mark.parametrize("options", [STAGES, {"strata": "stratum"}, {}])
def test_replicates_are_made_for_a_design_that_names_no_method(options):
    design = mx.Design("w", **options)
    found = mx.apply(staged(), lambda rows, weights: weights @ rows.y, design=design)
    expected = mx.estimate(staged(), "total(y)", design=design)
    for name in ("estimate", "variance", "df_complete", "n"):
        assert_allclose(found[name], expected[name])


def test_many_clusters_get_a_bootstrap_that_repeats():
    data = xr.Dataset({"y": ("unit", np.random.default_rng(0).normal(size=1500))})
    first, second = (mx.apply(data, lambda r, w: w @ r.y, design=mx.Design()) for _ in range(2))
    xr.testing.assert_identical(first, second)
    assert_allclose(first.variance, 1500 * data.y.var(), rtol=0.2)


def test_a_scheduler_that_is_set_runs_the_calls(computes):
    expected = mx.apply(imputed(), means, design=JKN)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(mx.apply(imputed(), means, design=JKN), expected)
    with pytest.raises(AssertionError, match="computed more"), computes(0):
        mx.apply(imputed(), means, design=JKN)


def test_a_replicate_that_fails_is_left_out_and_flagged():
    def fragile(rows, weights):
        if not weights[(rows.stratum == "A") & (rows.district == 0)].any():
            raise ValueError("no district 0")
        return means(rows, weights)

    with pytest.warns(mx.MixarrayWarning, match="1 calls.*no district 0"):
        found = mx.apply(staged(), fragile, design=JKN)
    assert (found.flag == mx.Flag.UNDEFINED_REPLICATE).all()
    assert (found.variance < mx.apply(staged(), means, design=JKN).variance).all()


def test_calls_do_not_see_what_others_changed():
    def meddling(rows, weights):
        found = means(rows, weights)
        rows["y"], weights[:] = 0.0, 1
        return found

    found = mx.apply(staged(), meddling, design=JKN, by="g", margins=True)
    xr.testing.assert_allclose(found, mx.apply(staged(), means, design=JKN, by="g", margins=True))


def test_a_census_is_weighted_and_has_no_variance():
    data = imputed().assign_attrs(rule="population_missing")
    found = mx.apply(data, means, design=JKN)
    assert "variance" not in found
    assert_allclose(found.estimate, mx.estimate(data, ["mean(x)", "mean(y)"], design=JKN).estimate)


def test_margins_need_no_design():
    found = mx.apply(
        staged(), lambda rows: (rows.y.mean(), rows.y.sem() ** 2), by="g", margins=True
    )
    expected = mx.estimate(staged(), "mean(y)", by="g", margins=True)
    assert_allclose([found.estimate, found.variance], [expected.estimate, expected.variance])


def test_bad_calls_are_refused():
    with pytest.raises(mx.MixarrayError, match=r"func\(rows, weights\)"):
        mx.apply(staged(), lambda rows: 1.0, design=JKN)
    with pytest.raises(mx.MixarrayError, match="Pass design="):
        mx.apply(staged(), lambda rows: 1.0, by="g", covariance="g")
    with pytest.raises(mx.MixarrayError, match="weight 'x' is missing"):
        mx.apply(survey(), means, design=mx.Design("x"))


def test_the_manual_s_weighted_models_agree_with_repeated_rows():
    smf = pytest.importorskip("statsmodels.formula.api")
    page = {}
    for block in blocks(Path(__file__).parents[4] / "docs" / "own-estimators.md", "python")[:3]:
        exec(block.split("\n\n\nhazards")[0].split("\n\n\nmedians")[0], page)
    rows = page["frame"].dropna().round({"months": 1})
    repeated = rows.loc[rows.index.repeat(rows.w)]
    expected = smf.phreg("months ~ dose", repeated, status=repeated.died).fit().params
    assert_allclose(page["cox"](rows, rows.w.to_numpy()), expected, rtol=1e-5)
    expected = smf.quantreg("cost ~ dose", repeated).fit().params
    assert_allclose(list(page["median_line"](rows, rows.w).values()), expected, rtol=1e-3)
