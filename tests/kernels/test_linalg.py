"""The shared linear algebra, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixarray.kernels.linalg.cholesky import cholesky, invert_upper, solve_upper
from mixarray.kernels.linalg.sweeps import draw_coefficients, preview, sweep


def products(size, seed=0):
    x = np.random.default_rng(seed).normal(size=(3 * size + 2, size))
    return x.T @ x


@pytest.mark.parametrize("size", [1, 2, 7, 20])
def test_cholesky_and_its_solutions(size):
    matrix, b = products(size), np.arange(1.0, size + 1)
    root = np.c_[np.where(np.tri(size, k=-1), np.nan, matrix), b]
    assert cholesky(root, size, 1e-12) == size
    expected = np.linalg.cholesky(matrix).T
    assert_allclose(np.triu(root[:, :size]), expected, atol=1e-12)
    x = root[:, size].copy()
    assert_allclose(expected.T @ x, b)
    solve_upper(root, size, x)
    assert_allclose(x, np.linalg.solve(matrix, b))
    inverse = np.zeros((size, size))
    invert_upper(root, size, inverse)
    assert_allclose(inverse, np.linalg.inv(expected), atol=1e-12)


def test_a_dependent_column_is_dropped():
    x = np.random.default_rng(0).normal(size=(20, 4))
    x[:, 2] = x[:, 0] - x[:, 1]
    root = x.T @ np.c_[x, np.arange(20.0)]
    assert cholesky(root, 4, 1e-11) == 3
    solve_upper(root, 4, b := root[:, 4].copy())
    assert_allclose(b, np.insert(np.linalg.lstsq(x[:, [0, 1, 3]], np.arange(20.0))[0], 2, 0))


def test_sweeping_in_and_out():
    start = products(6)
    matrix, inverse = start.copy(), np.linalg.inv(start[1:4, 1:4])
    slopes = inverse @ start[1:4, 5]
    gains = preview(matrix, 1, 4, np.empty((6, 6)))
    assert_allclose(gains, [-np.linalg.slogdet(inverse)[1], slopes @ start[1:4, 5]])
    sweep(matrix, 1, 4)
    assert_allclose(matrix[1:4, 1:4], -inverse)
    assert_allclose(matrix[1:4, 5], slopes)
    assert_allclose(matrix[5, 5], start[5, 5] - gains[1])

    drawn = np.empty(5)
    draw_coefficients(matrix, 0.5, 2.0, np.random.default_rng(1), np.empty((6, 6)), drawn)
    noise = np.linalg.cholesky(inverse) @ np.random.default_rng(1).standard_normal(3)
    assert_allclose(drawn, [0, *(0.5 * slopes + 2 * noise), 0])

    sweep(matrix, 1, 4)
    assert_allclose(matrix, start)
