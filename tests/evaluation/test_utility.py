import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mixarray as mx
from mixarray.evaluation import records
from mixarray.evaluation.binning import binning_of
from mixarray.evaluation.distances import ks_distance
from tests.evaluation.making import assert_trees_close, panel, release, shuffled, survey

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are flagged")


def test_a_copy_is_best_and_shuffled_columns_are_poor():
    frame = survey()
    copy = mx.utility(frame, release([frame] * 3), formula="income ~ age")
    fresh = mx.utility(frame, release(survey(seed=s) for s in (1, 2, 3)), formula="income ~ age")
    poor = mx.utility(frame, release(shuffled(frame, s) for s in range(3)), formula="income ~ age")
    for name in ("pmse", "pmse_ratio", "pmse_standardized", "correlation_error"):
        assert copy[name] < fresh[name] < poor[name]
    for name in ("correlation_overlap", "regression_overlap"):
        assert copy[name] == pytest.approx(1) and fresh[name] > 0.5 and poor[name] == 0
    assert copy["pmse"] == copy["ks_distance"] == copy["total_variation"] == 0
    assert fresh["pmse_ratio"] < 3 and poor["pmse_ratio"] > 10
    assert poor["ks_distance"] == 0
    assert poor["pairs/pmse_ratio"].sel(variable="age", variable2="retired") > 20


@given(*[st.lists(st.integers(0, 12), min_size=2, max_size=30)] * 2)
def test_ks_distance_with_ties(first, second):
    grid = np.arange(13)[:, None]
    expected = np.abs((np.array(first) <= grid).mean(1) - (np.array(second) <= grid).mean(1)).max()
    assert ks_distance(np.sort(first), np.sort(second)) == pytest.approx(expected)


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=80), st.integers(2, 12))
def test_bins_hold_what_their_edges_say(values, bins):
    values = np.array(values)
    binning = binning_of("x", values, {}, {"x": bins})
    assert len(set(binning.names)) == len(binning.names) <= bins
    np.testing.assert_array_equal(binning.encode(values), np.searchsorted(binning.edges, values))


def test_tables_against_pandas_and_scipy():
    frame, others = survey(), [survey(size, size) for size in (300, 450, 500)]
    synthetic = release(others)
    found = mx.utility(frame, synthetic, by="region", estimands="ratio(income, age)")

    ks = np.mean([stats.ks_2samp(frame.income.dropna(), o.income.dropna())[0] for o in others])
    assert found["distances/ks_distance"].sel(variable="income") == pytest.approx(ks)
    assert found["distances/ks_distance"].sel(variable="region").isnull()
    own = frame.region.value_counts(normalize=True)
    gaps = [(o.region.value_counts(normalize=True) - own).abs().sum() / 2 for o in others]
    assert found["distances/total_variation"].sel(variable="region") == pytest.approx(np.mean(gaps))

    shares = np.array([(o.region == "west").mean() for o in others])
    within = np.mean(shares * (1 - shares) / [len(o) - 1 for o in others])
    between = shares.var(ddof=1) / 3
    half = stats.t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    west = found["marginals"].sel(estimand="share(region == 'west')")
    assert west["original"] == pytest.approx(own["west"])
    assert west["synthetic_upper"] == pytest.approx(shares.mean() + half)
    gone = found["marginals/original"].sel(estimand="share(missing(income))")
    assert gone == pytest.approx(frame.income.isna().mean())
    grades = found["marginals/level"].values[found["marginals/variable"] == "grade"]
    assert grades.tolist() == ["low", "middle", "high"]

    pooled = np.tanh(np.mean([np.arctanh(o.age.corr(o.income)) for o in others]))
    assert found["correlations/synthetic"].item() == pytest.approx(pooled)
    means = found["conditional/original"].sel(estimand="mean(income)")
    np.testing.assert_allclose(means, frame.groupby("region").income.mean())
    assert found["estimates/overlap"].dims == ("region", "estimand")


def test_propensity_against_statsmodels():
    smf = pytest.importorskip("statsmodels.formula.api")
    rng = np.random.default_rng(1)

    def draw(size, tie):
        a = rng.integers(0, 4, size)
        b = np.where(rng.random(size) < tie, a % 3, rng.integers(0, 3, size))
        return pd.DataFrame({"a": a, "b": b.astype(str), "c": rng.random(size) < 0.3 + tie / 4})

    original, synthetic = draw(900, 0.6), draw(1400, 0.2)
    stacked = pd.concat([original.assign(t=0), synthetic.assign(t=1)])
    fit, share = smf.logit("t ~ (C(a) + b + c) ** 2", stacked).fit(disp=0), 1400 / 2300
    pmse = np.mean((fit.predict() - share) ** 2)
    scale = share * (1 - share) ** 2 / 2300
    found = mx.utility(original, synthetic, rule="simple")
    assert found["propensity/df"] == fit.df_model
    assert found["pmse"] == pytest.approx(pmse, rel=1e-3)
    standardized = (pmse - fit.df_model * scale) / (np.sqrt(2 * fit.df_model) * scale)
    assert found["pmse_standardized"] == pytest.approx(standardized, rel=1e-3)
    cells = stacked.groupby(["a", "b"]).t.transform("mean")
    ratio = found["pairs/pmse_ratio"].sel(variable="a", variable2="b")
    assert ratio == pytest.approx(np.mean((cells - share) ** 2) / 11 / scale)


