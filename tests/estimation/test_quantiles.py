import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mixarray as mx
from mixarray.estimation.estimands import order_replicates, order_summary, quantile_narrowing
from tests.estimation.plain import quantile, release

SHARES = [0, 0.1, 0.5, 0.75, 1]
ESTIMANDS = [f"quantile(x, {p})" for p in SHARES]
VALUES = st.one_of(st.integers(-3, 3).map(float), st.floats(allow_nan=False))


@pytest.fixture(autouse=True, scope="module")
def chunks_are_never_loaded():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(order_summary, "_MOST_BYTES_LOADED", 0)
        yield


def quantiles(x, w, chunks=None):
    data = xr.Dataset({"x": ("unit", x), "w": ("unit", w)}, attrs={"rule": "population_partial"})
    data = data.chunk(unit=chunks) if chunks else data
    return mx.estimate(data, ESTIMANDS, design=mx.Design("w")).estimate.values


@given(st.lists(st.tuples(VALUES, st.integers(1, 4)), min_size=1, max_size=40), st.booleans())
def test_whole_weights_repeat_values(pairs, lazy):
    x, w = map(np.array, zip(*pairs, strict=True))
    expected = np.sort(np.repeat(x, w))[
        [max(int(np.ceil(round(p * w.sum(), 9))) - 1, 0) for p in SHARES]
    ]
    assert_array_equal(quantiles(x, w, 7 if lazy else None), expected)


@pytest.mark.parametrize("collected", [0, 50, 1000, 10**6])
@pytest.mark.parametrize("shape", ["heavy", "tied", "close", "misleading"])
def test_narrowing_on_chunks_is_exact(collected, shape, monkeypatch):
    monkeypatch.setattr(quantile_narrowing, "MOST_COLLECTED", collected)
    monkeypatch.setattr(quantile_narrowing, "_BINS_IN_ALL", 40)
    rng = np.random.default_rng(0)
    x, w = rng.standard_cauchy(3000), rng.uniform(0.1, 3, 3000)
    x = {
        "heavy": x,
        "tied": x.round(),
        "close": 1e9 + 1e-6 * x,
        "misleading": x + 1e4 * (np.arange(3000) % 1100 % 3 == 0),
    }[shape]
    expected = [quantile(x, w, p) for p in SHARES]
    assert_array_equal(quantiles(x, w, 1100), expected)
    assert_array_equal(quantiles(x, w), expected)


@pytest.mark.parametrize("shares", [[0.5], [0.48, 0.5], [0, 1]])
def test_unweighted_quantiles_of_a_census_need_no_full_sort(shares):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((2, 9000)) < 0.05, np.nan, rng.normal(size=(2, 9000)).round(2))
    g = rng.integers(6, size=9000)
    data = xr.Dataset({"x": (("implicate", "unit"), x), "g": ("unit", g)})
    found = mx.estimate(
        data.assign_attrs(rule="population_partial"), f"quantile(x, {shares})", by="g"
    )
    expected = [np.nanquantile(x[:, g == k], shares, 1, method="inverted_cdf") for k in range(6)]
    assert_array_equal(found.estimate, np.transpose(expected, (2, 0, 1)))


def test_rounding_in_equal_weights_does_not_move_a_quantile():
    for size in (10, 1000, 100_000):
        x = np.random.default_rng(0).permutation(size) + 1.0
        for chunks in (None, size // 3):
            assert quantiles(x, np.full(size, 0.1), chunks)[2] == size / 2


@pytest.mark.parametrize("lazy", [False, True])
def test_variance_over_replicates(lazy):
    data = release(gaps=0)
    design = mx.Design("w", replicates="r", method="brr")
    found = mx.estimate(data.chunk(unit=40) if lazy else data, "median(x)", by="g", design=design)
    cell = data.isel(implicate=1, unit=(data.g == 10).values)
    medians = np.array([quantile(cell.x.values, w, 0.5) for w in [cell.w.values, *cell.r.values]])
    assert_allclose(found.variance.sel(g=10)[1], ((medians[1:] - medians[0]) ** 2).mean())


@pytest.mark.parametrize("most_uncompiled", [0, 1000])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2, 3]])
def test_equal_values_with_negative_weights_count_together(order, most_uncompiled, monkeypatch):
    monkeypatch.setattr(order_replicates, "_MOST_UNCOMPILED", most_uncompiled)
    r = ("replicate", "unit"), [[3.0, -2, 2, 1], [1, 0, 2, 1]]
    data = xr.Dataset({"x": ("unit", [1.0, 1, 2, 3]), "w": ("unit", [1.0, 0.5, 1.5, 1]), "r": r})
    design = mx.Design("w", replicates="r", method="brr")
    found = mx.estimate(data.isel(unit=order), "median(x)", design=design)
    assert (found.estimate.item(), found.variance.item()) == (2, 0)


@pytest.mark.parametrize("design", [None, mx.Design(strata="s")])
def test_woodruff_intervals_cover(design):
    x = np.random.default_rng(1).exponential(size=(1500, 300))
    data = xr.Dataset({"x": (("run", "unit"), x), "s": ("unit", np.arange(300) % 5)})
    found = mx.estimate(data, "quantile(x, 0.75)", design=design)
    covered = abs(found.estimate - np.log(4)) < 1.96 * np.sqrt(found.variance)
    assert 0.92 < covered.mean() < 0.97


def test_a_quantile_near_the_end_of_a_small_cell_is_flagged():
    found = mx.estimate(
        xr.Dataset({"x": ("unit", np.arange(20.0))}), ["median(x)", "quantile(x, 0.99)"]
    )
    assert found.flag.values.tolist() == [0, mx.Flag.TOO_FEW]
