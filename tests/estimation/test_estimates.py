import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mixarray as mx
from mixarray.execution import blocks
from tests.estimation.plain import linearized, release

KINDS = {"mean(x)": "mean", "total(x)": "total", "ratio(x, y)": "ratio", "median(x)": "median"}


def one_implicate(**columns):
    return xr.Dataset({name: ("unit", np.asarray(values)) for name, values in columns.items()})


@pytest.mark.parametrize("weight", ["w", "v"])
@pytest.mark.parametrize("by", ["g", "h"])
@pytest.mark.parametrize(("implicates", "gaps"), [(2, 0.1), (4, 0), (13, 0)])
def test_matches_plain_numpy(weight, by, implicates, gaps):
    data = release(implicates=implicates, gaps=gaps)
    found = mx.estimate(data, list(KINDS), by=by, where="y > 1.5", design=mx.Design(weight))
    for k in range(implicates):
        one = {name: v.values for name, v in data.isel(implicate=k).items()}
        for level in found[by].values:
            inside = (one[by] == level) & (one["y"] > 1.5)
            for label, kind in KINDS.items():
                cell = found.isel(implicate=k).sel({by: level, "estimand": label})
                expected = linearized(kind, one["x"], one["y"], one[weight], inside)
                assert_allclose([cell.estimate, cell.variance], expected, rtol=1e-10)
                assert cell.n == (inside & ~np.isnan(one["x"])).sum()


@pytest.mark.parametrize("dtype", ["f8", "f4", "i4", "u1", "?"])
@pytest.mark.parametrize("implicates", [1, 10, 12])
def test_without_a_design_a_mean_has_the_variance_of_its_cell(dtype, implicates, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1000)
    rng = np.random.default_rng(0)
    x, g = rng.uniform(0, 200, (implicates, 500)), rng.integers(4, size=500)
    x = (x > 90 if dtype == "?" else x).astype(dtype)
    data = xr.Dataset({"x": (("implicate", "unit"), x), "g": ("unit", g)})
    found = mx.estimate(data, "mean(x)", by="g").sel(g=2).squeeze("estimand")
    cell = x[:, g == 2].astype(float)
    assert_allclose(found.estimate, cell.mean(1))
    assert_allclose(found.variance, cell.var(1, ddof=1) / cell.shape[1])
    assert (found.df_complete == cell.shape[1] - 1).all()


def test_a_late_gap_in_one_implicate_is_left_out():
    x = np.random.default_rng(0).normal(size=(5, 5000))
    x[3, -1] = np.nan
    found = mx.estimate(xr.Dataset({"x": (("implicate", "unit"), x)}), "mean(x)")
    assert_allclose(found.estimate.squeeze(), np.nanmean(x, 1))


@pytest.mark.parametrize("chunks", [None, 300])
@pytest.mark.parametrize(
    "options",
    [None, {}, {"strata": "stratum", "cluster": "cluster"}, {"replicates": "r", "method": "brr"}],
)
def test_a_large_offset_keeps_the_variance(options, chunks):
    data = release(units=2000)
    data["far"] = 1e9 + 0.01 * data.y
    data["near"] = data.far - 1e9
    data = data.chunk(unit=chunks) if chunks else data
    design = None if options is None else mx.Design("w", **options)
    far, near = (
        mx.estimate(data, [f"mean({x})", f"sd({x})"], by="g", design=design)
        for x in ("far", "near")
    )
    assert_allclose(far.variance, near.variance, rtol=1e-7)


def test_identical_implicates_have_no_between_variance():
    data = release(implicates=11, units=3000)
    data["copied"] = data.fixed.expand_dims(implicate=11).copy()
    estimands = ["mean(fixed)", "mean(copied)", "median(fixed)", "total(copied)"]
    table = mx.tabulate(data, estimands, by="g", design=mx.Design("w"))
    assert (table.between_variance == 0).all()


