import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import mixarray as mx
from mixarray.business import job_flows, volatility

NAN = np.nan


def panel_of(jobs, **more):
    jobs = np.asarray(jobs, float)
    dims = ("implicate", "unit", "year")[-jobs.ndim :]
    return xr.Dataset(
        {"employment": (dims, jobs), **more}, {"year": 2000 + np.arange(jobs.shape[-1])}
    )


def plain_flows(jobs):
    """Over (…, unit, year), for each unit."""
    was, now = ~np.isnan(jobs[..., :-1]), ~np.isnan(jobs[..., 1:])
    filled = np.nan_to_num(jobs)
    change = np.diff(filled)
    return {
        "births": change * (now & ~was),
        "expansions": np.maximum(change, 0) * (now & was),
        "deaths": -change * (was & ~now),
        "contractions": np.maximum(-change, 0) * (now & was),
        "job_creation": np.maximum(change, 0),
        "job_destruction": np.maximum(-change, 0),
        "net_flow": change,
        "gross_employment": (filled[..., :-1] + filled[..., 1:]) / 2,
        "entries": now & ~was,
        "exits": was & ~now,
    }


def test_a_worked_example():
    jobs = [[10, 14, 14], [6, 3, NAN], [NAN, 0, 5], [4, NAN, NAN], [NAN, NAN, 2]]
    flows = job_flows(panel_of(jobs)).estimate.to_pandas()
    expected = {
        "employment": [17, 21],
        "births": [0, 2],
        "expansions": [4, 5],
        "deaths": [4, 3],
        "contractions": [3, 0],
        "job_creation_rate": [4 / 18.5, 7 / 19],
        "exit_rate": [1 / 3] * 2,
        "net_flow_rate": [-3 / 18.5, 4 / 19],
        "entry_rate": [1 / 3] * 2,
        "unchanged_share": [0, 0.5],
    }
    for name, values in expected.items():
        assert flows[name].tolist() == pytest.approx(values), name
    early = job_flows(panel_of(jobs), deaths="last_year").estimate.to_pandas()
    assert early.index.tolist() == [2001]
    assert early.loc[2001, ["deaths", "job_destruction", "exits"]].tolist() == [3, 6, 1]


@given(
    arrays(
        float,
        array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=6),
        elements=st.sampled_from([NAN, 0, 1, 2, 7, 9000]),
    ),
    st.booleans(),
)
def test_flows_match_numpy_and_add_up_exactly(jobs, lazy):
    data = panel_of(jobs).assign_attrs(rule="population_partial").transpose("year", ...)
    flows = job_flows(data.chunk(unit=2, year=2) if lazy else data).estimate.compute()
    for name, values in plain_flows(jobs).items():
        np.testing.assert_array_equal(flows.sel(estimand=name), values.sum(1), name)
    net = flows.sel(estimand="job_creation") - flows.sel(estimand="job_destruction")
    np.testing.assert_array_equal(net, np.diff(np.nansum(jobs, 1)))


def test_subgroups_are_the_flows_of_their_own_units(synthetic):
    flows = job_flows(synthetic, by="multiunit > 1", where="state < 3", margins=True)
    one = synthetic.isel(implicate=1)
    own = job_flows(one.isel(unit=((one.multiunit > 1) & (one.state < 3)).values))
    np.testing.assert_allclose(flows.estimate[1, :-1, 1], own.estimate)
    totals = flows.estimate.sel(estimand="job_creation")
    np.testing.assert_array_equal(totals[..., -1], totals[..., :-1].sum("multiunit > 1"))
    observed = job_flows(synthetic, by="county", cells="observed")
    net = observed.estimate.sel(estimand="net_flow").sum("cell")
    np.testing.assert_array_equal(net, synthetic.employment.sum("unit").diff("year").sum("year"))


@pytest.mark.parametrize("design", [None, mx.Design("w")])
def test_a_death_counts_in_the_last_group_of_a_long_table(design):
    rows = {"firm": [1, 1, 2, 2, 2, 3], "year": [1, 2, 1, 2, 3, 3], "emp": [5, 9, 2, 2, 4, 1]}
    more = {"plant": list("abaaab"), "w": [1, 2, 1, 1, 1, 1]}
    data = mx.read(
        xr.Dataset({k: ("row", v) for k, v in (rows | more).items()}).to_dataframe(),
        unit="firm",
        year="year",
    )
    flows = job_flows(data, employment="emp", by="plant", design=design).estimate
    deaths = flows.sel(year=3, estimand="deaths").values.tolist()
    assert deaths == [0, 18 if design else 9]


def test_a_census_pools_without_sampling_variance(synthetic, computes):
    with computes(0):
        lazy = job_flows(synthetic.chunk(unit=500))
    estimates = job_flows(synthetic)
    assert "variance" not in estimates and lazy.compute().identical(estimates)
    expected = estimates.estimate.std("implicate", ddof=1) / 3**0.5
    np.testing.assert_allclose(mx.pool(estimates).std_error, expected, atol=1e-12)


