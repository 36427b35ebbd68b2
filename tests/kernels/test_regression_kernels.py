"""The kernels behind regressions, each against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import (
    cross_products,
    glm_likelihoods,
    replicate_products,
    tile_moments,
)
from mixarray.kernels.estimation.influence_sums import add_scaled
from mixarray.kernels.estimation.narrow_products import WORK_WIDTH, add_narrow_products
from mixarray.kernels.linalg import least_squares
from mixarray.kernels.unsafe import aligned_zeros, column_addresses

CELLS, LEVELS = 3, 4


class Matrix:
    """`x` is all of it: the constant, dense columns far from 0, and two groups of indicators."""

    def __init__(self, dense, size=150, groups=2, seed=0):
        rng = np.random.default_rng(seed)
        numbers, values = rng.normal(50, 1, (dense - 1, size)), rng.normal(size=(groups, size))
        numbers[0, 5::17] = np.nan
        places = (
            dense + LEVELS * np.arange(groups)[:, None] + rng.integers(LEVELS, size=values.shape)
        )
        self.stored = np.vstack([numbers, values, places])
        self.addresses = self.stored.ctypes.data + 8 * size * np.arange(len(self.stored))[None]
        self.x = np.c_[np.ones(size), numbers.T, np.zeros((size, groups * LEVELS))]
        self.x[np.arange(size), places] = values
        self.cells = rng.integers(-1, CELLS, size, np.int32)
        self.cells[size // 2 :].sort()
        self.weights = rng.choice([0, 1, 2.5], size)
        self.used = np.where(np.isnan(numbers[0]), -1, self.cells)
        self.dense, self.size, self.width = dense, size, self.x.shape[1]
        self.rows = [(read_only(a), np.zeros(1, np.int64)) for a in (self.cells, self.weights)]

    def products(self, weights):
        rows = [self.used == cell for cell in range(CELLS)]
        return np.array([self.x[at].T * weights[at] @ self.x[at] for at in rows])

    def state(self, *lead):
        return aligned_zeros(*lead, self.width + 1, self.width + -self.width % 8)

    def summed(self, narrow=False):
        state, tallies = self.state(1, CELLS), np.zeros((1, CELLS, 3))
        block = (self.size, self.addresses, self.dense, *self.rows)
        if narrow:
            add_narrow_products(state, tallies, *block, True, aligned_zeros(CELLS * WORK_WIDTH))
        else:
            cross_products.add_dense_products(state, tallies, *block, True)
        cross_products.add_indicator_products(state, *block)
        return state, tallies


def unshifted(state):
    width = state.shape[-2] - 1
    upper = np.triu(state[..., 1:, :width])
    back = np.eye(width) + state[..., 0, :width, None] * np.eye(width)[0]
    return back @ (upper + np.triu(upper, 1).swapaxes(-1, -2)) @ back.swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("dense", "narrow"), [(2, True), (8, True), (3, False), (9, False), (16, False)]
)
@pytest.mark.parametrize("groups", [0, 2])
def test_products(dense, narrow, groups):
    matrix = Matrix(dense, groups=groups)
    state, tallies = matrix.summed(narrow)
    assert_allclose(unshifted(state[0]), matrix.products(matrix.weights), atol=1e-9)
    assert_array_equal(tallies[0, :, 0], np.bincount(matrix.used + 1, matrix.weights > 0)[1:])


def test_merging_restates_the_shifts():
    parts = [Matrix(4, seed=seed) for seed in range(3)]
    total = parts[0].state(1, CELLS, 1)
    for part in parts:
        cross_products.merge_products(total, np.arange(CELLS), part.summed()[0][:, :, None].copy())
    assert_allclose(unshifted(total[0, :, 0]), sum(p.products(p.weights) for p in parts), atol=1e-9)


def test_roots_and_their_solutions():
    matrix = Matrix(4, 400, groups=1)
    places, roots = np.array([0, 4, 5, 6, 7, 1, 2, 3]), np.empty((CELLS, 8, 8))
    least_squares.write_roots(roots, matrix.summed()[0][0], places, False)
    products = matrix.products(matrix.weights)[:, places][:, :, places]
    assert_allclose(roots, np.linalg.cholesky(products).swapaxes(1, 2), atol=1e-8)
    chosen = np.array([5, 1, 3])
    out = [np.zeros((CELLS, *shape)) for shape in ((3,), (3, 3), (2,))]
    status = np.zeros((CELLS, 3), np.int8)
    least_squares.solve_roots(*map(read_only, (roots, chosen, np.zeros(3, bool))), *out, status)
    inverse, right = np.linalg.inv(products[:, chosen][:, :, chosen]), products[:, chosen, -1]
    assert_allclose(out[0], np.einsum("cab,cb->ca", inverse, right))
    assert_allclose(out[1] @ out[1].swapaxes(1, 2), inverse)
    assert_allclose(out[2].T, [fitted := (out[0] * right).sum(1), products[:, -1, -1] - fitted])
    assert not status.any()


def test_predictors_and_working_values():
    matrix, rng = Matrix(4), np.random.default_rng(1)
    beta = rng.normal(size=(1, CELLS, matrix.width)) * (np.arange(matrix.width) != 3)
    out, used = np.empty((3, 1, matrix.size)), np.empty((1, matrix.size), np.int32)
    active = read_only(np.array([[True, False, True]]))
    cross_products.write_predictors(
        out, used, matrix.addresses, 4, *matrix.rows, read_only(beta), active
    )
    assert_array_equal(used[0], np.where(matrix.used == 1, -1, matrix.used))
    expected = [matrix.x[:, 3], (matrix.x * beta[0, used[0]]).sum(1), matrix.weights]
    assert_allclose(out[:, 0], np.where(used >= 0, expected, 0))

    terms, tallies = rng.uniform(1, 2, out.shape), np.zeros((1, CELLS, 3))
    information, score, likelihood = terms[:, 0] * (counted := out[2, 0] > 0)
    cross_products.to_working(terms, used, out[2], tallies)
    assert_allclose(terms[:2, 0], [information, score / np.where(counted, information, 1)])
    assert_allclose(
        tallies[0, :, 1:].T, [np.bincount(used[0] + 1, a)[1:] for a in (out[2, 0], likelihood)]
    )


@pytest.mark.parametrize("dense", [2, 5])
def test_products_under_many_weights(dense):
    matrix, rng = Matrix(dense), np.random.default_rng(1)
    stored = rng.normal(1, 1, (13, matrix.size)).T * (matrix.weights > 0)[:, None]
    chosen, weights, weighted = np.arange(2, 13), aligned_zeros(150, 16), np.empty(150, bool)
    addresses = column_addresses([stored[:, 2:]], 8)[0]
    assert replicate_products.copy_weights(weights, addresses, weighted)
    assert_array_equal(weights[:, :11], stored[:, 2:])
    counts, shifts = np.zeros(CELLS), np.zeros((CELLS, dense))
    x, places, cells = replicate_products.sort_rows(
        matrix.addresses, matrix.rows[0], 0, weighted, counts
    )
    assert_array_equal(counts, np.bincount(matrix.used + 1)[1:])
    assert_array_equal(cells, np.sort(matrix.used[(matrix.used >= 0) & (matrix.weights > 0)]))

    beta = (
        rng.normal(size=(CELLS, matrix.width, 16)) * (np.arange(matrix.width) != dense - 1)[:, None]
    )
    out, (y, offsets) = np.empty((3, len(x), 16)), rng.normal(size=(2, len(x)))
    replicate_products.spread_predictors(
        out, x, cells, dense, beta, np.c_[y, offsets], weights, places
    )
    eta = offsets[:, None] + np.einsum("ia,iar->ir", matrix.x[places], beta[cells])
    assert_allclose(out, np.broadcast_arrays(y[:, None], eta, weights[places]))

    replicate_products.shift_rows(x[None], cells, shifts[None], True)
    totals = aligned_zeros(2, CELLS, matrix.width * (matrix.width + 1) // 2, 16)
    products = np.array([(b % 2, a, b) for b, a in np.transpose(np.tril_indices(dense + 2))])
    replicate_products.add_pair_totals(totals, x[None], cells, dense, products, weights, places)
    replicate_products.write_states(state := matrix.state(CELLS, 13), totals.sum(0), shifts, chosen)
    for k in chosen:
        assert_allclose(unshifted(state[:, k]), matrix.products(stored[:, k]), atol=1e-8)
    stored[7, 3] = np.nan
    assert not replicate_products.copy_weights(weights, addresses, weighted)


def plain_terms(name, y, eta):
    if name == "poisson":
        mean = np.exp(eta)
        return mean, y - mean, -special.kl_div(y, mean)
    curve = stats.logistic if name == "logit" else stats.norm
    density, low, high = curve.logpdf(eta), curve.logcdf(eta), curve.logcdf(-eta)
    score = y * np.exp(density - low) - (1 - y) * np.exp(density - high)
    return np.exp(2 * density - low - high), score, y * low + (1 - y) * high


@pytest.mark.parametrize("name", ["logit", "probit", "poisson"])
def test_likelihoods(name):
    rng = np.random.default_rng(0)
    eta = np.r_[0, rng.normal(size=300), rng.uniform(-300, 300, 100)]
    y = rng.choice([0, 1, 1e6 if name == "poisson" else 0.3], len(eta))
    weights, out = rng.normal(size=len(eta)), np.empty((3, len(eta)))
    getattr(glm_likelihoods, name)(y, eta, weights, out)
    expected = weights * plain_terms(name, y, eta)
    assert_allclose(out[:2], expected[:2], rtol=1e-10, atol=1e-290)
    assert_allclose(out[2], expected[2], rtol=1e-12, atol=1e-14)


def test_gamma_terms():
    rng = np.random.default_rng(0)
    (y, mean, weights), out = rng.lognormal(0, 3, (3, 300)), np.empty((3, 300))
    glm_likelihoods.gamma(y, np.log(mean), weights, out)
    likelihood = stats.expon.logpdf(y, scale=mean) - stats.expon.logpdf(y, scale=y)
    assert_allclose(out / weights, [np.ones(300), y / mean - 1, likelihood], atol=1e-13)


@pytest.mark.parametrize("spread", [3, 400])
def test_multinomial_terms(spread):
    rng = np.random.default_rng(0)
    eta, y = rng.normal(0, spread, (1, 1, 2, 40)), rng.integers(3, size=(1, 40), dtype=np.int8)
    logs = special.log_softmax(np.r_[np.zeros((1, 40)), eta[0, 0]], 0)
    _, p, q = np.exp(logs)
    information, likelihood = np.empty((1, 1, 3, 40)), np.empty((1, 1, 40))
    glm_likelihoods.multinomial(eta, read_only(y), information, likelihood)
    assert_allclose(likelihood[0, 0], logs[y[0], range(40)], atol=1e-12)
    assert_allclose(eta[0, 0], [(y[0] == 1) - p, (y[0] == 2) - q], atol=1e-13)
    assert_allclose(information[0, 0], [p * (1 - p), -p * q, q * (1 - q)], atol=1e-13)


def test_exponentials():
    x = np.r_[np.linspace(-690, 690, 101), np.nan]
    glm_likelihoods.exponentiate(found := x.copy())
    assert_allclose(found, np.exp(x), rtol=1e-14)


@pytest.mark.parametrize("rows", [3, 700])
def test_products_of_narrow_tiles(rows):
    rng = np.random.default_rng(0)
    values, weighted, x = (read_only(rng.normal(size=(2, k, rows))) for k in (4, 5, 5))
    pairs, out = read_only(np.transpose(np.triu_indices(5))), np.zeros((2, 15, 4))
    tile_moments.add_moments(out, values, weighted, x, pairs)
    assert_allclose(out, (weighted[:, pairs[:, 0]] * x[:, pairs[:, 1]]) @ values.swapaxes(1, 2))
    tile_moments.add_inner_products(out := np.zeros((2, 4, 5)), values, x)
    assert_allclose(out, values @ x.swapaxes(1, 2))
    tile_moments.write_combinations(sums := np.empty(values.shape), read_only(out), x)
    assert_allclose(sums, out @ x)


def test_scaled_matrices_by_cell():
    rng, codes, out = np.random.default_rng(0), np.array([0, 0, 2, 2, 2]), np.zeros((2, 3, 4, 4))
    matrices, scale = rng.normal(size=(2, 5, 4, 4)), rng.normal(size=(2, 5))
    add_scaled(out, matrices, scale, codes)
    assert_allclose(out, np.einsum("vrab,vr,rc->vcab", matrices, scale, np.eye(3)[codes]))
