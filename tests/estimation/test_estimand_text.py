"""Names, arithmetic, domains inside an estimand, and groups that are made in the call."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mixarray as mx
from tests.estimation.plain import quantile, release
from tests.estimation.test_chunks import DESIGNS
from tests.estimation.test_seam import assert_same_numbers

WEIGHTED = mx.Design("w")


def test_estimands_take_names():
    found = mx.estimate(
        release(),
        {"a": "mean(x)", "b = c": "median(x)", "h": "share(h)", "q": "quantile(x, [0.2, 0.4])"},
    )
    assert found.estimand.values.tolist() == ["a", "b = c", "h: hi", "h: lo", "q: 0.2", "q: 0.4"]
    assert found.term.values.tolist() == ["a", "b = c", "h", "h", "q", "q"]
    texts = ["a (k$)=mean(x)", "median(x)", "share(h)", "quantile(x, 0.2)", "quantile(x, 0.4)"]
    listed = mx.estimate(release(), texts)
    assert listed.estimand[0] == "a (k$)"
    assert_same_numbers(found, listed)


@pytest.mark.parametrize("design", [None, *DESIGNS[1:]])
def test_arithmetic_agrees_with_the_same_estimand_written_directly(design):
    pairs = {
        "total(y) / total(v)": "ratio(y, v)",
        "mean(y) - mean(v)": "mean(y - v)",
        "-(2 * median(x) + 1)": "-median(2 * x + 1)",
        "total(y) / 1000": "total(y / 1000)",
        "100 * share(h == 'lo')": "mean(100 * (h == 'lo'))",
        "exp(log(sqrt(mean(x) ^ 2)))": "mean(x)",
    }
    call = {"by": "g", "margins": True, "design": design, "stacked": True, "design_effect": True}
    found, expected = (mx.estimate(release(), [*each], **call) for each in (pairs, pairs.values()))
    assert_same_numbers(found, expected)


@pytest.mark.parametrize("design", [None, *DESIGNS[3:5]])
def test_a_gap_between_domains_is_the_contrast_of_cells(design):
    data = release()
    gap = "median(x, where=g == 10) - median(x, where=g == 0)"
    found = mx.estimate(data.chunk(unit=50), gap, design=design).squeeze("estimand")
    cells = mx.estimate(data, "median(x)", by="g", design=design, covariance="g")
    expected = mx.contrast(cells, {10: 1, 0: -1}, across="g").squeeze()
    assert_allclose(found.estimate, expected.estimate)
    assert_allclose(found.variance, expected.variance)


@pytest.mark.parametrize(
    "call", ["mean(x", "total(x", "ratio(x, y", "count(x", "gini(x", "share(h"]
)
def test_a_domain_inside_is_the_domain_outside(call):
    options = {"by": "g", "design": DESIGNS[3]}
    found = mx.estimate(release(), f"{call}, where=y > 2)", **options)
    assert_same_numbers(found, mx.estimate(release(), f"{call})", where="y > 2", **options))


def test_arithmetic_keeps_the_flags_of_its_parts():
    data = release().assign(id=("unit", np.arange(90)))
    texts = [
        "mean(y) - mean(y, where=cluster == 1 and stratum == 1)",
        "mean(y) / count(where=id < 0)",
    ]
    found = mx.estimate(data, [*texts, "mean(y) + mean(y, where=id < 0)"], design=DESIGNS[3])
    assert found.flag[0].values.tolist() == [mx.Flag.TOO_FEW, mx.Flag.NOT_FINITE, 0]
    assert found.variance[0].isnull().values.tolist() == [False, True, True]


def test_shares_pair_up_level_by_level():
    found = mx.estimate(release(), "share(h, where=g == 0) - share(h)")
    assert found.estimand[1] == "share(h == 'lo', where=g == 0) - share(h == 'lo')"
    assert_same_numbers(found, mx.estimate(release(), found.estimand.values.tolist()))


def test_cut_is_closed_on_the_left_and_keeps_its_order():
    data = xr.Dataset({"age": ("unit", [3, 9, 9, 99.5, 100, np.nan])})
    found = mx.estimate(data, "total(age)", by={"age": "cut(age, [9, 100, 200])"})
    assert found.age.values.tolist() == [
        "under 9",
        "9 to under 100",
        "100 to under 200",
        "200 and over",
    ]
    assert_allclose(found.estimate[:, 0], [3, 117.5, 100, 0])
    shares = mx.estimate(data.chunk(), "share(cut(age, [9], ['young', 'old']))")
    assert_allclose(shares.estimate, [0.2, 0.8])
    assert_same_numbers(shares, mx.estimate(data, shares.estimand.values.tolist()))


def test_a_column_may_have_an_equals_sign_in_its_name():
    data = release().rename({"y": "a=b", "g": "c=d"})
    found = mx.estimate(data, "mean(a=b)", by="c=d").rename({"c=d": "g"})
    assert_same_numbers(found, mx.estimate(release(), "mean(y)", by="g"))


def test_the_missing_constant():
    data = xr.Dataset({"x": ("unit", [1, -9, 3]), "k": ("unit", ["a", "?", "b"])})
    found = mx.estimate(data, "mean(where(x < 0, NA, x))", by={"k": "where(k == '?', NA, 'known')"})
    assert found.estimate.item() == 2 and found.k.item() == "known"
    assert mx.estimate(data.rename(x="NA"), "total(NA + 2)").estimate.item() == 1


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("within", ["", ", within=g"])
def test_ntile_ranks_by_weight_within_each_implicate(within, lazy):
    data = release()
    data["x"], data["rank"] = data.x.round(1), data.x * np.nan
    groups = data.g.values * bool(within)
    for x, v, rank in zip(data.x.values, data.v.values, data["rank"].values, strict=True):
        for at in ((groups == level) & (x == x) for level in set(groups)):
            rank[at] = 1 + sum(x[at] > quantile(x[at], v[at], k / 5) for k in range(1, 5))
    text, call = f"ntile(`x`, 5{within})", {"design": mx.Design("v"), "where": "y > 2"}
    given = data.chunk(unit=50) if lazy else data
    found = mx.estimate(
        given, ["mean(y)", f"total(y, where={text} > 3)"], by={"fifth": text}, **call
    )
    assert found.fifth.values.tolist() == [1, 2, 3, 4, 5]
    assert_same_numbers(
        found.rename(fifth="rank"),
        mx.estimate(data, ["mean(y)", "total(y, where=rank > 3)"], by="rank", **call),
    )


def test_ntile_warns_where_its_limits_matter():
    with pytest.warns(mx.MixarrayWarning, match="limits of ntile"):
        mx.estimate(release(), "mean(x)", by="ntile(x, 2)")


def test_models_and_functions_take_named_groups():
    data, by = release(), {"half": "ntile(y, 2)", "sign": "fixed > 0"}
    means = mx.estimate(data, "mean(v)", by=by).estimate
    assert_allclose(mx.regress(data, "v ~ 1", by=by).estimate, means)
    applied = mx.apply(data, lambda rows: (rows.v.mean(), 1.0), by=by).estimate
    assert_allclose(applied, means)
    assert applied.dims == means.dims == ("implicate", "half", "sign", "estimand")


def test_the_command_takes_names(run, tmp_path):
    rows = release()[["x", "y", "g", "w"]].to_dataframe().reset_index()
    rows.to_csv(tmp_path / "rows.csv", index=False)
    gap, by = "gini(x, where=y > 2) - gini(x)", "half=ntile(y, 2, within=g)"
    options = ["--rule", "missing", "--weight", "w", "-o", tmp_path / "out.csv"]
    assert (
        run("tabulate", tmp_path / "rows.csv", "-e", f"gap={gap}", "--by", by, *options).code == 0
    )
    found = pd.read_csv(tmp_path / "out.csv")
    assert_array_equal(found[["half", "estimand"]], np.array([[1, "gap"], [2, "gap"]], object))
    assert_allclose(
        found.estimate, mx.tabulate(release(), gap, by=by, design=WEIGHTED).estimate[:, 0]
    )


@pytest.mark.parametrize(
    ("estimands", "by", "message"),
    [
        ("mean(x) / y", None, "outside any estimand"),
        ("mean(x) / `estimand #7`", None, "outside any estimand"),
        ("2 * quantile(x, [0.1, 0.9])", None, "inside arithmetic"),
        ("mean(x) > mean(y)", None, "standard error"),
        ("round(mean(x))", None, "standard error"),
        ("mean(x) / medain(x)", None, "Did you mean 'median'"),
        ("mean(mean(x))", None, "function"),
        ("mean(x, within=g)", None, "takes where="),
        ("mean(x, where=g=10)", None, "wrong number"),
        ("share(g) - share(h)", None, "pair up"),
        (["a=mean(x)", "a=mean(y)"], None, "Two estimands"),
        ({"a": 1}, None, "both as text"),
        ("poverty_rate(x, 60)", None, "60% of the median"),
        ("poverty_rate(x, 0.6, within='g')", None, "without quotes"),
        ("mean(x == NA)", None, r"missing\(x\)"),
        ("mean(x)", "cut(y, [3, 2])", "rising order"),
        ("mean(x)", "cut(y, 3)", "a list"),
        ("mean(x)", "cut(y, [3], ['a'])", "2 different labels"),
        ("mean(x)", "ntile(y, 2.5)", r"Write ntile\(x, 5\)"),
        ("mean(x)", "ntile(h, 2)", "holds text"),
        ("mean(x)", "g=10", "== to compare"),
        ("mean(x)", {"implicate": "g"}, "name of a dim"),
        ("mean(x)", {"estimate": "g"}, "Rename it"),
    ],
)
def test_bad_text_is_refused(estimands, by, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.estimate(release(), estimands, by=by)


def test_a_list_of_shares_is_told_from_the_same_list_in_the_column():
    found = mx.estimate(release(), "quantile(x * (stratum in [0, 1]), [0, 1])").estimand
    assert_array_equal(found, [f"quantile(x * (stratum in [0, 1]), {p})" for p in (0, 1)])


def test_a_level_of_a_named_share_cannot_take_another_estimands_name():
    with pytest.raises(mx.MixarrayError, match="Two estimands have the name 'a: lo'"):
        mx.estimate(release(), {"a": "share(h)", "a: lo": "mean(y)"})
