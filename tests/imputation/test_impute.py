import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mixarray as mx
from mixarray.imputation import Dirichlet, Model, Normal, traces
from tests.imputation.conftest import make_people, with_holes


def models(data):
    return json.loads(data.attrs["models"])


def test_defaults_follow_the_type_and_keep_it(people, holes):
    filled = mx.impute(holes, m=3, iterations=4, seed=1)
    assert {name: each["method"] for name, each in models(filled).items()} == {
        "y": "normal",
        "pay": "pmm",
        "children": "pmm",
        "owner": "logistic",
        "grade": "ordinal",
        "job": "multinomial",
        "moved": "pmm",
    }
    assert filled.x.dims == ("unit",) and filled.y.dims == ("implicate", "unit")
    assert (filled.children.dtype, filled.owner.dtype, filled.moved.dtype.kind) == (int, bool, "M")
    assert filled.grade.attrs == {"categories": ["low", "mid", "high"], "ordered": 1}
    for name in holes:
        seen = holes[name].notna().to_numpy()
        assert not filled[name].isnull().any()
        assert (filled[name].values[..., seen] == people[name].to_numpy()[seen]).all()
    for name in ["y", "pay", "children", "owner", "grade", "job", "moved"]:
        gaps = holes[name].isna().to_numpy()
        values = filled[name].values[:, gaps]
        values = np.isin(values, ["high", "chef"]) if values.dtype == object else values
        assert np.corrcoef(values.astype(float).mean(0), people.x[gaps])[0, 1] > 0.4


@pytest.mark.parametrize("method", ["bootstrap", "pmm", "cart"])
def test_donors_are_observed_values(holes, method):
    filled = mx.impute(holes[["x", "y", "pay"]], m=2, methods=method, iterations=3, seed=1)
    assert all(np.isin(filled[name], holes[name].dropna()).all() for name in ["y", "pay"])


@pytest.mark.parametrize("method", ["normal", "poisson", "two_part", "ordinal", "dirichlet"])
def test_integers_stay_integers(holes, method):
    data = holes[["x", "children"]].astype(float)
    filled = mx.impute(data, m=2, methods={"children": method}, iterations=1, seed=1)
    assert (filled.children % 1 == 0).all() and models(filled)["children"]["method"] == method


def test_complete_data_are_stored_once_and_still_tabulate(people):
    filled = mx.impute(people, m=4)
    assert filled.sizes["implicate"] == 4 and filled.y.dims == ("unit",)
    assert mx.tabulate(filled, ["mean(y)"]).std_error.item() == pytest.approx(people.y.sem())


def test_bootstrap_blocks_share_a_donor_within_the_group():
    rng = np.random.default_rng(0)
    a, group = rng.random(300), np.arange(300) % 3
    data = pd.DataFrame({"g": group, "a": a + group, "b": -a - group, "c": a})
    data.loc[200:, ["a", "b"]] = np.nan
    data.loc[150:, "c"] = np.nan
    filled = mx.impute(data, methods="bootstrap", by="g", seed=1)
    assert (filled.a == -filled.b).all() and (np.floor(filled.a) == filled.g).all()


def test_a_group_without_donors_joins_the_next_coarser_one():
    data = pd.DataFrame(
        {
            "state": [1, 1, 1, 2, 2, 3],
            "county": [1, 1, 2, 3, 3, 4],
            "v": [10.5, np.nan, np.nan, 20.5, np.nan, np.nan],
        }
    )
    with pytest.warns(mx.MixarrayWarning, match="'v' has under 3 observed values"):
        v = mx.impute(data, m=40, methods="bootstrap", by=["state", "county"], seed=1).v.values
    assert (v[:, :5] == [10.5, 10.5, 10.5, 20.5, 20.5]).all() and set(v[:, 5]) == {10.5, 20.5}


def test_groups_have_their_own_models_and_small_ones_borrow():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=403), np.repeat([0, 1, 2, 3], [200, 200, 2, 1])
    y = np.where(group == 1, -3, 3) * x + rng.normal(0, 0.1, 403)
    data = pd.DataFrame({"g": group, "x": x, "y": np.where(np.arange(403) % 3 == 0, np.nan, y)})
    data.loc[401, "y"] = np.nan
    filled = mx.impute(data, methods="normal", by={"y": "g"}, iterations=1, seed=1)
    assert abs(filled.y.values - y)[:, :400].max() < 0.7
    assert (filled.y.values[:, 401:].std(0) > 0.3).all()
    assert models(filled)["y"] | {"by": ["g"], "predictors": ["x"]} == models(filled)["y"]


