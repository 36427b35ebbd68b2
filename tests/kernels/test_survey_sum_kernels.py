"""The kernels for clusters, for two columns and for runs of replicates, beside plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import cluster_sums, numbering, replicate_runs
from mixarray.kernels.estimation.two_column_sums import add_two_columns
from tests.kernels.test_estimation_kernels import GROUPS, SIZES, draw, flat, plain_rows

SIZE, STRATUM_SIZE = 2500, 20
# Clusters of five in strata of four. The first stratum is open, and has rows of its own.
IS_CLOSED = np.arange(SIZE // STRATUM_SIZE) > 0
RUNS = cluster_sums.StratumRuns(
    np.arange(0, SIZE + 1, 5),
    np.arange(0, SIZE // 5 + 1, 4),
    GROUPS,
    2,
    IS_CLOSED.astype(np.int32),
    read_only(1.5 * IS_CLOSED),
    read_only(0.25 * IS_CLOSED),
)


def plain_products(terms, counted, is_closed):
    """Σt, Σtt' (for closed strata, centred and scaled) and the number of clusters."""
    t = np.where(counted[:, None], terms, 0).reshape(-1, 4, 5, terms.shape[1]).sum(2)
    t = t[is_closed == IS_CLOSED]
    own = np.sqrt(1.5) * (t - t.mean(1, keepdims=True)) if is_closed else t
    return t.sum((0, 1)), np.einsum("hia,hib->ab", own, own), np.count_nonzero(t[..., 0])


@pytest.mark.parametrize(
    ("kind", "features"), [("VERSIONS", 2), ("SQUARES", 3), ("TWO_COLUMNS", 3), ("TWO_COLUMNS", 6)]
)
def test_squares_of_clusters(kind, features):
    x, w, code = draw(SIZE, 6, gaps=0 if kind == "VERSIONS" else 0.2)
    x = read_only(x[{"VERSIONS": range(6), "SQUARES": [0] * 6}.get(kind, [0, 1] * 3)])
    width = 4 if features == 3 else 8
    running, clusters = np.zeros((2 * GROUPS, 2, width)), np.zeros(2 * GROUPS)
    sums = np.zeros((2, 2 * GROUPS, 1 + features, width))
    inputs = tuple(x), getattr(cluster_sums, kind), w, code, RUNS, (0.0,) * width
    cluster_sums.add_clusters(running, *sums, clusters, *inputs)
    for row in range(2 * GROUPS):
        cell, is_closed = divmod(row, 2)
        a, b = x[:2] - running[row, 0, 2:4, None]
        d = {"VERSIONS": x[: width - 2] - running[row, 0, 2:, None], "SQUARES": [a, a * a]}
        d = d.get(kind, [a, b, a * a, a * b, b * b, 0 * a][: width - 2])
        terms = np.array([np.ones(SIZE), w, *(w * each for each in d)]).T
        counted = (code == cell) & (w != 0) & ~np.isnan(x).any(0)
        totals, products, count = plain_products(terms, counted, is_closed)
        last = [products.diagonal()] if kind == "VERSIONS" else products[2 : 1 + features]
        assert_allclose(sums[is_closed, row], [totals, products[1], *last], atol=1e-6)
        assert clusters[row] == count and not sums[1 - is_closed, row].any()


def test_squares_of_clusters_by_level():
    _, w, cell = draw(SIZE)
    level = np.random.default_rng(1).integers(3, size=SIZE)
    code = read_only(np.where(cell < 0, -1, 3 * cell + level), np.int32)
    parent = np.arange(2 * GROUPS, dtype=np.uint32).reshape(-1, 1, 2).repeat(3, 1).ravel()
    rows = np.zeros((6 * GROUPS, 8))
    cluster_sums.add_level_clusters(rows, parent, w, code, RUNS._replace(codes=3 * GROUPS))
    for group, is_closed in np.ndindex(GROUPS, 2):
        at, own = level == np.arange(3)[:, None], rows.reshape(GROUPS, 3, 2, 8)[group, :, is_closed]
        terms = np.array([w, *at, *(w * at)]).T
        totals, products, count = plain_products(terms, (cell == group) & (w != 0), is_closed)
        expected = [totals[1:4], totals[4:], products[0, 4:], products.diagonal()[4:]]
        assert_allclose(own.T[[0, 2, 3, 4]], expected, atol=1e-8)
        assert own[:, cluster_sums.CLUSTERS].sum() == count


@pytest.mark.parametrize(("columns", "features"), [(1, 3), (2, 3), (2, 6)])
@pytest.mark.parametrize("size", SIZES)
def test_sums_of_two_columns(size, columns, features):
    x, w, code = draw(size, columns)
    lanes = (0.0,) * (4 if features == 3 else 8)
    rows, x = np.zeros((GROUPS, 2 + features, len(lanes))), read_only(x)
    add_two_columns(rows, x[0], x[-1], columns == 1, w, code, lanes)
    sums = rows[:, 1:, 1 : 1 + features].reshape(GROUPS, -1)
    expected = plain_rows(x, w, code, second_order=features > columns + 1)
    assert_allclose(np.c_[rows[:, 0, :columns], rows[:, 1, 0], sums], expected, atol=1e-7)


def test_replicate_sums_down_runs():
    x, _, code = draw(2501, 2)
    code = read_only(np.where(code < 0, -1, np.sort(code.clip(0))), np.int32)
    edges, weights = np.full(GROUPS + 1, 2501), np.random.default_rng(0).normal(size=(6, 2501))
    assert replicate_runs.find_runs(code, edges[:2].copy()) == -1
    assert replicate_runs.find_runs(code, edges[:-1]) == GROUPS
    (values, starts), out = flat(x, 2), np.zeros((GROUPS, 4, 6))
    lines = values, starts.repeat(2), np.full((GROUPS, 4), 4.0), np.array([True, False] * 2)
    places = weights.ctypes.data + weights.strides[0] * np.arange(9).clip(0, 5)
    replicate_runs.add_runs(out, *lines, code, edges, places)
    terms = np.stack([x == x, np.nan_to_num(x - 4)], 1).reshape(4, -1)
    inside = code == np.arange(GROUPS)[:, None, None]
    assert_allclose(out, inside * terms @ weights.T, atol=1e-9)


def test_crossing_and_sorting_codes():
    first, out = draw(200)[2], np.empty(200, np.int32)
    second = read_only(first[::-1])
    numbering.cross(out, first, second, GROUPS)
    assert_array_equal(out, np.where(np.minimum(first, second) < 0, -1, first * GROUPS + second))
    codes, places, moved = read_only(first + 1), np.empty(200, int), np.empty(200, np.uint64)
    numbering.sorted_places(places, codes, np.searchsorted(np.sort(codes), np.arange(GROUPS + 1)))
    numbering.scatter(moved, read_only(np.arange(200), np.uint64), places)
    assert_array_equal(moved, np.argsort(codes, kind="stable"))
