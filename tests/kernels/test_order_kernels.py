"""The kernels of order statistics, each beside plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mixarray.estimation.estimands.cell_rows import PaddedLayout
from mixarray.estimation.estimands.sorted_cells import BinnedCells, SortedCells, needed_weight
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import order_influence, quantile_search, replicate_order
from mixarray.kernels.unsafe import column_addresses
from tests.kernels.test_estimation_kernels import GROUPS, SIZES, draw, flat

SHARES = np.array([0, 0.1, 0.5, 0.5, np.nan, 0.97, 1])
VALUES = st.one_of(st.integers(-2, 2).map(float), st.floats())


def plain_quantiles(x, w, shares):
    order = np.argsort(x)
    reached = np.where(x == x, w, 0)[order].cumsum()
    needed = needed_weight(shares, reached[-1])
    return np.where(needed == needed, x[order][(reached >= needed[:, None]).argmax(1)], np.nan)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_each_cell_becomes_a_row(size, compiled):
    (x,), _, code = draw(size, 1, gaps=0)
    layout = PaddedLayout(code, GROUPS, compiled)
    padded = layout.padded(x, np.nan)
    rows = {k: row for m in layout.matrices for k, row in zip(m.keys, m.of(padded), strict=True)}
    assert set(rows) == set(code) - {-1}
    for key, row in rows.items():
        assert_array_equal(row[row == row], x[code == key])


def check_quantiles(x, w):
    for rows in (BinnedCells(x, w), SortedCells.of(x, w, True), SortedCells.of(x, w, False)):
        limits, reached = rows.reaching(needed_weight(SHARES, rows.weight))
        assert_array_equal(limits, [plain_quantiles(row, w[0], SHARES) for row in x])
        at_most = (x[:, None] <= limits[..., None]) @ w[0]
        assert_allclose(reached[limits == limits], at_most[limits == limits])
        assert_array_equal(rows.n[:, 0], ((x == x) & (w != 0)).sum(1))


@pytest.mark.parametrize("size", SIZES)
def test_selection_and_sorting_find_the_quantiles(size):
    x, w, _ = draw(size)
    check_quantiles(np.stack([x[0], x[1].round(), np.exp(5 * x[2]), np.sort(x[0])]), w[None])


@given(st.lists(st.tuples(VALUES, st.integers(0, 3)), min_size=1, max_size=60))
def test_they_take_any_floats(pairs):
    x, w = np.array(pairs, float).T
    with np.errstate(all="ignore"):
        check_quantiles(x[None], w[None])


@pytest.mark.parametrize("compiled", [False, True])
def test_leads(compiled):
    x, w, _ = draw(50)
    sums = SortedCells.of(x, w[None], compiled).sums
    leads, counted = np.nan_to_num(x[..., None] - x[:, None]).clip(0) @ w, (x == x) & (w > 0)
    assert_allclose(sums.leads[counted], leads[counted], atol=1e-12)
    assert_allclose(sums.pairs[:, 0], leads @ w)


def plain_influence(line, x, leads):
    level, slope, factor, jump, bend, limit = line
    return level + slope * x + factor * leads + (jump + bend * x) * (x <= limit)


def test_influence_values():
    x, leads, code = draw(200, 1)
    lines, out = np.random.default_rng(0).normal(5, 1, (1, GROUPS, 6)), np.empty(x.shape)
    rows = (flat(each, 1) for each in (x, leads, code))
    order_influence.influence_values(out, read_only(lines), *rows)
    assert_allclose(out, plain_influence(lines[0, code.clip(0)].T, x, leads))


@pytest.mark.parametrize("size", [1, 4, 500, 501, 700])
def test_spread_over_strata_and_clusters(size):
    (x, w, _), rng = draw(size, 2), np.random.default_rng(0)
    clusters = np.sort(rng.integers(size // 3 + 1, size=size))
    strata, factors = clusters // 40, rng.normal(size=(2, 7, 2))
    ends = 3 * strata + (np.diff(clusters, append=-1) != 0) + (np.diff(strata, append=-1) != 0)
    ends, table = read_only(ends[None], np.uint32), np.zeros((2, 7, 3, 4))
    table[..., 1:, 0], table[..., 2, 1] = factors[..., :1], factors[..., 1]
    table[..., 0, 2] = table[..., :2, 3] = 1
    lines, leads = rng.normal(5, 1, (2, 2, 6, 4)), rng.normal(size=x.shape)
    lines[:, 1, [1, 2, 4]] = 0
    spread, count = np.zeros((2, 2, 4)), np.empty((2, 1), np.int64)
    inputs = [read_only(each) for each in (lines, x, w[None], leads)]
    order_influence.design_spread(
        spread, *inputs, ends, table.reshape(2, -1, 4), np.array([1, 0]), True
    )
    order_influence.count_to_two(count, *inputs[1:3], ends)
    for row, group, lane in np.ndindex(spread.shape):
        z = np.nan_to_num(w * plain_influence(lines[row, group, :, lane], x[row], leads[row]))
        (a, b), totals = factors[1 - row].T, np.bincount(clusters, z)
        expected = a[np.arange(len(totals)) // 40] @ totals**2 + b @ np.bincount(strata, z, 7) ** 2
        assert_allclose(spread[row, group, lane], expected)
        assert count[row, 0] == min(len(set(clusters[z != 0])), 2)


@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize("size", [1, 13, 300])
def test_sums_under_replicate_weights(size, negative):
    rng, lanes, shares = np.random.default_rng(0), replicate_order.LANES, np.array([0.2, 0.7])
    x, order = np.sort(rng.normal(size=size)), rng.permutation(size).astype(np.uint32)
    weights = rng.uniform(-0.5 * (negative and size > 1), 2, (size, lanes))
    (limits, shortfalls), overall = np.empty((2, 1, lanes, 2)), np.empty((3, 1, lanes))
    inputs = map(read_only, (x[None], order[None], weights, shares, np.zeros((2, 1, lanes))))
    replicate_order.replicate_order_sums(limits, shortfalls, overall, *inputs, True, negative)
    for lane, w in enumerate(weights[order].T):
        q = plain_quantiles(x, w, shares)
        assert_array_equal(limits[0, lane], q)
        assert_allclose(shortfalls[0, lane], np.minimum(x - q[:, None], 0) @ w, atol=1e-12)
        assert_allclose(overall[:, 0, lane], [w.sum(), w @ x, w @ abs(x[:, None] - x) @ w / 2])


def test_columns_of_any_layout_are_copied_side_by_side():
    matrix, out = np.arange(35.0).reshape(5, 7), np.zeros((3, 9))
    columns = [matrix[:, :2], np.asfortranarray(matrix)[:, 2:]]
    replicate_order.copy_columns(out, column_addresses(columns, 1)[0], 2)
    assert_array_equal(out, np.c_[matrix[2:], np.zeros((3, 2))])


def test_brackets():
    x, w, code = draw(500, 1)
    value, brackets = read_only(x[0]), np.tile([4.0, 7.0], (GROUPS, 1, 1))
    within = (code >= 0) & (value >= 4) & (value <= 7)
    places, bins = np.empty(500, np.int64), np.tile([0, 0, np.inf, -np.inf], (GROUPS, 1, 5, 1))
    count = quantile_search.find_inside(places, np.r_[[[np.nan] * 2], brackets[:, 0]], value, code)
    assert_array_equal(places[:count], np.flatnonzero(within))
    scales = np.empty((GROUPS, 1, 4), np.int64)
    quantile_search.bin_scales(scales[:, 0], brackets[:, 0], 3)
    quantile_search.add_to_bins(bins, scales, np.array([0]), value, w, code)
    for group, place in np.ndindex(GROUPS, 3):
        at = within & (w != 0) & (code == group) & (np.minimum(value - 4, 2.5) // 1 == place)
        assert_allclose(
            bins[group, 0, place + 1], [w[at].sum(), at.sum(), min(value[at]), max(value[at])]
        )
    outside = [w[(code >= 0) & beyond].sum() for beyond in (value < 4, value > 7)]
    assert_allclose(bins[:, 0, [0, -1], 0].sum(0), outside)