def test_a_grouping_variable_can_be_imputed_too(holes):
    filled = mx.impute(holes[["x", "y", "job"]], by="job", m=2, iterations=3, seed=1)
    assert not filled.job.isnull().any() and models(filled)["job"]["by"] == []


def test_predictors_ignore_and_no_method(people, holes):
    filled = mx.impute(
        holes,
        2,
        methods={"job": None},
        predictors={"y": ["region"]},
        ignore="mo*",
        iterations=2,
        seed=1,
    )
    gaps = holes.y.isna().to_numpy()
    assert abs(np.corrcoef(filled.y[0, gaps], people.x[gaps])[0, 1]) < 0.3
    assert filled.job.dims == filled.moved.dims == ("unit",) and filled.job.isnull().any()
    assert {"job", "moved"} & set(models(filled)["pay"]["predictors"]) == {"job"}


def test_derived_variables_follow_their_inputs(holes):
    data = holes[["x", "y", "pay"]].assign(total=holes.y + holes.pay)
    data.loc[holes.y.isna().idxmax(), "total"] = -5.0
    derived = {"total": "y + pay", "band": "where(total > 1e9, 'top', where(y > 1, 'a', 'b'))"}
    filled = mx.impute(data, m=2, derived=derived, iterations=3, seed=1)
    np.testing.assert_array_equal(
        filled.total, np.where(data.total == -5, -5, filled.y + filled.pay)
    )
    np.testing.assert_array_equal(filled.band, np.where(filled.y > 1, "a", "b"))
    assert models(filled)["y"]["predictors"] == ["x", "pay"]


@pytest.mark.parametrize("code", [np.nan, 0])
def test_skip_patterns_hold_in_both_directions(code):
    rng = np.random.default_rng(0)
    smokes = rng.random(600) < 0.3
    data = pd.DataFrame(
        {
            "smokes": pd.Series(np.where(smokes, "yes", "no")).mask(rng.random(600) < 0.2),
            "daily": pd.Series(np.where(smokes, rng.integers(1, 30, 600), code)).mask(
                rng.random(600) < 0.2
            ),
        }
    )
    filled = mx.impute(data, only_if={"daily": "smokes == 'yes'"}, iterations=3, seed=1)
    yes = filled.smokes.values == "yes"
    assert (
        (yes[:, data.daily > 0]).all()
        and (filled.daily.values[yes & (data.daily != 0).values] > 0).all()
    )
    np.testing.assert_array_equal(filled.daily.values[~yes], code)


def test_a_variable_that_is_only_skipped_stays_as_it_is(people):
    data = people[["owner", "pay"]].assign(pay=people.pay.where(people.owner))
    assert mx.impute(data, only_if={"pay": "owner"}).pay.dims == ("unit",)


def test_bounds_and_structural_zeros_take_expressions():
    rng = np.random.default_rng(0)
    first = rng.integers(1990, 1996, 300)
    last = np.minimum(first + rng.integers(0, 3, 300), 1996.0)
    data = pd.DataFrame({"first": first, "last": last, "end": last + rng.random(300)})
    data.loc[::3, ["last", "end"]] = np.nan
    methods = {"last": Dirichlet(allowed="last >= first"), "end": Normal(lower="first", upper=1997)}
    filled = mx.impute(data, methods=methods, predictors=[], iterations=2, seed=1)
    assert (filled["last"] >= filled["first"]).all()
    assert ((filled.end > filled["first"]) & (filled.end < 1997)).all()


def test_second_stage_variables_vary_within_nests(holes):
    filled = mx.impute(holes[["x", "y", "pay"]], m=3, second_stage="y", n=4, iterations=2, seed=1)
    assert filled.attrs["rule"] == "nested" and filled.pay.dims == ("nest", "unit")
    assert dict(filled.y.sizes) == {"nest": 3, "implicate": 4, "unit": 400}
    assert (filled.y.std("implicate").values[:, holes.y.isna()] > 0).all()