def test_shares_and_counts():
    data = one_implicate(
        c=np.array(["b", "a", None, "b"], object), x=[1, np.nan, 3, 4], w=[1, 2, 3, 4]
    )
    estimands = ["share(c)", "share(x > 1)", "count()", "count(x)", "count(c)", "count(x > 1)"]
    found = mx.estimate(data, estimands, design=mx.Design("w"))
    assert found.estimand.values.tolist()[:3] == [
        "share(c == 'a')",
        "share(c == 'b')",
        "share(x > 1)",
    ]
    assert found.term.values.tolist()[:2] == ["share(c)", "share(c)"]
    assert_allclose(found.estimate, [2 / 7, 5 / 7, 7 / 8, 10, 8, 7, 7])
    again = mx.estimate(data, found.estimand.values[:2], design=mx.Design("w"))
    assert_allclose(again.variance, found.variance[:2])


def test_empty_single_and_infinite_cells():
    data = xr.Dataset(
        {
            "x": (("implicate", "unit"), [[1, 2, 3, 4, np.inf, 5], [1, 2, 3, 4, 6, 5]]),
            "g": (("implicate", "unit"), [list("aabcdd"), list("aaacdd")]),
        },
        attrs={"rule": "missing"},
    )
    with pytest.warns(mx.MixarrayWarning) as warned:
        table = mx.tabulate(data, ["mean(x)", "total(x)"], by="g")
    assert len(warned) == 1
    mean, total = table.sel(estimand="mean(x)"), table.sel(estimand="total(x)")
    reasons = [mx.Flag.ABSENT_IN_SOME, mx.Flag.TOO_FEW, mx.Flag.NOT_FINITE]
    assert mean.flag[0] == 0 and (mean.flag.values[1:] & reasons).all()
    assert mean.std_error[1:].isnull().all()
    assert (total.estimate[1], total.flag[1]) == (1.5, 0)


def test_stacked_estimates_come_from_all_implicates_at_once():
    data = release(gaps=0)
    table = mx.tabulate(data, ["mean(x)", "total(x)"], design=mx.Design("v"), stacked=True)
    weighted = (data.x * data.v).sum()
    assert_allclose(table.estimate, [weighted / data.v.sum(), weighted / 3])


def test_batch_dims_and_their_labels_are_carried():
    runs = [release(seed) for seed in range(3)]
    data = xr.concat(runs, pd.Index([7, 8, 9], name="run"), data_vars="all")
    found = mx.tabulate(data, ["mean(x)", "median(y)"], design=mx.Design("w"))
    expected = mx.tabulate(runs[1], ["mean(x)", "median(y)"], design=mx.Design("w"))
    xr.testing.assert_allclose(found.sel(run=8, drop=True), expected)


def test_implicates_of_different_sizes_keep_their_own_sample_size():
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame({"x": rng.normal(size=n), "w": rng.uniform(1, 2, n)}) for n in (9, 14)]
    estimands, design = ["total(x)", "count()", "median(x)"], mx.Design("w")
    for options in ({}, {"design": design}):
        found = mx.estimate(mx.read(frames), estimands, **options)
        for k, frame in enumerate(frames):
            alone = mx.estimate(frame, estimands, **options)
            xr.testing.assert_allclose(found.isel(implicate=k, drop=True), alone)


def test_a_variable_without_years_counts_each_unit_once():
    panel = one_implicate(size=[1.0, 2, 6]).assign(x=(("unit", "year"), np.ones((3, 4))))
    found = mx.estimate(panel, ["total(size)", "total(x)", "count()"])
    assert_array_equal(found.estimate, [9, 12, 12])
    assert_array_equal(mx.estimate(panel, "total(size)", by="year").estimate.squeeze(), [9] * 4)


def test_population_rules_compute_no_variance():
    data = release()
    assert "variance" not in mx.estimate(data.assign_attrs(rule="population_partial"), "mean(x)")
    table = mx.tabulate(data, ["mean(x)", "median(x)"], rule="population_partial")
    assert_allclose(table.total_variance, table.between_variance / 3)


def test_zero_weights_are_not_counted_and_unused_missing_ones_are_no_error():
    data = one_implicate(x=[1, 2, 50, np.nan, 70], w=[1, 3, 0, np.nan, np.nan])
    found = mx.estimate(data, ["mean(x)", "median(x)"], where="x < 60", design=mx.Design("w"))
    assert_array_equal(found.estimate, [1.75, 2])
    assert_array_equal(found.n, [2, 2])


