import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from tests.inference.random_estimates import quietly, random_estimates, related_levels

pytestmark = quietly


@pytest.mark.parametrize(("rule", "dim"), [("missing", "implicate"), ("nested", "nest")])
def test_saved_estimates_extend_with_more_implicates(rule, dim, tmp_path):
    whole = random_estimates(rule).assign(n=("g", [5, 6, 7, 8]))
    mx.save(whole.isel({dim: [0, 1, 2]}), tmp_path / "first.nc")
    later = whole.isel({dim: [3, 4], "g": [2, 0, 3, 1], "estimand": [1, 2, 0]}).transpose()
    joined = mx.combine([mx.load(tmp_path / "first.nc"), later])
    assert joined[dim].values.tolist() == [1, 2, 3, 4, 5]
    xr.testing.assert_allclose(mx.pool(joined), mx.pool(whole))
    xr.testing.assert_allclose(mx.wald_test(joined), mx.wald_test(whole))


def test_regions_join_as_estimates_results_or_observed_cells():
    whole = random_estimates()
    halves = [whole.isel(g=[0, 1]), whole.isel(g=[2, 3])]
    xr.testing.assert_equal(mx.combine(halves, "g"), whole)
    results = mx.combine([mx.pool(half) for half in halves], "g")
    xr.testing.assert_equal(results, mx.pool(whole))
    assert (results.attrs["m"], results.attrs["level"]) == (5, 0.95)
    cells = [half.rename_dims(g="cell").drop_indexes("g") for half in halves]
    assert mx.combine(cells, "g").g.values.tolist() == whole.g.values.tolist()
    with pytest.raises(mx.MixarrayError, match="labels of 'cell'"):
        mx.combine(cells)


def test_years_are_compared_only_when_said_to_be_independent():
    years = {y: random_estimates(seed=y).assign_attrs(independent_cells=1) for y in (2019, 2022)}
    with pytest.raises(mx.MixarrayError, match="levels of 'year'"):
        mx.wald_test(mx.combine(years, "year"), "a", equal_across="year")
    joined = mx.combine(years, "year", independent=True)
    change = mx.contrast(joined, {2022: 1, 2019: -1}, across="year")
    assert_allclose(change.variance.squeeze(), years[2019].variance + years[2022].variance)
    assert mx.wald_test(joined, equal_across="g").statistic.dims == ("year",)


def test_results_with_different_numbers_of_implicates_say_so():
    years = {year: mx.pool(random_estimates(m=m)) for year, m in ((2012, 5), (2015, 10))}
    joined = mx.combine(years, "year")
    assert ("m" in joined.attrs, joined.m.values.tolist()) == (False, [5, 10])
    later = mx.pool(random_estimates(m=7)).assign_coords(year=2018)
    assert mx.combine([joined, later], "year").m.values.tolist() == [5, 10, 7]


def test_a_covariance_across_the_joined_dim_is_left_out_with_a_warning():
    whole, _ = related_levels()
    with pytest.warns(mx.MixarrayWarning, match="covariance_across"):
        joined = mx.combine([whole.isel(g=[0, 1]), whole.isel(g=[2, 3])], "g")
    xr.testing.assert_allclose(mx.wald_test(joined), mx.wald_test(whole))


def coded(labels):
    attrs = {"label_codes": [1, 2, 3, 4], "labels": list(labels)}
    return lambda e: e.assign_coords(g=("g", [1, 2, 3, 4], attrs))


@pytest.mark.parametrize(
    ("change", "along", "message"),
    [
        (lambda e: e.assign_attrs(rule="partial"), None, "part 2 has 'partial'"),
        (lambda e: e.assign_attrs(size_ratio=2), None, "differ in size_ratio"),
        (lambda e: e.isel(g=[0, 1]), None, "only one of them has 'g2', 'g3'"),
        (lambda e: e.drop_vars("variance"), None, "'variance'"),
        (lambda e: e.assign(stacked_estimate=1.0), None, "stacked"),
        (lambda e: random_estimates(), None, "same implicates"),
        (lambda e: e, "g", "Several parts have 'g0'"),
        (lambda e: e, "year", "label the parts"),
        (lambda e: e.isel(implicate=[0, 1]), "g", "Pool each part"),
        (lambda e: e.estimate, None, "must be an xarray.Dataset"),
    ],
)
def test_mismatches_are_refused(change, along, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.combine([random_estimates(), change(random_estimates(seed=1))], along)


def test_codes_that_changed_meaning_and_pooled_results_are_refused():
    first, second = random_estimates(), random_estimates(seed=1)
    with pytest.raises(mx.MixarrayError, match="code 3 of 'g' means 'd'"):
        mx.combine([coded("abcd")(first), coded("abdc")(second)])
    with pytest.raises(mx.MixarrayError, match="cannot be pooled further"):
        mx.combine([mx.pool(first), mx.pool(second)])
    with pytest.raises(mx.MixarrayError, match="differ in level"):
        mx.combine({1: mx.pool(first), 2: mx.pool(second, level=0.9)}, "wave")
    numbered = first.assign_coords(g=np.arange(4))
    assert mx.combine([numbered, second], "g").g.values.tolist()[3:5] == [3, "g0"]


def test_two_samples_joined_as_more_implicates_get_a_warning():
    whole = random_estimates("missing").assign(n=("g", [50, 60, 70, 2600]))
    first, later = whole.isel(implicate=[0, 1]), whole.isel(implicate=[2, 3])
    with pytest.warns(mx.MixarrayWarning, match="different samples"):
        mx.combine([first, later.assign(n=later.n * 0.8)])
    with warnings.catch_warnings(action="error"):
        mx.combine([first, later.assign(n=later.n + 40)])
