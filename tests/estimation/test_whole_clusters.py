"""Clusters that are whole in their blocks give the numbers of clusters that are numbered."""

import pickle

import dask
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mixarray as mx
from mixarray.estimation.sample import cluster_layout as clusters
from mixarray.estimation.sample.binding import bind
from mixarray.estimation.sums import summation
from mixarray.estimation.sums.fused_linearization import FusedLinearization
from mixarray.execution import shuffle
from tests.estimation.plain import release
from tests.estimation.test_seam import assert_same_numbers

UNITS = 300
NARROW = ["mean(x)", "total(fixed)", "ratio(x, y)", "sd(x)", "mean(y)", "correlation(x, y)"]
ORDERS = ["sorted", "adjacent", "repeated in strata", "text", "scattered"]
DESIGNS = [
    mx.Design("w", cluster="home"),
    mx.Design("w", strata="area", cluster="home", fpc="homes", lonely="certainty"),
    mx.Design("patchy", strata=["area", "area > 3"], cluster="home", lonely="certainty"),
    mx.Design("v", strata="area", cluster="home", lonely="adjust", df="domain"),
]


def households(order, seed=0):
    rng, data = np.random.default_rng(seed), release(seed, units=UNITS)
    home = np.sort(rng.integers(UNITS // 3, size=UNITS))
    area = np.where(home == home[0], -1, home // 12)
    ids = {
        "adjacent": rng.permutation(UNITS)[home],
        "repeated in strata": home % 12,
        "text": np.array([f"h{k}" for k in home], object),
    }
    unsampled = (rng.random(data.x.shape) < 0.2) & data.x.isnull()
    data = data.assign(home=("unit", ids.get(order, home)), area=("unit", area))
    data = data.assign(full=data.y, homes=20 + data.area, patchy=data.v.where(~unsampled))
    data = data.assign(
        fixed=data.fixed.where(~unsampled.any("implicate")), y=data.y.where(~unsampled)
    )
    return data.isel(unit=rng.permutation(UNITS)) if order == "scattered" else data


def as_if_large(patch):
    for name in ("_LEAST_UNITS", "_LEAST_PAIRS", "_LEAST_PAIRS_SHUFFLED", "_LEAST_IN_CHUNK"):
        patch.setattr(clusters, name, 0)
    patch.setattr(clusters, "_SPAN", 70)
    patch.setattr(summation, "BLOCK_VALUES", 3000)
    patch.setattr(FusedLinearization, "state_bytes", 1)
    patch.setattr(shuffle, "_MOST_PARTS", 3)


@pytest.fixture
def large(monkeypatch):
    as_if_large(monkeypatch)


@settings(max_examples=12)
@given(
    st.sampled_from(ORDERS),
    st.sampled_from(DESIGNS),
    st.sampled_from([None, "g", "h"]),
    st.sampled_from([None, "y > 2", "area > 5"]),
    st.sampled_from([NARROW, NARROW, ["share(floor(x))", "median(x)"]]),
    st.sampled_from([None, None, 64]),
)
@example("scattered", DESIGNS[1], "g", None, NARROW, 64)
@example("sorted", DESIGNS[2], "h", None, NARROW, 64)
@example("sorted", DESIGNS[1], "g", "area > 5", NARROW, None)
@example("sorted", DESIGNS[2], "g", None, ["share(floor(y))"], 64)
@example("scattered", DESIGNS[3], "g", None, NARROW, None)
@example("adjacent", DESIGNS[0], None, "area > 99", NARROW, None)
def test_estimates(order, design, by, where, estimands, chunk):
    data, call = households(order), {"by": by, "where": where, "design": design}
    if design.weight != "patchy":
        estimands = [*estimands, "mean(full)", "count()", "share(h)", "share(g)"]
    expected = mx.estimate(data, estimands, **call)
    with pytest.MonkeyPatch.context() as patch:
        as_if_large(patch)
        found = mx.estimate(data.chunk(unit=chunk) if chunk else data, estimands, **call)
        assert_same_numbers(found, expected)


@pytest.mark.parametrize("chunk", [None, 100])
@pytest.mark.parametrize("order", ["sorted", "scattered"])
def test_regressions_and_panels(order, chunk, monkeypatch):
    data = households(order)
    data["z"] = data.y.expand_dims(year=2).copy() + np.arange(2 * UNITS).reshape(2, 1, UNITS) % 7
    calls = [
        lambda data: mx.regress(data, "x ~ y", design=DESIGNS[1]),
        lambda data: mx.estimate(data, "mean(z)", by="g", design=DESIGNS[1]),
    ]
    expected = [call(data) for call in calls]
    as_if_large(monkeypatch)
    for call, each in zip(calls, expected, strict=True):
        assert_same_numbers(call(data.chunk(unit=chunk) if chunk else data), each)


def test_other_calls_keep_each_row_with_its_values(monkeypatch):
    data = households("scattered")
    calibrated = mx.Design("w", cluster="home", calibrate={"g": {0: 200, 10: 250, 20: 220}})
    call = {"by": "g", "margins": True, "design_effect": True}
    calls = [
        lambda: mx.weights(data, DESIGNS[1]),
        lambda: mx.estimate(data, "mean(x)", by="h", design=calibrated),
        lambda: mx.estimate(data, ["gini(x)", "poverty_rate(y, 0.6)"], design=DESIGNS[1], **call),
        lambda: mx.estimate(data, "share(h)", design=DESIGNS[1], covariance="g", **call),
    ]
    expected = [each() for each in calls]
    as_if_large(monkeypatch)
    for each, numbers in zip(calls, expected, strict=True):
        assert_same_numbers(each(), numbers)


@pytest.mark.parametrize("order", ORDERS)
def test_only_scattered_clusters_are_moved(order, large):
    for data in (households(order), households(order).chunk(unit=41)):
        assert bind(data, design=DESIGNS[1])[0].row_groups.adjacent == (order != "scattered")


def test_one_stray_row_is_noticed(large):
    data = households("adjacent")
    data.home[-1] = data.home[0]
    assert not bind(data.chunk(unit=41), design=DESIGNS[0])[0].row_groups.adjacent


def test_a_cluster_can_outlast_a_chunk(monkeypatch):
    data = households("sorted")
    data.home[50:200] = data.home[50]
    expected = mx.estimate(data, NARROW, by="g", design=DESIGNS[0])
    as_if_large(monkeypatch)
    assert_same_numbers(
        mx.estimate(data.chunk(unit=40), NARROW, by="g", design=DESIGNS[0]), expected
    )


def test_a_missing_cluster_is_refused(large):
    data = households("sorted")
    with pytest.raises(mx.MixarrayError, match="cluster='home' is missing"):
        mx.estimate(data.assign(home=data.home.where(data.home > 2)), "mean(y)", design=DESIGNS[0])


def test_equal_weights_and_a_large_offset_lose_nothing(large):
    data = release(units=UNITS).assign(home=("unit", np.arange(UNITS) // 3))
    data["area"], design = data.home // 5, mx.Design("0.1", strata="area", cluster="home")
    found = mx.estimate(data, ["total(y)", "total(y + 1e8)"], design=design).variance
    np.testing.assert_allclose(found[:, 1], found[:, 0], 1e-6)


def test_the_shuffle_leaves_no_files_and_says_where_it_has_no_room(large, tmp_path):
    table = mx.estimate(households("scattered").chunk(unit=100), "mean(y)", design=DESIGNS[0])
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        table.compute(scheduler="sync")
        assert pickle.loads(pickle.dumps(shuffle.Spilled(b"rows"))).load() == b"rows"
    assert not list(tmp_path.iterdir())
    lost = dask.config.set({"temporary-directory": str(tmp_path / "absent")})
    with lost, pytest.raises(mx.MixarrayError, match="TMPDIR"):
        table.compute(scheduler="sync")