@pytest.mark.parametrize("estimand", ["mean(y)", "median(y)", "count()"])
@pytest.mark.parametrize(
    ("bad", "word"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_weights_are_refused(estimand, bad, word, lazy):
    data = release()
    data.w[40] = bad
    with pytest.raises(mx.MixarrayError, match=f"weight 'w'.*{word}"):
        mx.estimate(
            data.chunk(unit=30) if lazy else data, estimand, design=mx.Design("w")
        ).compute()


@pytest.mark.parametrize(
    ("estimands", "options", "message"),
    [
        ("x", {}, "Write one of mean"),
        ("mean(x) + mean(y", {}, "Cannot read the estimand"),
        ("meen(x)", {}, "Did you mean 'mean'"),
        ("ratio(x)", {}, r"ratio\(x, y\)"),
        ("quantile(x, 90)", {}, "from 0 to 1"),
        ("mean(h)", {}, "holds text"),
        ("mean(fixd)", {}, "Did you mean 'fixed'"),
        ("mean(r)", {}, "kept for replicate weights"),
        ([], {}, "nothing to estimate"),
        ("mean(x)", {"by": "implicate"}, "carried through"),
        ("mean(x)", {"by": ["g", "g"]}, "twice"),
        ("mean(x)", {"by": "n"}, "Rename it"),
        ("mean(x)", {"where": "h"}, "where needs numbers"),
        ("mean(x)", {"design": "w"}, "Design"),
        ("mean(x)", {"covariance": "g"}, "one of the `by`"),
        ("mean(x)", {"cells": "sparse"}, "'observed'"),
    ],
)
def test_bad_calls_are_refused(estimands, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.estimate(release(), estimands, **options)


@pytest.mark.parametrize("gap", [False, True])
def test_very_many_cells_match_the_general_kernel(gap):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(3, 200_000)), rng.choice([0.0, 1, 2.5], 200_000)
    g = rng.permutation(200_000) % 21_000
    x[1, -1], w[-1] = np.nan if gap else 0, 1
    data = xr.Dataset({"x": (("implicate", "unit"), x), "w": ("unit", w), "g": ("unit", g)})
    options = {"by": "g", "where": "g != 15000", "design": mx.Design("w")}
    found = mx.estimate(data, ["mean(x)", "total(x)"], **options)
    expected = mx.estimate(data, ["mean(x + 0)", "total(x + 0)"], covariance=True, **options)
    for name in found.data_vars:
        assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize("cells", [3, 9000])
def test_stretches_with_and_without_gaps_match_numpy(cells):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 100_003)), rng.choice([1, 2.5], 100_003)
    g = rng.permutation(100_003) % cells
    x[:, 3000:9000][rng.random((2, 6000)) < 0.5] = x[0, 20_000:27_000] = np.nan
    w[-5000::3] = 0
    data = xr.Dataset({"x": (("implicate", "unit"), x), "w": ("unit", w), "g": ("unit", g)})
    found = mx.estimate(data, "mean(x)", by="g", design=mx.Design("w")).squeeze("estimand")
    for k, own in enumerate(x):
        used = np.where(np.isnan(own), 0, w)
        expected = np.bincount(g, used * np.nan_to_num(own)) / np.bincount(g, used)
        assert_allclose(found.estimate[k], expected, atol=1e-12)
        assert_allclose(found.n[k], np.bincount(g, used > 0))


def test_a_replicate_with_one_observation_has_no_correlation():
    rng, cells = np.random.default_rng(0), 40
    x, y = rng.normal(size=(2, 1, cells * 3))
    replicates = np.tile([[1.1, 1.1, 1.1], [0, 3.3, 0], [0, 0, 3.3]], cells)
    data = xr.Dataset({"x": (("implicate", "unit"), x), "y": (("implicate", "unit"), y)})
    data = data.assign(g=("unit", np.arange(cells).repeat(3)), w=("unit", np.ones(cells * 3)))
    data = data.assign(r=(("replicate", "unit"), replicates))
    design = mx.Design("w", replicates="r", method="bootstrap")
    assert (mx.estimate(data, "correlation(x, y)", by="g", design=design).variance < 1e-20).all()