@pytest.mark.parametrize("size", [1000, 3000, None])
def test_the_ratio_is_one_under_the_right_model(size):
    rng, m = np.random.default_rng(2), 60
    x = rng.integers(0, 4, 2000)
    y, z = (x + rng.integers(0, 3, 2000)) % 4, rng.integers(0, 3, 2000)
    original = xr.Dataset({"x": ("unit", x), "y": ("unit", y), "z": ("unit", z)})
    if size:
        rows = rng.integers(0, 2000, (m, size))
    else:  # Donors with the same x, so that x is kept.
        rows = np.empty((m, 2000), int)
        for level in range(4):
            rows[:, x == level] = rng.choice(np.flatnonzero(x == level), (m, np.sum(x == level)))
    synthetic = original.map(lambda v: xr.DataArray(v.values[rows], dims=("implicate", "unit")))
    found = mx.utility(original, synthetic, rule="partial")
    assert found["pmse_ratio"] == pytest.approx(1, abs=0.11)
    assert found["propensity/pmse_standardized"].std() == pytest.approx(1, abs=0.3)
    assert found["pairs/pmse_ratio"].sel(variable="x", variable2="y") == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("held", [0, 2**29])
def test_lazy_data_and_dim_order_change_nothing(held, monkeypatch):
    original, synthetic = mx.read(survey(200)), release([survey(150, 1), survey(180, 2)])
    expected = mx.utility(original, synthetic, by="retired")
    monkeypatch.setattr(records, "_MOST_BYTES_HELD", held)
    lazy = synthetic.transpose("unit", ...).chunk(unit=100)
    assert_trees_close(mx.utility(original.chunk(unit=120), lazy, by="retired"), expected)


def test_batches_are_carried_through():
    rng = np.random.default_rng(3)
    original = xr.Dataset({name: (("run", "unit"), rng.integers(0, 5, (2, 300))) for name in "xy"})
    synthetic = original.assign(y=(("unit", "implicate", "run"), rng.integers(0, 5, (300, 3, 2))))
    found = mx.utility(original, synthetic, rule="partial")
    alone = mx.utility(original.isel(run=1), synthetic.isel(run=1), rule="partial")
    assert_trees_close(found.map_over_datasets(lambda d: d.isel(run=1, drop=True)), alone)


def test_an_imputed_original_is_paired_with_the_nests():
    imputed = release([survey(300, seed) for seed in range(3)], "missing")
    copies = imputed.rename(implicate="nest").expand_dims(implicate=2)
    found = mx.utility(imputed, copies, rule="missing_partial")
    assert dict(found["propensity"].sizes) == {"nest": 3, "implicate": 2}
    assert found["pmse"] == 0
    np.testing.assert_allclose(found["summaries/synthetic"], found["summaries/original"])
    with pytest.raises(mx.MixarrayError, match="cannot be paired"):
        mx.utility(imputed, release([survey(300)] * 2))


def test_a_panel_of_a_census(tmp_path):
    original = panel()
    synthetic = xr.concat([panel(seed=seed) for seed in (1, 2, 3)], "implicate")
    synthetic = synthetic.assign_coords(unit=synthetic.unit + 900).isel(year=slice(None, None, -1))
    found = mx.utility(original, synthetic, rule="population_partial", by="sector")
    years = [f"jobs[{year}]" for year in (2000, 2001, 2003, 2004, 2006, 2007)]
    assert found["distances/variable"].values.tolist() == [*years, "sector"]
    frame = original.jobs.to_pandas()
    pair = found["correlations"].sel(estimand="correlation(jobs[2000], jobs[2007])")
    assert pair["original"] == pytest.approx(frame[2000].corr(frame[2007]))
    assert pair["original_lower"] == pair["original_upper"] and pair["overlap"].isnull()
    totals = found["by_year"].sel(estimand="total(jobs)")
    np.testing.assert_allclose(totals["original"], frame.sum())
    np.testing.assert_allclose(
        totals["synthetic"], synthetic.jobs.sum(["unit", "implicate"])[::-1] / 3
    )
    mx.save(found, tmp_path / "utility.nc")
    assert mx.load(tmp_path / "utility.nc").identical(found)
    chosen = mx.utility(original, synthetic, rule="partial", years=[2002], by="jobs[2000]")
    assert chosen["distances/variable"].values.tolist() == ["jobs[2002]", "sector"]


def test_a_design_that_varies_by_year_is_refused():
    data = panel().assign(w=lambda d: d.jobs + 1)
    with pytest.raises(mx.MixarrayError, match="'w' varies by year"):
        mx.utility(data, data, rule="simple", design=mx.Design("w"))


