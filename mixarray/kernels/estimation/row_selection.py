"""Weighted quantiles of a matrix's rows, with no sort: a histogram, and a selection in one bin.

Weights are never negative, and a matrix of them may have one row, which then serves all. The loops
over values have no branches that depend on them, as those could not be predicted.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel

_SAMPLED = 24


@inline
def _inner_range(x: np.ndarray) -> tuple[float, float]:
    """The second least and second greatest of a few values, so that no outlier sets the bins."""
    least, low, high, greatest = np.inf, np.inf, -np.inf, -np.inf
    for i in range(0, len(x), len(x) // _SAMPLED | 1):
        if x[i] == x[i]:
            least, low = min(least, x[i]), min(low, max(least, x[i]))
            greatest, high = max(greatest, x[i]), max(high, min(greatest, x[i]))
    return low, high


@kernel
def fill_bins(
    bins: np.ndarray, cumulative: np.ndarray, n: np.ndarray, x: np.ndarray, w: np.ndarray
) -> None:
    """Give each value a bin that rises with it, and each row the weight up to each bin's end.

    `cumulative` starts as 0. Its last bin takes what is missing or has no weight, and is not used.
    """
    count = cumulative.shape[1] - 1
    for row in range(len(x)):
        values, weights, places, sums = x[row], w[row % len(w)], bins[row], cumulative[row]
        low, high = _inner_range(values)
        scale, counted = (count - 2) / (high - low), 0
        if not 0 < scale < np.inf:
            low, scale = low if abs(low) < np.inf else 0.0, 1.0
        for i in range(np.uint64(len(values))):
            is_counted = (values[i] == values[i]) & (weights[i] != 0)
            place = min(max((values[i] - low) * scale + 1, 0.0), count - 1.0)
            places[i] = np.int32(place if is_counted else count)
            counted += is_counted
        for i in range(np.uint64(len(values))):
            sums[places[i]] += weights[i]
        total = 0.0
        for at in range(np.uint64(count)):
            total += sums[at]
            sums[at] = total
        n[row, 0] = counted


@inline
def _select(
    x: np.ndarray, w: np.ndarray, size: np.uint64, below: float, needed: float
) -> tuple[float, float]:
    """The first value at which `below` and the weights reach `needed`, and the weight up to it."""
    pivot, draw = np.nan, np.uint32(1)
    while size:
        # A pivot from a fixed place would take quadratic time on some patterns.
        draw = np.uint32(draw * 1664525 + 1013904223)
        pivot, less, equal = x[np.uint64(draw) * size >> np.uint64(32)], 0.0, 0.0
        for i in range(size):
            less += w[i] * (x[i] < pivot)
            equal += w[i] * (x[i] == pivot)
        side, kept = -1.0, np.uint64(0)
        if below + less < needed:
            side, below = 1.0, below + less + equal
            if below >= needed:
                break
        for i in range(size):
            value = x[i]
            x[kept], w[kept] = value, w[i]
            kept += np.uint64(side * value > side * pivot)
        size = kept
    return pivot, below


@kernel
def select_quantiles(
    limits: np.ndarray,
    reached: np.ndarray,
    needed: np.ndarray,
    bins: np.ndarray,
    cumulative: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
) -> None:
    """The values at which each row's weight reaches `needed`, and the weight at or below them.

    Nothing is written where `needed` is NaN. Elsewhere it is above 0, and at most the row's weight.
    """
    count, width = cumulative.shape[1] - 1, x.shape[1]
    is_wanted, chosen = np.zeros(count + 1, np.uint8), np.zeros(needed.shape[1], np.uint64)
    columns, own_x, own_w = np.empty(width, np.uint32), np.empty(width), np.empty(width)
    for row in range(len(x)):
        values, weights, places, sums = x[row], w[row % len(w)], bins[row], cumulative[row]
        for k in range(len(chosen)):
            low, left = 0, count
            while left > 1:
                low += left // 2 * (sums[low + left // 2 - 1] < needed[row, k])
                left -= left // 2
            chosen[k] = low
            is_wanted[low] |= needed[row, k] > 0
        found = np.uint64(0)
        for i in range(np.uint64(width)):
            columns[found] = i
            found += is_wanted[places[i]]
        for k in range(len(chosen)):
            is_wanted[chosen[k]], size = 0, np.uint64(0)
            if needed[row, k] > 0:
                for j in range(found):
                    own_x[size], own_w[size] = values[columns[j]], weights[columns[j]]
                    size += np.uint64(places[columns[j]] == chosen[k])
                below = sums[np.int64(chosen[k]) - 1] if chosen[k] else 0.0
                limits[row, k], reached[row, k] = _select(own_x, own_w, size, below, needed[row, k])
