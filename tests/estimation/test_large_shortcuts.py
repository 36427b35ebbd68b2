"""The shortcuts that only large data take give the numbers of the plain ways."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mixarray as mx
from mixarray.core.codes import cross_codes
from mixarray.estimation.sample.value_codes import crossed, factorize
from mixarray.estimation.sums import bundles, fused_replication, level_shares
from tests.estimation.plain import release
from tests.estimation.test_chunks import DESIGNS
from tests.estimation.test_seam import assert_same_numbers

RNG = np.random.default_rng(0)
TEXTS = [f"näme {k}" for k in RNG.integers(50, size=40_000)]


@pytest.mark.parametrize(
    "values",
    [
        np.r_[1, -7, RNG.integers(9, size=20_000)],
        np.r_[1, 10**6, RNG.integers(9, size=20_000)],
        np.r_[1, 0.5, RNG.integers(9, size=20_000)],
        RNG.integers(-(2**40), 2**40, size=20_000).repeat(2),
        RNG.integers(-(2**63), 2**63, size=100),
        np.int8([-128, 127, 0]),
        np.uint64([2**64 - 1, 0]),
        np.array([0, 1, np.inf]),
        np.array(TEXTS, object),
        np.array([*TEXTS, "", "\x01", "a\x01", "a" * 8, "a" * 9, "é" * 31, ""], object),
        np.array([*TEXTS, "a" * 64, "a" * 65], object),
        np.array([*TEXTS, "", "a\0", "a\0b", "a"], object),
    ],
)
def test_values_are_numbered_as_numpy_does(values):
    codes, levels = factorize(values)
    expected = np.unique(values, return_inverse=True)
    assert levels.tolist() == expected[0].tolist()
    assert_array_equal(codes, expected[1])


def test_missing_text_among_separate_strings():
    codes, levels = factorize(np.array([*TEXTS, None, np.nan], object))
    assert levels[codes[:-2]].tolist() == TEXTS and codes[-2:].tolist() == [-1, -1]


@pytest.mark.parametrize(
    "shapes", [[(70_000,)] * 3, [(1, 30_000), (3, 30_000), ()], [(1, 9000, 1), (2, 1, 5), (5,)]]
)
def test_large_codes_are_crossed_as_small_ones(shapes):
    codes = [np.asarray(RNG.integers(-1, 4, size=shape), np.int32) for shape in shapes]
    assert_array_equal(crossed(codes, [4, 5, 6]), cross_codes(codes, [4, 5, 6]))


@pytest.mark.parametrize("chunked", [False, True])
def test_replicates_down_runs_of_cells(chunked, monkeypatch):
    data = release(units=3000).sortby("g")
    data = data.map(lambda v: v.copy(data=np.ascontiguousarray(v)), keep_attrs=True)
    data.r[2, 100] = np.nan
    call = {"estimands": ["mean(x)", "total(y)", "count()"], "by": "g", "design": DESIGNS[4]}
    expected = [mx.estimate(data, **call, where=where) for where in (None, "fixed > 0", "y > 2")]
    monkeypatch.setattr(fused_replication, "_LEAST_ROWS", 0)
    data = data.chunk(unit=1700) if chunked else data
    for each, where in zip(expected, (None, "fixed > 0", "y > 2"), strict=True):
        assert_same_numbers(mx.estimate(data, **call, where=where), each)


def test_margins_of_very_many_cells(monkeypatch):
    data, call = release(units=900), {"by": ["g", "cluster"], "design": mx.Design("w")}
    expected = mx.estimate(data, "mean(y)", margins=True, **call)
    monkeypatch.setattr(bundles, "GROUPS_IN_CACHE", 0)
    assert_same_numbers(mx.estimate(data, "mean(y)", margins=True, **call), expected)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_shares_of_levels_are_the_means_of_conditions(design, monkeypatch):
    monkeypatch.setattr(level_shares, "_VALUES_AT_ONCE", 1)
    data = release()
    data["k"] = (data.x // 0.7).clip(0, 3).where(data.g > 0, 1)
    call = {"by": "g", "design": design, "margins": True, "design_effect": True}
    found = mx.estimate(data, "share(k)", **call)
    assert_same_numbers(found, mx.estimate(data, [f"mean(k == {k})" for k in range(4)], **call))
    assert_allclose(found.variance.sel(g=0), 0, atol=0)