def test_a_sample_gets_the_variance_of_its_units(synthetic):
    estimates = job_flows(synthetic.assign_attrs(rule="partial"))
    np.testing.assert_allclose(estimates.estimate, job_flows(synthetic).estimate)
    parts, n = plain_flows(synthetic.employment.values), synthetic.sizes["unit"]
    created, gross = parts["job_creation"], parts["gross_employment"]
    variance = estimates.variance.sel(estimand="job_creation")
    np.testing.assert_allclose(variance, n * created.var(1, ddof=1))
    rate = created.sum(1, keepdims=True) / gross.sum(1, keepdims=True)
    linear = n * (created - rate * gross).var(1, ddof=1) / gross.sum(1) ** 2
    np.testing.assert_allclose(estimates.variance.sel(estimand="job_creation_rate"), linear)
    assert mx.pool(estimates).attrs["rule"] == "partial"


def test_a_data_frame_is_a_long_table(small):
    table = small[["employment"]].to_dataframe().dropna()
    for frame in (table, table.reset_index()):
        np.testing.assert_array_equal(job_flows(frame).estimate, job_flows(small).estimate)


def test_batches_and_nests_are_carried_through():
    jobs = np.random.default_rng(1).integers(9, size=(2, 4, 3, 5, 2)).astype(np.int32)
    dims = ("implicate", "unit", "run", "year", "nest")
    data = xr.Dataset({"employment": (dims, jobs)}, attrs={"rule": "population_nested"})
    net = job_flows(data).estimate.sel(estimand="net_flow")
    assert net.dims == ("run", "nest", "implicate", "year")
    np.testing.assert_array_equal(
        net, data.employment.sum("unit").diff("year").transpose(*net.dims)
    )


@pytest.mark.parametrize(("window", "first"), [(10, 1981), (3, 1978)])
def test_volatility_matches_numpy(window, first):
    panel = mx.business.simulate(800, seed=2).compute()
    jobs, slide = panel.employment.values, np.lib.stride_tricks.sliding_window_view
    growth = 2 * np.diff(jobs) / (jobs[:, 1:] + jobs[:, :-1])
    spread, levels = slide(growth, window, 1).std(-1), slide(jobs[:, 1:], window, 1)
    size = levels.mean(-1) + 0 * spread
    expected = [
        np.nanmean(spread, 0),
        np.nansum(spread * size, 0) / np.nansum(size, 0),
        np.nanmean(levels.std(-1) + 0 * spread, 0),
    ]
    for design in (None, mx.Design()):
        result = volatility(panel.chunk(unit=300), window=window, design=design)
        np.testing.assert_allclose(result.estimate.T, expected)
        assert result.year[0] == first


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: job_flows(p, employment="jobs"), "no variable 'jobs'"),
        (lambda p: job_flows(p, employment="state"), "varies by year"),
        (lambda p: job_flows(p.isel(year=0)), "lacks 'year'"),
        (lambda p: job_flows(p.isel(year=[0])), "need 2 years"),
        (lambda p: job_flows(p.isel(year=[0, 0])), "repeated"),
        (lambda p: job_flows(p, deaths="never"), "deaths cannot be"),
        (lambda p: job_flows(p, design="w"), "must be a mixarray.Design"),
        (lambda p: volatility(p), "Shorten window"),
    ],
)
def test_bad_calls(small, call, message):
    with pytest.raises(mx.MixarrayError, match=message):
        call(small)


@pytest.mark.parametrize("chunks", [None, {"unit": 2, "year": 2}])
def test_gaps_inside_lives_are_warned_of_and_births_and_deaths_are_not(chunks, recwarn):
    jobs = [[5, np.nan, 6, 6], [np.nan, 2, 3, np.nan], [np.nan, 1, 1, 1]]
    panel = xr.Dataset({"employment": (("unit", "year"), jobs)})
    panel = panel.chunk(chunks) if chunks else panel
    mx.business.job_flows(panel.isel(unit=[1, 2])).compute()
    assert not recwarn
    with pytest.warns(mx.MixarrayWarning, match="inside their lives") as said:
        flows = mx.business.job_flows(panel).compute()
    assert len(said) == 1
    assert flows["estimate"].sel(estimand="entries").values.tolist() == [2, 1, 0]


@pytest.mark.parametrize("analysis", [job_flows, lambda panel: volatility(panel, window=2)])
def test_negative_employment_and_uneven_years_are_reported(analysis):
    panel = xr.Dataset({"employment": (("unit", "year"), [[5, 8, 9], [4, 2, 3]])})
    with pytest.warns(mx.MixarrayWarning, match="2005 follows 2001"):
        analysis(panel.assign_coords(year=[2000, 2001, 2005]))
    for coded in (panel.where(panel != 2, -9), panel.where(panel != 2, -9).chunk()):
        with pytest.warns(mx.MixarrayWarning, match="Employment holds -9"):
            analysis(coded).compute()


@pytest.mark.parametrize(("recipe", "bias"), [("changes", "about 1%"), ("thesis", "about 60%")])
def test_the_known_bias_of_a_recipe_is_reported(recipe, bias):
    panel = mx.business.simulate(60, years=(2000, 2001), seed=1).drop_vars("industry")
    release = mx.business.prepare_release(mx.business.synthesize(panel, 2, recipe=recipe, seed=1))
    with pytest.warns(mx.MixarrayWarning, match=bias):
        job_flows(release)