def test_second_stage_cells(holes):
    stage = {"y": "region == 'west'"}
    y = mx.impute(holes[["region", "x", "y"]], second_stage=stage, population=True, seed=1)
    varies = (y.y.diff("implicate") != 0).all(["nest", "implicate"]).values
    np.testing.assert_array_equal(varies, holes.y.isna() & (holes.region == "west"))
    assert y.attrs["rule"] == "population_nested"


def test_implicates_become_nests(holes):
    first = mx.impute(holes[["x", "y", "pay"]], m=3, ignore="pay", seed=1)
    second = mx.impute(first, m=2, seed=1)
    assert second.attrs["rule"] == "nested" and second.pay.dims == ("nest", "implicate", "unit")
    np.testing.assert_array_equal(second.y, first.y)
    assert set(models(second)) == {"y", "pay"}


def test_panels_use_neighbouring_years_and_leave_absent_ones():
    rng = np.random.default_rng(0)
    size = rng.normal(0, 10, (300, 1)) + rng.normal(size=(300, 4))
    present = np.arange(4) >= rng.integers(0, 2, (300, 1))
    gaps = present & (np.arange(4) == rng.integers(1, 9, (300, 1)))
    panel = xr.Dataset(
        {"size": (("year", "unit"), np.where(present & ~gaps, size, np.nan).T)},
        {"_present": (("unit", "year"), present), "year": [2001, 2002, 2003, 2004]},
    )
    filled = mx.impute(panel, m=2, iterations=3, seed=1)["size"].values
    assert np.isnan(filled[:, ~present]).all() and not np.isnan(filled[:, present]).any()
    assert np.median(abs(filled[:, gaps] - size[gaps])) < 2


def test_batch_dims_are_imputed_apart():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 2)) + np.array([0, 100])
    y[:20] = np.nan
    filled = mx.impute(xr.Dataset({"y": (("unit", "run"), y)}), methods="normal", seed=1)
    assert (abs(filled.y - xr.DataArray([0, 100], dims="run")) < 6).all()
    assert traces(filled)["mean"].dims == ("run", "chain", "iteration", "variable")


def test_traces_survive_a_file_and_match_the_result(holes, tmp_path):
    filled = mx.impute(holes[["x", "y", "pay"]], m=4, iterations=12, seed=1)
    mx.save(filled, tmp_path / "filled.nc")
    mx.export(filled, tmp_path / "filled.csv")
    chains = traces(mx.load(tmp_path / "filled.nc")).sel(variable="y")
    imputed = filled.y.values[:, holes.y.isna()]
    np.testing.assert_allclose(chains["mean"].sel(iteration=12), imputed.mean(1))
    np.testing.assert_allclose(chains["sd"].sel(iteration=12), imputed.std(1, ddof=1))
    runs = chains["mean"].values[:, 6:].reshape(8, 3)
    within = runs.var(1, ddof=1).mean()
    expected = np.sqrt((2 / 3 * within + runs.mean(1).var(ddof=1)) / within)
    assert chains.rhat_mean.item() == pytest.approx(expected)
    assert "traces" not in mx.tabulate(filled, ["mean(y)"]).attrs


def test_chains_that_cannot_mix_are_reported(people):
    twin = people.y + people.x[::-1].to_numpy() / 1000
    data = pd.DataFrame({"y": people.y, "twin": twin}).mask(np.tile(people.index < 100, (2, 1)).T)
    data.loc[390:394, "y"] = data.loc[395:, "twin"] = np.nan
    with pytest.warns(mx.MixarrayWarning, match="not settled.*'y'"):
        mx.impute(data, methods="normal", seed=1)


class Offset(Model):
    def __init__(self, shift):
        self.shift = shift

    def fit(self, y, x, rng):
        return self

    def draw(self, x, rng):
        return x[:, 0] + self.shift


def test_a_users_own_model(holes):
    filled = mx.impute(holes[["x", "y"]], methods={"y": Offset(100)})
    np.testing.assert_array_equal(filled.y[0], holes.y.fillna(holes.x + 100))
    assert models(filled)["y"] == {
        "step": "imputed",
        "method": "offset",
        "predictors": ["x"],
        "by": [],
    }
    with pytest.raises(mx.MixarrayError, match=r"'y'.*finite"):
        mx.impute(holes[["x", "y"]], methods={"y": Offset(np.nan)})
    with pytest.raises(mx.MixarrayError, match="codes 0 to 2"):
        mx.impute(holes[["x", "job"]], methods={"job": Offset(0)})


