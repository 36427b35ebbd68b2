import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mixarray as mx
from tests.evaluation.making import release, survey


def interval(lower, upper):
    return xr.Dataset({"estimate": (lower + upper) / 2, "lower": lower, "upper": upper})


@pytest.mark.parametrize(
    ("first", "second", "overlap", "covers"),
    [
        ((0, 4), (0, 4), 1, 1),
        ((0, 4), (1, 3), 0.75, 1),
        ((0, 4), (3, 5), 0.375, 0),
        ((0, 4), (9, 11), 0, 0),
        ((0, 4), (2, 2), 0, 1),
        ((2, 2), (2, 2), 1, 1),
        ((2, 2), (1, 5), np.nan, 1),
        ((0, 4), (np.nan, np.nan), np.nan, np.nan),
    ],
)
def test_known_intervals(first, second, overlap, covers):
    found = mx.interval_overlap(interval(*first), interval(*second))
    np.testing.assert_equal([found.overlap.item(), found.covers.item()], [overlap, covers])


@given(*[st.floats(-50, 50), st.floats(0.01, 50)] * 2)
def test_overlap_is_symmetric_and_bounded(a, width_a, b, width_b):
    first, second = interval(a, a + width_a), interval(b, b + width_b)
    forth = mx.interval_overlap(first, second).overlap.item()
    assert 0 <= forth <= 1
    assert forth == pytest.approx(mx.interval_overlap(second, first).overlap.item())


def test_a_transform_of_one_side_is_applied_to_the_other():
    frames = [survey(seed=seed) for seed in range(4)]
    original, synthetic = mx.read(frames[0]), release(frames[1:])
    original, synthetic = (mx.estimate(each, "mean(age / 50)") for each in (original, synthetic))
    plain = mx.interval_overlap(original, synthetic)
    ratios = mx.pool(synthetic, transform="exp")
    found = mx.interval_overlap(original, ratios)
    for name in ("original", "original_lower", "synthetic", "synthetic_upper"):
        np.testing.assert_allclose(found[name], np.exp(plain[name]))
    np.testing.assert_allclose(mx.interval_overlap(ratios, synthetic).overlap, 1)
    with pytest.raises(mx.MixarrayError, match="different scales"):
        mx.interval_overlap(mx.pool(original, rule="complete"), ratios)


def test_regression_against_statsmodels():
    smf = pytest.importorskip("statsmodels.formula.api")
    formula, frames = "income ~ age + region", [survey(seed=seed) for seed in range(4)]
    found = mx.interval_overlap(
        mx.regress(mx.read(frames[0]), formula), mx.regress(release(frames[1:]), formula)
    )
    fits = [smf.ols(formula, frame).fit() for frame in frames]
    terms = found.estimand.values
    low, high = fits[0].t_test(np.eye(4), use_t=False).conf_int().T
    order = fits[0].params.index.get_indexer(terms)
    pooled = mx.pool(mx.regress(release(frames[1:]), formula))
    np.testing.assert_allclose(found.synthetic, np.mean([f.params[terms] for f in fits[1:]], 0))
    low, high, lower, upper = low[order], high[order], pooled.lower.values, pooled.upper.values
    shared = np.minimum(high, upper) - np.maximum(low, lower)
    np.testing.assert_allclose(
        found.overlap, (shared / (high - low) + shared / (upper - lower)) / 2
    )
    np.testing.assert_allclose(
        found.standardized_difference,
        (found.synthetic - found.original) / fits[0].bse[terms].values,
    )


@pytest.mark.parametrize("rule", ["missing", "partial", "population_partial"])
def test_a_copy_overlaps_wholly(rule):
    data = mx.read(survey(40))
    copies = data.expand_dims(implicate=3).assign_attrs(rule=rule)
    wanted = ["mean(age)", "correlation(age, income)"]
    found = mx.interval_overlap(mx.estimate(data, wanted), mx.tabulate(copies, wanted))
    np.testing.assert_allclose(found.overlap, 1)


@pytest.mark.parametrize("cells", ["dense", "observed"])
def test_cells_are_matched_by_label(cells):
    frame = survey()
    other = frame.assign(region=frame.region.replace("north", "yonder"))
    options = {"by": ["region", "retired"], "cells": cells, "margins": True}
    with pytest.warns(mx.MixarrayWarning, match="empty"):
        found = mx.interval_overlap(
            mx.estimate(mx.read(frame), "mean(age)", **options),
            mx.tabulate(release([other, other]), "mean(age)", **options),
        )
    rows = found.to_dataframe().reset_index()
    absent = rows.region.isin(["north", "yonder"])
    assert absent.sum() == 6 and len(rows) == 15
    assert rows.overlap[absent].isna().all() and (rows.flag[absent] == mx.Flag.EMPTY.value).all()
    np.testing.assert_allclose(rows.overlap[~absent], 1)


def test_bad_calls():
    data, copies = mx.read(survey()), release([survey()] * 2)
    table = mx.estimate(data, "mean(age)")
    for other, options, message in [
        (copies, {}, "use mx.utility"),
        (mx.tabulate(copies, "mean(age)", level=0.9), {"level": 0.95}, "one level"),
        (mx.tabulate(copies, "mean(age)", by="region"), {}, "same by="),
        (mx.tabulate(copies, "mean(income)"), {}, "same labels"),
        (mx.estimate(copies.drop_attrs(), "mean(age)"), {}, "never guessed"),
    ]:
        with pytest.raises(mx.MixarrayError, match=message):
            mx.interval_overlap(table, other, **options)
