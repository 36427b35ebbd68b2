"""Products of matrices with few columns and many rows, for which BLAS is slow.

All arrays are over (tile, column, row), and the rows are taken in runs that stay in the cache.
"""

from functools import partial

import numpy as np

from mixarray.kernels.compile import fused_kernel, kernel

_RUN, _PAIRS_AT_ONCE = 256, 12


# Sums may be taken in any order, so that they run in vectors. NaN checks stay.
@partial(kernel, fastmath={"contract", "reassoc"})
def _add_run(out: np.ndarray, a: np.ndarray, rows: slice, b: np.ndarray, others: slice) -> None:
    """Add a[:, rows] times the transpose of b[:, others], three columns by three at a time."""
    for i in range(0, len(a), 3):
        p, q, r = a[i][rows], a[min(i + 1, len(a) - 1)][rows], a[min(i + 2, len(a) - 1)][rows]
        for j in range(0, len(b), 3):
            u, v = b[j][others], b[min(j + 1, len(b) - 1)][others]
            w = b[min(j + 2, len(b) - 1)][others]
            pu = pv = pw = qu = qv = qw = ru = rv = rw = 0.0
            for at in range(len(p)):
                pu, pv, pw = pu + p[at] * u[at], pv + p[at] * v[at], pw + p[at] * w[at]
                qu, qv, qw = qu + q[at] * u[at], qv + q[at] * v[at], qw + q[at] * w[at]
                ru, rv, rw = ru + r[at] * u[at], rv + r[at] * v[at], rw + r[at] * w[at]
            sums = (pu, pv, pw, qu, qv, qw, ru, rv, rw)
            for down in range(min(3, len(a) - i)):
                for across in range(min(3, len(b) - j)):
                    out[i + down, j + across] += sums[3 * down + across]


@kernel
def add_inner_products(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Σa·b over the rows. `out` is over (tile, column of a, column of b)."""
    for tile in range(len(out)):
        for start in range(0, a.shape[2], 2 * _RUN):
            rows = slice(start, start + 2 * _RUN)
            _add_run(out[tile], a[tile], rows, b[tile], rows)


@kernel
def add_moments(
    out: np.ndarray, values: np.ndarray, weighted: np.ndarray, x: np.ndarray, pairs: np.ndarray
) -> None:
    """Σvalue·weighted[a]·x[b] for the `pairs` (a, b). `out` is over (tile, pair, value)."""
    products = np.empty((_PAIRS_AT_ONCE, _RUN))
    for tile in range(len(x)):
        for start in range(0, x.shape[2], _RUN):
            rows, length = slice(start, start + _RUN), min(_RUN, x.shape[2] - start)
            for first in range(0, len(pairs), _PAIRS_AT_ONCE):
                own = pairs[first : first + _PAIRS_AT_ONCE]
                for k in range(len(own)):
                    left, right = weighted[tile, own[k, 0]][rows], x[tile, own[k, 1]][rows]
                    for at in range(length):
                        products[k, at] = left[at] * right[at]
                _add_run(
                    out[tile, first:], products[: len(own)], slice(0, length), values[tile], rows
                )


@fused_kernel
def write_combinations(out: np.ndarray, coefficients: np.ndarray, x: np.ndarray) -> None:
    """The sums of x's columns with the `coefficients`, over (tile, sum, column of x)."""
    for tile in range(len(x)):
        for start in range(0, x.shape[2], 2 * _RUN):
            rows = slice(start, start + 2 * _RUN)
            for k in range(out.shape[1]):
                total = out[tile, k][rows]
                for at in range(len(total)):
                    total[at] = 0.0
                for column in range(x.shape[1]):
                    factor, values = coefficients[tile, k, column], x[tile, column][rows]
                    for at in range(len(total)):
                        total[at] += factor * values[at]
