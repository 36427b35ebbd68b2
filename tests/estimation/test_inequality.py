"""Inequality and poverty, against their definitions and against numerical derivatives of those."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import mixarray as mx
from benchmarks.studies.inequality_coverage import coverage
from mixarray.estimation.estimands import (
    cell_rows,
    external_sort,
    order_replicates,
    order_statistics,
    order_summary,
    quantile_narrowing,
    sorted_cells,
)
from mixarray.estimation.estimands.row_variances import RowVariances
from mixarray.kernels import compile as compile_policy
from tests.estimation.plain import quantile, release
from tests.estimation.test_chunks import DESIGNS
from tests.estimation.test_seam import assert_same_numbers


def gini(x, w):
    return w @ abs(x[:, None] - x) @ w / (2 * w.sum() * (w @ x))


def lorenz(x, w, p):
    order = np.argsort(x)
    return np.interp(
        p, np.r_[0, w[order].cumsum()] / w.sum(), np.r_[0, (w * x)[order].cumsum()]
    ) / (w @ x)


def relative(x, w):
    return x / np.average(x, weights=w)


PLAIN = {
    "gini(x)": gini,
    "lorenz(x, 0.37)": lambda x, w: lorenz(x, w, 0.37),
    "top_share(x, 0.11)": lambda x, w: 1 - lorenz(x, w, 0.89),
    "theil(x)": lambda x, w: w @ (relative(x, w) * np.log(relative(x, w))) / w.sum(),
    "mean_log_deviation(x)": lambda x, w: -w @ np.log(relative(x, w)) / w.sum(),
    "atkinson(x, 1)": lambda x, w: 1 - np.exp(w @ np.log(relative(x, w)) / w.sum()),
    "atkinson(x, 2.5)": lambda x, w: 1 - (w @ relative(x, w) ** -1.5 / w.sum()) ** (-1 / 1.5),
    "log(gini(x)) / sd(x) ** 0": lambda x, w: np.log(gini(x, w)),
    "top_share(x, 0.11) * total(x)": lambda x, w: (1 - lorenz(x, w, 0.89)) * (w @ x),
}
ORDERED = ["gini(x)", "median(x)", "lorenz(x, 0.37)", "quantile(y, 0.8)", "top_share(x, 0.11)"]
RANKED = ["gini(x)", "lorenz(x, 0.37)", "quantile(x, 0.3)"]
POVERTY = ["poverty_rate(x, 0.6)", "poverty_gap(x, 0.8, where=y > 2)"]
TWO_STAGES = mx.Design("w", cluster=["cluster", "unit"], fpc=[9, 40])
CALIBRATED = mx.Design("w", cluster="cluster", calibrate={"y": 620.0, "stratum": {0: 100, 1: 105}})
JACKKNIFE = mx.Design("w", replicates="r", method="jk1")
BOOTSTRAP = mx.Design("w", replicates="r", method="bootstrap", center="estimate")


def out_of_core(monkeypatch):
    """As if the data were far too large to load, with cells that span several ranges."""
    monkeypatch.setattr(order_summary, "_MOST_BYTES_LOADED", 0)
    monkeypatch.setattr(order_replicates, "_RANGE_WEIGHTS", 500)
    monkeypatch.setattr(external_sort, "RANGE_VALUES", 40)
    monkeypatch.setattr(external_sort, "_SAMPLED_IN_RANGE", 4)


def in_cell(function, data, weights, level=10):
    x = data.x.values[0]
    inside = (data.g.values == level) & (x == x)
    return function(x[inside], weights[inside])


@pytest.mark.parametrize("design", [mx.Design("w"), DESIGNS[3], TWO_STAGES, CALIBRATED])
def test_influence_values_are_the_derivatives_by_the_weights(design):
    data = release(implicates=1)
    data["x"] = np.ceil(data.x * 8)
    found = mx.estimate(data, list(PLAIN), by="g", design=design).sel(g=10)
    joint = mx.estimate(data, list(PLAIN), by="g", design=design, covariance="g")
    w = mx.weights(data, design).weight.values.ravel() if design is CALIBRATED else data.w.values
    steps = 1e-6 * np.eye(data.sizes["unit"])
    assert_allclose(found.estimate[0], [in_cell(f, data, w) for f in PLAIN.values()])
    for k, f in enumerate(PLAIN.values()):
        slopes = [(in_cell(f, data, w + h) - in_cell(f, data, w - h)) / 2e-6 for h in steps]
        data[f"u{k}"] = "unit", slopes
    totals = [f"total(u{k})" for k in range(len(PLAIN))]
    expected = mx.estimate(data, totals, design=design, covariance=True)
    assert_allclose(found.variance, expected.variance, 1e-5)
    assert_allclose(joint.covariance.sel(g=10), expected.covariance, 1e-5)
    assert_allclose(joint.covariance_across.sel(g=10, g2=10), expected.covariance, 1e-5)


@pytest.mark.parametrize("path", ["twin", "kernel", "refit", "ranges"])
@pytest.mark.parametrize("negative", [False, True])
def test_replicates_work_each_measure_out_again(path, negative, monkeypatch):
    data, plain = release(), PLAIN | {"quantile(x, 0.3)": lambda x, w: quantile(x, w, 0.3)}
    data = data.drop_vars("r").assign(
        r=data.r.isel(replicate=np.arange(20) % 5)
        ** xr.DataArray(0.6 + np.arange(20) / 30, dims="replicate")
    )
    data["w"][:9] = 0
    if negative:
        data["r"][17, ::7] = -0.4
        plain = {name: plain[name] for name in ("gini(x)", "quantile(x, 0.3)")}
    if path == "kernel":
        monkeypatch.setattr(order_replicates, "_MOST_UNCOMPILED", 0)
    if path == "refit":
        monkeypatch.setattr(order_statistics, "replicate_estimates", lambda *_: None)
    given = data
    if path == "ranges":
        given, plain = data.chunk(unit=70), {k: f for k, f in plain.items() if k in RANKED}
        out_of_core(monkeypatch)
    found = mx.estimate(given, list(plain), by="g", design=BOOTSTRAP).sel(g=10).variance[0]
    values = np.array(
        [[in_cell(f, data, w) for f in plain.values()] for w in [data.w.values, *data.r.values]]
    )
    assert_allclose(found, ((values[1:] - values[0]) ** 2).sum(0) / 19)


@pytest.mark.parametrize("path", ["twin", "kernel", "ranges"])
def test_replicates_with_a_total_of_zero_or_with_unweighted_infinities(path, monkeypatch):
    rng, cells = np.random.default_rng(0), 30
    x = rng.lognormal(size=(cells, 7)) * [-np.inf, 0, 0, 1, 1, 1, np.inf]
    weights = rng.uniform(1, 5, (5, cells, 7)) * np.isfinite(x)
    weights[1, :, 3:] = weights[2, :, 2:] = 0
    data = xr.Dataset(
        {
            "x": (("implicate", "unit"), [x.ravel()]),
            "g": ("unit", np.arange(cells).repeat(7)),
            "w": ("unit", weights[0].ravel()),
            "r": (("replicate", "unit"), weights[1:].reshape(4, -1)),
        }
    )
    if path == "kernel":
        monkeypatch.setattr(order_replicates, "_MOST_UNCOMPILED", 0)
    if path == "ranges":
        data = data.chunk(unit=70)
        out_of_core(monkeypatch)
    for name in RANKED[:2]:
        found = mx.estimate(data, name, by="g", design=BOOTSTRAP).variance.values.ravel()
        values = np.array(
            [list(map(PLAIN[name], x[:, 1:-1], w[:, 1:-1])) for w in weights[[0, 3, 4]]]
        )
        assert_allclose(found, ((values[1:] - values[0]) ** 2).sum(0) / 3)


@given(st.lists(st.tuples(st.integers(-3, 9), st.integers(0, 3)), min_size=1, max_size=30))
@settings(max_examples=40)
def test_whole_weights_repeat_values_that_may_be_tied_or_negative(pairs):
    x, w = np.array([(30, 3), *pairs], float).T
    data = xr.Dataset({"x": ("unit", x), "w": ("unit", w)}, attrs={"rule": "population_partial"})
    found = mx.estimate(data, ["gini(x)", "lorenz(x, [0, 0.5, 1])"], design=mx.Design("w"))
    x = np.repeat(x, w.astype(int))
    if x.sum() > 0:
        expected = [gini(x, x * 0 + 1), 0, lorenz(x, x * 0 + 1, 0.5), 1]
        assert_allclose(found.estimate, expected, atol=1e-12)
    else:
        assert (found.flag == mx.Flag.NOT_POSITIVE).all() and found.estimate.isnull().all()


@pytest.mark.parametrize(("compiled", "close"), [(False, 500), (True, 500), (True, 9)])
def test_values_that_differ_in_their_last_bits_are_sorted(compiled, close):
    rng = np.random.default_rng(0)
    x = np.r_[1 + rng.permutation(close) * 2.0**-52, np.nan, -np.inf, np.inf, -0.0, 1e308, -np.nan]
    x = np.stack([rng.permutation(x), rng.permutation(x)])
    rows = sorted_cells.SortedCells.of(x, np.ones(x.shape), compiled)
    np.testing.assert_array_equal(rows.x, np.sort(x))
    np.testing.assert_array_equal(np.take_along_axis(x, rows.order, 1), rows.x)


@pytest.mark.parametrize("design", [None, DESIGNS[2], DESIGNS[3], JACKKNIFE, BOOTSTRAP])
def test_chunks_and_the_compiled_sort_give_the_same_numbers(design, monkeypatch):
    data, estimands = release(implicates=2), [*ORDERED, *POVERTY, "theil(x) / median(y)"]
    data["x"] = data.x.where(data.y > 2, 0.5)
    call = {"by": "h", "where": "g < 20", "design": design}
    expected = mx.estimate(data, estimands, **call)
    out_of_core(monkeypatch)
    if design is None:
        monkeypatch.setattr(quantile_narrowing, "MOST_COLLECTED", 40)
        monkeypatch.setattr(quantile_narrowing, "_BINS_IN_ALL", 40)
    assert_same_numbers(mx.estimate(data.chunk(unit=50), estimands, **call), expected)
    monkeypatch.setattr(cell_rows, "_MATRIX_VALUES", 64)
    monkeypatch.setattr(cell_rows, "_GROUP_VALUES", 90)
    assert_same_numbers(mx.estimate(data, estimands, **call), expected)
    monkeypatch.setattr(compile_policy, "SMALL_VALUES", 10**6)
    assert_same_numbers(mx.estimate(data, estimands, **call), expected)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "design",
    [
        None,
        mx.Design("v"),
        mx.Design("w", fpc="1000", df="domain"),
        mx.Design("w", strata="stratum", fpc="1000"),
        mx.Design("w", cluster="cluster"),
        mx.Design("v", strata="stratum", cluster="cluster"),
    ],
)
def test_the_variance_within_the_cells_is_that_of_the_general_path(design, compiled, monkeypatch):
    monkeypatch.setattr(compile_policy, "SMALL_VALUES", -1 if compiled else 10**6)
    data, estimands = release(units=700), [*ORDERED, "quantile(x, 0.2)"]
    call = {"by": "h", "margins": True, "design": design, "design_effect": True}
    with monkeypatch.context() as patch:
        patch.delattr(order_statistics._LinearStandIns, "_from_passes")
        fast = mx.estimate(data, estimands, **call)
    monkeypatch.setattr(RowVariances, "of", lambda *_: None)
    assert_same_numbers(mx.estimate(data, estimands, **call), fast)


@pytest.mark.parametrize("design", [DESIGNS[3], JACKKNIFE, BOOTSTRAP])
def test_covariances_keep_the_variances(design):
    estimands = [
        *ORDERED,
        *POVERTY,
        "poverty_rate(y, 0.7, within=stratum)",
        "gini(abs(fixed))",
        "100 * poverty_rate(x, 0.6)",
    ]
    call = {"by": "h", "design": design, "margins": True, "design_effect": True, "stacked": True}
    apart = mx.estimate(release(), estimands, **call)
    joint = mx.estimate(release(), estimands, covariance="h", **call)
    assert_same_numbers(joint[list(apart.data_vars)], apart)
    assert_allclose(joint.covariance_across[:, 1, 1], joint.covariance[:, 1], 1e-8, 1e-12)
    assert "independent_along" not in mx.estimate(release(), POVERTY, by="g").attrs


@pytest.mark.parametrize("estimands", [RANKED, RANKED[1:], "quantile(x, [0, 1])"])
@pytest.mark.parametrize(("by", "least"), [("g", 0), (None, 0), (None, -3)])
def test_replicates_on_chunks_in_whole_cells_and_in_pieces(estimands, by, least, monkeypatch):
    data = release().isel(replicate=np.arange(18) % 5)
    factors = np.random.default_rng(0).choice([least, 1, 2 - least], data.r.shape)
    data["x"], data["r"] = data.x.round(1), data.r * factors
    expected = mx.estimate(data, estimands, by=by, design=BOOTSTRAP)
    out_of_core(monkeypatch)
    monkeypatch.setattr(order_replicates, "_RANGE_WEIGHTS", 1500)
    monkeypatch.setattr(external_sort, "_SAMPLED_IN_RANGE", 50)
    chunked = data.chunk(unit=70, implicate=2)
    assert_same_numbers(mx.estimate(chunked, estimands, by=by, design=BOOTSTRAP), expected)


def test_generated_replicates_agree_with_linearization_under_calibration():
    data, totals = release(units=3000, implicates=1), {"y": 20_000.0, "stratum": {0: 3300, 1: 3500}}
    data["cluster"] = "unit", np.arange(3000) // 50
    estimands = [*ORDERED, *POVERTY, "theil(x) / median(y)"]
    linearized, jackknife = (
        mx.estimate(
            data,
            estimands,
            by="h",
            design=mx.Design("w", cluster="cluster", calibrate=totals, method=method),
        )
        for method in (None, "jk1")
    )
    assert_allclose(jackknife.variance, linearized.variance, rtol=0.1)


def test_measures_that_need_positive_values_flag_their_cell():
    x, g = [1.0, 2, 4, 0, 2, 4, -1, 2, 4, -9, 2, 4], np.repeat(range(4), 3)
    data = xr.Dataset({"x": ("unit", x), "g": ("unit", g)}, attrs={"rule": "population_partial"})
    measures = ["theil(x)", "mean_log_deviation(x)", "atkinson(x, 2)", "gini(x)"]
    found = mx.estimate(data, [*measures, "poverty_gap(x - 2, 0.6, within=g)"], by="g")
    flagged = [[0, 0, 0, 0, 1], [1, 1, 1, 0, 1], [1, 1, 1, 0, 1], [1, 1, 1, 1, 1]]
    assert_allclose(found.flag, np.multiply(flagged, mx.Flag.NOT_POSITIVE))
    assert_allclose(found.estimate.isnull(), flagged)


@pytest.mark.parametrize("within", ["", ", within=stratum", ", within=[stratum, h]"])
def test_the_poverty_line_ignores_by_and_where(within):
    data = release(implicates=1, gaps=0)
    rows = data[["x", "y", "g", "h", "stratum"]].isel(implicate=0).to_dataframe()
    groups = (rows.stratum if within else rows.g * 0).astype(str) + (
        rows.h if "h]" in within else ""
    )

    def plain(w):
        line = 0.8 * rows.x.groupby(groups).transform(lambda x: quantile(x.values, w[x.index], 0.5))
        w = w * ((rows.g == 10) & (rows.y > 2) & (rows.y < 4.5))
        return [np.average(t, weights=w) for t in (rows.x < line, (1 - rows.x / line).clip(0))]

    estimands = [f"poverty_{kind}(x, 0.8, where=y > 2{within})" for kind in ("rate", "gap")]
    found = mx.estimate(data, estimands, by="g", where="y < 4.5", design=BOOTSTRAP).sel(g=10)
    values = np.array([plain(w) for w in [data.w.values, *data.r.values]])
    assert_allclose(found.estimate[0], values[0])
    assert_allclose(found.variance[0], ((values[1:] - values[0]) ** 2).sum(0) / 4)


def test_poverty_variances_follow_the_derivatives_in_a_smooth_population():
    """Weight that moves to one value changes the population's measures by its influence."""
    size, grid = 40_000, np.arange(1, 20_001) / 1000
    x = np.random.default_rng(0).permutation(lognorm.ppf((np.arange(size) + 0.5) / size, 0.7))
    data = xr.Dataset({"x": ("unit", x), "g": ("unit", np.arange(size) % 2)})
    found = mx.estimate(
        data, ["poverty_rate(x, 0.6)", "poverty_gap(x, 0.6)"], by="g", design_effect=True
    )
    below, points = lognorm.cdf(grid, 0.7), lognorm.ppf((np.arange(400) + 0.5) / 400, 0.7)

    def measures(point, inside, mass):
        median = lognorm.ppf((0.5 - mass * (point < 1)) / (1 - mass), 0.7)
        line, own = 0.6 * median, 2 * mass * inside
        gap = np.interp(line, grid, below.cumsum() / 1000 - below / 2000) / line
        smooth = np.array([lognorm.cdf(line, 0.7), gap])
        return (1 - own) * smooth + own * np.array([point < line, max(1 - point / line, 0)])

    slopes = [(measures(p, i, 1e-3) - measures(p, i, -1e-3)) / 2e-3 for p in points for i in (0, 1)]
    assert_allclose(found.variance[0], np.var(slopes, 0) / size, rtol=0.03)
    assert_allclose(found.srs_variance, found.variance, rtol=0.01)


def test_intervals_cover_in_samples_of_clusters():
    assert coverage(runs=150, population_clusters=10_000).between(0.89, 0.985).all()


def test_scf_matches_convey(shared):
    scf = mx.read(
        shared / "data" / "scfp2022excel.zip",
        implicate="Y1 % 10",
        unit="YY1",
        columns=["NETWORTH", "INCOME", "AGECL", "WGT", "Y1"],
        rule="missing",
    )
    for row in pd.read_csv(shared / "reference" / "scf-inequality.csv").itertuples():
        estimand, _, where = row.case.partition(" where ")
        found = mx.tabulate(scf, estimand, where=where or None, design=mx.Design("WGT * 5"))
        assert_allclose(found.estimate, row.estimate, 1e-9, err_msg=row.case)
        assert_allclose(found.std_error, row.std_error, 0.05 if "poverty" in estimand else 1e-3)
