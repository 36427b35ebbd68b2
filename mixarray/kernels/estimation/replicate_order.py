"""Quantiles and cumulative sums of sorted values, under several replicates' weights at once."""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.unsafe import (
    add,
    load,
    multiply,
    multiply_add,
    pack,
    prefetch,
    splat,
    store,
    subtract,
    value_at,
)

LANES = 16
# The cumulative sums are kept after so many values, and a search walks on from the nearest.
_STRIDE = 16
_AHEAD = 24
# A total below this share of centre × Σw is what rounding left of 0.
CANCELLED = 1e-12


@inline
def _has_weight(weights: np.ndarray, row: int) -> bool:
    found = False
    for lane in range(LANES):
        found |= weights[row, lane] != 0
    return found


@kernel
def replicate_order_sums(
    limits: np.ndarray,
    shortfalls: np.ndarray,
    overall: np.ndarray,
    x: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    outside: np.ndarray,
    with_sums: bool,
    has_negative: bool,
) -> None:
    """Each row of x rises and ends in NaN. Its weights are weights[order, lane].

    `limits` takes the quantiles q and `shortfalls` Σw·min(x − q, 0), over (row, lane, share).
    `overall` takes Σw, Σwx and the sum over pairs of w·w'·|x − x'|, each over (row, lane).
    Without `with_sums`, only the quantiles and Σw mean anything.

    A row may be a piece of its cell. `outside` has the weight before it and after it, each over
    (row, lane), and a quantile that the piece does not reach is NaN.
    """
    zero = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    kept = np.empty((2, x.shape[1] // _STRIDE + 2, LANES))
    for row in range(len(x)):
        n = x.shape[1]
        while n and x[row, n - 1] != x[row, n - 1]:
            n -= 1
        centre = x[row, n // 2] if n and abs(x[row, n // 2]) < np.inf else 0.0
        strides, weight, total, pairs = (n + _STRIDE - 1) // _STRIDE, zero, zero, zero
        for stride in range(strides):
            store(kept, stride * LANES, weight)
            store(kept, (kept.shape[1] + stride) * LANES, total)
            for i in range(np.uint64(stride * _STRIDE), np.uint64(min(n, (stride + 1) * _STRIDE))):
                ahead = np.int64(order[row, min(np.int64(i) + _AHEAD, n - 1)]) * LANES
                prefetch(weights, ahead)
                prefetch(weights, ahead + LANES // 2)
                w = load(weights, np.int64(order[row, i]) * LANES, zero)
                # An infinite value that has no weight must not spoil the sums.
                if with_sums and (abs(x[row, i]) < np.inf or _has_weight(weights, order[row, i])):
                    value = splat(x[row, i] - centre, zero)
                    pairs = multiply_add(w, subtract(multiply(value, weight), total), pairs)
                    total = multiply_add(w, value, total)
                weight = add(weight, w)
        store(overall, row * LANES, weight)
        store(overall, (len(x) + row) * LANES, multiply_add(splat(centre, zero), weight, total))
        store(overall, (2 * len(x) + row) * LANES, pairs)
        for lane in range(LANES):
            if abs(overall[1, row, lane]) < CANCELLED * abs(centre * overall[0, row, lane]):
                overall[1, row, lane] = 0.0
            for target in range(len(shares)):
                limits[row, lane, target] = shortfalls[row, lane, target] = np.nan
                whole = outside[0, row, lane] + overall[0, row, lane] + outside[1, row, lane]
                if not (n and whole > 0):
                    continue
                needed = max(shares[target] * whole - outside[0, row, lane], 1e-300)
                # Where the cumulative weight can fall, only a walk finds its first crossing,
                # and equal values count together.
                low, left = 0, 1 if has_negative else strides
                while left > 1:
                    low += left // 2 * (kept[0, low + left // 2, lane] < needed)
                    left -= left // 2
                below, partial, at = kept[0, low, lane], kept[1, low, lane], low * _STRIDE
                while at < n and (
                    below + weights[order[row, at], lane] < needed
                    or (has_negative and at + 1 < n and x[row, at + 1] == x[row, at])
                ):
                    below += weights[order[row, at], lane]
                    if abs(x[row, at]) < np.inf:
                        partial += weights[order[row, at], lane] * (x[row, at] - centre)
                    at += 1
                if at < n:
                    limits[row, lane, target] = x[row, at]
                    shortfalls[row, lane, target] = partial - (x[row, at] - centre) * below


@kernel
def copy_columns(out: np.ndarray, places: np.ndarray, first: int) -> None:
    """Fill the first columns from `column_addresses`, starting at their row `first`."""
    for row in range(len(out)):
        for k in range(len(places)):
            out[row, k] = value_at(places[k, 0] + (first + row) * places[k, 1])
