"""Puts cells into the rows of matrices, and the steps around NumPy's sort of those rows.

A matrix of weights may have one row, which then serves all. Each kernel has a NumPy twin in its
caller.
"""

import numpy as np

from mixarray.kernels.compile import kernel
from mixarray.kernels.unsafe import prefetch

# Values are read in no order, so each is fetched so many steps before its use.
_AHEAD = 24
LARGEST = np.finfo(np.float64).max


@kernel
def count_keys(sizes: np.ndarray, keys: np.ndarray) -> None:
    """`sizes` starts with the count of the key −1."""
    for i in range(np.uint64(len(keys))):
        sizes[np.uint32(keys[i] + 1)] += 1


@kernel
def take_places(places: np.ndarray, starts: np.ndarray, keys: np.ndarray) -> None:
    """Give each observation the next place from its key's start. The key −1 keeps the first."""
    for i in range(np.uint64(len(keys))):
        at = np.uint32(keys[i] + 1)
        places[i] = starts[at]
        starts[at] += at > 0


@kernel
def scatter(out: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for i in range(np.uint64(len(places))):
        prefetch(out, np.int64(places[i]) + 8)
        out[places[i]] = values[i]


@kernel
def sorting_keys(keys: np.ndarray, x: np.ndarray, mask: int) -> None:
    """The bits of finite floats that order as x does, NaN last, with the column under the mask."""
    for row in range(len(x)):
        for i in range(np.uint64(x.shape[1])):
            value = x[row, i]
            finite = min(max(value, -LARGEST / 2), LARGEST / 2) if value == value else LARGEST
            keys[row, i] = np.float64(finite).view(np.int64) & ~mask | np.int64(i)


@kernel
def take_in_order(
    values: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    mask: int,
) -> bool:
    """Turn sorted keys into the `order` of each row, and take its values and their weights.

    Values that differ only under the mask may be out of turn, and are moved into place. It gives
    up, with False, if they are so many that another sort would be quicker.
    """
    one, moves_left, width = np.uint64(1), np.int64(4 * x.size), x.shape[1]
    for row in range(len(x)):
        own_x, own_w, greatest = x[row], w[row % len(w)], -np.inf
        out, out_w, columns = values[row], weights[row], order[row]
        for i in range(np.uint64(width)):
            ahead = columns[min(np.int64(i) + _AHEAD, width - 1)] & mask
            prefetch(own_x, ahead)
            prefetch(own_w, ahead)
            column = np.uint64(columns[i] & mask)
            value, at = own_x[column], np.uint64(i)
            if value < greatest:
                while at > 0 and out[at - one] > value:
                    out[at], out_w[at], columns[at] = (
                        out[at - one],
                        out_w[at - one],
                        columns[at - one],
                    )
                    at -= one
                moves_left -= np.int64(i - at)
                if moves_left < 0:
                    return False
            else:
                greatest = value
            out[at], out_w[at], columns[at] = (
                value,
                own_w[column] if value == value else 0.0,
                column,
            )
    return True


@kernel
def running_sums(
    cumulative: np.ndarray,
    partial_sums: np.ndarray,
    leads: np.ndarray,
    pairs: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    order: np.ndarray,
    centres: np.ndarray,
) -> None:
    """Along sorted rows: Σw, Σw·(x − centre), and each lead, in its column before the sort.

    `pairs` takes each row's Σw·lead.
    """
    for row in range(len(x)):
        weight, total, paired, centre = 0.0, 0.0, 0.0, centres[row, 0]
        own_leads = leads[row]
        for i in range(np.uint64(x.shape[1])):
            prefetch(own_leads, order[row, min(np.int64(i) + _AHEAD, x.shape[1] - 1)])
            deviation = x[row, i] - centre if w[row, i] != 0 else 0.0
            weight += w[row, i]
            total += w[row, i] * deviation
            lead = deviation * weight - total
            paired += w[row, i] * lead
            cumulative[row, i], partial_sums[row, i] = weight, total
            own_leads[np.uint64(order[row, i])] = lead
        pairs[row, 0] = paired


@kernel
def count_below(out: np.ndarray, matrix: np.ndarray, limits: np.ndarray, or_equal: bool) -> None:
    """How many values of each rising row are below each of its limits."""
    for row in range(len(matrix)):
        values, at, left = matrix[row], out[row], matrix.shape[1]
        at[:] = 0
        # The searches go in step, so that their reads of memory overlap.
        while left:
            half = max(left // 2, 1)
            for k in range(len(at)):
                value, limit = values[np.uint64(at[k] + half - 1)], limits[row, k]
                at[k] += half * ((value < limit) | (or_equal & (value == limit)))
            left -= half