def test_names_are_neither_predictors_nor_imputed(holes):
    data = holes[["x", "y"]].assign(name=[None, *(f"person {i}" for i in range(399))])
    with pytest.warns(mx.MixarrayWarning, match="'name'.*not imputed"):
        assert models(mx.impute(data, seed=1))["y"]["predictors"] == ["x"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"blank": np.nan}, {}, "Every value of 'blank' is missing"),
        ({"blank": None}, {}, "Every value of 'blank' is missing"),
        ({"far": [np.inf, np.nan] * 200}, {}, "'far' has infinite"),
        ({"implicate": 1}, {}, "implicates already"),
        ({}, {"m": 0}, "m must be"),
        ({}, {"iterations": 2.5}, "iterations must be"),
        ({}, {"seed": "one"}, "seed must be"),
        ({}, {"n": 3}, "needs second_stage"),
        ({}, {"second_stage": "x"}, "nothing to impute"),
        ({}, {"methods": "norm"}, "Did you mean 'normal'"),
        ({}, {"methods": {"pya": "pmm"}}, "Did you mean 'pay'"),
        ({}, {"methods": {"job": "normal"}}, "cannot draw 'job'.*'multinomial'"),
        ({}, {"methods": {"job": "logistic"}}, "cannot draw 'job'"),
        ({}, {"methods": {"y": "poisson"}}, "Cannot draw 'y'.*counts"),
        ({}, {"methods": {"y": {"method": "normal", "kdee": True}}}, "Did you mean 'kde'"),
        ({}, {"methods": {"y": len}}, "not a method"),
        ({}, {"by": "county"}, "no variable 'county'"),
        ({}, {"only_if": {"y": "pay > 1", "pay": "y > 1"}}, "circle"),
        ({}, {"only_if": {"y": "missing(pay) and x > 99 or x < -1 and missing(y)"}}, "circle"),
        ({}, {"derived": {"z": "y * 2"}, "predictors": {"y": ["z"]}}, "cannot use 'z'"),
    ],
)
def test_bad_calls_name_the_cause(holes, change, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.impute(holes.assign(**change), **options)


@pytest.mark.filterwarnings("ignore::mixarray.MixarrayWarning")
@given(n=st.integers(6, 40), seed=st.integers(0, 999), by=st.sampled_from([None, "region", "job"]))
def test_any_small_data_are_completed_and_left_alone(n, seed, by):
    people = make_people(n, seed)
    holes = with_holes(people, people.columns[1:], 0.4, seed)
    holes = holes.dropna(axis=1, how="all").assign(job=holes.job.fillna({0: "vet"}))
    before = holes.copy()
    filled = mx.impute(holes, m=1, by=by, iterations=2, seed=seed)
    pd.testing.assert_frame_equal(holes, before)
    for name in holes:
        seen = holes[name].notna().to_numpy()
        assert not filled[name].isnull().any()
        assert (filled[name].values[..., seen] == holes[name].to_numpy()[seen]).all()


def test_a_default_does_not_follow_a_skewed_predictor_along_a_line():
    rng = np.random.default_rng(1)
    z = rng.normal(size=4000)
    wage = z + rng.normal(0, 0.5, 4000)
    gaps = rng.logistic(size=4000) < z
    firms = pd.DataFrame({"size": np.exp(1.5 * z), "wage": np.where(gaps, np.nan, wage)})
    filled = mx.impute(firms, iterations=1, seed=1).wage
    assert filled.mean() == pytest.approx(wage.mean(), abs=0.04) and filled.max() < 10


def test_imputing_without_parameter_draws_warns(holes):
    method = {"method": "normal", "parameter_draws": False}
    with pytest.warns(mx.MixarrayWarning, match="'y' is imputed without parameter draws"):
        mx.impute(holes[["x", "y"]], 2, methods=method, iterations=1, seed=1)


def test_a_numbered_id_predicts_only_if_it_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.permutation(60) for name in ["id", "PatientID", "paid"]})
    frame["y"] = np.r_[rng.normal(size=50), [np.nan] * 10]
    for named, used in [(None, ["paid"]), (["id"], ["id"])]:
        filled = mx.impute(frame, m=2, iterations=1, predictors=named, seed=1)
        assert json.loads(filled.attrs["models"])["y"]["predictors"] == used