@pytest.mark.parametrize("option", [{"df_floor": True}, {"interval": "posterior"}])
def test_a_fully_synthetic_release_pools_as_pool_does(option):
    synthetic = release([survey(200, seed) for seed in range(1, 4)], "full")
    found = mx.utility(survey(), synthetic, variables="region", **option)["marginals"]
    expected = mx.tabulate(synthetic, "share(region)", **option)
    assert (expected.flag & mx.Flag.LOW_DF.value).any()
    np.testing.assert_allclose(found["synthetic_upper"], expected.upper)


def test_awkward_columns():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(
        {
            "net worth, `$`": rng.normal(size=300).astype("f4"),
            "born": pd.Timestamp("1990") + pd.to_timedelta(rng.integers(0, 9000, 300), "D"),
            "town": rng.integers(0, 120, 300).astype(str),
            "children": pd.array(rng.choice([0, 1, 2, None], 300), "Int64"),
            "serial": 2**62 + np.arange(300),
            "constant": 1.0,
            "empty": np.nan,
        }
    )
    other = frame.astype({"net worth, `$`": "f8"}).assign(children=frame.children.replace(2, 7))
    other["born"] = other.born.astype("M8[s]")
    found = mx.utility(frame, other, rule="simple")
    variation = found["distances/total_variation"].to_series()
    assert variation.pop("children") == pytest.approx((frame.children == 2).sum() / 300)
    assert (variation == 0).all()
    unseen = found["marginals"].sel(estimand="share(children in (other))")
    assert unseen["original"] == 0 and unseen["synthetic"] > 0.2
    assert found["marginals/level"].values[found["marginals/variable"] == "born"][0][:5] == "<= 19"


def test_a_design_weights_the_estimates_and_is_not_compared():
    frame = survey().assign(w=lambda d: 1 + d.age / 10)
    found = mx.utility(frame, release([frame] * 2), design=mx.Design("w"), bins={"age": [64]})
    assert "w" not in found["distances/variable"]
    share = found["marginals/original"].sel(estimand="share(age > 64)")
    assert share == pytest.approx(np.average(frame.age > 64, weights=frame.w))


@pytest.mark.parametrize(
    ("count", "rule", "message", "has_intervals"),
    [
        (1, None, "as real data", True),
        (2, None, "no rule", False),
        (1, "partial", "2 or more", False),
    ],
)
def test_intervals_need_a_rule(count, rule, message, has_intervals):
    synthetic = survey(seed=1) if count == 1 else [survey(seed=1), survey(seed=2)]
    with pytest.warns(mx.MixarrayWarning, match=message):
        found = mx.utility(survey(), synthetic, rule=rule)
    assert found["pmse"] > 0 and found["summaries/synthetic"].notnull().all()
    assert found["summaries/synthetic_lower"].notnull().any() == has_intervals


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="age"), {"variables": ["age"]}, "'age' in the release"),
        (lambda d: d.astype({"age": str}), {}, "numbers in the original and text"),
        (lambda d: d.add_suffix("_"), {}, "no variable can be compared"),
        (lambda d: d.iloc[:0], {}, "empty|no rows"),
        (lambda d: d.to_numpy(), {}, "DataFrame"),
        (lambda d: panel(), {}, "'year' dim"),
        (lambda d: d, {"bins": 1}, "bins cannot"),
        (lambda d: d, {"bins": {"agee": 4}}, "Did you mean 'age'"),
        (lambda d: d, {"bins": {"region": 4}}, "holds text"),
        (lambda d: d, {"years": [2000]}, "for panels"),
        (lambda d: d, {"rule": "partly"}, "no rule 'partly'"),
        (lambda d: d, {"level": 95}, "level"),
    ],
)
def test_bad_calls(change, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.utility(survey(50), change(survey(50)), **{"rule": "simple", **options})


def test_a_real_survey(shared):
    data = mx.read(shared / "data" / "SD2011.rda", missing={"income": -8})
    data = data[["sex", "age", "edu", "marital", "income", "height", "weight"]]
    synthetic = mx.synthesize(data, ["marital", "income", "weight"], m=2, seed=1)
    frame = data.to_dataframe()
    poor = mx.utility(frame, [shuffled(frame, seed) for seed in range(2)], rule="partial")
    assert 3 * mx.utility(data, synthetic)["pmse"] < poor["pmse"]


def test_a_few_amounts_that_never_repeat_are_cut_like_many():
    original = pd.DataFrame({"pay": np.arange(35) * 1.5})
    found = mx.utility(original, original - 0.01, bins=3, rule="simple")
    assert found["total_variation"] == 0 and found["marginals"].sizes["estimand"] == 3


def test_an_original_that_was_read_otherwise_than_for_the_synthesis_gets_a_warning():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "k": rng.choice([1, 2, np.nan], 200)})
    made = mx.synthesize(frame, ["x"], m=2, seed=1)
    with pytest.warns(mx.MixarrayWarning, match="differ in 'k'"):
        mx.utility(frame.fillna(-8), made)
