"""Each test reads the numbers back from what was drawn."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx
from tests.evaluation.making import panel, release, survey
from tests.plot.conftest import HOSTILE

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are flagged")


def table(rule="missing", stages=(5,), **coords):
    rng, shape = np.random.default_rng(0), (*stages, *map(len, coords.values()))
    dims = (*("nest", "implicate")[-len(stages) :], *coords)
    values = {"estimate": (dims, rng.normal(5, 1, shape)), "variance": (dims, np.ones(shape))}
    return mx.pool(xr.Dataset(values, coords), rule=rule)


def texts(labels):
    return [label.get_text() for label in labels]


def rendered(axes):
    np.ravel(axes)[0].figure.savefig(io.BytesIO(), format="png", dpi=30)
    return axes


def test_subgroups_get_rows_colours_and_panels():
    result = table(sex=["f", "m"], region=["n", "s", "w"], estimand=["mean(x)", "mean(y)"])
    result["flag"][1, 2, 1] = 1
    axes = mx.plot.estimates(result)
    assert [ax.get_title() for ax in axes] == ["mean(x)", "mean(y)"]
    assert texts(axes[0].get_yticklabels()) == ["n", "s", "w"]
    assert texts(axes[0].figure.legends[0].get_texts()) == ["f", "m", "flagged"]
    shown = result.sel(sex="m", estimand="mean(y)")
    ends = np.array(axes[1].collections[1].get_segments())[..., 0]
    np.testing.assert_array_equal(ends, np.c_[shown.lower, shown.upper])
    solid, hollow = axes[1].lines[1:3]
    np.testing.assert_array_equal(solid.get_xdata(), [*shown.estimate[:2], np.nan])
    assert hollow.get_xdata() == shown.estimate[2].item() and hollow.get_mfc() == "white"


@pytest.mark.parametrize("years", [[2003, 2001, 2002], pd.to_datetime(["2003", "2001", "2002"])])
def test_years_get_a_line_in_order(years):
    result = table(year=years)
    line = rendered(mx.plot.estimates(result.chunk())).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.estimate.sortby("year"))


@pytest.mark.parametrize(("flag", "is_framed"), [(2, True), (0, False)])
def test_only_a_flagged_interval_may_run_off_the_plot(flag, is_framed):
    result = table(g=list("abcd"))
    result["upper"][0], result["flag"][0] = 1e9, flag
    assert (mx.plot.estimates(result).get_xlim()[1] < 20) == is_framed


def test_observed_cells_with_margins_are_laid_out_as_a_table():
    data = release([survey(seed=1), survey(seed=2)])
    options = {"by": ["region", "age // 30"], "margins": True}
    dense = mx.tabulate(data, "count()", **options)
    ax = mx.plot.heatmap(mx.tabulate(data, "count()", cells="observed", **options))
    np.testing.assert_array_equal(ax.images[0].get_array(), dense.estimate[..., 0])
    assert texts(ax.get_xticklabels()) == ["0", "1", "2", "All"]
    assert ax.images[0].get_clim()[1] == dense.estimate[:-1, :-1].max()


def test_a_heat_map_marks_the_flagged_cells():
    result = table(a=[1, 2, 3], b=["x", "y"])
    result["flag"][2, 0] = 2
    ax = mx.plot.heatmap(result, "fmi", x="a")
    np.testing.assert_array_equal(ax.images[0].get_array(), result.fmi.T)
    (mark,) = ax.collections[0].get_paths()
    assert mark.vertices[:4].mean(0).tolist() == [2, 0]


def test_flagged_and_empty_cells_do_not_swamp_a_heat_map():
    result = table(a=[1, 2, 3], b=["x", "y"])
    result["estimate"][0], result["flag"][0] = [1e6, np.nan], 2
    ax = rendered(mx.plot.heatmap(result))
    assert ax.images[0].get_clim()[1] == result.estimate[1:].max()
    assert ax.images[0].colorbar.extend == "max"
    assert len(ax.collections[0].get_paths()) == 1
    assert texts(ax.figure.legends[0].get_texts()) == ["flagged", "no value"]


def test_odds_ratios_are_held_against_one():
    logs = xr.Dataset({"estimate": (("implicate", "estimand"), [[-1, 1], [-1.1, 1.1]])})
    ratios = mx.pool(
        logs.assign_coords(estimand=["a", "b"]), rule="population_partial", transform="exp"
    )
    assert list(mx.plot.estimates(ratios).lines[-1].get_xdata()) == [1, 1]


@pytest.mark.parametrize(
    ("rule", "weights"), [("nested", (1, 1.25, 2 / 3)), ("missing_partial", (1, 1.25, -1 / 3))]
)
def test_variance_shares_follow_the_rule(rule, weights):
    result = table(rule, (4, 3), g=list("abc"))
    widths = np.reshape(
        [bar.get_width() for bar in mx.plot.variance_shares(result).patches], (3, 3)
    )
    parts = result[["sampling_variance", "between_variance", "within_nest_variance"]].to_dataarray()
    terms = parts.values * np.array(weights)[:, None]
    np.testing.assert_allclose(widths / widths.sum(0), terms / result.total_variance.values)
    np.testing.assert_allclose(widths.clip(0).sum(0), 1)


def test_distributions_and_risk(evaluated):
    utility, risk = evaluated
    ax = mx.plot.distributions(utility, "region")
    shares = utility["marginals"].to_dataset()
    shares = shares.isel(estimand=shares["variable"].values == "region")
    np.testing.assert_array_equal([bar.get_width() for bar in ax.patches], shares.original)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), shares.synthetic)
    assert {ax.get_title() for ax in mx.plot.distributions(utility)} == {"region", "<b>$_$"}
    within = utility["conditional"].sel({"age > 50": True})
    assert len(mx.plot.distributions(within, "region").patches) == 3
    ax = mx.plot.risk(risk)
    row = texts(ax.get_yticklabels()).index("mode success rate")
    low, high, own = (line.get_xdata()[row] for line in ax.lines)
    assert [low, own, high] == risk["reference/mode_success_rate"].values.tolist()


def test_a_standardized_comparison(evaluated):
    regression = evaluated[0]["regression"]
    ax = mx.plot.comparison(regression, standardized=True)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), 0)
    half_width = regression["original_upper"] - regression["original"]
    expected = (regression["synthetic"] - regression["original"]) / half_width
    np.testing.assert_allclose(ax.lines[1].get_xdata(), expected, rtol=1e-6)


def test_job_flows():
    original = panel().rename(jobs="employment")
    synthetic = xr.concat([original[["employment"]] * k for k in (2, 4)], "implicate")
    axes = mx.plot.job_flows(original, synthetic.assign_attrs(rule="population_partial"))
    own, other = (line.get_ydata() for line in axes[3].lines[:2])
    totals = original.employment.sum("unit").values
    np.testing.assert_allclose(own, (totals[1:] + totals[:-1]) / 2)
    np.testing.assert_allclose(other, 3 * own)


@pytest.mark.filterwarnings("ignore::mixarray.MixarrayWarning")
def test_traces_and_inclusion():
    frame = survey(150)[["age", "income", "retired"]]
    imputed = mx.impute(frame, m=3, iterations=4, seed=1)
    _, spread = mx.plot.traces(imputed)
    expected = mx.imputation.traces(imputed)["sd"][..., 0]
    np.testing.assert_array_equal([line.get_ydata() for line in spread.lines], expected)

    draws = mx.select_variables(frame.dropna(), "income ~ age + retired", draws=60, seed=1)
    lines = mx.plot.traces(draws, "age").lines
    expected = draws["posterior/coefficient"].sel(term="age")
    np.testing.assert_array_equal([line.get_ydata() for line in lines], expected)
    widths = [bar.get_width() for bar in mx.plot.inclusion(draws).patches]
    np.testing.assert_array_equal(widths, draws["summary/inclusion"])
    (limits,) = mx.plot.estimates(draws).collections
    ends = [draws[f"summary/coefficient_{end}"][1:] for end in ("lower", "upper")]
    np.testing.assert_array_equal(np.array(limits.get_segments())[..., 0].T, ends)


def test_inclusion_by_group_with_random_effects():
    summary = xr.Dataset(
        {
            "inclusion": (("term", "g"), [[0.1, 0.2], [0.3, 0.4]]),
            "random_inclusion": (("g", "random_term"), [[0.5], [0.6]]),
        },
        {"term": ["a", "b"], "g": ["x", "y"], "random_term": ["a"]},
    )
    ax = mx.plot.inclusion(summary)[1]
    assert ax.get_title() == "g = y" and texts(ax.get_yticklabels()) == ["a", "b", "a (random)"]
    assert [bar.get_width() for bar in ax.patches] == [0.2, 0.4, 0.6]


def test_labels_are_never_read_as_tex():
    """Matplotlib raises on each of these labels if it parses them."""
    result = table(**{"$a^^$": HOSTILE, "$b__$": HOSTILE, "estimand": HOSTILE[:1]})
    ax = rendered(mx.plot.estimates(result))
    assert texts(ax.get_yticklabels()) == texts(ax.figure.legends[0].get_texts()) == HOSTILE
    assert ax.get_title() == HOSTILE[0]
    rendered(mx.plot.heatmap(result.rename(fmi="$c^^$"), "$c^^$"))
    rendered(mx.plot.variance_shares(result))
    draws = xr.Dataset({"coefficient": (("chain", "draw", "term"), np.ones((2, 5, 3)))})
    draws = draws.assign(inclusion=("term", [0, 0.5, 1])).assign_coords(term=HOSTILE)
    rendered(mx.plot.traces(draws))
    rendered(mx.plot.inclusion(draws))


def test_axes_of_your_own():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2)
    result = table(g=list("abc"), h=[1, 2], estimand=["x", "y"])
    assert list(mx.plot.estimates(result, ax=axes)) == list(axes)
    assert plt.get_fignums() == [figure.number] and axes[0].get_legend() is not None
    with pytest.raises(mx.MixarrayError, match="must be 2"):
        mx.plot.estimates(result, ax=axes[0])


@pytest.mark.parametrize(
    ("name", "coords", "options", "message"),
    [
        ("estimates", {"g": list("ab")}, {"x": "gg"}, "Did you mean 'g'"),
        ("estimates", {"g": list("ab")}, {"x": "g", "hue": "g"}, "two roles"),
        ("estimates", {"g": np.arange(130).astype(str)}, {}, "has room for"),
        ("estimates", {"g": range(40), "h": range(30)}, {}, "30 panels"),
        ("estimates", {"g": range(40), "h": range(30)}, {"hue": "h"}, "colours"),
        ("heatmap", {"g": list("ab")}, {}, "needs two"),
        ("variance_shares", {"g": range(99)}, {}, "99 bars"),
        ("comparison", {}, {}, "mx.interval_overlap"),
        ("distributions", {}, {}, "mx.utility"),
        ("risk", {}, {}, "mx.risk"),
        ("traces", {}, {}, "no traces"),
        ("inclusion", {}, {}, "mx.bayes_factors"),
    ],
)
def test_bad_calls(name, coords, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        getattr(mx.plot, name)(table(**coords), **options)


def test_too_large_a_lazy_table_is_refused_before_it_is_computed(computes):
    result = table(g=range(300), h=range(200)).chunk()
    with computes(0), pytest.raises(mx.MixarrayError, match="60,000 cells"):
        mx.plot.estimates(result)


def test_imputed_values_stand_beside_the_observed(run, tmp_path):
    original = pd.DataFrame({"x": [*range(12), -8, np.nan], "g": [*"aab"] * 4 + ["b", None]})
    copies = [original.assign(x=[*range(12), k, 20], g=[*"aab"] * 4 + ["b", "a"]) for k in (3, 5)]
    data = mx.read(copies, rule="missing")
    data["g"] = data.g.broadcast_like(data.x)
    numbers, shares = rendered(mx.plot.imputations(data, original))
    assert [numbers.get_title(), shares.get_title()] == ["x: 2 of 14 imputed", "g: 1 of 14 imputed"]
    assert [{*line.get_xdata()} for line in numbers.lines] == [{3, 20}, {5, 20}, {*range(12)}]
    assert [bar.get_width() for bar in shares.patches] == pytest.approx([8 / 13, 5 / 13])
    assert [list(line.get_xdata()) for line in shares.lines] == [[1, 0]] * 2
    with pytest.raises(mx.MixarrayError, match="14 units and the original 5"):
        mx.plot.imputations(data, original[:5])
    mx.save(data, tmp_path / "filled.nc")
    original.assign(z=1).to_csv(tmp_path / "gaps.csv", index=False)
    files = [tmp_path / "filled.nc", "--original", tmp_path / "gaps.csv"]
    assert run("plot", *files, "-o", tmp_path / "imputed.png").code == 0


def test_ratios_get_a_log_scale_and_coefficients_plain_names():
    result = table(estimand=["x", "C(k)[T.2.0]"]).assign_coords(term=("estimand", ["x", "C(k)"]))
    ratios = np.exp(result[["estimate", "lower", "upper"]]).assign_attrs(transform="exp")
    ax = rendered(mx.plot.estimates(ratios))
    assert ax.get_xscale() == "log" and texts(ax.get_yticklabels()) == ["x", "k: 2"]
    assert mx.plot.estimates(result).get_xscale() == "linear"
