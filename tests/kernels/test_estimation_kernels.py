"""The kernels of estimation, each beside plain NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mixarray.estimation.sums.bundles import row_layout
from mixarray.kernels import intrinsics, unsafe
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import (
    mean_sums,
    moment_sums,
    numbering,
)
from mixarray.kernels.estimation.influence_sums import add_influences
from mixarray.kernels.estimation.replicate_sums import REPLICATES_AT_ONCE, add_replicates

GROUPS = 4
# One observation, a tail shorter than a vector, and more than a tile.
SIZES = [1, 13, 2500]


def draw(size, versions=3, gaps=0.2):
    rng = np.random.default_rng(size)
    x = np.where(rng.random((versions, size)) < gaps, np.nan, rng.normal(5, 2, (versions, size)))
    w = rng.uniform(1, 3, size) * (rng.random(size) > 0.1)
    return x, read_only(w), read_only(rng.integers(-1, GROUPS, size), np.int32)


def flat(array, versions=3):
    starts = np.arange(versions) * (array.shape[-1] if array.ndim > 1 else 0)
    return read_only(array).reshape(-1), starts


def plain_rows(columns, w, code, second_order=False, shifts=None):
    """[shifts, n, Σw·f, Σw²·f·f'] of one version's groups, and each group's terms f."""
    rows = []
    for group in range(GROUPS):
        at = (code == group) & (w != 0) & ~np.isnan(columns).any(0)
        shift = columns[:, at.argmax()] if at.any() else np.zeros(len(columns))
        shift = shift if shifts is None else shifts[group]
        d = columns[:, at] - shift[:, None]
        products = [d[a] * d[b] for a in range(len(d)) for b in range(a, len(d)) if second_order]
        z = np.array([np.ones(at.sum()), *d, *products]) * w[at]
        rows.append([*shift, at.sum(), *z.sum(1), *(z @ z.T).ravel()])
    return np.array(rows)


def squared(columns, second_order):
    layout = row_layout([(columns, second_order)])
    return layout._replace(extra_width=len(layout.factors), squared=True)


@pytest.mark.parametrize("size", SIZES)
def test_sums_of_one_column(size):
    x, w, code = draw(size)
    state = unsafe.aligned_zeros(3, GROUPS, 8)
    mean_sums.add_by_version(state, size, flat(x), flat(w), flat(code))
    assert_allclose(state, [plain_rows(each[None], w, code) for each in x], atol=1e-9)


@pytest.mark.parametrize("versions", [3, 10])
@pytest.mark.parametrize("size", SIZES)
def test_versions_side_by_side_and_at_half_the_size(size, versions):
    x, w, code = draw(size, versions, gaps=0)
    expected = np.array([plain_rows(each[None], w, code) for each in x])
    work, state = unsafe.aligned_zeros(GROUPS * mean_sums.LANES_WIDTH), np.zeros(expected.shape)
    mean_sums.add_side_by_side(work, flat(x, versions), w, code)
    assert mean_sums.rows_from_lanes(state, work)
    assert_allclose(state, expected, atol=1e-9)
    work, six = unsafe.aligned_zeros(GROUPS * mean_sums.SIX_LANES_WIDTH), np.zeros(state[:6].shape)
    mean_sums.add_six_side_by_side(work, flat(x[:6], len(six)), w, code)
    assert mean_sums.rows_from_lanes(six, work)
    assert_array_equal(six, state[:6])

    of_weights, of_values, rows = (
        np.zeros((GROUPS, 4)),
        np.zeros((GROUPS, 4)),
        np.zeros((GROUPS, 8)),
    )
    mean_sums.add_weights(of_weights.reshape(-1), w, code)
    assert mean_sums.add_values(of_values.reshape(-1), read_only(x[0]), w, code)
    mean_sums.rows_from_quads(rows, of_weights, of_values)
    assert_allclose(rows, expected[0], atol=1e-9)


def test_a_gap_is_reported_by_the_kernels_that_cannot_skip_it():
    x, w, code = draw(200)
    work = unsafe.aligned_zeros(GROUPS * mean_sums.LANES_WIDTH)
    mean_sums.add_side_by_side(work, flat(x), w, code)
    assert not mean_sums.rows_from_lanes(np.zeros((3, GROUPS, 8)), work)
    assert not mean_sums.add_values(np.zeros(4 * GROUPS), read_only(x[0]), w, code)


@pytest.mark.parametrize("bad", [None, -1, np.nan, np.inf])
def test_usable_weights(bad):
    assert mean_sums.all_usable(read_only([0.0, 2.0, bad or 1.0])) == (bad is None)


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_sums_of_three_columns(size, second_order):
    x, w, code = draw(size)
    expected = plain_rows(x, w, code, second_order)
    state, (values, starts) = np.zeros((1, *expected.shape)), flat(x)
    rows = (values, starts[:, None].copy()), flat(w, 1), flat(code, 1)
    moment_sums.add_moments(state, squared(3, second_order), size, *rows)
    assert_allclose(state[0], expected, atol=1e-8)


@pytest.mark.parametrize(("count", "second_order"), [(1, False), (2, True)])
def test_merged_halves_are_the_whole(count, second_order):
    x, w, code = draw(60, count)
    layout, whole = squared(count, second_order), plain_rows(x, w, code, second_order)
    general, tuned, places = (
        np.zeros((1, *whole.shape)),
        np.zeros((1, GROUPS, 8)),
        np.arange(GROUPS),
    )
    for at in (slice(5), slice(5, None)):
        part = plain_rows(x[:, at], w[at], code[at], second_order)[None]
        moment_sums.merge_rows(general, layout, places, part, layout, False)
        if count == 1:
            mean_sums.merge_means(tuned, places, part)
    assert_allclose(general[0], whole, atol=1e-8)
    assert count > 1 or np.allclose(tuned[0], whole)


def test_linearized_variances():
    x, w, code = draw(80, 1)
    rows, rng = plain_rows(x, w, code)[None], np.random.default_rng(0)
    gradient, scale, centring = (
        rng.normal(size=(2, 1, GROUPS)),
        np.array([[1.5]]),
        np.array([[1 / 80]]),
    )
    own = gradient[0, 0, code] + gradient[1, 0, code] * (x[0] - rows[0, code, 0])
    z = np.nan_to_num(w * own) * (code == np.arange(GROUPS)[:, None])
    tuned, general, totals = (np.zeros((1, GROUPS, 1)) for _ in range(3))
    mean_sums.linearize_means(tuned, gradient, rows, scale, centring)
    estimands = np.zeros((1, 2), int), gradient, np.array([[0, 2, 0]])
    strata = np.arange(GROUPS), np.zeros(GROUPS, int), scale, centring
    moment_sums.add_linearized(general, totals, *estimands, rows, rows, squared(1, False), *strata)
    assert_allclose([tuned.ravel(), general.ravel()], [1.5 * 80 * z.var(1)] * 2)
    assert_allclose(totals.ravel(), z.sum(1))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("size", SIZES)
def test_sums_under_replicate_weights(size, order):
    x, _, code = draw(size, 1)
    weights = np.array(np.random.default_rng(0).normal(2, 2, (size, 20)), order=order)
    layout = row_layout([(1, False)])._replace(extra_width=32)
    state, (values, starts) = np.zeros((1, GROUPS, layout.extra + 64)), flat(x, 1)
    state[..., 0] = 4
    places = unsafe.column_addresses([weights], REPLICATES_AT_ONCE)
    add_replicates(state, layout, (values, starts[None]), code, *places, np.uint64([0, 1, 1, 1]))
    inside = (code == np.arange(GROUPS)[:, None]) & ~np.isnan(x)
    expected = np.stack([inside, np.where(inside, x - 4, 0)], 1) @ weights
    assert_allclose(
        state[0, :, layout.extra :].reshape(GROUPS, 2, 32)[..., :20], expected, atol=1e-9
    )


@pytest.mark.parametrize("every_pair", [False, True])
def test_sums_of_influence_values(every_pair):
    x, w, code = draw(200)
    columns = np.int32([2, 0, 1])
    present, totals = np.zeros((1, GROUPS, 3), np.int32), np.zeros((1, GROUPS, 3))
    products = np.zeros((1, GROUPS, 2, 3 if every_pair else 2))
    each = np.broadcast_to(columns[:, None, None], (3, 1, 200))
    add_influences(present, totals, products, x[:, None], each, w[None], code[None])
    for group in range(GROUPS):
        z = (x * w)[np.argsort(columns)][:, (code == group) & (w != 0)]
        assert_array_equal(present[0, group], (z == z).sum(1))
        z = np.nan_to_num(z)
        matrix = (z @ z.T)[:2]
        assert_allclose(totals[0, group], z.sum(1))
        assert_allclose(
            products[0, group], matrix if every_pair else np.c_[matrix.diagonal(), matrix[:, 2]]
        )


def test_numbering():
    values = read_only([7.0, np.nan, 3, 7, 5])
    codes, seen = np.empty(5, np.int32), np.zeros(5, bool)
    for unfit in (values + 0.5, values - 1, values + 1, values * np.inf):
        assert not numbering.number_from(read_only(unfit), 3, codes, seen.copy())
    assert numbering.number_from(values, 3, codes, seen)
    numbering.renumber(codes, np.cumsum(seen, dtype=np.int32) - 1)
    assert codes.tolist() == [2, -1, 0, 2, 1]

    words = read_only(np.random.default_rng(0).integers(90, size=(9000, 2)), np.uint64)
    codes = np.empty(9000, np.int32)
    first = numbering.number_rows(words, codes)
    assert_array_equal(first, np.sort(np.unique(words, axis=0, return_index=True)[1]))
    assert_array_equal(words[first][codes], words)


def test_a_vector_past_the_end_is_caught_when_bounds_are_checked():
    @numba.njit(boundscheck=True)
    def double(array, at):
        like = intrinsics.pack((2.0, 2.0))
        intrinsics.store(array, at, intrinsics.multiply(intrinsics.load(array, at, like), like))

    padded = np.ones(4)
    double(padded[:3], 1)
    assert padded.tolist() == [1, 2, 2, 1]
    with pytest.raises(IndexError):
        double(padded[:3], 2)
